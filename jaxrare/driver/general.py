"""Chooses among the methods for any event on a finite horizon: plain sampling, the big-jump mixture and a guide.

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
from jaxrare.driver import tuners
from jaxrare.driver.request import POOR_CV2, TUNING_SHARE, Choice, Request
from jaxrare.driver.tuners import GUIDE_OVERHEAD, NOT_RARE_REASON, fitting_cv2
from jaxrare.engine.execute import collect
from jaxrare.methods.crude import Crude
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.layout import Source
from jaxrare.tuning.base import Tuning
from jaxrare.tuning.causes.search import Findings, findings_of
from jaxrare.tuning.mixture.pilot import POWER_TAIL

_COMMON = 0.04  # a plain run to 1% then takes about as long as a pilot and a tuned run
_MAYBE_COMMON = 0.004  # the search's figure can be ten times low
_TRIAL = 1024  # plain paths, of which a common event has some forty hits
_DOMINANT = 8  # a jump's size over the spread of its law's sum, past which the small moves hardly help
_DOMINANT_BESIDE_LIGHTER = 30  # more, since a law with a lighter tail may help by many small moves
_SEEN_NOMINALLY = 1e-3  # a sampler's nominal share draws whatever the rest misses of so likely an event
_LOG_AGREEMENT = 0.1  # two tuners' probabilities may differ by this,
_ERRORS_APART = 5  # and by so many standard errors,
_MOST_COUNTED = 4096  # of at most so many paths, since early rounds fit less well than the last
_RETRIES = 2**16  # labels the seeds of the tuners after the first

Tuner = Callable[[Request, Findings], Choice]


def general_method(request: Request) -> Choice:
    """Plain sampling if the event is common. Otherwise each tuner that suits it, until one is good enough."""
    findings = findings_of(request.problem, request.seed)
    if plain := _plain_if_common(request, findings):
        return plain

    first, *others = _tuners_in_order(request.problem, findings)
    best = first(request, findings)
    for number, tuner in enumerate(others):
        if best.stop or _good_enough(request, best, findings):
            break
        again = request._replace(seed=subseed(request.seed, _RETRIES + number))
        with until_out_of_time(), request.stopping.limit(TUNING_SHARE):
            latest = tuner(again, findings)
            best = _better(request, best, latest)._replace(stop=latest.stop)
    return best


def _tuners_in_order(problem: Problem, findings: Findings) -> list[Tuner]:
    if not findings.causes:
        return [tuners.guided]
    if _few_jumps_suffice(findings) and not _may_hide_a_light_route(problem):
        return [tuners.mixture, tuners.guided, tuners.mixture]
    return [tuners.guided, tuners.mixture]


def _plain_if_common(request: Request, findings: Findings) -> Choice | None:
    if not request.finish or findings.log_chance <= math.log(_MAYBE_COMMON):
        return None
    plain = request.given(Crude(), NOT_RARE_REASON)
    share = float(np.mean(collect(plain.sampler, request.seed, _TRIAL, lambda draws: draws.indicator > 0)))
    if share < _COMMON:
        return None
    cost = request.planned_samples(1 / share) * plain.sampler.steps()
    return plain._replace(quick_compile=cost < GUIDE_OVERHEAD)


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


def _cost(request: Request, choice: Choice, tuning: Tuning) -> float:
    return request.planned_samples(tuning.cv2) * choice.sampler.steps()


def _good_enough(request: Request, choice: Choice, findings: Findings) -> bool:
    """Whether a choice fits the event, or is safe and will finish before another could be tuned."""
    tuning = choice.tuning
    if isinstance(choice.method, Crude):
        return True
    if tuning is None:
        return False
    if tuning.cv2 <= fitting_cv2(findings):
        return True
    is_safe = tuning.log_probability > math.log(_SEEN_NOMINALLY) and tuning.cv2 < POOR_CV2 / 2
    return is_safe and _cost(request, choice, tuning) < GUIDE_OVERHEAD


def _better(request: Request, one: Choice, other: Choice) -> Choice:
    """The choice that finds more of the event; or, where they agree, the one with the shorter run."""
    if other.tuning is None:
        return one
    if one.tuning is None:
        return other

    # A sampler that misses part of the event looks the more precise for it.
    gap = one.tuning.log_probability - other.tuning.log_probability
    paths = min(one.tuning.samples or 1, other.tuning.samples or 1, _MOST_COUNTED)
    error = math.sqrt((one.tuning.cv2 + other.tuning.cv2) / paths)
    if not abs(gap) <= _LOG_AGREEMENT + _ERRORS_APART * error:
        return one if gap > 0 else other

    def rank(choice: Choice, tuning: Tuning) -> tuple[bool, float, float]:
        """While both runs are short, the lower variance wins: it also makes the error bar safer."""
        return tuning.cv2 > POOR_CV2 / 2, max(_cost(request, choice, tuning), GUIDE_OVERHEAD), tuning.cv2

    return other if rank(other, other.tuning) < rank(one, one.tuning) else one
