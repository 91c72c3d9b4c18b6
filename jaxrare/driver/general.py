"""The methods for any event on a finite horizon: crude sampling, the skeleton mixture, or a learned guide.

Times are predicted in steps of a plain walk, not measured, so that one key makes one choice.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.core.deadline import until_out_of_time
from jaxrare.core.streams import subseed
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.host import evaluate, tail_index
from jaxrare.distributions.properties import centre_and_spread, is_heavy
from jaxrare.driver.request import POOR_CV2, TUNING_SHARE, TYPICAL_CV2, Choice, Request
from jaxrare.engine.execute import collect
from jaxrare.engine.result import ASKED_FOR
from jaxrare.engine.stopping import MIN_EFFECTIVE_HITS
from jaxrare.methods.base import Method
from jaxrare.methods.crude import Crude
from jaxrare.methods.guided.sampler import GUIDED_COST
from jaxrare.methods.splitting import Rungs, Splitting
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.paths.scores.choice import runner_for
from jaxrare.paths.scores.runner import Runner
from jaxrare.paths.skeleton.layout import jump_sources
from jaxrare.tuning.base import NOT_RARE, Tuning
from jaxrare.tuning.causes.search import Findings, findings_of
from jaxrare.tuning.guided.climb import Climb, climbing, starts
from jaxrare.tuning.guided.evidence import gather
from jaxrare.tuning.guided.rounds import first_learner, learner_rounds
from jaxrare.tuning.mixture.pilot import POWER_TAIL, ROUND, SMALL_ROUND, first_pilot, pilot_rounds

# At 4%, a plain run to 1% takes about as long as a pilot and a tuned run. The search's figure can be ten times low.
_COMMON = 0.04
_MAYBE_COMMON = 0.004
_TRIAL = 1024
_GUIDE_OVERHEAD = 2e9  # compiling and training: about four seconds
_GUIDE_PATHS = 30_000  # guided ones, or their equal in splitting, for tuning and a run to 1%
# A cause's jumps, over the spread of their stream's sum. A stream with a lighter tail may help by many small moves.
_DOMINANT = 8
_DOMINANT_BESIDE_LIGHTER = 30
_CV2_A_JUMP = 8.0  # a mixture that has found how the event happens stays below this
_HOPELESS = 10
_FAIR_TRIAL = 2
_LEVEL_STEP = 16
NOT_RARE_REASON = "the event is not rare, so plain sampling is quickest"


def general_method(request: Request) -> Choice:
    findings = findings_of(request.problem, request.seed)
    if request.finish and findings.log_chance > math.log(_MAYBE_COMMON) and (plain := _crude_if_common(request)):
        return plain
    if _skeleton_suits(findings) and not _may_hide_a_light_route(request.problem):
        tries = [_mixture, guided, _mixture]
    else:
        tries = [guided, _mixture] if findings.causes else [guided]
    best = tries[0](request, findings)
    for number, another in enumerate(tries[1:]):
        if best.stop or _good_enough(request, best, findings):
            break
        with until_out_of_time(), request.stopping.limit(TUNING_SHARE):
            best = _better(
                request, best, another(request._replace(seed=subseed(request.seed, 2**16 + number)), findings)
            )
    return best


def _crude_if_common(request: Request) -> Choice | None:
    plain = request.given(Crude(), NOT_RARE_REASON)
    share = np.mean(collect(plain.sampler, request.seed, _TRIAL, lambda draws: draws.indicator > 0))
    quick_compile = request.planned_samples(1 / max(share, _COMMON)) * plain.sampler.steps() < _GUIDE_OVERHEAD
    return plain._replace(quick_compile=quick_compile) if share >= _COMMON else None


def _may_hide_a_light_route(problem: Problem) -> bool:
    """The mixture finds a way by light-tailed moves only along the margin, which a user's code can bend anywhere."""
    laws = problem.process.clock().laws
    return bool(problem.code) and not all(is_heavy(law, UP) or is_heavy(law, DOWN) for law in laws)


def _skeleton_suits(findings: Findings) -> bool:
    """Whether a few jumps make the event nearly alone."""
    if not findings.causes:
        return False
    sources = findings.sources
    paths = findings.causes[0].paths
    used = [sources[index] for index in np.unique(paths.sources)]
    if all(tail_index(source.law, source.side) < POWER_TAIL for source in used):
        return True

    def towers(index: int, log_rarity: float) -> bool:
        source = sources[index]
        others = [each for each in sources if each.stream != source.stream]
        own = tail_index(source.law, source.side)
        lighter = any(not tail_index(each.law, each.side) <= own + 1 < math.inf for each in others)
        centre, spread = centre_and_spread(source.law)
        size = abs(float(evaluate(source.law, source.side, log_rarity - math.log(source.expected))) - centre)
        return size > (_DOMINANT_BESIDE_LIGHTER if lighter else _DOMINANT) * spread * math.sqrt(source.expected)

    return all(map(towers, paths.sources[0], np.median(paths.log_rarities, axis=0)))


def _fitting_cv2(findings: Findings) -> float:
    return 2 + _CV2_A_JUMP * (sum(findings.causes[0].counts) if findings.causes else 1)


def _cost(request: Request, choice: Choice) -> float:
    return request.planned_samples(choice.tuning.cv2 if choice.tuning else math.inf) * choice.sampler.steps()


def _good_enough(request: Request, choice: Choice, findings: Findings) -> bool:
    """It fits the event; or it is safe enough, and will finish before another could be tuned."""
    tuning = choice.tuning
    if tuning is None or isinstance(choice.method, Crude) or tuning.cv2 <= _fitting_cv2(findings):
        return isinstance(choice.method, Crude) or tuning is not None
    common = tuning.log_probability > math.log(1e-3)  # its nominal share then sees whatever the rest misses
    return common and tuning.cv2 < POOR_CV2 / 2 and _cost(request, choice) < _GUIDE_OVERHEAD


def _better(request: Request, one: Choice, other: Choice) -> Choice:
    """A low variance comes first while both runs are short: it also makes the error bar safer."""
    if other.tuning is None or one.tuning is None:
        return (one if one.tuning or not other.tuning else other)._replace(stop=other.stop)
    first = one.tuning
    second = other.tuning
    gap = first.log_probability - second.log_probability
    # A sampler that misses part of the event looks the more precise for it.
    if not abs(gap) <= 0.1 + 5 * math.sqrt(
        (first.cv2 + second.cv2) / min(first.samples or 1, second.samples or 1, 4096)
    ):
        return (one if gap > 0 else other)._replace(stop=other.stop)

    def merit(choice: Choice) -> tuple[bool, float, float]:
        cv2 = choice.tuning.cv2 if choice.tuning else math.inf
        return cv2 > POOR_CV2 / 2, max(_cost(request, choice), _GUIDE_OVERHEAD), cv2

    return min(one, other, key=merit)._replace(stop=other.stop)


def _mixture(request: Request, findings: Findings) -> Choice:
    size = ROUND if request.planned_samples(TYPICAL_CV2) > 2 * ROUND else SMALL_ROUND
    counts = findings.causes[0].counts

    def states() -> Iterator[Tuning]:
        first = first_pilot(request.problem, findings, collect, request.seed, size, jumps=sum(counts))
        for pilot in pilot_rounds(first, request.planned_samples):
            yield pilot
            if pilot.samples > (_FAIR_TRIAL + sum(counts)) * size and pilot.cv2 > _HOPELESS * _fitting_cv2(findings):
                return
        rare = pilot.log_probability < math.log(NOT_RARE)
        if request.finish and rare and request.planned_samples(pilot.cv2) > 2 * size:
            yield pilot.finished()[0]

    choice = request.tuned(states(), f"{counts[0] if len(counts) == 1 else counts} big jump(s) can cause the event")
    if choice.tuning and choice.tuning.log_probability >= math.log(NOT_RARE):
        return request.given(Crude(), NOT_RARE_REASON)._replace(tuning=choice.tuning, stop=choice.stop)
    return choice


def _climbs(request: Request, runner: Runner, *, by_branch: bool) -> list[Climb]:
    """Each as far as it can go."""
    climbs = []
    for start in starts(runner, request.seed, by_branch=by_branch):
        climb, stop = request.follow(itertools.chain([start], climbing(start)), "splitting", share=1.0)
        if stop:
            raise KeyboardInterrupt
        climbs.append(climb)
    return climbs


def guided(request: Request, findings: Findings, *, insist: bool = False) -> Choice:
    """Or crude sampling, where that will be quicker or nothing was found, unless told to `insist`."""
    problem = request.problem
    runner = runner_for(request.problem)
    climbs = _climbs(request, runner, by_branch=True)
    # Less its variance, since one lucky path on a plateau would pass a rare event off as a common one.
    log_found = max(climb.log_estimate - climb.log_variance for climb in climbs)
    plain = request.given(Crude(), NOT_RARE_REASON)._replace(quick_compile=True)
    guide_cost = _GUIDE_OVERHEAD / 4 + _GUIDE_PATHS * GUIDED_COST * float(runner.typical) * runner.width
    crude_cost = request.planned_samples(math.expm1(min(-log_found, 700))) * plain.sampler.steps()
    seen = log_found > math.log(MIN_EFFECTIVE_HITS * 10 / (request.stopping.samples or math.inf) + 1e-300)
    # An amount with a heavy tail needs its sampler, however common the event.
    if not insist and request.finish and seen and crude_cost < guide_cost:
        return plain
    evidence = gather(climbs, findings, subseed(request.seed, 2**8))
    if evidence.is_empty:
        return plain._replace(reason="no path into the event was found, by splitting, big jumps or widened scores")
    first = first_learner(problem, findings, collect, runner, evidence, subseed(request.seed, 2**9))
    reason = "a guide was learned over every way into the event that the search found"
    return request.tuned(learner_rounds(first, request.planned_samples), reason)


def splitting(request: Request) -> Choice:
    (climb,) = _climbs(request, runner_for(request.problem), by_branch=False)
    levels = [*(level for level in climb.levels if level < math.inf)]
    padding = -(len(levels) + 1) % _LEVEL_STEP  # so that similar problems share a compilation
    sizes = np.pad([*climb.sizes[: len(levels)], climb.next_sizes], ((0, padding), (0, 0)), mode="edge")
    rungs = Rungs(climb.scale, np.array(levels + [math.inf] * (padding + 1)), sizes)
    return request.given(Splitting().with_rungs(rungs), ASKED_FOR)


def learned(request: Request, method: Method) -> Choice:
    """For a method that was asked for bare."""
    if isinstance(method, Splitting):
        return splitting(request)
    runner_for(request.problem)  # its refusal comes before any work
    findings = findings_of(request.problem, request.seed)
    return guided(request, findings, insist=True)


def surveyor(problem: Problem, seed: np.ndarray) -> Sampler:
    """For a first look at a tail. With one power-tailed source, an untuned mixture compiles as the tuned one will."""
    source, *others = jump_sources(problem.process.clock())
    if others or tail_index(source.law, source.side) >= POWER_TAIL:
        return Crude().sampler(problem)
    return first_pilot(problem, Findings(None, []), collect, seed, ROUND, jumps=1).sampler(quick_compile=True)
