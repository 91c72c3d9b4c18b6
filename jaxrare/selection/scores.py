"""Chooses among plain sampling, a guide and populations, for any model of scores."""

import functools
import math

from jaxrare.core.deadline import until_out_of_time
from jaxrare.engine.stopping import MIN_EFFECTIVE_HITS
from jaxrare.methods.base import Learned
from jaxrare.methods.crude import Crude
from jaxrare.methods.guided.sampler import GUIDED_COST
from jaxrare.methods.request import Choice, Request
from jaxrare.methods.tuning import Tuning, better, finds_more
from jaxrare.paths.scores.model import StaticScores
from jaxrare.tuning.base import NOT_RARE_REASON
from jaxrare.tuning.causes.search import Findings, findings_of
from jaxrare.tuning.guided.method import by_guide
from jaxrare.tuning.guided.rounds import NETWORK_STEPS
from jaxrare.tuning.search.inquiry import NOTHING_FOUND, Inquiry, informed
from jaxrare.tuning.splitting import Populations, by_populations, populations_for

GUIDE_STEPS = 2e9  # of compiling and fitting routes, in steps of a plain walk: a few seconds
_WARM_GUIDE_STEPS = 1e9  # of fitting them alone
_WORTH_PLANNING = 8 * NETWORK_STEPS  # dearer populations are planned in full only once a guide has failed
_SLOW_TO_PART = 3.0  # by which populations of a process's paths cost more than their pilot predicts
_GUIDE_PATHS = 30_000  # for tuning and a run to 1%
_PLAIN_HITS = 10 * MIN_EFFECTIVE_HITS  # that a run of a given length must expect, for plain sampling to do
_LARGEST_LOG = 700  # whose exponential is finite
_WITH_POPULATIONS = (
    "populations climb to every cause that the search found, which is surer or quicker here than a guide"
)


def plain(request: Request) -> Choice:
    return request.given(Crude(), NOT_RARE_REASON)._replace(quick_compile=True, is_common=True)


def better_choice(request: Request, one: Choice, other: Choice) -> Choice:
    """The choice that finds more of the event; or, where they agree, the sound one with the shorter run."""
    if one.tuning is None or other.tuning is None:
        return other if one.tuning is None and (other.tuning or other.is_common) else one
    for shown, rival in ((one, other), (other, one)):
        assert shown.tuning and rival.tuning
        # Populations have only the search's figure, and a sampler that covers the search has a better one.
        if rival.sampler.pooled and shown.tuning.covers_the_search and finds_more(rival.tuning, shown.tuning):
            return shown

    def rank(tuning: Tuning) -> tuple[bool, bool, float, float]:
        """While both runs are short, the lower variance wins: it also makes the error bar safer."""
        choice = one if tuning is one.tuning else other
        return (
            not tuning.is_fit,
            bool(tuning.doubts()),
            max(request.cost_of(choice), GUIDE_STEPS),
            tuning.cv2 * choice.sampler.paths,
        )

    return one if better(other.tuning, one.tuning, rank) is one.tuning else other


def _plain_if_quicker(inquiry: Inquiry) -> Choice | None:
    request = inquiry.request
    pilots = [climb.pilot for climb in inquiry.climbs if climb.pilot.arrived]
    # An amount with a heavy tail needs its sampler, however common the event. Only a tuned method remembers ties.
    if not pilots or not request.finish or request.problem.slack is not None:
        return None
    # Less its variance, since one lucky path on a plateau would pass a rare event off as a common one.
    log_probability = max(float(pilot.log_probability - pilot.log_variance) for pilot in pilots)
    cv2 = math.expm1(min(-log_probability, _LARGEST_LOG))
    is_seen = log_probability > math.log(_PLAIN_HITS / (request.stopping.samples or math.inf) + 1e-300)
    model = inquiry.scout.model
    guide_cost = GUIDE_STEPS / 2 + _GUIDE_PATHS * (GUIDED_COST * float(model.typical) * model.width + model.cost)
    if request.thrifty:
        guide_cost = _WARM_GUIDE_STEPS / 4
    choice = plain(request)
    return choice if is_seen and request.planned_samples(cv2) * choice.sampler.steps() < guide_cost else None


def by_scores(request: Request, findings: Findings) -> Choice:
    """Searches, and then learns a guide for as long as that promises to be quicker than populations."""
    inquiry = Inquiry.of(request)
    if common := _plain_if_quicker(inquiry):
        return common
    request = inquiry.request
    evidence, stop = inquiry.searched(findings)
    best = request.given(Crude(), NOTHING_FOUND)._replace(quick_compile=True)
    if evidence.climbed:
        best = request.tuned([populations_for(request, evidence)], _WITH_POPULATIONS)
    if stop or not evidence.is_complete:
        return informed(best, evidence, stop)

    @functools.cache
    def pooled() -> Choice | None:
        return by_populations(request, evidence, _WITH_POPULATIONS)

    # Once all is compiled, a guide's rounds are most of its cost.
    is_quick = request.cost_of(best) < _WARM_GUIDE_STEPS or isinstance(request.neighbour, Populations)
    if request.thrifty and request.finish and is_quick and (quick := pooled()) and not quick.tuning_doubts():
        return informed(quick, evidence, stop)

    def rival_steps() -> float:
        """An amount may need a guide's heavy tails. Populations that ease the event are less sure than a guide."""
        if not request.finish or not evidence.climbed:
            return math.inf
        if request.cost_of(best) > _WORTH_PLANNING or not (choice := pooled()):
            return request.cost_of(best)
        assert isinstance(choice.tuning, Populations)
        if choice.tuning.doubts():
            return math.inf
        cost = request.cost_of(choice) * (1 if isinstance(evidence.scout.model, StaticScores) else _SLOW_TO_PART)
        return max(cost, choice.tuning.eases * 2 * NETWORK_STEPS)

    with until_out_of_time():
        guided = by_guide(request, evidence, rival_steps)
        is_fit = guided and guided.tuning and guided.tuning.is_fit
        if guided and (guided.stop or (is_fit and better_choice(request, guided, best) is guided)):
            return informed(guided, evidence, stop)
        best = best if evidence.climbed else guided or best
        best = better_choice(request, guided or best, pooled() or best)
    return informed(best, evidence, stop)


class ByScores(Learned):
    """A guide or populations, however common the event, for a call that reads the scores of their paths."""

    def learned_for(self, request: Request) -> Choice:
        return by_scores(request._replace(finish=False), findings_of(request.problem, request.seed))
