"""The cheapest design that keeps rare probabilities within their limits."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from jaxrare.engine.quantity import Quantity, RunResult, brief
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import STOPS, Settings, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.gradients.descending import STEPS, Cost, Space, Step, default_optimizer, steps_from
from jaxrare.gradients.family import Family, Measured, Names, Parameters, checked_measure
from jaxrare.gradients.settling import AIM, corrected, has_settled
from jaxrare.gradients.tracking import Tracker

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer

_REL_ERROR = 0.015  # of each check, and of the final run
_AVERAGED = 0.25  # of the steps: the last, whose mean is the design
_DESCENT_SHARE = 0.6  # of max_seconds,
_CORRECTING_SHARE = 0.8  # and the share by which the corrections end
_FIRST_RISK, _TRACKING, _CORRECTING, _FINAL = 1, 2, 3, 4  # label the seeds

Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]


@dataclass(frozen=True, repr=False, eq=False)
class Design(RunResult):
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


@dataclass(frozen=True)
class _Task:
    """What the descent, the corrections and the final run share."""

    space: Space
    trackers: Sequence[Tracker]
    cost: Cost | None
    log_limits: np.ndarray | None
    seed: Seed
    stopping: Stopping
    progress: bool | None

    def descended(self, start: np.ndarray, optimizer: "Optimizer", steps: int) -> tuple[list[Step], str]:
        """The steps that were taken, and what ended them."""
        taken = []
        aims = None if self.log_limits is None else self.log_limits + AIM
        try:
            with self.stopping.limit(_DESCENT_SHARE), progress_bar(self.progress) as show:
                endless = steps_from(start, self.space, self.trackers, self.cost, aims, optimizer)
                for step in itertools.islice(endless, steps):
                    taken.append(step)
                    show(len(taken) / steps, f"probability about {math.exp(step.log_probabilities.max()):.1g}")
        except STOPS as stop:
            return taken, status_of(stop)
        return taken, "steps"

    def estimates(self, vector: np.ndarray, seed: Seed, stopping: Stopping) -> Iterator[Estimate]:
        for place, tracker in enumerate(self.trackers):
            own = stopping.share(1 / (len(self.trackers) - place))
            job = prepare(tracker.problem_at(vector, named=True), subseed(seed, place), own, progress=self.progress)
            found = job.estimate(job.run(Settings(progress=self.progress)))
            if found.status == "interrupted":
                raise KeyboardInterrupt
            yield found

    def at_limits(self, last: Sequence[Step], vector: np.ndarray) -> np.ndarray:
        if self.log_limits is None or not last:
            return vector
        seconds = self.stopping.max_seconds
        sooner = dataclasses.replace(self.stopping, max_seconds=seconds and _CORRECTING_SHARE * seconds)

        def estimates(at: np.ndarray, number: int) -> list[Estimate]:
            return list(self.estimates(at, subseed(self.seed, _CORRECTING, number), sooner))

        return corrected(last, vector, self.space, self.log_limits, estimates)

    def checked(self, vector: np.ndarray) -> tuple[list[Estimate], Quantity | None, list[str]]:
        """The probabilities or the risk measure from an independent run, and its warnings."""
        first = self.trackers[0]
        seed = subseed(self.seed, _FINAL)
        if first.tail is not None:
            final = risk_of(*first.family.statistic_at(vector), first.tail, seed, self.stopping.share(1), self.progress)
            return [], final.level if first.family.measure == "value_at_risk" else final.shortfall, [*final.warnings]
        found = list(self.estimates(vector, seed, self.stopping))
        doubts = [warning for each in found for warning in each.warnings]
        if self.log_limits is not None:
            is_at_bounds = np.isclose(self.space.bounds, vector, rtol=0, atol=1e-3 * self.space.scales).any()
            doubts += _limit_doubts(found, self.log_limits, bool(is_at_bounds))
        return found, None, doubts


def _history(taken: Sequence[Step], names: Names, events: int, is_risk: bool) -> dict[str, Any]:
    path = [names.split(each.vector) for each in taken]
    history = {
        "cost": np.array([each.cost for each in taken]),
        "probability": np.exp([each.log_probabilities for each in taken]).reshape(len(taken), events),
        "parameters": {name: np.array([each[name] for each in path]) for name in names.shapes},
    }
    return history | ({"value_at_risk": np.array([each.level for each in taken])} if is_risk else {})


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
    checks.optimizer(optimizer)
    parts = build(**names.split(vector)) if callable(build) else None
    members: Sequence[int | None] = range(len(parts)) if isinstance(parts, list) and parts and tail is None else [None]
    families = [Family(build, names, measure, member) for member in members]
    log_limits = _log_limits(probability, cost is not None, len(families), measure)
    priced = None if cost is None else _with_gradient(cost, names, vector)

    level = 0.0
    if tail is not None:
        early = stopping.share(1 - _DESCENT_SHARE)
        level = risk_of(
            *families[0].statistic_at(vector), tail, subseed(seed, _FIRST_RISK), early, progress
        ).level.value
    if not math.isfinite(level):
        raise ValueError("the value at risk was not found at the first parameters: try rare.tail_risk there")
    trackers = [
        Tracker(each, vector, space.scales, subseed(seed, _TRACKING, place), level, tail)
        for place, each in enumerate(families)
    ]
    task = _Task(space, trackers, priced, log_limits, seed, stopping, progress)

    taken, status = task.descended(vector, optimizer or default_optimizer(steps), steps)
    last = taken[-math.ceil(_AVERAGED * len(taken)) :] if status == "steps" else taken[-1:]
    vector = np.clip(np.mean([each.vector for each in last], axis=0), *space.bounds) if last else vector
    doubts = []
    if status != "steps":
        doubts.append(f"the descent was stopped after {len(taken)} of {steps} steps, so a better design may exist")
    elif not has_settled(last, space, priced, log_limits, tail is not None):
        doubts.append(
            "the descent has not settled, so a better design may exist: start again from this one, or raise steps"
        )

    found: list[Estimate] = []
    risk, last_doubts = None, ["the design has not been checked by an independent run: use rare.estimate on it"]
    try:
        if status != "interrupted":
            vector = task.at_limits(last, vector)
            found, risk, last_doubts = task.checked(vector)
    except KeyboardInterrupt:
        status = "interrupted"

    return Design(
        names.split(vector),
        priced(vector)[0] if priced else None,
        found,
        _history(taken, names, len(trackers), tail is not None),
        () if log_limits is None else tuple(np.exp(log_limits).tolist()),
        risk,
        **effort(stopping, sum(each.samples for each in found), status, *dict.fromkeys(doubts + last_doubts)),
    )
