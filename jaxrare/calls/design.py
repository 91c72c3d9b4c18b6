"""The cheapest design that keeps rare probabilities within their limits."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.calls.risk.tail_risk import risk_of
from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.core.streams import subseed
from jaxrare.core.types import Number, Seed
from jaxrare.driver.job import effort, host_seed, prepare
from jaxrare.engine.progress import progress_bar
from jaxrare.engine.quantity import Quantity, Result, brief
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import STOPS, Settings, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.gradients.descending import STEPS, Cost, Space, Step, default_optimizer, restored, steps_from
from jaxrare.gradients.family import Family, Measured, Names, Parameters, checked_measure
from jaxrare.gradients.tracking import Tracker

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer

_AIM = math.log(0.97)  # of a limit, so that the error of the last correction seldom passes it
_REL_ERROR = 0.015  # of each check, and of the final run
_CLOSE = 0.04  # in logs, to the aim
_ACTIVE = 1.5  # in logs: a probability that is further below its limit is left alone
_MOST_CORRECTIONS = 5
_LARGEST_CORRECTION = 3.0  # in logs, at once
_AVERAGED = 0.25  # of the steps: the last, whose mean is the design
_DESCENT_SHARE = 0.6  # of max_seconds,
_CORRECTING_SHARE = 0.8  # and the share by which the corrections end
_DRIFTING_COST = 0.01  # the share by which a cost may still fall over those steps,
_DRIFTING_LOG = 0.1  # and the same for the log of a probability

Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """A design: its `parameters`, its `cost`, and its `probabilities`, one for each event, from an independent run.

    `cost` is None if none was given. For a risk measure, `risk` is its value, and there are no probabilities. `history`
    has a row for each step of the descent: the "cost", the rough "probability" of each event, and under "parameters"
    each one's values. `limits` are those that were asked for.
    """

    parameters: dict[str, Number]
    cost: float | None
    probabilities: list[Estimate]
    history: dict[str, Any]
    limits: tuple[float, ...] = ()
    risk: Quantity | None = None

    def _rows(self) -> dict[str, object]:
        chances = ", ".join(repr(Quantity(each.value, each.std_error)) for each in self.probabilities)
        rows = {name: brief(value) for name, value in self.parameters.items()} | super()._rows()
        return (
            rows
            | ({} if self.cost is None else {"cost": f"{self.cost:.5g}"})
            | ({"probability": chances} if chances else {})
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or pandas."""
        return super().to_dict() | {"probabilities": [each.to_dict() for each in self.probabilities]}


def _space(names: Names, vector: np.ndarray, bounds: Bounds | None) -> Space:
    limits = np.array([np.full(len(vector), -math.inf), np.full(len(vector), math.inf)])
    if bounds is not None and (not isinstance(bounds, Mapping) or not set(bounds) <= set(names.shapes)):
        raise ValueError(f"bounds must map some of {list(names.shapes)} to (low, high); got {bounds!r}")
    for name, pair in (bounds or {}).items():
        try:
            low, high = pair
            for row, end in zip(limits, (low, high), strict=True):
                if end is not None:
                    row[names.places[name]] = np.broadcast_to(end, names.shapes[name]).ravel()
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds[{name!r}] must be (low, high), each None, a number or of {name}'s shape"
            ) from None
    typical = np.zeros(len(vector))
    for name, own in names.places.items():
        if not np.all((limits[0, own] <= vector[own]) & (vector[own] <= limits[1, own])):
            raise ValueError(f"{name} must start within its bounds: change its value in parameters")
        typical[own] = np.maximum(np.abs(vector[own]), np.abs(vector[own]).mean())
    return Space.around(vector, limits, typical)


def _with_gradient(cost: Callable[..., Number], names: Names, start: np.ndarray) -> Cost:
    if not callable(cost):
        raise TypeError(f"cost must be a function of the parameters, got {cost!r}")
    both = jax.jit(jax.value_and_grad(lambda vector: cost(**names.split(vector))))

    def on_host(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(vector)
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            raise ValueError(f"cost or its gradient is not finite at {names.split(vector)}: keep away by bounds")
        return float(value), np.asarray(gradient, float)

    try:
        on_host(start)
    except TypeError as error:
        raise TypeError(
            f"cost must be a jax.numpy function from the parameters, by name, to one number: {error}"
        ) from error
    return on_host


def _log_limits(probability: ArrayLike | None, has_cost: bool, count: int, measure: Measured) -> np.ndarray | None:
    if measure != "probability":
        if probability is not None:
            raise ValueError("probability limits events, but a risk measure is minimised: give its chance as tail")
        return None
    if has_cost != (probability is not None):
        raise ValueError("cost and probability go together: give both, or neither to minimise the probability itself")
    if probability is None:
        return None
    if np.ndim(probability) and np.shape(probability) != (count,):
        raise ValueError(f"probability must be one limit, or one for each of build's {count} events")
    return np.log([checks.number("probability", each, 0.0, 1.0) for each in np.broadcast_to(probability, count)])


def _estimates(
    trackers: Sequence[Tracker], vector: np.ndarray, seed: Seed, stopping: Stopping, progress: bool | None
) -> list[Estimate]:
    found = []
    for place, tracker in enumerate(trackers):
        own = stopping.share(1 / (len(trackers) - place))
        job = prepare(tracker.problem_at(vector, named=True), subseed(seed, place), own, progress=progress)
        found.append(job.estimate(job.run(Settings(progress=progress))))
        if found[-1].status == "interrupted":
            raise KeyboardInterrupt
    return found


def _mean_slopes(steps: Sequence[Step]) -> np.ndarray:
    is_seen = np.array([np.isfinite(each.log_probabilities) for each in steps])
    return np.sum([each.slopes for each in steps], axis=0) / np.maximum(is_seen.sum(0), 1)[:, None]


def _corrected(
    last: Sequence[Step],
    vector: np.ndarray,
    space: Space,
    log_limits: np.ndarray,
    estimates: Callable[[np.ndarray, int], list[Estimate]],
) -> np.ndarray:
    """Moves the design by Newton's steps, until careful estimates put the probabilities that bind at their aim."""
    slopes = _mean_slopes(last)
    for number in range(_MOST_CORRECTIONS):
        found = estimates(vector, number)
        if any(each.status == "max_seconds" for each in found):
            break
        excesses = np.array([each.log_value for each in found]) - log_limits - _AIM
        is_active = excesses > -_ACTIVE
        if not is_active.any():
            break
        off = np.clip(excesses[is_active], -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        before, vector = vector, restored(vector, space, slopes[is_active], off)
        if np.abs(off).max() < 3 * _CLOSE or np.array_equal(before, vector):
            break
    return vector


def _is_cost_falling(last: Sequence[Step], space: Space, cost: Cost, log_limits: np.ndarray) -> bool:
    """Whether the later half of these steps is cheaper than the earlier, at the same probabilities where those bind."""
    earlier, later = (each.mean(0) for each in np.array_split(np.array([each.vector for each in last]), 2))
    is_active = np.median([each.log_probabilities for each in last], axis=0) > log_limits - _ACTIVE
    if is_active.any():
        slopes = _mean_slopes(last)[is_active]
        later = restored(later, space, slopes, slopes @ (later - earlier))
    return cost(earlier)[0] - cost(later)[0] > _DRIFTING_COST * abs(cost(later)[0])


def _is_falling(series: np.ndarray, allowed: float) -> bool:
    earlier, later = np.array_split(series, 2)
    with np.errstate(invalid="ignore"):
        return not earlier.mean() - later.mean() <= allowed + 4 * np.std(np.diff(series)) / math.sqrt(len(later))


def _has_settled(
    last: Sequence[Step], space: Space, cost: Cost | None, log_limits: np.ndarray | None, is_risk: bool
) -> bool:
    if cost is not None and log_limits is not None:
        return not _is_cost_falling(last, space, cost, log_limits)
    if not is_risk:
        return not _is_falling(np.array([np.logaddexp.reduce(each.log_probabilities) for each in last]), _DRIFTING_LOG)
    totals = np.array([each.level + np.nan_to_num(each.cost) for each in last])
    return not _is_falling(totals, _DRIFTING_COST * abs(totals.mean()))


def _limit_doubts(found: Sequence[Estimate], log_limits: np.ndarray, is_at_bounds: bool) -> list[str]:
    cure = (
        "the descent ended against the bounds, so perhaps no design within them meets it: widen the bounds"
        if is_at_bounds
        else "start again from this design, or from a safer one"
    )
    return [
        f"the probability{f' of event {place}' * (len(found) > 1)} is {each.value:.3g}, above its limit of "
        f"{math.exp(log_limit):.3g}: {cure}"
        for place, (each, log_limit) in enumerate(zip(found, log_limits, strict=True))
        if each.value - 2 * min(each.std_error, 2 * _REL_ERROR * each.value) > math.exp(log_limit)
    ]


@host_call
def design(
    key: jax.Array,
    build: Callable[..., object],
    parameters: Parameters,
    *,
    cost: Callable[..., Number] | None = None,
    probability: ArrayLike | None = None,
    bounds: Bounds | None = None,
    optimizer: "Optimizer | None" = None,
    measure: Measured = "probability",
    tail: float | None = None,
    steps: int = STEPS,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Design:
    """Minimises `cost(**parameters)` while the probability of each of `build`'s events is at most `probability`.

    With no cost it minimises the probability itself. It descends from the `parameters` that it is given, so it finds a
    local optimum. After Ctrl-C it returns the design so far, with no probabilities.

    Args:
        key: A JAX PRNG key.
        build: From the parameters, by name, to (process, event) or a list of them. For a risk measure, to
            (process, statistic).
        parameters: Where to start: a number or an array for each.
        cost: A JAX function of the parameters, by name.
        probability: The limit for every event, or one for each.
        bounds: From a name to (low, high).
        optimizer: One of optax's. It sees each parameter in units of its range, or else of its first size.
        measure: "value_at_risk" or "expected_shortfall", to minimise that plus any cost.
        tail: The chance of passing the value at risk, for those two.
        steps: How many the optimiser takes.
        max_seconds: The time at which to stop, the final run included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> def bar(strength):
        ...     return rare.Simulator(lambda key: jax.random.normal(key) - strength), rare.Final() > 0
        >>> weight = lambda strength: strength
        >>> found = rare.design(jax.random.key(0), bar, {"strength": 6.0}, cost=weight, probability=3e-7, steps=60)
        >>> round(found.parameters["strength"], 1)
        5.0
    """
    names, vector = Names.of(parameters)
    seed = host_seed(key, dict(parameters))
    tail = checked_measure(measure, tail)
    steps = checks.count("steps", steps, 8, 100_000)
    stopping = Stopping(_REL_ERROR, None, max_seconds)
    space = _space(names, vector, bounds)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01); got {optimizer!r}")
    parts = build(**names.split(vector)) if callable(build) else None
    members: Sequence[int | None] = range(len(parts)) if isinstance(parts, list) and parts and tail is None else [None]
    families = [Family(build, names, measure, member) for member in members]
    log_limits = _log_limits(probability, cost is not None, len(families), measure)
    priced = None if cost is None else _with_gradient(cost, names, vector)

    def risk_at(vector: np.ndarray, label: int, own: Stopping) -> Any:
        return risk_of(*families[0].statistic_at(vector), tail or 0, subseed(seed, label), own, progress)

    level = 0.0 if tail is None else risk_at(vector, 1, stopping.share(1 - _DESCENT_SHARE)).level.value
    if not math.isfinite(level):
        raise ValueError("the value at risk was not found at the first parameters: try rare.tail_risk there")
    trackers = [
        Tracker(each, vector, space.scales, subseed(seed, 2, place), level) for place, each in enumerate(families)
    ]
    trackers[0].tail = tail

    taken: list[Step] = []
    status, found, risk, doubts = "steps", [], None, []
    try:
        with stopping.limit(_DESCENT_SHARE), progress_bar(progress) as show:
            aims = None if log_limits is None else log_limits + _AIM
            for step in itertools.islice(
                steps_from(vector, space, trackers, priced, aims, optimizer or default_optimizer(steps)), steps
            ):
                taken.append(step)
                show(len(taken) / steps, f"probability about {math.exp(step.log_probabilities.max()):.1g}")
    except STOPS as stop:
        status = status_of(stop)
        doubts.append(f"the descent was stopped after {len(taken)} of {steps} steps, so a better design may exist")
    last = taken[-math.ceil(_AVERAGED * len(taken)) :] if status == "steps" else taken[-1:]
    vector = np.clip(np.mean([each.vector for each in last], axis=0), *space.bounds) if last else vector
    if status == "steps" and not _has_settled(last, space, priced, log_limits, tail is not None):
        doubts.append(
            "the descent has not settled, so a better design may exist: start again from this one, or raise steps"
        )

    try:
        if status == "interrupted":
            raise KeyboardInterrupt
        if log_limits is not None and last:
            sooner = dataclasses.replace(
                stopping, max_seconds=stopping.max_seconds and _CORRECTING_SHARE * stopping.max_seconds
            )
            vector = _corrected(
                last,
                vector,
                space,
                log_limits,
                lambda at, number: _estimates(trackers, at, subseed(seed, 3, number), sooner, progress),
            )
        if tail is None:
            found = _estimates(trackers, vector, subseed(seed, 4), stopping, progress)
            doubts += [warning for each in found for warning in each.warnings]
        else:
            final = risk_at(vector, 4, stopping.share(1.0))
            risk = final.level if measure == "value_at_risk" else final.shortfall
            doubts += final.warnings
    except KeyboardInterrupt:
        status = "interrupted"
        doubts.append("the design has not been checked by an independent run: use rare.estimate on it")
    if log_limits is not None and found:
        is_at_bounds = bool(np.isclose(space.bounds, vector, rtol=0, atol=1e-3 * space.scales).any())
        doubts += _limit_doubts(found, log_limits, is_at_bounds)

    path = [names.split(each.vector) for each in taken]
    history = {
        "cost": np.array([each.cost for each in taken]),
        "probability": np.exp([each.log_probabilities for each in taken]).reshape(len(taken), len(trackers)),
        "parameters": {name: np.array([each[name] for each in path]) for name in names.shapes},
    } | ({} if tail is None else {"value_at_risk": np.array([each.level for each in taken])})
    return Design(
        names.split(vector),
        priced(vector)[0] if priced else None,
        found,
        history,
        () if log_limits is None else tuple(np.exp(log_limits).tolist()),
        risk,
        **effort(stopping, sum(each.samples for each in found), status, *dict.fromkeys(doubts)),
    )
