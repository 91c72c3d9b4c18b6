"""The public name of the two methods that learn to steer: a guide on a finite horizon, and a committor."""

import math
from collections.abc import Callable

from jaxrare.core.identity import Identity
from jaxrare.core.pytree import Aside, replaced
from jaxrare.core.streams import subseed
from jaxrare.methods.base import Fitted, Learned
from jaxrare.methods.committor.function import Committor
from jaxrare.methods.committor.sampler import steered_walk
from jaxrare.methods.crude import Crude
from jaxrare.methods.guided.sampler import Guide, GuidedSampler
from jaxrare.methods.request import Choice, Request
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.paths.scores.choice import model_of
from jaxrare.paths.stopped.dynamics import runs_until_decided
from jaxrare.tuning.causes.search import findings_of
from jaxrare.tuning.committor.rounds import committor_rounds, first_tuning
from jaxrare.tuning.guided.rounds import learners
from jaxrare.tuning.search.evidence import Evidence
from jaxrare.tuning.search.inquiry import NOTHING_FOUND, Inquiry, informed

_LEARNING = 2**9  # labels the seed of a committor's rounds


class Guided(Fitted, Learned):
    """Draws paths from a mixture that covers every way into the event that a search finds.

    Each way gets laws of its own for the whole path. Where those do not suffice, a small network also chooses each
    random input's law from the path's state. It suits any model on a finite horizon. For a `MarkovChain`, or a `Reach`
    with no horizon, it steers by a learned chance of the event from each state. Bare, it is learned first; `tune`
    returns it learned, to be used again. Weights are exact, so the estimate is unbiased whatever was learned.

    Examples:
        >>> rare.Guided()
        Guided()
    """

    def sampler(self, problem: Problem) -> Sampler:
        raise self.untuned()

    def with_guide(self, guide: Guide | Committor, tuned_for: Identity) -> "Guided":
        """The method that steers by what a tuner has learned."""
        ready = GuidedByCommittor(guide) if isinstance(guide, Committor) else GuidedByScores(guide)
        return replaced(ready, tuned_for=Aside(tuned_for))

    def afresh(self) -> Learned:
        return Guided() if self.ready else self

    def learned_for(self, request: Request) -> Choice:
        if runs_until_decided(request.problem):
            return by_committor(request)
        inquiry = Inquiry.of(request)
        evidence, stop = inquiry.searched(findings_of(request.problem, request.seed))
        choice = by_guide(inquiry.request, evidence) or inquiry.request.given(Crude(), NOTHING_FOUND)
        return informed(choice, evidence, stop)


class GuidedByScores(Guided):
    ready = True

    def __init__(self, guide: Guide) -> None:
        self._guide = guide

    def sampler(self, problem: Problem) -> Sampler:
        return GuidedSampler(model_of(self.with_ties(problem)), self._guide)

    def __repr__(self) -> str:
        guide = self._guide
        bursts = f", {len(guide.bursts)} burst(s)" if guide.bursts else ""
        return f"Guided({guide.route_count} route(s), {len(guide.networks)} network(s){bursts})"


class GuidedByCommittor(Guided):
    ready = True

    def __init__(self, committor: Committor) -> None:
        self._committor = committor

    def sampler(self, problem: Problem) -> Sampler:
        return steered_walk(problem, self._committor)

    def __repr__(self) -> str:
        return f"Guided(a committor from {'a table' if self._committor.layers is None else 'a network'})"


def by_guide(
    request: Request, evidence: Evidence, rival_steps: Callable[[], float] = lambda: math.inf
) -> Choice | None:
    """Learns a guide, for as long as that pays beside a method that needs so many steps. None if nothing was found."""
    if not evidence.all_found and evidence.design_points is None:
        return None
    reason = "a guide was learned over every way into the event that the search found"
    return request.tuned(learners(request, evidence, GuidedByScores, rival_steps), reason)


def by_committor(request: Request) -> Choice:
    """Learns the committor of a set to reach. The choice is plain sampling if no path finds the set."""
    first = first_tuning(request.problem, subseed(request.seed, _LEARNING), GuidedByCommittor)
    if first is None:
        return request.given(Crude(), "no path was found that starts outside the event and enters it")
    return request.tuned(committor_rounds(first), "the chance of the event was learned for each state, to steer by")
