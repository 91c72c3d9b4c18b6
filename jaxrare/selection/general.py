"""Chooses among the methods for any event on a finite horizon: plain sampling, the mixture, and those for scores.

Times are predicted in steps of a plain walk, not measured, so that one key makes one choice.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxrare.core.deadline import until_out_of_time
from jaxrare.core.streams import subseed
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.host import evaluate, tail_index
from jaxrare.distributions.properties import centre_and_spread, is_heavy
from jaxrare.engine.diagnostics import POOR_CV2
from jaxrare.engine.execute import collect
from jaxrare.methods.request import TUNING_SHARE, Choice, Request
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.layout import Source
from jaxrare.selection.scores import GUIDE_STEPS, better_choice, by_scores, plain
from jaxrare.tuning.causes.search import Findings, findings_of
from jaxrare.tuning.mixture.choice import by_mixture, fitting_cv2
from jaxrare.tuning.mixture.pilot import POWER_TAIL

_COMMON = 0.04  # a plain run to 1% then takes about as long as a pilot and a tuned run
_MAYBE_COMMON = 0.004  # the search's figure can be ten times low
_TRIAL = 1024  # plain paths, of which a common event has some forty hits
_DOMINANT = 8  # a jump's size over the spread of its law's sum, past which the small moves hardly help
_DOMINANT_BESIDE_LIGHTER = 30  # more, since a law with a lighter tail may help by many small moves
_SEEN_NOMINALLY = 1e-3  # a sampler's nominal share draws whatever the rest misses of so likely an event
_RETRIES = 2**16  # labels the seeds of the tuners after the first

Tuner = Callable[[Request, Findings], Choice]


def general_method(request: Request) -> Choice:
    """Plain sampling if the event is common. Otherwise each tuner that suits it, until one is good enough."""
    findings = findings_of(request.problem, request.seed)
    if common := _plain_if_common(request, findings):
        return common

    first, *others = _tuners_in_order(request.problem, findings)
    best = first(request, findings)
    for number, tuner in enumerate(others):
        if best.stop or _good_enough(request, best, findings):
            break
        again = request._replace(seed=subseed(request.seed, _RETRIES + number))
        with until_out_of_time(), request.stopping.limit(TUNING_SHARE):
            latest = tuner(again, findings)
            best = better_choice(request, best, latest)._replace(stop=latest.stop)
    return best


def _tuners_in_order(problem: Problem, findings: Findings) -> list[Tuner]:
    if not findings.causes:
        return [by_scores]
    if _few_jumps_suffice(findings) and not _may_hide_a_light_route(problem):
        return [by_mixture, by_scores, by_mixture]
    return [by_scores, by_mixture]


def _plain_if_common(request: Request, findings: Findings) -> Choice | None:
    if not request.finish or findings.log_chance <= math.log(_MAYBE_COMMON):
        return None
    choice = plain(request)
    share = float(np.mean(collect(choice.sampler, request.seed, _TRIAL, lambda draws: draws.indicator > 0)))
    if share < _COMMON:
        return None
    cost = request.planned_samples(1 / share) * choice.sampler.steps()
    return choice._replace(quick_compile=cost < GUIDE_STEPS)


def _may_hide_a_light_route(problem: Problem) -> bool:
    """Whether a user's code reads a light-tailed law. The mixture finds a way by such moves only along the margin."""
    laws = problem.process.clock().laws
    return bool(problem.code) and not all(is_heavy(law, UP) or is_heavy(law, DOWN) for law in laws)


def _few_jumps_suffice(findings: Findings) -> bool:
    """Whether the likeliest cause's jumps make the event nearly alone."""
    sources = findings.sources
    paths = findings.causes[0].paths
    jumping = [sources[index] for index in paths.sources[0]]
    if all(tail_index(source.law, source.side) < POWER_TAIL for source in jumping):
        return True
    log_rarities = np.median(paths.log_rarities, axis=0)
    return all(_dominates(*jump, sources) for jump in zip(jumping, log_rarities, strict=True))


def _dominates(source: Source, log_rarity: float, sources: list[Source]) -> bool:
    """Whether a jump of this rarity is far larger than the rest of its law's draws together."""
    index = tail_index(source.law, source.side)
    others = [tail_index(each.law, each.side) for each in sources if each.stream != source.stream]
    beside_lighter = any(other > index + 1 or index == math.inf for other in others)
    factor = _DOMINANT_BESIDE_LIGHTER if beside_lighter else _DOMINANT

    centre, spread = centre_and_spread(source.law)
    jump = float(evaluate(source.law, source.side, log_rarity - math.log(source.expected)))
    return abs(jump - centre) > factor * spread * math.sqrt(source.expected)


def _good_enough(request: Request, choice: Choice, findings: Findings) -> bool:
    """Whether a choice fits the event, or is safe and will finish before another could be tuned."""
    tuning = choice.tuning
    if choice.is_common or tuning is None:
        return choice.is_common
    is_short = request.cost_of(choice) < GUIDE_STEPS
    if choice.sampler.pooled:  # a whole population's cv² is low however badly it suits the event
        return is_short and not tuning.doubts()
    is_safe = tuning.log_probability > math.log(_SEEN_NOMINALLY) and tuning.cv2 < POOR_CV2 / 2
    return tuning.cv2 <= fitting_cv2(findings) or (is_safe and is_short)
