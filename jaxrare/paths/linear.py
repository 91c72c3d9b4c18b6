"""Processes with independent increments, as the host sees them along a direction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.core import checks
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.host import evaluate
from jaxrare.distributions.tilts import tiltable, tilts_of
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition
from jaxrare.events.statistics import Linear
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited
from jaxrare.processes.base import Arrivals
from jaxrare.processes.properties import linear_map


class HalfSpace(NamedTuple):
    """normal·X(t) + drift × t passes level."""

    normal: np.ndarray
    drift: float
    level: float


def half_space(condition: Condition) -> HalfSpace:
    statistic = condition.statistic
    sign = condition.sign
    if not isinstance(statistic, Linear) or not is_stock(statistic) or abs(condition.level) == math.inf:
        raise Unsuited(f"it needs an event made of Final, Max and Min, not {statistic}")
    normal = np.ones(1) if statistic.weights is None else np.asarray(statistic.weights, float)
    return HalfSpace(sign * normal, sign * float(statistic.drift), sign * float(condition.level))


def single_passage(problem: Problem) -> HalfSpace:
    event = problem.event
    if not isinstance(event, Condition) or not event.lasting:
        raise Unsuited("it needs an event such as Max() > level or Min() < level")
    return half_space(event)


class Increments:
    def __init__(self, problem: Problem, *, any_count: bool = False) -> None:
        linear = linear_map(checks.concrete("for this method, the process and the event", problem).process)
        if linear is None or (linear.counts and not any_count):
            raise Unsuited("it needs a RandomWalk, a CompoundPoisson process, or Independent ones")
        self.matrix, self.drift, self.counts = linear
        clock = problem.process.clock()
        self.laws = clock.laws
        self.horizon = float(clock.horizon)
        self.rates = np.array(clock.rates, float) if isinstance(clock, Arrivals) else None
        if self.counts:
            self.horizon = 1.0
            self.rates = np.array([count.mean() for count in self.counts], float)

    def slope(self, along: HalfSpace) -> float:
        """The part of the change in unit time that is not random."""
        return float(along.normal @ self.drift + along.drift)

    def single_law(self, along: HalfSpace) -> Distribution:
        """The law of a jump along the normal."""
        if len(self.laws) > 1 or not (along.normal @ self.matrix).any():
            raise Unsuited("it needs a process with a single law of jumps")
        return self.laws[0] * float((along.normal @ self.matrix)[0])

    def mean(self, along: HalfSpace) -> float:
        """The mean change in unit time, with rounding error taken as zero."""
        loads = along.normal @ self.matrix * (1 if self.rates is None else self.rates)
        terms = [
            self.slope(along),
            *(load * float(law.mean()) for load, law in zip(loads, self.laws, strict=True) if load),
        ]
        total = sum(terms)
        return 0.0 if math.isfinite(total) and abs(total) <= 1e-12 * sum(map(abs, terms)) else total

    def can_rise(self, along: HalfSpace) -> bool:
        loads = along.normal @ self.matrix
        tops = [
            load * float(evaluate(law, "isf" if load > 0 else "ppf", 0.0))
            for load, law in zip(loads, self.laws, strict=True)
            if load
        ]
        return not (sum(tops) + self.slope(along) if self.rates is None else max([*tops, self.slope(along)])) <= 0

    def cgf(self, theta: np.ndarray) -> float:
        """log E exp(theta·X(1)), for laws that can be tilted."""
        tilts = theta @ self.matrix
        ranges = tilt_ranges(self.laws)
        if not np.all((ranges[0] < tilts) & (tilts < ranges[1])):
            return math.inf
        terms = np.array([tilts_of(law).cgf(tilt) for law, tilt in zip(self.laws, tilts, strict=True)], float)
        with np.errstate(over="ignore"):
            return float(theta @ self.drift + (terms.sum() if self.rates is None else self.rates @ np.expm1(terms)))


def tilt_ranges(laws: Sequence[Distribution]) -> np.ndarray:
    """The lowest and the highest tilt of each law."""
    for law in laws:
        if not tiltable(law):
            raise Unsuited(
                f"{law} has no moment generating function, or none in closed form, so it cannot be tilted: "
                "beyond a total, only normal, exponential and gamma laws can"
            )
    return np.array([tilts_of(law).tilt_range() for law in laws], float).T
