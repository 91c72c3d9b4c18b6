"""Events on an infinite horizon that the drift alone decides."""

import math

import numpy as np

from jaxrare.core.pytree import is_traced
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition
from jaxrare.events.statistics import Extreme
from jaxrare.methods.base import Method, Trusted
from jaxrare.paths.linear import Increments, half_space
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Known, Sampler, Unsuited
from jaxrare.processes.properties import is_endless, linear_map


class Exact(Method, Trusted):
    """What an estimate names as its method when nothing had to be sampled."""

    def sampler(self, problem: Problem) -> Sampler:
        if (known := settled(problem)) is None:
            raise Unsuited("this probability has to be sampled")
        return known


def _range(increments: Increments, condition: Condition) -> tuple[float, float]:
    """Bounds that the condition's statistic keeps to almost surely."""
    statistic = condition.statistic
    if not isinstance(statistic, Extreme) or not is_stock(statistic):
        return -math.inf, math.inf
    outward = half_space(statistic > 0 if statistic.sign > 0 else statistic < 0)  # type: ignore[arg-type]
    reach = (
        (0.0, 0.0)
        if not increments.can_rise(outward)
        else (math.inf if increments.mean(outward) >= 0 else 0.0, math.inf)
    )
    return reach if statistic.sign > 0 else (-reach[1], -reach[0])


def settled(problem: Problem) -> Known | None:
    if problem.certain is not None and not problem.extras:
        return Known(
            problem.certain, f"an infinite level makes the event {'certain' if problem.certain else 'impossible'}"
        )
    if is_traced(problem) or not is_endless(problem.process) or linear_map(problem.process) is None:
        return None
    increments, conditions = Increments(problem), problem.event.conditions()
    ends = np.array([_range(increments, condition)[:: condition.sign] for condition in conditions])
    if problem.judge(ends[:, 0])[0]:
        return Known(
            1.0, "the event is certain: the level is met at the start, or the drift does not lead away from it"
        )
    if not problem.judge(ends[:, 1])[0]:
        return Known(0.0, "the event cannot happen: the process never moves towards the level, or is sure to pass it")
    return None


def bind(method: Method, problem: Problem) -> Sampler:
    try:
        return settled(problem) or method.sampler(problem)
    except Unsuited as error:
        advice = "Leave `method` out to have one chosen"
        raise Unsuited(f"method {type(method).__name__} does not apply: {error}. {advice}") from None
