"""The searches, as far as a request allows, and what they have to warn of whichever method follows."""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.deadline import charged_to
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import subseed
from jaxrare.engine.result import Rough
from jaxrare.methods.request import Choice, Request
from jaxrare.paths.scores.choice import model_of
from jaxrare.processes.capabilities import Doubting
from jaxrare.tuning.base import nan_doubts
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.search.evidence import Evidence, first_evidence, searches
from jaxrare.tuning.search.margin import margin_climbs, slack_for_ties
from jaxrare.tuning.search.scout import Climb, Scout

_SEARCHING_SHARE = 0.75  # of max_seconds
_RELIANT_SHARE = 0.005  # of the event: less could hardly move an estimate
_LEAST_ROUGH = 0.2  # the error, in logs, of a figure from rounds that were also fitted to
_PILOT_BIAS = 0.025  # of its log, by which a pilot whose chains part slowly can be off beyond its own error
_SEARCHING = 2**8  # labels the seed
CUT_SHORT = "the search for other causes was cut short, so the estimate may be too low: raise max_seconds"
NOTHING_FOUND = "no path into the event was found, by its margin, by big jumps or by easing it"


class Inquiry(NamedTuple):
    """A request, whose event allows for any ties, after the climbs of its margin."""

    request: Request
    scout: Scout
    climbs: list[Climb]
    generator: np.random.Generator

    @classmethod
    def of(cls, request: Request) -> "Inquiry":
        generator = np.random.default_rng(subseed(request.seed, _SEARCHING))
        scout = Scout(model_of(request.problem), request.thrifty)
        with charged_to("searching"):
            climbs = margin_climbs(scout, generator)
        if request.problem.slack is None and (slack := slack_for_ties(scout, climbs)).any():
            return cls.of(request._replace(problem=request.problem.with_slack(slack)))
        return cls(request, scout, climbs, generator)

    def searched(self, findings: Findings) -> tuple[Evidence, str | None]:
        """The evidence, and "interrupted" if Ctrl-C ended the searches."""
        with charged_to("searching"):
            first = first_evidence(self.scout, findings, self.climbs, self.generator)
        share = _SEARCHING_SHARE if first.climbed else 1.0
        evidence, stop = self.request.follow(searches(first, self.generator), "searching", share)
        if evidence.is_complete:
            return evidence._replace(doubts=(*evidence.doubts, *_variant_doubts(evidence))), stop
        return evidence._replace(doubts=(*evidence.doubts, CUT_SHORT)), stop


def _variant_doubts(evidence: Evidence) -> tuple[str, ...]:
    """Runs typical hits again under each change that the model says should not matter."""
    scout = evidence.scout
    problem = scout.model.problem
    if not isinstance(problem.process, Doubting) or not evidence.all_found:
        return ()
    found = max(evidence.all_found, key=lambda each: each.log_probability)
    doubts = []
    for variant in problem.process.model_variants(found.scores):
        model = replaced(scout.model, problem=replaced(problem, process=variant.process))
        particles = scout.judged(found.particles.position._replace(scores=variant.scores), model)
        doubts += [variant.doubt] if np.mean(particles.height < np.inf) > _RELIANT_SHARE else []
    return tuple(doubts)


def informed(choice: Choice, evidence: Evidence, stop: str | None) -> Choice:
    """A choice with the searches' rough figure and their doubts."""
    log_probability = choice.tuning.log_probability if choice.tuning else evidence.log_probability
    log_nan = max(evidence.log_nan, choice.tuning.log_nan if choice.tuning else -math.inf)
    about_nan = nan_doubts(log_nan, log_probability)
    reason = choice.reason
    if log_nan > -math.inf and not about_nan:
        reason += "; the model gives NaN too seldom to matter"
    if (slack := evidence.scout.model.problem.slack) is not None:
        reason += (
            f"; values within {np.abs(slack).max():.1g} of the level count as ties, since only rounding parts them"
        )
    rough = evidence.rough
    if rough:
        rough = rough._replace(log_error=rough.log_error - _PILOT_BIAS * min(rough.log_value, 0))
    if choice.tuning and choice.tuning.covers_the_search:
        rough = Rough(log_probability, max(2 * choice.tuning.log_error, _LEAST_ROUGH))
    choice = choice._replace(reason=reason, rough=rough, stop=choice.stop or stop)
    return choice.with_doubts(*evidence.doubts, *about_nan)
