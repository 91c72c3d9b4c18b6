"""Events with no sampling: the drift, the laws' supports or an infinite level decides them, or a small chain."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.core.pytree import is_traced
from jaxrare.distributions.properties import has_atoms
from jaxrare.distributions.support import support_of
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition, conjunctions
from jaxrare.events.statistics import Extreme, Final, LargestJump, Linear
from jaxrare.methods.base import Method, Trusted
from jaxrare.methods.request import ASKED_FOR, Choice, Request
from jaxrare.methods.small_chains import solving
from jaxrare.methods.small_chains.listing import listing_of
from jaxrare.paths.linear import Increments, half_space
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Known, Sampler, Solved, Unsuited
from jaxrare.paths.stopped.dynamics import ChainDynamics
from jaxrare.paths.stopped.goal import goal_of
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.processes.properties import is_endless, linear_map

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # in either width, since a law's numbers may have come from float32


class Exact(Trusted):
    """What an estimate names as its method when nothing had to be sampled."""

    manner = "solved"

    def sampler(self, problem: Problem) -> Sampler:
        if (known := settled(problem) or _solved(problem)) is None:
            raise Unsuited("this probability has to be sampled")
        return known


def _range(increments: Increments, condition: Condition) -> tuple[float, float]:
    """Bounds that the condition's statistic keeps to almost surely."""
    statistic = condition.statistic
    if not isinstance(statistic, Extreme) or not is_stock(statistic):
        return -math.inf, math.inf
    outward = half_space(Condition(statistic, ">" if statistic.sign > 0 else "<", 0.0))
    least = most = 0.0
    if increments.can_rise(outward):
        least = math.inf if increments.mean(outward) >= 0 else 0.0
        most = math.inf
    return (least, most) if statistic.sign > 0 else (-most, -least)


def _reach(increments: Increments, condition: Condition) -> float:
    """On a finite horizon, the furthest that the laws' supports let the condition's statistic go its way."""
    statistic = condition.statistic
    has_arrivals = increments.rates is not None
    supports = np.array([support_of(law) for law in increments.laws])
    if is_stock(statistic, LargestJump) and increments.matrix.shape == (1, 1):
        least, most = supports[0]
        if condition.sign > 0:
            return max(most, 0) if has_arrivals else most
        return 0.0 if has_arrivals else least
    if not is_stock(statistic, Linear) or abs(condition.level) == math.inf:
        return condition.sign * math.inf

    along = half_space(condition)
    loads = along.normal @ increments.matrix
    jumps = np.array([max(load * ends) if load else 0.0 for load, ends in zip(loads, supports, strict=True)])
    by_jumps = jumps.sum()
    if has_arrivals:  # of which there can be any number
        by_jumps = math.inf if jumps.max() > 0 else 0
    rise = increments.horizon * (increments.slope(along) + by_jumps)
    if not isinstance(statistic, Final):  # an extreme includes the start
        rise = max(rise, 0) if condition.lasting else min(rise, 0)
    return condition.sign * rise


def _size(increments: Increments, condition: Condition) -> float:
    """The size of the finite terms that `_reach` adds up, to which its rounding is in proportion."""
    ends = np.nan_to_num(np.abs([support_of(law) for law in increments.laws]), posinf=0).max(1)
    if not is_stock(condition.statistic, Linear) or abs(condition.level) == math.inf:
        return float(ends.max())
    along = half_space(condition)
    return increments.horizon * (abs(increments.slope(along)) + np.abs(along.normal @ increments.matrix) @ ends)


def _beyond_the_supports(problem: Problem) -> bool:
    increments = Increments(problem, any_count=True)
    event = problem.event
    # Without atoms, the very end of a support has no probability.
    ends_count = has_atoms(increments.laws) or increments.rates is not None

    def possible(condition: Condition) -> bool:
        reach = _reach(increments, condition)
        room = condition.sign * (reach - condition.level)
        # The level is at the very end if it could be but for rounding.
        at_the_end = -room <= _ROUNDING * _size(increments, condition)
        return not room <= 0 or (at_the_end and "=" in condition.relation and (ends_count or reach == 0))

    return not any(all(possible(event.conditions()[i]) for i in way) for way in conjunctions(event) or [()])


def settled(problem: Problem) -> Known | None:
    if problem.certain is not None and not problem.extras:
        return Known(
            problem.certain, f"an infinite level makes the event {'certain' if problem.certain else 'impossible'}"
        )
    if is_traced(problem) or linear_map(problem.process) is None:
        return None
    if not is_endless(problem.process):
        if _beyond_the_supports(problem):
            return Known(0.0, "the event cannot happen: the laws' supports rule it out")
        return None
    increments = Increments(problem)
    conditions = problem.event.conditions()
    lows, highs = np.array([_range(increments, condition) for condition in conditions]).T
    rising = np.array([condition.sign > 0 for condition in conditions])
    if problem.judge(np.where(rising, lows, highs))[0]:
        return Known(
            1.0, "the event is certain: the level is met at the start, or the drift does not lead away from it"
        )
    if not problem.judge(np.where(rising, highs, lows))[0]:
        return Known(0.0, "the event cannot happen: the process never moves towards the level, or is sure to pass it")
    return None


def _solved(problem: Problem) -> Solved | None:
    """The answer for a chain whose states are few enough to list."""
    chain = problem.process
    if not isinstance(chain, MarkovChain) or problem.extras or is_traced(problem):
        return None
    goal = goal_of(problem.event)
    listing = goal and listing_of(ChainDynamics(problem, goal), stops=not goal.at_end)
    if not listing or not (solution := solving.probability(listing, chain.horizon)):
        return None
    return Solved(solution.value, solution.reason, solution.lost)


@contextlib.contextmanager
def _refusals_explained(method: Method) -> Iterator[None]:
    try:
        yield
    except Unsuited as error:
        name = repr(method).partition("(")[0]
        raise Unsuited(f"method {name} does not apply: {error}. Leave `method` out to have one chosen") from None


def bind(method: Method, problem: Problem) -> Sampler:
    """The method's sampler, unless the answer needs none."""
    with _refusals_explained(method):
        return settled(problem) or method.sampler(problem)


def chosen(method: Method, request: Request) -> Choice:
    """The same, after whatever tuning the method needs."""
    with _refusals_explained(method):
        known = settled(request.problem)
        return Choice(method, known, ASKED_FOR) if known else method.chosen_for(request)
