"""Runs each tuner for as long as the request allows, and returns the method that it arrives at."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.distributions.host import tail_index
from jaxrare.driver.request import TYPICAL_CV2, Choice, Request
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
from jaxrare.paths.stopped.dynamics import runs_until_decided
from jaxrare.processes.simulator.model import Simulator
from jaxrare.tuning.base import NOT_RARE, Tuning
from jaxrare.tuning.causes.search import Findings, findings_of
from jaxrare.tuning.committor.rounds import committor_rounds, first_tuning
from jaxrare.tuning.guided.climb import Climb, climbing, starts
from jaxrare.tuning.guided.evidence import gather
from jaxrare.tuning.guided.rounds import first_learner, learner_rounds
from jaxrare.tuning.mixture.pilot import POWER_TAIL, ROUND, SMALL_ROUND, first_pilot, pilot_rounds

GUIDE_OVERHEAD = 2e9  # compiling and training, in steps of a plain walk: about four seconds
_GUIDE_OVERHEAD_LEFT = GUIDE_OVERHEAD / 4  # once splitting has run
_GUIDE_PATHS = 30_000  # guided ones, or their equal in splitting, for tuning and a run to 1%
_PLAIN_HITS = 10 * MIN_EFFECTIVE_HITS  # that a run of a given length must expect, for plain sampling to do
_LARGEST_LOG = 700  # whose exponential is finite
_LEAST_CV2 = 2.0  # a mixture that has found how the event happens stays below this,
_CV2_A_JUMP = 8.0  # and this for each jump
_HOPELESS = 10  # it is given up at so many times that,
_FAIR_TRIAL = 2  # after these rounds and one for each jump
_LEVEL_STEP = 16  # splitting's levels are padded to a multiple, so that similar problems share a compilation
_SEARCHING = 2**8  # labels the seed of the search for routes
_LEARNING = 2**9  # and of the guide's rounds
NOT_RARE_REASON = "the event is not rare, so plain sampling is quickest"


def fitting_cv2(findings: Findings) -> float:
    """The cv² below which a sampler has found how the event happens."""
    jumps = sum(findings.causes[0].counts) if findings.causes else 1
    return _LEAST_CV2 + _CV2_A_JUMP * jumps


def mixture(request: Request, findings: Findings) -> Choice:
    """Tunes the big-jump mixture. If its pilot shows that the event is not rare, the choice is plain sampling."""
    size = ROUND if request.planned_samples(TYPICAL_CV2) > 2 * ROUND else SMALL_ROUND
    counts = findings.causes[0].counts
    jumps = sum(counts)

    def states() -> Iterator[Tuning]:
        first = first_pilot(request.problem, findings, collect, request.seed, size, jumps=jumps)
        for pilot in pilot_rounds(first, request.planned_samples):
            yield pilot
            if pilot.samples > (_FAIR_TRIAL + jumps) * size and pilot.cv2 > _HOPELESS * fitting_cv2(findings):
                return
        is_rare = pilot.log_probability < math.log(NOT_RARE)
        if request.finish and is_rare and request.planned_samples(pilot.cv2) > 2 * size:
            yield pilot.finished()[0]

    shown = jumps if len(counts) == 1 else counts
    choice = request.tuned(states(), f"{shown} big jump(s) can cause the event")
    if choice.tuning and choice.tuning.log_probability >= math.log(NOT_RARE):
        return request.given(Crude(), NOT_RARE_REASON)._replace(tuning=choice.tuning, stop=choice.stop)
    return choice


def _climbs(request: Request, runner: Runner, *, by_branch: bool) -> list[Climb]:
    """Runs adaptive splitting as far as it can go: on the whole event, or on each branch of a union."""
    climbs = []
    for start in starts(runner, request.seed, by_branch=by_branch):
        climb, stop = request.follow(itertools.chain([start], climbing(start)), "splitting", share=1.0)
        if stop:
            raise KeyboardInterrupt
        climbs.append(climb)
    return climbs


def _plain_is_quicker(request: Request, plain: Sampler, runner: Runner, climbs: list[Climb]) -> bool:
    if not request.finish:  # an amount with a heavy tail needs its sampler, however common the event
        return False
    # Less its variance, since one lucky path on a plateau would pass a rare event off as a common one.
    log_probability = max(climb.log_estimate - climb.log_variance for climb in climbs)
    cv2 = math.expm1(min(-log_probability, _LARGEST_LOG))
    is_seen = log_probability > math.log(_PLAIN_HITS / (request.stopping.samples or math.inf) + 1e-300)
    # Each of a guide's kernels compiles a simulator's whole rewriting again.
    overhead = GUIDE_OVERHEAD if isinstance(request.problem.process, Simulator) else _GUIDE_OVERHEAD_LEFT
    guide_cost = overhead + _GUIDE_PATHS * GUIDED_COST * float(runner.typical) * runner.width
    return is_seen and request.planned_samples(cv2) * plain.steps() < guide_cost


def guided(request: Request, findings: Findings, *, insist: bool = False) -> Choice:
    """Learns a guide. The choice is plain sampling if nothing is found, or if that is quicker, unless `insist`."""
    runner = runner_for(request.problem)
    climbs = _climbs(request, runner, by_branch=True)
    plain = request.given(Crude(), NOT_RARE_REASON)._replace(quick_compile=True)
    if not insist and _plain_is_quicker(request, plain.sampler, runner, climbs):
        return plain

    evidence = gather(climbs, findings, subseed(request.seed, _SEARCHING))
    if evidence.is_empty:
        return plain._replace(reason="no path into the event was found, by splitting, big jumps or widened scores")
    first = first_learner(request.problem, findings, collect, runner, evidence, subseed(request.seed, _LEARNING))
    reason = "a guide was learned over every way into the event that the search found"
    return request.tuned(learner_rounds(first, request.planned_samples), reason)


def committor(request: Request) -> Choice:
    """Learns the committor of a set to reach. The choice is plain sampling if no path finds the set."""
    first = first_tuning(request.problem, collect, subseed(request.seed, _LEARNING))
    if first is None:
        return request.given(Crude(), "no path was found that starts outside the event and enters it")
    return request.tuned(committor_rounds(first), "the chance of the event was learned for each state, to steer by")


def splitting(request: Request) -> Choice:
    """Fixes the levels of `Splitting`, and the sizes of its moves, by one adaptive run."""
    (climb,) = _climbs(request, runner_for(request.problem), by_branch=False)
    levels = [level for level in climb.levels if level < math.inf]
    padding = -(len(levels) + 1) % _LEVEL_STEP
    sizes = np.pad([*climb.sizes[: len(levels)], climb.next_sizes], ((0, padding), (0, 0)), mode="edge")
    rungs = Rungs(climb.scale, np.array(levels + [math.inf] * (padding + 1)), sizes)
    return request.given(Splitting().with_rungs(rungs), ASKED_FOR)


def learned(request: Request, method: Method) -> Choice:
    """Tunes a `Guided()` or a `Splitting()` that was asked for by name."""
    if isinstance(method, Splitting):
        return splitting(request)
    if runs_until_decided(request.problem):
        return committor(request)
    runner_for(request.problem)  # its refusal comes before any work
    return guided(request, findings_of(request.problem, request.seed), insist=True)


def surveyor(problem: Problem, seed: Seed) -> Sampler:
    """A sampler for a first look at a tail. With one power tail, an untuned mixture compiles as the tuned one will."""
    source, *others = jump_sources(problem.process.clock())
    if others or tail_index(source.law, source.side) >= POWER_TAIL:
        return Crude().sampler(problem)
    return first_pilot(problem, Findings(None, []), collect, seed, ROUND, jumps=1).sampler(quick_compile=True)
