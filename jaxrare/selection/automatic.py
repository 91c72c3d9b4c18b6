"""Which method `estimate` uses when it is given none. The first rule that fits wins."""

import math
from collections.abc import Callable

from jaxrare.core.types import Seed
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_heavy
from jaxrare.engine.moments import Moments
from jaxrare.engine.run import Settings, run
from jaxrare.engine.stopping import DEFAULT_REL_ERROR, Stopping
from jaxrare.events.reach import MEANT_REACH, may_mean_reach
from jaxrare.methods.crude import Crude
from jaxrare.methods.eigenvector import EigenvectorTilt
from jaxrare.methods.exact import Exact
from jaxrare.methods.request import Choice, Request
from jaxrare.methods.ruin.lyapunov import LyapunovMixture
from jaxrare.methods.ruin.pollaczek_khinchine import PollaczekKhinchine
from jaxrare.methods.sums.asmussen_kroese import AsmussenKroese
from jaxrare.methods.sums.band_tilt import BandTiltSampler
from jaxrare.methods.sums.base import Sum, terms_of
from jaxrare.methods.target_bridge import DEFAULT_BIAS, TargetBridge
from jaxrare.methods.tilting.chernoff import pieces_of
from jaxrare.methods.tilting.exponential import ExponentialTilt
from jaxrare.methods.tilting.kernel import TiltSampler
from jaxrare.methods.tilting.subsolution import Subsolution
from jaxrare.paths.sampler import Sampler, Unsuited
from jaxrare.paths.stopped.dynamics import runs_until_decided
from jaxrare.processes.models.gaussian import GaussianProcess
from jaxrare.processes.models.markov_fluid import MarkovFluid
from jaxrare.processes.properties import is_endless
from jaxrare.selection.general import general_method
from jaxrare.tuning.base import NOT_RARE, NOT_RARE_REASON
from jaxrare.tuning.guided.method import by_committor
from jaxrare.tuning.mixture.pilot import SMALL_ROUND

_GOOD_CV2 = 10.0  # past this, the mixture is usually better than conditioning
_SLIGHT = 0.5  # an event whose bound is above exp(-this) is not rare
_LOOSEST_BOUND = 200.0  # over the probability: normal terms reach this only at 1e-1000
_TRIAL_STEPS = 2e8  # a fraction of a second
_SEEN = 0.01  # a route this likely turns up in any run
_IGNORABLE = 0.003  # of the answer: a third of the default error


def _needs_no_sampling(request: Request) -> Choice | None:
    return request.given(Exact(), "nothing needs sampling")


def _set_to_reach(request: Request) -> Choice | None:
    return by_committor(request) if runs_until_decided(request.problem) else None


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
    if request.finish and not is_endless(problem.process) and min(piece.cost for piece in pieces) < _SLIGHT:
        return request.given(Crude(), NOT_RARE_REASON)
    if len(problem.event.conditions()) == 1:
        return Choice(
            ExponentialTilt(), TiltSampler(problem, pieces), "the tails are light and the event is a half-space"
        )
    return Choice(
        Subsolution(), TiltSampler(problem, pieces), "the tails are light and the event is made of half-spaces"
    )


def _trial(sampler: Sampler, seed: Seed) -> Moments:
    paths = max(min(SMALL_ROUND, int(_TRIAL_STEPS / sampler.steps())), 1024)
    return run(sampler, seed, Stopping(samples=paths), Settings(progress=False)).whole().moments


def _one_big_term_suffices(sampler: Sampler, seed: Seed, at_most: float = math.inf) -> bool:
    """Whether conditioning has a low variance in a trial, and there is no way to the level that a trial would miss."""
    terms = terms_of(sampler)
    if not is_heavy(terms.law, UP):
        return False
    trial = _trial(sampler, seed)
    if not trial.hits[0] or trial.cv2[0] > _GOOD_CV2 or trial.values[0] > at_most:
        return False
    return trial.values[0] > _SEEN or terms.log_bound_without_big_term() < math.log(_IGNORABLE) + trial.log_values[0]


def _claims_against_premium(request: Request) -> Choice | None:
    if request.whole_paths:
        return None
    choice = request.given(PollaczekKhinchine(), "this is ultimate ruin with heavy-tailed compound Poisson claims")
    # With claims of infinite variance, simulated paths would last for ever.
    very_heavy = tail_index(terms_of(choice.sampler).law, UP) <= 1
    return choice if very_heavy or _one_big_term_suffices(choice.sampler, request.seed) else None


def _ultimate_ruin(request: Request) -> Choice | None:
    return request.given(LyapunovMixture(), "this is ruin on an infinite horizon, with a law that cannot be tilted")


def _subexponential_sum(request: Request) -> Choice | None:
    if request.whole_paths:
        return None
    choice = request.given(AsmussenKroese(), "the event is a heavy-tailed sum that one big term takes past its level")
    return choice if _one_big_term_suffices(choice.sampler, request.seed, NOT_RARE) else None


def _light_sum(request: Request) -> Choice | None:
    """Tilts a sum of light-tailed terms.

    No weight is much above Chernoff's bound, so a trial near that bound has missed nothing.
    """
    if request.whole_paths:
        return None
    Sum.of(request.problem)
    choice = request.given(ExponentialTilt(), "the event is a sum of terms with a light tail")
    if not isinstance(choice.sampler, BandTiltSampler):
        return None
    if choice.sampler.log_bound > -_SLIGHT:
        return None
    trial = _trial(choice.sampler, request.seed)
    return choice if choice.sampler.log_bound - trial.log_values[0] < math.log(_LOOSEST_BOUND) else None


_RULES: tuple[Callable[[Request], Choice | None], ...] = (
    _needs_no_sampling,
    _set_to_reach,
    _markov_fluid,
    _gaussian_maximum,
    _light_tails,
    _claims_against_premium,
    _ultimate_ruin,
    _subexponential_sum,
    _light_sum,
)


def choose(request: Request) -> Choice:
    problem = request.problem
    refusals = {}
    for rule in _RULES:
        try:
            if choice := rule(request):
                return choice
        except Unsuited as refusal:
            refusals[rule] = refusal
    if is_endless(problem.process) and may_mean_reach(problem.event):
        raise Unsuited(f"no method fits this event: {MEANT_REACH}")
    if is_endless(problem.process):
        nearest = refusals.get(_markov_fluid) or refusals.get(_gaussian_maximum)
        raise Unsuited(
            f"no method fits this event: {nearest}"
            if nearest
            else f"no method fits this event on an infinite horizon; of the nearest, {refusals[_ultimate_ruin]}. "
            "Use a finite horizon or rare.Reach, or for light tails give method=Subsolution(tilts, offsets)"
        )
    return general_method(request)
