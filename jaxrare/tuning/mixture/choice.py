"""Tunes the big-jump mixture for as long as a request allows."""

import dataclasses
import math
from collections.abc import Iterator

from jaxrare.core.types import Seed
from jaxrare.distributions.host import tail_index
from jaxrare.engine.execute import collect
from jaxrare.engine.plan import search_scale
from jaxrare.methods.crude import Crude
from jaxrare.methods.request import TYPICAL_CV2, Choice, Request
from jaxrare.methods.tuning import Tuning
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.skeleton.layout import jump_sources
from jaxrare.tuning.base import NOT_RARE, NOT_RARE_REASON, cv2_of, nan_doubts
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.mixture.borrowing import borrowed
from jaxrare.tuning.mixture.pilot import POWER_TAIL, ROUND, SMALL_ROUND, Pilot, first_pilot, pilot_rounds

_LEAST_CV2 = 2.0  # a mixture that has found how the event happens stays below this,
_CV2_A_JUMP = 8.0  # and this for each jump
_HOPELESS = 10  # it is given up at so many times that,
_FAIR_TRIAL = 2  # after these rounds and one for each jump
_PLAINLY_FITTING = 0.5  # of the fitting cv²: nearer to it, the rounds may have ended on a lucky one
_TRIAL_LENGTH = 2  # times the paths of all the rounds, so as to meet weights that they missed


def fitting_cv2(findings: Findings) -> float:
    """The cv² below which a sampler has found how the event happens."""
    jumps = sum(findings.causes[0].counts) if findings.causes else 1
    return _LEAST_CV2 + _CV2_A_JUMP * jumps


def by_mixture(request: Request, findings: Findings) -> Choice:
    """If the pilot shows that the event is not rare, the choice is plain sampling."""
    size = ROUND if request.planned_samples(TYPICAL_CV2) > 2 * ROUND else SMALL_ROUND
    size *= search_scale()
    counts = findings.causes[0].counts
    jumps = sum(counts)

    def states() -> Iterator[Tuning]:
        if lent := borrowed(request, findings):
            yield lent
            return
        first = first_pilot(request.problem, findings, request.seed, size, jumps=jumps)
        for pilot in pilot_rounds(first, request.planned_samples):
            yield pilot
            if pilot.samples > (_FAIR_TRIAL + jumps) * size and pilot.cv2 > _HOPELESS * fitting_cv2(findings):
                return
        if pilot.log_probability >= math.log(NOT_RARE):
            return
        is_suspect = pilot.cv2 > _PLAINLY_FITTING * fitting_cv2(findings) and not pilot.only_jumps
        if request.finish and request.planned_samples(pilot.cv2) > 2 * size:
            yield (pilot := pilot.finished()[0])
        if is_suspect and pilot.is_fit:
            yield _tried(pilot)

    shown = jumps if len(counts) == 1 else counts
    choice = request.tuned(states(), f"{shown} big jump(s) can cause the event")
    assert choice.tuning is not None
    if choice.tuning.log_probability >= math.log(NOT_RARE):
        return request.given(Crude(), NOT_RARE_REASON)._replace(tuning=choice.tuning, is_common=True, stop=choice.stop)
    return choice.with_doubts(*nan_doubts(choice.tuning.log_nan, choice.tuning.log_probability))


def _tried(pilot: Pilot) -> Pilot:
    """The pilot, with the cv² that fresh paths show if that is higher.

    Where many middling jumps can cause the event, large weights are too rare for one round to meet. The descent is
    judged by the hits that it fits, so it can promise a tenth of the true cv², and keep a better method from a trial.
    """
    sampler = pilot.sampler(quick_compile=True)
    draws = collect(sampler, pilot.seed, _TRIAL_LENGTH * pilot.samples, lambda draws: Draws(*draws[:2]))
    return dataclasses.replace(pilot, cv2=max(pilot.cv2, cv2_of(draws)))


def surveyor(problem: Problem, seed: Seed) -> Sampler:
    """A sampler for a first look at a tail. With one power tail, an untuned mixture compiles as the tuned one will."""
    source, *others = jump_sources(problem.process.clock())
    if others or tail_index(source.law, source.side) >= POWER_TAIL:
        return Crude().sampler(problem)
    return first_pilot(problem, Findings(None, []), seed, ROUND, jumps=1).sampler(quick_compile=True)
