"""The method of populations: plans one for each cause, and shares the work among them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxrare.core.pytree import joined, replaced, stacked, take
from jaxrare.engine.moments import Moments
from jaxrare.methods.base import Fitted, Learned
from jaxrare.methods.crude import Crude
from jaxrare.methods.request import ASKED_FOR, Choice, Request
from jaxrare.methods.splitting import CHAINS, FEWEST_POPULATIONS, Ascent, PlannedPopulations, SelfTunedPopulations
from jaxrare.methods.tuning import Emphasis, Growth, Tuning
from jaxrare.paths.columns import Readout
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.choice import model_of
from jaxrare.population.climb import stages_for
from jaxrare.population.regions import Regions
from jaxrare.tuning.causes.search import findings_of
from jaxrare.tuning.growth import growth_of
from jaxrare.tuning.search.easing import WIDENING
from jaxrare.tuning.search.evidence import Evidence, is_due, with_eased_climb
from jaxrare.tuning.search.found import is_stray, log_total, regions_of
from jaxrare.tuning.search.inquiry import CUT_SHORT, NOTHING_FOUND, Inquiry, informed

_VARIANCES = (0.02, 0.08)  # of a population, at least and at most. Any more, and a few dozen are too skewed to average
_OPTIMISM = 2.0  # the true variance over the pilot's
_POOR_CV2 = 4.0  # of a population, past which their mean rests on the luckiest few
_LEVEL_STEP = 16  # plans are padded to a multiple, so that similar problems share a compilation
_UNREACHED = 0.5  # the share of a cause's paths, outside every population's region, at which it is warned of
_MATTERING = math.log(0.01)  # of the event
_INFINITE_VARIANCE = 0.5  # the growth of an amount at which it has


@dataclass(frozen=True)
class Populations(Tuning):
    log_span = math.log(10)

    evidence: Evidence
    ascents: Ascent
    is_complete: bool = False  # whether every stray path has been followed up
    amount_doubts: tuple[str, ...] = ()

    @property
    def eases(self) -> bool:
        return bool(self.ascents.lead.is_eased)

    @property
    def has_strays(self) -> bool:
        evidence = self.evidence
        return any(is_due(evidence, WIDENING, each.particles) for each in (*evidence.jumped, *evidence.unweighed))

    @functools.cached_property
    def method(self) -> "Splitting":
        regions = regions_of(self.evidence.scout.model, self.evidence.climbed)
        return Splitting().with_rungs((self.ascents, regions, float(self.cv2) / _OPTIMISM)).fitted_to(self.problem)

    @functools.cached_property
    def hits(self) -> Draws:
        def weighed(log_probability: float, values: object, count: int) -> Draws:
            return Draws(np.full(count, log_probability - math.log(count)), np.ones(count), values=values)

        return joined(
            *(weighed(each.log_probability, each.particles.values, len(each.scores)) for each in self.evidence.climbed)
        )

    @property
    def log_error(self) -> float:
        assert self.evidence.rough is not None
        return self.evidence.rough.log_error

    def least_samples(self, planned: float) -> float:
        return FEWEST_POPULATIONS

    def doubts(self) -> tuple[str, ...]:
        evidence = self.evidence
        unreached = [
            each
            for each in evidence.jumped
            if is_stray(evidence.scout.model, evidence.climbed, each.particles).mean() > _UNREACHED
        ]
        found = [*evidence.doubts, *self.amount_doubts]
        if log_total(unreached) > self.log_probability + _MATTERING:
            found.append(
                f"big jumps cause the event with a chance of roughly {math.exp(log_total(unreached)):.1g}, and no "
                "population reaches them, so the estimate may be too low: use Guided, or estimate each cause apart"
            )
        if evidence.climbs_fall_short:
            found.append(
                f"the design points hold a chance of {math.exp(evidence.log_least):.1g}, far more than the pilot "
                "population found, so the estimate may be too low: use Guided"
            )
        if not self.is_complete and self.has_strays:
            found.append(CUT_SHORT)
        return tuple(found)

    def growth(self, readout: Readout) -> Growth:
        return growth_of(readout, self.evidence.findings, self.evidence.scout)

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator[Tuning]:
        if growths is not None and growths.max() >= _INFINITE_VARIANCE:
            doubt = "the amount's tail is too heavy for populations, so its error bar may be too narrow: cap the amount"
            yield dataclasses.replace(self, amount_doubts=(doubt,))


def strays_climbed(request: Request, evidence: Evidence) -> Iterator[Populations]:
    """The plans after each further climb. Populations need one to every cause, where a guide needs only paths."""
    generator = np.random.default_rng(request.seed)
    if evidence.climbed:
        yield populations_for(request, evidence)
    for found in (*evidence.jumped, *evidence.unweighed):
        evidence = with_eased_climb(evidence, WIDENING, found.particles, generator)
    if evidence.climbed:
        yield dataclasses.replace(populations_for(request, evidence), is_complete=True)


def populations_for(request: Request, evidence: Evidence) -> Populations:
    """Each cause gets work in proportion to its share, so that a few dozen replications meet the request."""
    climbed = evidence.climbed
    variance = np.clip((request.stopping.rel_error or 1) ** 2 * FEWEST_POPULATIONS / _OPTIMISM, *_VARIANCES)
    shares = special.softmax([each.log_probability for each in climbed])
    levels = _LEVEL_STEP * math.ceil(max(int(each.plan.level_count) for each in climbed if each.plan) / _LEVEL_STEP)
    ascents = []
    cv2 = 0.0
    for found, share in zip(climbed, shares, strict=True):
        assert found.plan is not None and found.lead is not None  # as after any climb
        plan = take(found.plan, slice(levels))
        stages = stages_for(plan, CHAINS, variance / share)
        ascents.append(Ascent(found.lead, plan, stages))
        cv2 += _OPTIMISM * share**2 * float(np.sum(plan.variances[stages > 0] / stages[stages > 0])) / CHAINS
    return Populations(request.problem, request.seed, evidence, stacked(ascents), cv2=cv2)


def by_populations(request: Request, evidence: Evidence, reason: str) -> Choice | None:
    """None if no climb reaches the event."""
    plans = strays_climbed(request, evidence)
    if (first := next(plans, None)) is None:
        return None
    return request.tuned(itertools.chain([first], plans), reason)


class Splitting(Fitted, Learned):
    """Climbs to the event through levels of its margin, copying and moving the paths that pass each.

    It fits no density, so it suits events about how draws relate to each other: an order, a collision, a correlation.
    One replication is a whole population, on levels that a pilot fixed beforehand. Replications are therefore unbiased
    and independent, and their spread is the error bar. `estimate` and `tune` also search for causes that the margin
    hides, and give each a population. In `sample`, a bare `Splitting()` runs a pilot of its own for each replication,
    and follows only the margin. After Dau and Chopin, "Waste-free sequential Monte Carlo".

    Examples:
        >>> def correlation(key):
        ...     return jnp.corrcoef(jax.random.normal(key, (2, 20)))[0, 1]
        >>> model, event = rare.Simulator(correlation), rare.Final() > 0.88
        >>> f"{rare.estimate(jax.random.key(0), model, event, method=rare.Splitting(), rel_error=0.05).value:.0e}"
        '2e-07'
    """

    _plans: tuple[Ascent, Regions, float] | None = None

    @property
    def ready(self) -> bool:
        return self._plans is not None

    def with_rungs(self, rungs: tuple[Ascent, Regions, float]) -> "Splitting":
        """The method that follows a pilot's levels, in its regions, and has its forecast of a population's cv²."""
        return replaced(self, _plans=rungs)

    def sampler(self, problem: Problem) -> Sampler:
        if self._plans is None:
            return SelfTunedPopulations(model_of(problem))
        ascents, regions, forecast_cv2 = self._plans
        model = model_of(self.with_ties(problem))
        if ascents.lead.factors.shape[1] != len(problem.event.conditions()):
            raise ValueError("method was tuned for another kind of event: call tune on this one")
        return PlannedPopulations(model, ascents, regions, forecast_cv2)

    def learned_for(self, request: Request) -> Choice:
        inquiry = Inquiry.of(request)
        evidence, stop = inquiry.searched(findings_of(request.problem, request.seed))
        choice = by_populations(inquiry.request, evidence, ASKED_FOR) or inquiry.request.given(Crude(), NOTHING_FOUND)
        return informed(choice, evidence, stop)

    def run_doubts(self, moments: Moments, cure: str) -> tuple[str, ...]:
        if (
            moments.count < FEWEST_POPULATIONS
            or not moments.hits[0]
            or moments.cv2[0] <= _POOR_CV2
            or not moments.pooled
        ):
            return ()
        return (
            f"the populations differ widely (cv² is {moments.cv2[0]:.0f}), so the estimate may be too low and its "
            f"error bar too narrow: {cure}",
        )

    def __repr__(self) -> str:
        return "Splitting()"
