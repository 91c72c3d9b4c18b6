"""How a chain's mean time or long-run share is found: exactly if it can be listed, and otherwise by cycles."""

import math

import numpy as np

from jaxrare.core.pytree import replaced
from jaxrare.core.streams import subseed
from jaxrare.events.reach import Predicate, Reach
from jaxrare.methods.base import Learned
from jaxrare.methods.committor.cycles import Cycles, Home
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.methods.crude import Crude
from jaxrare.methods.exact import Exact
from jaxrare.methods.request import ASKED_FOR, Choice, Request
from jaxrare.methods.small_chains import solving
from jaxrare.methods.small_chains.listing import listing_of
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Known
from jaxrare.paths.stopped.dynamics import ChainDynamics
from jaxrare.paths.stopped.goal import goal_of
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.tuning.committor.home import Habits, habits_of
from jaxrare.tuning.guided.method import by_committor

_COMMON = 0.05  # of the time: plain cycles then meet the target often enough
_WATCHING = 2  # labels the seed of the search for a home


def problem_of(chain: MarkovChain, condition: Predicate, home: Home | None = None) -> Problem:
    """Reaching the condition before home, with no horizon."""
    return Problem(replaced(chain, horizon=math.inf), Reach(condition, home))


def _dynamics(problem: Problem) -> ChainDynamics:
    return ChainDynamics(problem, goal_of(problem.event))


def _unsettled_doubts(habits: Habits) -> tuple[str, ...]:
    if habits.has_settled:
        return ()
    return (
        f"the chain has not forgotten its start after {habits.ticks:,} transitions, so it may be unstable or have "
        "several closed classes, and the estimate may be far off: check that it is stable, and estimate each class "
        "apart",
    )


def _set_doubts(habits: Habits, *, dwells: bool) -> tuple[str, ...]:
    """What cycles from a set may get wrong, which those from one state cannot."""
    found = []
    if len(habits.unused):
        found.append(
            f"transition(s) {habits.unused.tolist()} are too rare to show while the chain settles, so a lasting change "
            "that they bring is left out: make the chain small enough to list, or estimate each regime apart"
        )
    if not dwells:
        found.append(
            "no state recurs often, so this is the mean time between visits to the target in the long run, which "
            "can differ from the time from the start: compare with Reach on a finite horizon"
        )
    return tuple(found)


def _by_cycles(request: Request, chain: MarkovChain, condition: Predicate, *, dwells: bool) -> Choice:
    """Finds a home, and learns a committor for reaching the condition from there."""
    habits = habits_of(_dynamics(request.problem), subseed(request.seed, _WATCHING))
    is_common = habits.inside.mean() > _COMMON
    recurring = habits.recurring()
    doubts = _unsettled_doubts(habits) if dwells or not recurring else ()
    burn_in = 0
    if recurring or (is_common and not dwells):
        start, ticks = recurring or (chain.start, habits.ticks)
        home = Home(condition, state=start)
        reason = f"cycles from the state {start.tolist()}"
    else:
        level = float(np.quantile(habits.margins, 0.5, method="lower"))
        beyond = np.where(habits.margins > level, habits.margins, np.inf)
        start = habits.states[np.where(habits.inside, np.inf, beyond).argmin()]
        home = Home(condition, level=level)
        ticks = burn_in = habits.burn_in
        doubts += _set_doubts(habits, dwells=dwells)
        reason = f"cycles from the states with a margin up to {level:g}, after {burn_in:,} transitions to settle"

    from_home = request._replace(problem=problem_of(replaced(chain, start=start), condition, home))
    choice = from_home.given(Crude(), ASKED_FOR) if is_common else by_committor(from_home)
    walk = choice.sampler if isinstance(choice.sampler, SteeredWalk) else None
    cycles = Cycles(_dynamics(problem_of(chain, condition, home)), home, walk, float(ticks), burn_in, dwells=dwells)
    return choice._replace(sampler=cycles, reason=reason).with_doubts(*doubts)


class Regeneration(Learned):
    """For the share of the time that a chain `dwells` where a condition holds, or else the mean time until it does."""

    def __init__(self, chain: MarkovChain, condition: Predicate, *, dwells: bool, may_solve: bool) -> None:
        self.chain = chain
        self.condition = condition
        self.dwells = dwells
        self.may_solve = may_solve

    def learned_for(self, request: Request) -> Choice:
        listing = listing_of(_dynamics(request.problem), stops=not self.dwells) if self.may_solve else None
        if listing and (solution := (solving.long_run if self.dwells else solving.mean_time)(listing)):
            return Choice(Exact(), Known(solution.value, solution.reason), solution.reason)
        return _by_cycles(request, self.chain, self.condition, dwells=self.dwells)
