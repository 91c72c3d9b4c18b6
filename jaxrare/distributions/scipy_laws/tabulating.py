"""Builds the table of one side of a SciPy law on the host, and verifies it against the law between its nodes.

A *depth* is how far the log of the tail probability has fallen since the median. A *place* is a coordinate of the
value, in which the usual tails are nearly straight. Between two nodes the table follows a ratio of linear functions
through the law's own midpoint, which always rises and has an inverse of the same form.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxrare.core.numerics import LOG_HALF
from jaxrare.core.pytree import Same
from jaxrare.core.types import Number

_DEEPEST = 680.0  # of a depth or a place: float64 holds little more
_FIRST_NODES = 64  # before any piece is halved
_TOLERANCE = 1e-5  # of a depth near the median, and so the relative error of a tail probability
_TOLERANCE_DOUBLES = 10.0  # over this depth
_LOCAL_TOLERANCE = 3e-4  # of a piece's own probability, which keeps narrow bands and densities right
_UNRESOLVED = 1e-9  # of a depth: a piece with less is not split
_PROBE = 1e-3  # the change of depth over which SciPy's tail is compared with its density
_NOISY = 5e-5  # a larger disagreement ends the table
_CHECKED = 7.0  # depth from which it does: nearer the middle, many kinks would look like noise
_AT_THE_END = 1e-9  # of the end's own size: nearer than this, float64 values are too coarse to check
_MOST_SPLITS = 2**13  # of one first piece: enough for some hundreds of a histogram's bins
_MOST_BEND = 10.0  # a piece that bends more is halved instead
_LEAST_POWER = 1e-3  # at which a tail vanishes towards a true end
_ROUNDED_AWAY = -27.0  # a log tail below this, with no density, is what rounding leaves of 1 - cdf
_UNDERFLOWING = -600.0  # a log density that vanishes from here has underflowed, and marks no end

HostFunction = Callable[[np.ndarray], np.ndarray]


class Functions(NamedTuple):
    """What both of SciPy's interfaces offer, under other names."""

    name: str
    logsf: HostFunction
    logcdf: HostFunction
    logpdf: HostFunction
    ppf: Callable[[Number], np.ndarray]
    support: tuple[float, float]
    mean: Callable[[], float]


class Axis(NamedTuple):
    """Places are logarithmic in the distance from the median, and also in the distance to the end if there is one."""

    median: Number
    unit: Number  # negative below the median
    end: Number  # the median, where there is none
    inverse_room: Number  # units over the distance to the end, or 0

    def value(self, place: Same, xp: ModuleType = np) -> Same:
        stretch = xp.expm1(place)
        odds = xp.where(self.inverse_room > 0, stretch * self.inverse_room, 0)
        # Each half is measured from its own end, so that neither loses digits.
        from_median = self.median + self.unit * (stretch / (1 + odds))
        return xp.where(odds > 1, self.end - (self.end - self.median) / (1 + odds), from_median)

    def place(self, value: Number, xp: ModuleType = np) -> Number:
        bounded = self.inverse_room > 0
        left = xp.where(bounded, (self.end - value) / xp.where(bounded, self.end - self.median, 1), 1)
        return xp.log1p(xp.maximum((value - self.median) / self.unit, 0) / xp.maximum(left, 0))


class Side(NamedTuple):
    """Nodes from the median outwards. `bends` has one entry a piece, for `bent`."""

    axis: Axis
    places: np.ndarray
    depths: np.ndarray
    bends: np.ndarray
    log_trusted: float  # of the tail probability beyond which the table is a guess


def bent(share: Number, bend: Number) -> Number:
    """A piece's share of its depth at this share of its places. A bend of 1 is straight, and 1 / bend inverts."""
    return share / (share + bend * (1 - share))


def _axis(median: float, spread: float, end: float) -> Axis:
    room = abs(end - median)
    unit = math.copysign(min(spread, room), end - median)
    return Axis(median, unit, end if room < math.inf else median, abs(unit) / room)


def _outward_places(axis: Axis) -> np.ndarray:
    farthest = _DEEPEST
    if axis.inverse_room and axis.end:
        gap = min(_AT_THE_END * abs(float(axis.end / (axis.end - axis.median))), 1e-3)
        farthest = -math.log(axis.inverse_room * gap)
    return np.append(0, np.geomspace(1e-3, farthest, _FIRST_NODES))


def _true_end(law: Functions, log_tail: HostFunction, axis: Axis, declared: float) -> float:
    """Where the law stops, which can be short of the support that SciPy declares."""

    def is_alive(values: np.ndarray) -> np.ndarray:
        return (law.logpdf(values) > -np.inf) | (log_tail(values) > _ROUNDED_AWAY)

    values = axis.value(_outward_places(axis))
    alive = is_alive(values)
    if alive.all() or not alive[0]:
        return declared
    first_dead = int(alive.argmin())
    inside, outside = values[first_dead - 1 : first_dead + 1]
    while inside != (middle := (inside + outside) / 2) != outside:
        if -np.inf < law.logpdf(np.array(inside)) < _UNDERFLOWING:
            return declared
        inside, outside = (middle, outside) if is_alive(np.array(middle)) else (inside, middle)
        if abs(outside - inside) < 1e-17 * abs(outside - axis.median):  # an end at zero is never quite reached
            break
    return 0.0 if inside * outside <= 0 else float(outside)


def _first_nodes(axis: Axis, depth_at: HostFunction) -> tuple[np.ndarray, np.ndarray]:
    """Places and depths, spread over both, for as long as SciPy's tail is a number."""

    def usable(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        depths = depth_at(places)
        kept = np.logical_and.accumulate(np.isfinite(depths) & (depths < _DEEPEST))
        return places[kept], depths[kept]

    outward = _outward_places(axis)
    places, depths = usable(outward)
    if 0 < len(places) < len(outward):  # a light tail passes its whole range within the last step
        last_step = np.linspace(places[-1], outward[len(places)], _FIRST_NODES // 2)
        places, depths = usable(np.union1d(places, last_step))
    if not len(places):
        return places, depths
    heights = np.log1p(np.maximum.accumulate(np.maximum(depths, 0)))
    return usable(np.union1d(places, np.interp(np.linspace(0, heights[-1], _FIRST_NODES)[1:-1], heights, places)))


def _noise(law: Functions, log_tail: HostFunction, values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """At each node, by how much a small fall of the tail disagrees with the density."""
    hazards = np.exp(law.logpdf(values) + depths - LOG_HALF)
    gaps = np.abs(np.diff(values))
    steps = np.fmin(_PROBE / hazards, 0.1 * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))) / 2
    low = values - steps
    high = values + steps
    at_low = log_tail(low)
    at_high = log_tail(high)
    fall = hazards * (high - low)
    noise = np.abs(np.abs(at_high - at_low) - fall)
    # Beside a step that a close neighbour has shortened, a tail that has stopped falling would look quiet.
    stuck = (at_high == at_low) & (fall > _UNRESOLVED * (1 + depths))
    noise = np.pad(np.where(stuck | np.isnan(noise), np.inf, noise), 1, mode="edge")
    return np.median([noise[:-2], noise[1:-1], noise[2:]], axis=0)  # one stray node is a kink


def _refined(
    depth_at: HostFunction, places: np.ndarray, depths: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halves each piece until it meets the law at its quarters. Gives places, depths and bends.

    They stop short at the first of the given pieces that no halving mends.
    """
    shares = np.linspace(0, 1, 5)
    starts = places[:-1]
    ends = places[1:]
    known = np.stack([depths[:-1], depth_at((starts + ends) / 2), depths[1:]], axis=1)
    last = len(places) - 1
    splits = np.zeros(last)
    done: list[np.ndarray] = []
    while len(starts):
        points = starts[:, None] + (ends - starts)[:, None] * shares
        seen = np.zeros_like(points)
        seen[:, ::2] = known
        seen[:, 1::2] = depth_at(points[:, 1::2].ravel()).reshape(-1, 2)
        low, middle, high = known.T
        rise = high - low
        bends = np.clip(np.nan_to_num((high - middle) / (middle - low), nan=1), 1 / _MOST_BEND, _MOST_BEND)
        errors = np.abs(low[:, None] + rise[:, None] * bent(shares, bends[:, None]) - seen).max(1)
        allowed = np.minimum(_TOLERANCE * (1 + low / _TOLERANCE_DOUBLES), _LOCAL_TOLERANCE * rise)
        floor = _UNRESOLVED * (1 + low) + 4 * np.interp(ends, places, noise)
        holds = errors <= np.maximum(allowed, floor)
        done.append(np.stack([starts, low, bends], axis=1)[holds])

        origins = np.searchsorted(places, starts, "right") - 1
        splits += np.bincount(origins[~holds], minlength=len(splits))
        falls = np.diff(seen).min(1) < -np.maximum(floor, _NOISY)
        hopeless = (points[:, 1] <= points[:, 0]) | ~np.isfinite(errors) | falls | (splits[origins] > _MOST_SPLITS)
        last = origins[~holds & hopeless].min(initial=last)
        halved = ~holds & (origins < last)
        starts = points[halved][:, [0, 2]].ravel()
        ends = points[halved][:, [2, 4]].ravel()
        known = seen[halved][:, [0, 1, 2, 2, 3, 4]].reshape(-1, 3)
    pieces = np.concatenate(done)
    pieces = pieces[pieces[:, 0] < places[last]]
    starts, lows, bends = pieces[np.argsort(pieces[:, 0])].T
    return np.append(starts, places[last]), np.maximum.accumulate([0.0, *lows[1:], depths[last]]), bends


def _refusal(name: str, cause: str) -> ValueError:
    return ValueError(f"{name} could not be tabulated from SciPy's values: {cause}. Subclass rare.Distribution instead")


def _side(law: Functions, log_tail: HostFunction, axis: Axis) -> Side:
    def depth_at(places: np.ndarray) -> np.ndarray:
        return LOG_HALF - log_tail(axis.value(places))

    places, depths = _first_nodes(axis, depth_at)
    if len(places) < 2 or abs(depths[0]) > _NOISY:
        raise _refusal(law.name, "its tails do not meet at its median")
    widening = 1 + depths / _TOLERANCE_DOUBLES
    noise = _noise(law, log_tail, axis.value(places), depths) / widening
    highest = np.maximum.accumulate(depths)
    faulty = ((noise > _NOISY) & (highest > _CHECKED)) | (depths < highest - _NOISY)
    sound = slice(max(faulty.argmax(), 2) if faulty.any() else None)
    noise = np.maximum.accumulate(np.minimum(noise, _NOISY)) * widening
    places, depths, bends = _refined(depth_at, places[sound], depths[sound], noise[sound])
    at_the_end = axis.inverse_room and places[-1] == _outward_places(axis)[-1]
    if at_the_end and depths[-1] - depths[-2] > _LEAST_POWER * (places[-1] - places[-2]):
        return Side(axis, places, depths, bends, -math.inf)
    if depths[-1] < _CHECKED / 2:
        raise _refusal(law.name, f"its tail has a step, a fault or too much detail near {axis.value(places[-1]):.6g}")
    return Side(axis, places, depths, bends, LOG_HALF - float(depths[-1]))


def side_of(law: Functions, upper: bool, median: float, spread: float) -> Side:
    log_tail = law.logsf if upper else law.logcdf
    declared = law.support[upper]
    axis = _axis(median, spread, declared)
    end = _true_end(law, log_tail, axis, declared)
    if end != declared:
        side = _side(law, log_tail, _axis(median, spread, end))
        if side.log_trusted == -math.inf or end == 0:  # otherwise it was only where SciPy's formulas overflow
            return side
    return _side(law, log_tail, axis)
