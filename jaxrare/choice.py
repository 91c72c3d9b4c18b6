"""Which method `estimate` uses when it is given none. The first rule that fits wins."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.core.devices import Batches
from jaxrare.distributions.base import UP
from jaxrare.distributions.properties import is_heavy
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.stopping import DEFAULT_REL_ERROR, Stopping
from jaxrare.methods.base import Known, Method, Problem, Sampler, Unsuited
from jaxrare.methods.crude import Crude
from jaxrare.methods.eigenvector import EigenvectorTilt
from jaxrare.methods.mixture import Mixture
from jaxrare.methods.ruin.lyapunov import LyapunovMixture
from jaxrare.methods.ruin.pollaczek_khinchine import PollaczekKhinchine
from jaxrare.methods.settled import Exact
from jaxrare.methods.sums.asmussen_kroese import AsmussenKroese
from jaxrare.methods.target_bridge import DEFAULT_BIAS, TargetBridge
from jaxrare.methods.tilting.chernoff import pieces_of
from jaxrare.methods.tilting.exponential import ExponentialTilt
from jaxrare.methods.tilting.kernel import TiltSampler
from jaxrare.methods.tilting.subsolution import Subsolution
from jaxrare.processes.gaussian import GaussianProcess
from jaxrare.processes.markov_fluid import MarkovFluid
from jaxrare.tuning.pilot import NOT_RARE, ROUND, SMALL_ROUND, Pilot
from jaxrare.tuning.resolution import resolution_doubts

_GOOD_CV2 = 10.0  # past this, the mixture is usually better than conditioning
_POOR_CV2 = 100.0
_SEEN = 0.01  # a route this likely turns up in any run
_IGNORABLE = 0.003
_BRIEF_STEPS = 2**29


class Choice(NamedTuple):
    method: Method
    sampler: Sampler
    reason: str
    pilot: Pilot | None = None
    warnings: tuple[str, ...] = ()
    brief: bool = False  # whether the run will be short enough to reuse the pilot's compilation
    least_samples: float = 0

    def doubts(self, moments: Moments) -> tuple[str, ...]:
        """A tuned mixture whose variance stays high has missed how the event happens: its weights have a long tail."""
        cv2 = moments.count * moments.rel_errors[0] ** 2 if moments.hits[0] else 0.0
        if not isinstance(self.method, Mixture) or cv2 <= _POOR_CV2:
            return self.warnings
        return (
            *self.warnings,
            f"the tuned sampler fits this event poorly (cv² is {cv2:.0f}), so its error bar may be too narrow: "
            "take many more samples, and compare keys",
        )


class Request(NamedTuple):
    problem: Problem
    seed: np.ndarray
    stopping: Stopping
    whole_paths: bool  # rules out methods that integrate part of the path away

    def given(self, method: Method, reason: str) -> Choice:
        return Choice(method, method._sampler(self.problem), reason)


def _decided_by_drift(request: Request) -> Choice | None:
    return request.given(Exact(), "nothing needs sampling")


def _markov_fluid(request: Request) -> Choice | None:
    if not isinstance(request.problem.process, MarkovFluid):
        return None
    return request.given(EigenvectorTilt(), "the process is a Markov fluid")


def _gaussian_maximum(request: Request) -> Choice | None:
    if not isinstance(request.problem.process, GaussianProcess):
        return None
    bias = DEFAULT_BIAS * min((request.stopping.rel_error or DEFAULT_REL_ERROR) / DEFAULT_REL_ERROR, 1)
    return request.given(TargetBridge(bias), "the event is a Gaussian process crossing a level")


def _light_tails(request: Request) -> Choice | None:
    problem = request.problem
    pieces = pieces_of(problem)
    if not problem.process._endless() and min(piece.cost for piece in pieces) < 0.5:
        return request.given(Crude(), "the event is not rare, so plain sampling is quickest")
    if len(problem.event.conditions()) == 1:
        return Choice(
            ExponentialTilt(), TiltSampler(problem, pieces), "the tails are light and the event is a half-space"
        )
    return Choice(
        Subsolution(), TiltSampler(problem, pieces), "the tails are light and the event is made of half-spaces"
    )


def _one_big_term_suffices(sampler: Sampler, seed: np.ndarray, at_most: float = math.inf) -> bool:
    """Conditioning must have a low variance in a trial, and no way to the level that a trial would miss."""
    terms = sampler.terms  # type: ignore[attr-defined]
    if not is_heavy(terms.law, UP):
        return False
    (parts,) = Batches(sampler, seed).stream([(0, SMALL_ROUND)], reduce_batch)
    trial = sum((Moments.unpack(*part) for part in parts), Moments.empty())
    if not trial.hits[0] or trial.count * trial.rel_errors[0] ** 2 > _GOOD_CV2 or trial.values[0] > at_most:
        return False
    return trial.values[0] > _SEEN or terms.log_bound_without_big_term() < math.log(_IGNORABLE) + trial.log_values[0]


def _claims_against_premium(request: Request) -> Choice | None:
    if request.whole_paths:
        return None
    choice = request.given(PollaczekKhinchine(), "this is ultimate ruin with heavy-tailed compound Poisson claims")
    # With claims of infinite variance, simulated paths would last for ever.
    very_heavy = choice.sampler.terms.law._index(UP) <= 1  # type: ignore[attr-defined]
    return choice if very_heavy or _one_big_term_suffices(choice.sampler, request.seed) else None


def _ultimate_ruin(request: Request) -> Choice | None:
    return request.given(LyapunovMixture(), "this is ruin on an infinite horizon, with a law that cannot be tilted")


def _subexponential_sum(request: Request) -> Choice | None:
    if request.whole_paths:
        return None
    choice = request.given(AsmussenKroese(), "the event is a heavy-tailed sum that one big term takes past its level")
    return choice if _one_big_term_suffices(choice.sampler, request.seed, NOT_RARE) else None


_RULES: tuple[Callable[[Request], Choice | None], ...] = (
    _decided_by_drift,
    _markov_fluid,
    _gaussian_maximum,
    _light_tails,
    _claims_against_premium,
    _ultimate_ruin,
    _subexponential_sum,
)


def choose(
    problem: Problem, seed: np.ndarray, stopping: Stopping, *, whole_paths: bool = False, with_shares: bool = True
) -> Choice:
    with stopping.tuning():
        choice = _first_that_fits(Request(problem, seed, stopping, whole_paths or bool(problem.extras)), with_shares)
    doubts = () if isinstance(choice.sampler, Known) else resolution_doubts(problem)
    return choice._replace(warnings=(*doubts, *choice.warnings))


def _first_that_fits(request: Request, with_shares: bool) -> Choice:
    problem, refusals = request.problem, {}
    for rule in _RULES:
        try:
            if choice := rule(request):
                return choice
        except Unsuited as refusal:
            refusals[rule] = refusal
    if problem.process._endless():
        nearest = refusals.get(_markov_fluid) or refusals.get(_gaussian_maximum)
        raise Unsuited(
            f"no method fits this event: {nearest}"
            if nearest
            else f"no method fits this event on an infinite horizon; of the nearest, {refusals[_ultimate_ruin]}. "
            "Use a finite horizon, or for light tails give method=Subsolution(tilts, offsets)"
        )
    return _tuned_mixture(request, with_shares)


def _tuned_mixture(request: Request, with_shares: bool) -> Choice:
    stopping = request.stopping

    def planned_samples(cv2: float) -> float:
        return min(cv2 / stopping.rel_error**2 if stopping.rel_error else math.inf, stopping.samples or math.inf)

    size = ROUND if planned_samples(10.0) > 2 * ROUND else SMALL_ROUND
    pilot = Pilot(request.problem, request.seed, size=size)
    pilot.adapt(planned_samples)
    if not pilot.rare:
        return request.given(Crude(), "the event is not rare, so plain sampling is quickest")._replace(pilot=pilot)
    struggled = pilot.cv2 > _POOR_CV2 / 2
    if with_shares and planned_samples(pilot.cv2) > 2 * size:
        pilot.finish()
    if pilot.causes:
        counts = pilot.causes[0].counts
        reason = f"{counts[0] if len(counts) == 1 else counts} big jump(s) can cause the event"
    else:
        reason = (
            "no specialised method fits and no few big jumps cause the event, so a general sampler was fitted to it"
        )
    brief = planned_samples(pilot.cv2) * pilot.sampler.steps() < _BRIEF_STEPS
    # Stopping as soon as the error looks small favours runs that have yet to meet a large weight, and so biases them
    # low. Going well past that point lessens it, and costs little while the run is no longer than the pilot's.
    least_samples = 2 * min(math.inf if struggled else planned_samples(pilot.cv2), pilot.pool.samples)
    return Choice(pilot.mixture, pilot.sampler, reason, pilot, pilot.doubts(), brief, least_samples)
