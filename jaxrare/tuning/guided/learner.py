"""A guide in the making, and the two steps of each round: drawing from it, and refitting it to what it drew."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.pytree import joined, replaced, take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Array
from jaxrare.distributions.tails import farthest_score
from jaxrare.engine.diagnostics import POOR_CV2
from jaxrare.engine.execute import collect
from jaxrare.engine.plan import search_scale
from jaxrare.methods.base import Fitted
from jaxrare.methods.guided.sampler import GUIDED_COST, NOMINAL_SHARE, Guide, feed_for
from jaxrare.methods.tuning import Emphasis, Growth, Tuning
from jaxrare.paths.columns import Readout
from jaxrare.paths.sampler import NO_DRAWS, Draws, Sampler
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.tuning.base import Weighing, cv2_of, too_rare
from jaxrare.tuning.growth import growth_of
from jaxrare.tuning.guided import fitting, mixing, networks, training
from jaxrare.tuning.guided.neglect import Neglected, neglected_by
from jaxrare.tuning.guided.training import Ticks
from jaxrare.tuning.search.evidence import Evidence
from jaxrare.tuning.search.scout import inside
from jaxrare.tuning.weights import thin

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


ROUND = 4096  # paths in one part of a round
_MOST_PARTS = 12  # their hits are all held in memory
_FITTED_SIZE = 2000  # effective paths: a fit to fewer follows their noise, and its next round misses part of the event
_FITTED_SIZE_A_ROUTE = 50  # more, for each route
_ROUND_STEPS = 6e8  # about a second's, by which a round with too few is extended
_LEAST_HITS = 8  # to refit to
_MOST_FITTED = 8192  # hits that the routes are refitted to
MOST_NEW_ROUTES = 40  # at once
_NEW_ROUTES_SHARE = 0.25  # of the paths, so that the next round can weigh them
_MOST_MENDS = 4  # each costs a round
_AIMED_ROUNDS = 2  # of refitting for an amount
_LIGHT_GROWTH = 0.2  # an amount that grows faster needs a network's heavy tails
_AMPLE_SCORES = 1e7  # that a final run with networks draws at least: about a second's
_AMPLE_PATHS = 2**18  # or so many paths, if they are short
_SLACK = 0.7  # in logs, below the climbs' rough interval: their error has a long tail
_LUCK = math.log(10)  # the same, where one early path on a steep cause may have lifted them
_AT_EDGE_SHARE = 1e-3  # of the event, that may lie where scores are clipped


@dataclass(frozen=True)
class Learner(Weighing):
    usual_steps = training.STEPS

    method_of: Callable[[Guide], Fitted]
    evidence: Evidence
    guide: Guide
    ticks: tuple[Ticks, ...] = ()  # that each network was fitted to
    retrained: bool = False  # whether the networks have been fitted to weighted hits
    draws: Draws | None = None  # the hits of the last round, which `guide` drew
    neglected: Neglected | None = None
    misses_paths: bool = False  # whether the last check found many that it all but never draws
    mends: int = 0  # times that routes were added for neglected paths
    history: tuple[float, ...] = ()

    @functools.cached_property
    def method(self) -> Fitted:
        return self.method_of(self.guide).fitted_to(self.problem)

    @property
    def model(self) -> ScoreModel:
        return self.evidence.scout.model

    def sampler(self, quick_compile: bool) -> Sampler:
        return replaced(self.method.sampler(self.problem), recording=quick_compile)

    @property
    def hits(self) -> Draws:
        return self.draws or NO_DRAWS

    @property
    def is_sound(self) -> bool:
        return not (self.neglected and self.neglected.is_much)

    @property
    def is_too_low(self) -> bool:
        """Whether the climbs put the probability far higher.

        Where routes often draw the climbs' own paths, a modest gap is the climbs' luck. A network proves less by
        drawing them, since it was trained on them.
        """
        draws_them = self.neglected is not None and self.is_sound and not self.guide.networks
        slack = _LUCK if draws_them else _SLACK
        rough = self.evidence.rough
        return rough is not None and self.log_probability < rough.log_value - 2 * rough.log_error - slack

    @property
    def is_far_above_the_climbs(self) -> bool:
        rough = self.evidence.rough
        is_above = rough is not None and self.log_probability > rough.log_value + 2 * rough.log_error + _SLACK
        return is_above or self.evidence.climbs_fall_short

    @property
    def is_fit(self) -> bool:
        return super().is_fit and not self.misses_paths and not self.is_too_low

    @property
    def covers_the_search(self) -> bool:
        is_safe = self.is_fit and self.cv2 <= POOR_CV2 / 2  # nearer to poor, a round's figure is often far too low
        return self.neglected is not None and self.is_sound and is_safe and len(self.hits.log_weight) > 0

    def least_samples(self, planned: float) -> float:
        """Enough too to see the long tail of a network's weights, where paths are cheap."""
        scores = float(self.model.typical) * self.model.width + self.model.work / GUIDED_COST
        return max(
            super().least_samples(planned), min(_AMPLE_SCORES / scores, _AMPLE_PATHS) * bool(self.guide.networks)
        )

    def keeping_account_of(self, latest: Self) -> Self:
        return dataclasses.replace(self, history=latest.history, weights=latest.weights, seed=latest.seed)

    def growth(self, readout: Readout) -> Growth:
        return growth_of(readout, self.evidence.findings, self.evidence.scout)

    def doubts(self) -> tuple[str, ...]:
        found = self.weights.doubts(1 / NOMINAL_SHARE)
        if not self.draws or not len(self.draws.indicator):
            return found
        if self.evidence.rough and self.is_too_low:
            found += (
                f"the search puts the probability near {math.exp(self.evidence.rough.log_value):.2g}, far above the "
                "estimate, so the guide may have missed a way into the event: leave `method` out, or use Splitting()",
            )
        if self.misses_paths:
            found += (
                "the search found paths into the event that the sampler all but never draws, so the estimate may be "
                "too low: estimate each cause apart, or restate the event with a margin that JAX can differentiate",
            )
        at_edge = np.abs(self.draws.details.scores).max(1) > farthest_score()
        share_at_edge = np.exp(self.hits.log_weight - self.log_probability)[at_edge].sum()
        if self.model.clips_scores and share_at_edge > _AT_EDGE_SHARE:
            found += (too_rare(),)
        return found

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator[Tuning]:
        learner = self
        if not self.guide.networks and growths is not None and growths.max() > _LIGHT_GROWTH:
            learner = with_networks(learner)
        guide = learner.guide._replace(learning_past_certain=np.True_)
        learner = drawn(dataclasses.replace(learner, guide=guide))
        for _ in range(_AIMED_ROUNDS):
            learner = refitted(learner, emphasis)
            guide = learner.guide._replace(past_certain=np.True_)
            learner = drawn(dataclasses.replace(learner, guide=guide))
            yield learner

    def finished(self, optimizer: "Optimizer | None" = None, steps: int | None = None) -> tuple[Tuning, np.ndarray]:
        """Fits once more, and keeps the fit if it helps."""
        after = drawn(refitted(self, None, optimizer, steps))
        return min(after, self, key=lambda learner: learner.cv2), np.array(after.history)


def with_networks(learner: Learner) -> Learner:
    guide, ticks = networks.added(learner.guide, learner.evidence, learner.hits, learner.seed)
    return dataclasses.replace(learner, guide=guide, ticks=ticks, draws=None, neglected=None)


def checked(learner: Learner, log_probability: float) -> Learner:
    """Weighs the paths that the searches found, unless the guide is aimed at more than the event."""
    if log_probability == -math.inf or not learner.evidence.all_found or learner.guide.learning_past_certain:
        return dataclasses.replace(learner, neglected=None)
    neglected = neglected_by(learner.guide, learner.evidence, log_probability)
    return dataclasses.replace(learner, neglected=neglected, misses_paths=neglected.unseen.is_much)


def drawn(learner: Learner) -> Learner:
    """Draws a round and checks the guide."""
    sampler = learner.sampler(quick_compile=True)
    generator = np.random.default_rng(learner.seed)
    affordable = _ROUND_STEPS / sampler.steps()
    wanted = _FITTED_SIZE + _FITTED_SIZE_A_ROUTE * learner.guide.route_count
    parts: list[Draws] = []
    outcomes: list[Draws] = []
    weights = learner.weights
    size = ROUND * search_scale()
    for number in range(1, 1 + int(np.clip(affordable / size, 1, _MOST_PARTS))):
        draws = collect(sampler, subseed(learner.seed, number), size)
        weights = weights.add(draws)
        kept = np.flatnonzero(draws.is_hit)
        log_masses = draws.log_weight[kept].astype(float)
        if parts and len(kept):
            spared, log_chances = thin(log_masses, ROUND // 2, generator)
            kept = kept[spared]
            log_masses = log_masses[spared] - log_chances
        parts.append(take(draws, kept)._replace(log_weight=log_masses))
        outcomes.append(Draws(draws.log_weight, draws.indicator))
        cv2 = cv2_of(joined(*outcomes))
        if number * size / (1 + cv2) >= wanted:
            break
    hits = joined(*parts)
    hits = hits._replace(log_weight=hits.log_weight - math.log(len(parts) * size))
    learner = checked(learner, logsumexp(hits.log_weight) if len(hits.indicator) else -math.inf)
    cv2 = max(cv2, learner.neglected.cv2 if learner.neglected else 0)
    history = (*learner.history, cv2)
    return dataclasses.replace(
        learner, seed=subseed(learner.seed, 0), draws=hits, history=history, weights=weights, cv2=cv2
    )


def _without_route(learner: Learner, neglected: Neglected) -> Array:
    """The scores of the neglected paths that only a new route will serve."""
    guide = learner.guide
    paths = neglected.trail.scores
    if guide.networks:  # which learn from them, though among a static model's inputs not every way
        return paths[:0] if learner.model.has_time else paths[neglected.masses == 0]
    if learner.evidence.design_points and len(learner.history) < 2:
        # Past a design point's plane, its own route may need only to be refitted.
        return paths[~(paths @ guide.routes.directions.T >= guide.routes.planes).any(1)]
    return paths


def mended(learner: Learner) -> Learner:
    """Adds routes through the paths that the guide neglects."""
    guide = learner.guide
    # More slots would have the networks' sampler compiled again.
    slots = guide.routes.size if guide.networks else mixing.MOST_ROUTES
    room = slots - guide.route_count
    if learner.neglected is None or not room or learner.mends >= _MOST_MENDS:
        return learner
    # A route fits the paths that it came from too well, so half are kept back to check it.
    generator = np.random.default_rng(learner.seed)
    scout = learner.evidence.scout
    half = generator.permutation(_without_route(learner, learner.neglected))[::2]
    copies = inside(scout.shaken(scout.placed(half, generator), generator)).scores if len(half) else half
    if not len(copies):
        return learner
    guide = mixing.with_routes(guide, fitting.through(copies, min(room, MOST_NEW_ROUTES)), _NEW_ROUTES_SHARE)
    return dataclasses.replace(learner, guide=guide, mends=learner.mends + 1)


def refitted(
    learner: Learner, emphasis: Emphasis | None = None, optimizer: "Optimizer | None" = None, steps: int | None = None
) -> Learner:
    """Fits the routes, the shares and the networks to the last round's hits, and mends what they neglect."""
    hits = learner.draws
    generator = np.random.default_rng(learner.seed)
    if hits is None or len(hits.indicator) < _LEAST_HITS:
        return mended(learner)
    extra = emphasis(hits) if emphasis else 0
    log_masses = hits.log_weight + extra
    kept, log_chances = thin(log_masses, _MOST_FITTED, generator)
    trail = take(hits.details._replace(record=None), kept)
    guide = mixing.with_routes_refitted(learner.guide, trail, log_masses[kept] - log_chances)
    guide = mixing.with_best_shares(guide, trail, (log_masses + extra)[kept] - log_chances, generator)
    if not guide.networks:
        return mended(dataclasses.replace(learner, guide=guide))
    lessons = networks.stressed(hits.details, log_masses, learner.neglected, lean=learner.retrained)
    feed = feed_for(learner.model, guide.layout)
    guide, ticks = networks.retrained(guide, feed, learner.ticks, *lessons, generator, optimizer, steps)
    return mended(dataclasses.replace(learner, guide=guide, ticks=ticks, retrained=True))
