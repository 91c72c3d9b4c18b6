"""The exponential tilt of a sum whose law has no tilt in closed form.

A discrete law is tilted atom by atom, which is exact. Any other is cut into bands of probability, each tilted as a
whole. Weights use the chances with which bands are really drawn, so nothing is biased.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core import checks
from jaxrare.core.elementary import stored
from jaxrare.core.numerics import LOG_HALF, compensated, smallest
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.core.types import Array
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.host import evaluate
from jaxrare.distributions.laws.discrete import Atoms
from jaxrare.distributions.support import support_of
from jaxrare.distributions.tails import value_at
from jaxrare.methods.sums.base import Count, Partial, Sum, SumSampler
from jaxrare.paths.sampler import Draws, Unsuited
from jaxrare.paths.scores.model import SCORE_COST

_SLICES = 4096  # of each half of a law, for the host's quadrature
_BANDS = 128  # of each half, for the sampler
_STEEPEST = 1e11  # theta × level, past which float64 loses the bound in the difference of two such numbers
_MOST_LOG_GROWTH = 50.0  # which takes a bounded count to its end, and leaves a float32 weight its digits
_DEPTH = 200.0  # in log probability, where the slices end


class Bands(NamedTuple):
    starts: Array  # a band is chosen when 31 random bits are at least this, and below the next
    log_ratios: Array
    values: Any = None  # of atoms
    log_tops: Any = None  # otherwise: the tail probabilities that a band spans, in the lower half and then the upper
    floors: Any = None  # as a share of the top


def _slice_edges() -> np.ndarray:
    return LOG_HALF - np.linspace(0, math.sqrt(min(-math.log(smallest()), _DEPTH) + LOG_HALF), _SLICES + 1) ** 2


def _slices(terms: Sum) -> tuple[np.ndarray, np.ndarray]:
    """Values and log masses. A term that passes the level alone gains nothing by being larger."""
    if isinstance(terms.law, Atoms):
        values, log_masses = terms.law.atoms()
    else:
        edges = _slice_edges()
        values = np.concatenate([evaluate(terms.law, side, (edges[1:] + edges[:-1]) / 2) for side in (DOWN, UP)])
        log_masses = np.tile(np.log(-np.diff(np.exp(edges))), 2)
    if support_of(terms.law)[0] < 0:
        return np.minimum(values, 1e30), log_masses
    enough = max(terms.level, 0)
    # The slice that the level falls in passes it in part, so a steep tilt must not leave it out.
    is_cut = not isinstance(terms.law, Atoms) and values.min() < enough < values.max()
    return np.where(values >= (values[values < enough].max() if is_cut else enough), enough, values), log_masses


def _saddle_point(terms: Sum, values: np.ndarray, log_masses: np.ndarray) -> float:
    from scipy.optimize import minimize_scalar  # slow to import

    def log_bound(log_theta: float) -> float:
        theta = math.exp(log_theta)
        return float(terms.count.log_pgf(logsumexp(log_masses + theta * values)) - theta * terms.level)

    middle = -math.log(np.abs(values) @ np.exp(log_masses) or 1)
    grid = middle + np.arange(-30.0, 30.0)
    grid = grid[np.exp(grid) * abs(terms.level) < _STEEPEST]
    # Past the saddle point a bound can fall again for ever, where the level is the sum's very largest value.
    bounds = np.array([log_bound(each) for each in grid])
    best = grid[np.argmax(bounds <= bounds.min() + 1e-3)]
    return math.exp(minimize_scalar(log_bound, bounds=(best - 1, best + 1)).x)


def _chances(log_tilted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's first integer, and its log probability as drawn."""
    widths = 1 + np.floor(special.softmax(log_tilted) * (2**31 - 2 * len(log_tilted)))
    widths[widths.argmax()] += 2**31 - widths.sum()
    return (np.cumsum(widths) - widths).astype(np.int32), np.log(widths / 2**31)


def _cuts(moves: np.ndarray, log_tilted: np.ndarray) -> np.ndarray:
    """The first slice of each band in one half: narrow where the tilt changes fast and has its mass."""
    log_tilted = np.maximum(log_tilted, np.append(log_tilted[1:], -np.inf))  # so that a band ends before a sharp rise
    effort = np.cumsum(np.exp((log_tilted - log_tilted.max()) / 3) * (np.abs(np.gradient(moves)) + 1e-12) ** (2 / 3))
    cuts = np.searchsorted(effort, effort[-1] * np.arange(_BANDS) / _BANDS) + (np.arange(_BANDS) > 0)
    return np.minimum(np.maximum.accumulate(cuts - np.arange(_BANDS)), _SLICES - _BANDS) + np.arange(_BANDS)


class BandTiltSampler(SumSampler):
    def __init__(self, terms: Sum, theta: float | None = None) -> None:
        values, log_masses = _slices(terms)
        theta = _saddle_point(terms, values, log_masses) if theta is None else theta
        log_tilted = log_masses + theta * values
        log_mgf = float(logsumexp(log_tilted))
        self.log_bound = float(terms.count.log_pgf(np.array(log_mgf))) - theta * terms.level  # Chernoff's
        # A count is tilted by each term's generating function. A fixed one is not, and its weight needs none of it.
        log_growth = 0.0 if type(terms.count) is Count else min(log_mgf, _MOST_LOG_GROWTH)
        self.log_scale = float(terms.count.log_pgf(np.array(log_growth)))
        self.terms = replaced(terms, count=terms.count.tilted(log_growth))
        if not self.terms.count.mean < checks.MAX_STEPS * 2:
            raise Unsuited("the tilted sum has too many terms")
        if isinstance(terms.law, Atoms):
            padding = (0, (1 << (len(values) - 1).bit_length()) - len(values))
            log_masses, log_tilted = (
                np.pad(each, padding, constant_values=-np.inf) for each in (log_masses, log_tilted)
            )
            more = {"values": np.pad(terms.law.atoms()[0], padding, mode="edge")}
        else:
            cuts = np.array(
                [_cuts(*half) for half in zip(theta * values.reshape(2, -1), log_tilted.reshape(2, -1), strict=True)]
            )
            log_tops = _slice_edges()[cuts]
            floors = np.exp(np.diff(log_tops, append=np.full((2, 1), -np.inf))).ravel()
            log_tilted = np.logaddexp.reduceat(log_tilted, (cuts + np.array([[0], [_SLICES]])).ravel())
            log_masses = log_tops.ravel() + np.log1p(-floors)
            more = {"log_tops": log_tops.ravel(), "floors": floors}
        starts, log_chances = _chances(log_tilted)
        self.bands = Bands(starts, np.maximum(log_masses - log_chances - log_growth, -1e30), **more)

    def start(self, streams: Streams) -> Partial:
        zeros = jnp.zeros(streams.lanes)
        return Partial(self.terms.count.draw(streams), zeros, (zeros, zeros, zeros))

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
        bands = jax.tree.map(jnp.asarray, self.bands)
        integers = streams.block(Channel.CHOICE, first, length)
        band = stored(lambda: jnp.searchsorted(bands.starts, integers, "right", method="scan_unrolled") - 1, first[0])
        if bands.values is not None:
            return bands.values[band], bands.log_ratios[band]
        within = bands.floors[band] + (1 - bands.floors[band]) * unit(streams.block(Channel.JUMPS, first, length))
        distance = jnp.maximum(jnp.exp(bands.log_tops[band]) * within, smallest())
        return value_at(self.terms.law, band >= _BANDS, distance), bands.log_ratios[band]

    def step(self, state: Partial, randoms: tuple[jax.Array, jax.Array], number: jax.Array) -> Partial:
        total, lost = compensated(state.total, state.kept[0], randoms[0])
        return Partial(state.left - 1, total, (lost, *compensated(state.kept[1], state.kept[2], randoms[1])))

    def finish(self, state: Partial) -> Draws:
        return Draws(self.log_scale + state.kept[1], self.terms.passed_by(state.total))

    def log_most(self) -> float:
        return self.log_bound

    def steps(self) -> float:
        return SCORE_COST * super().steps()
