"""Rounds of sampling and refitting that turn the causes of an event into a mixture for it.

Beside the components fitted to hits runs one *climber*, which starts from the nominal law and follows the event's
margin. It finds ways into the event that no few jumps explain, such as a drift in all the small ones.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import normal_score, smallest
from jaxrare.core.pytree import replaced, stacked, take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.host import tail_index
from jaxrare.engine.execute import collect
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import conjunctions
from jaxrare.events.statistics import LargestJump, Linear
from jaxrare.methods.mixture.following import Anchors
from jaxrare.methods.mixture.proposals import Ladder
from jaxrare.methods.mixture.sampler import Background, Families, Footprint, Mixture, MixtureSampler
from jaxrare.methods.tuning import Emphasis, Growth, Round, Tuning, rounds
from jaxrare.paths.columns import Readout
from jaxrare.paths.fold import floats_carried
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.skeleton.layout import finite_clock, jump_sources, row_slices, sources_of
from jaxrare.processes.properties import linear_map, normals_of
from jaxrare.tuning import shares
from jaxrare.tuning.base import NOT_RARE, Weighing, cv2_of, too_rare
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.growth import growth_of
from jaxrare.tuning.mixture import fit, seeding
from jaxrare.tuning.mixture.fit import Gaussian
from jaxrare.tuning.mixture.pool import Pool, component_log_ratios
from jaxrare.tuning.weights import effective_size, tempered, thin

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


ROUND = 16_384  # paths: enough for 400 effective hits at a cv² of 40
SMALL_ROUND = 8192  # and at a cv² of 20
_DEAR = 10_000  # steps times floats carried, past which rounds start short
_SHORT_ROUND = 4096  # paths in such a round at first
_DEAR_HITS = 1000  # effective hits that it grows to
_MOST_ROUNDS = 14  # once there are hits
_MOST_ROUNDS_WITHOUT_HITS = 40  # the climber gains a factor of about 25 a round
_GAUSSIANS = 4  # each component adds to the cost of every path's density
_INTENSITIES = 3  # and these add the most
_FEW_JUMPS = 2  # a sum of power-tailed jumps that needs no more gains little from the intensities, and goes without
_FITTED_PATHS = 4096  # hits given to a fit
_FITTED_SIZE = 400  # their least effective number
_CLIMB = 4096  # paths in a round of the climber's own
_ELITE = 128  # the nearest of them, that it is refitted to
_CLIMBER_LEAST_SCALE = 0.7  # it must keep moving, so it may not narrow much
POWER_TAIL = 3.5  # below this index, the small jumps' tilt matters little beside the big ones
_STALLED = math.log(2)  # a round that lowers the climber's log probability by less has stalled
_MOST_STALLS = 6  # after which it is taken to have seen all that it can
_LEAST_HITS = 32  # fewer say too little to fit to
_AIMED_ROUNDS = 2  # of refitting for an amount
_NEAR_FLOOR = 1e4  # times the smallest probability that can be drawn
# While learning: every family gets paths enough to show what it finds. The climber has shares of its own.
_LEARNING = {"nominal": 0.03, "rungs": 0.17, "gaussians": 0.2, "twins": 0.13, "intensities": 0.27}
# Kept whatever the pilot says, for the parts of the event that it did not see.
_LEAST = {"nominal": 0.02, "rungs": 0.06, "gaussians": 0.015, "twins": 0.015, "intensities": 0.01}
_CLIMBER = 0.17  # its share
_CLIMBERS_TWIN = 0.03  # and its wider twin's
_EVEN_PART = 0.2  # of a fitted family's share is spread evenly, so that no member starves


class Fit(NamedTuple):
    """A family's laws, and for each its background and its part of the family's share."""

    laws: Any
    backgrounds: list[Background]
    parts: np.ndarray


class Climber(NamedTuple):
    gaussian: Gaussian
    background: Background
    log_climbed: float = 0.0  # of the probability of its last elite
    stalls: int = 0  # rounds in which that has hardly fallen


@dataclass(frozen=True)
class Pilot(Weighing):
    usual_steps = shares.STEPS

    findings: Findings
    size: int
    depths: tuple[int, ...]
    ladder: Ladder
    climber: Climber
    jumps: int | None  # that an estimate will turn on. None for an audit or a surrogate, which spare no effort
    fits: Any = None  # () -> the Gaussians' and the intensities'. Fitted when first needed: an audit's last are not
    pool: Pool = dataclasses.field(default_factory=Pool)
    tuned_shares: Families | None = None

    @functools.cached_property
    def method(self) -> Mixture:
        """The climber is the last of the Gaussians."""
        gaussians, intensities = self.fits()
        rungs = len(self.ladder.counts)
        learning = Families(
            np.array([_LEARNING["nominal"]]),
            np.full(rungs, _LEARNING["rungs"] / rungs),
            np.append(_LEARNING["gaussians"] * gaussians.parts, _CLIMBER),
            np.append(_LEARNING["twins"] * gaussians.parts, _CLIMBERS_TWIN),
            _LEARNING["intensities"] * intensities.parts,
        )
        learning = Families(*(own / np.concatenate(learning).sum() for own in learning))
        backgrounds = stacked([*gaussians.backgrounds, self.climber.background, *intensities.backgrounds])
        twinned = fit.with_twins([*gaussians.laws, self.climber.gaussian])
        own_shares = self.tuned_shares or learning
        identity = self.problem.identity
        laws = self.ladder, twinned, intensities.laws
        return Mixture(self.depths, *laws, backgrounds, own_shares, identity, self._anchors())

    def _anchors(self) -> Anchors | None:
        """At the median of each source's largest jump."""
        if not self.hit_count:
            return None
        details = self.hits.details
        weights = np.exp(self.hits.log_weight - self.log_probability)
        anchors = Anchors(np.zeros(len(self.depths)), np.zeros(len(self.depths)))
        rows = zip(sources_of(self.problem.process.clock()), row_slices(self.depths), strict=True)
        for place, (source, own) in enumerate(rows):
            if own.stop > own.start:
                rarities = details.footprint.coordinates[:, own.start]
                median = np.argmax(rarities == np.quantile(rarities, 0.5, weights=weights, method="inverted_cdf"))
                anchors.sizes[place] = details.sizes[median, own.start] * (1 if source.side == UP else -1)
                anchors.log_rarities[place] = np.log(rarities[median])
        return anchors

    @property
    def hits(self) -> Draws:
        return self.pool.hits

    @property
    def hit_count(self) -> int:
        return len(self.pool.log_kept)

    @property
    def explored(self) -> bool:
        """Whether the climber has looked at every way that is as likely as those found."""
        return (
            self.climber.log_climbed <= self.log_probability or self.climber.stalls >= _MOST_STALLS or self.only_jumps
        )

    @functools.cached_property
    def only_jumps(self) -> bool:
        """Sums of power-tailed jumps that big ones can take past their levels have no other way there to find."""
        return bool(self.findings.causes) and _is_power_sum(self.problem)

    def doubts(self) -> tuple[str, ...]:
        found = self.weights.doubts(1 / _LEARNING["nominal"])
        if self.hit_count:
            coordinates = self.hits.details.footprint.coordinates
            at_edge = np.minimum(coordinates, np.exp(-coordinates)).min(1) < _NEAR_FLOOR * smallest()
            if np.exp(self.hits.log_weight - self.log_probability)[at_edge].sum() > 1e-3:
                found += (too_rare(),)
        return found

    def growth(self, readout: Readout) -> Growth:
        return growth_of(readout, self.findings)

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator[Tuning]:
        pilot = self
        if growths is not None:
            ladder = seeding.with_heavy_rungs(self.ladder, self.findings.causes, growths)
            yield (pilot := dataclasses.replace(self, ladder=ladder))
        for _ in range(_AIMED_ROUNDS):
            yield (pilot := next_round(pilot, emphasis))
        yield pilot.finished(emphasis=emphasis)[0]

    def finished(
        self, optimizer: "Optimizer | None" = None, steps: int | None = None, emphasis: Emphasis | None = None
    ) -> tuple["Pilot", np.ndarray]:
        """Tunes the shares: by optax if there are `steps`, and otherwise by a rule that needs no compiling."""
        if self.hit_count < _LEAST_HITS:
            return self, np.full(steps or shares.STEPS, np.inf)
        check_deadline()
        hits = self.hits
        generator = np.random.default_rng(self.seed)
        extra = emphasis(hits) if emphasis else 0
        log_weights = hits.log_weight + 2 * extra
        families = self.method.shares
        least = np.concatenate([np.full(len(own), _LEAST[name]) / len(own) for name, own in families._asdict().items()])
        log_ratios = component_log_ratios(self.method.sampler(self.problem), hits.details.footprint).T.astype(float)
        best, losses = shares.best_shares(
            np.concatenate(families), least, log_ratios, log_weights, generator, optimizer, steps
        )
        history = np.expm1(losses + logsumexp(log_weights) - 2 * logsumexp(hits.log_weight + extra))
        return dataclasses.replace(self, tuned_shares=families.split(best), cv2=float(np.nanmin(history))), history


def _is_power_sum(problem: Problem) -> bool:
    """Whether the event is one conjunction of conditions on a sum of power-tailed jumps."""
    conditions = problem.event.conditions()
    sources = jump_sources(problem.process.clock())
    linear = linear_map(problem.process) and all(is_stock(each.statistic, Linear | LargestJump) for each in conditions)
    powers = linear and all(tail_index(source.law, source.side) < POWER_TAIL for source in sources)
    return bool(powers and len(conjunctions(problem.event)) == 1)


def first_pilot(
    problem: Problem,
    findings: Findings,
    seed: Seed,
    size: int,
    least_depths: Sequence[int] = (),
    *,
    jumps: int | None = None,
) -> Pilot:
    """A pilot fitted to imitations of the causes, before anything is sampled."""
    generator = np.random.default_rng(subseed(seed, 0))
    causes = findings.causes
    depths = seeding.choose_depths(finite_clock(problem.process), causes, least_depths)
    nominal = Gaussian(np.zeros(2 * sum(depths)), np.eye(2 * sum(depths)), np.ones(2 * sum(depths)))
    climber = Climber(nominal, Background(np.zeros(len(depths)), np.zeros(normals_of(problem.process))))
    ladder = seeding.build_ladder(depths, causes, generator)
    imitations = seeding.imitations(depths, causes, generator)
    pilot = Pilot(problem, subseed(seed, 1), findings, size, depths, ladder, climber, jumps)
    return _refitted(pilot, imitations, np.full(len(imitations), 1 / len(imitations)), None, generator)


def pilot_rounds(pilot: Pilot, planned_samples: Callable[[float], float] = lambda cv2: math.inf) -> Iterator[Pilot]:
    """Runs rounds for as long as they pay. `planned_samples(cv2)` is what the final run would then take."""

    def step(now: Round[Pilot]) -> Pilot:
        check_deadline()
        pilot = next_round(now.latest)
        if not now.number and pilot.hit_count >= _LEAST_HITS and pilot.log_probability < math.log(NOT_RARE):
            for _ in range(_MOST_ROUNDS_WITHOUT_HITS):
                if pilot.explored:
                    break
                pilot = _climbers_round(pilot)
        return pilot

    def is_done(now: Round[Pilot]) -> bool:
        pilot = now.latest
        if pilot.hit_count < _LEAST_HITS:
            return False
        is_known = effective_size(tempered(pilot.hits.log_weight, 0)) >= _FITTED_SIZE
        is_settled = now.number > 2 and now.stale > 0
        # Another round would cost more than it saved.
        is_cheap = now.number > 1 and planned_samples(pilot.cv2) <= 4 * pilot.size
        is_common = pilot.log_probability >= math.log(NOT_RARE)
        return (is_known and (is_common or (pilot.explored and (is_settled or is_cheap)))) or now.number >= _MOST_ROUNDS

    return (each.latest for each in rounds(pilot, step, is_done, _MOST_ROUNDS_WITHOUT_HITS))


def _round_size(pilot: Pilot, sampler: MixtureSampler) -> int:
    if pilot.jumps is None or sampler.steps() * floats_carried(pilot.problem) < _DEAR:
        return pilot.size
    wanted = min(_DEAR_HITS * (1 + pilot.cv2), pilot.size) if pilot.samples else 1
    return _SHORT_ROUND * math.ceil(wanted / _SHORT_ROUND)


def next_round(pilot: Pilot, emphasis: Emphasis | None = None) -> Pilot:
    sampler = pilot.method.sampler(pilot.problem)
    generator = np.random.default_rng(pilot.seed)
    draws = collect(sampler, pilot.seed, _round_size(pilot, sampler))
    pool = pilot.pool.add(sampler, draws, emphasis, generator)
    weights = pilot.weights.add(draws)
    cv2 = cv2_of(draws) if np.any(draws.indicator > 0) else pilot.cv2
    pilot = _climbed(dataclasses.replace(pilot, pool=pool, weights=weights, cv2=cv2), draws, generator)
    if pilot.hit_count >= _LEAST_HITS:
        log_weights = pool.hits.log_weight + (emphasis(pool.hits) if emphasis else 0)
        kept, log_kept = thin(log_weights, _FITTED_PATHS, generator)
        footprint = take(pool.hits.details.footprint, kept)
        log_weights = log_weights[kept] - log_kept
    else:
        nearest = _nearest(draws, 4 * _ELITE)
        footprint = nearest.details.footprint
        log_weights = nearest.log_weight.astype(float)
    return _refitted(
        pilot, footprint.coordinates.astype(float), tempered(log_weights, _FITTED_SIZE), footprint, generator
    )


def _climbers_round(pilot: Pilot) -> Pilot:
    """A short round that lets the climber catch up with the hits."""
    alone = Families(*map(np.zeros_like, pilot.method.shares))
    alone.gaussians[-1], alone.twins[-1] = np.array([_CLIMBER, _CLIMBERS_TWIN]) / (_CLIMBER + _CLIMBERS_TWIN)
    draws = collect(replaced(pilot.method, shares=alone).sampler(pilot.problem), pilot.seed, _CLIMB)
    return _climbed(pilot, draws, np.random.default_rng(pilot.seed))


def _nearest(draws: Draws, count: int) -> Draws:
    """The hits, topped up to `count` with the paths that came nearest."""
    draws = take(draws, draws.has_weight)
    order = np.argsort(-np.nan_to_num(draws.details.margin, nan=-np.inf), kind="stable")
    return take(draws, order[: max(count, np.sum(draws.indicator > 0))])


def _climbed(pilot: Pilot, draws: Draws, generator: np.random.Generator) -> Pilot:
    elite = _nearest(take(draws, draws.details.gaussian == _GAUSSIANS), _ELITE)
    footprint = elite.details.footprint
    log_weights = elite.log_weight.astype(float)
    weights = tempered(log_weights, _ELITE / 3)
    log_climbed = -math.inf if np.all(elite.indicator > 0) else logsumexp(log_weights) - math.log(len(draws.indicator))
    climber = Climber(
        fit.fit_gaussian(normal_score(footprint.coordinates.astype(float)), weights, _CLIMBER_LEAST_SCALE),
        fit.fit_background(pilot.problem.process.clock(), pilot.depths, footprint, weights, generator),
        log_climbed,
        pilot.climber.stalls + (log_climbed > pilot.climber.log_climbed - _STALLED),
    )
    return dataclasses.replace(pilot, climber=climber, seed=subseed(pilot.seed, 0), tuned_shares=None)


def _refitted(
    pilot: Pilot,
    coordinates: np.ndarray,
    weights: np.ndarray,
    footprint: Footprint | None,
    generator: np.random.Generator,
) -> Pilot:
    clock = pilot.problem.process.clock()
    depths = pilot.depths
    plain = pilot.climber.background
    with_intensities = pilot.jumps is None or pilot.jumps > _FEW_JUMPS or not _is_power_sum(pilot.problem)

    def family(laws: Any, members: np.ndarray) -> Fit:
        backgrounds = [
            fit.fit_background(clock, depths, footprint, own, generator) if footprint else plain for own in members
        ]
        return Fit(laws, backgrounds, (1 - _EVEN_PART) * members.sum(1) + _EVEN_PART / len(members))

    @functools.cache
    def fits() -> tuple[Fit, Fit]:
        scores = normal_score(coordinates)
        gaussians = family(*fit.fit_gaussians(scores, weights, _GAUSSIANS, generator))
        if not with_intensities:
            return gaussians, Fit(None, [], np.zeros(0))
        return gaussians, family(*fit.fit_intensities(depths, coordinates, scores, weights, _INTENSITIES, generator))

    return dataclasses.replace(pilot, fits=fits)
