"""Rounds of sampling and refitting that turn the causes of an event into a sampler for it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.deadline import seconds_left, until_out_of_time
from jaxrare.core.devices import Batches
from jaxrare.core.doubt import wider_floats
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import Aside
from jaxrare.core.streams import subseed
from jaxrare.methods.base import Draws, Problem
from jaxrare.methods.mixture import Details, Footprint, Mixture, MixtureSampler, largest_coordinate
from jaxrare.methods.skeleton.layout import finite_clock
from jaxrare.tuning import fit, seeding
from jaxrare.tuning.fluid import FluidPaths
from jaxrare.tuning.pool import Pool, take, thin
from jaxrare.tuning.search import Search
from jaxrare.tuning.shares import STEPS, tune_shares

ROUND = 16_384
SMALL_ROUND = 8192
_MOST_ROUNDS, _MOST_ROUNDS_WITHOUT_HITS = 14, 40
_GAUSSIANS, _INTENSITIES = 4, 3
_FITTED_PATHS, _FITTED_SIZE = 4096, 400
_CLIMB, _ELITE = 4096, 128
_CLIMBER_SHARES = (0.17, 0.03)
_LEAST_HITS = 32
NOT_RARE = 0.1
_NEAR_FLOOR = 1e4

# Extra log weight for hits, from their details and statistics, to draw a pilot towards part of the event.
Emphasis = Callable[[Details, Any], np.ndarray]


class Pilot:
    """Beside the components fitted to hits runs one *climber*, which starts from the nominal law and follows the
    event's margin. It finds ways into the event that no few jumps explain, such as a drift in all the small ones.
    """

    mixture: Mixture

    def __init__(
        self,
        problem: Problem,
        seed: np.ndarray,
        *,
        size: int = ROUND,
        least_depths: Sequence[int] = (),
    ) -> None:
        self.problem, self.seed, self.size = problem, seed, size
        self._weights = np.zeros(3)  # their count, sum and sum of squares
        self._tuned_for = Aside(problem.identity)
        self.clock = finite_clock(problem.process)
        self.generator = np.random.default_rng(seed)
        self.fluid = FluidPaths(problem)
        self.causes = seeding.relevant(Search(self.fluid, self.generator).causes())
        self.depths = seeding.choose_depths(self.clock, self.causes, least_depths)
        self.ladder = seeding.build_ladder(self.depths, self.causes, self.generator)
        self.pool = Pool(self.generator)
        self.cv2 = math.inf
        self._log_climbed = 0.0  # of the probability of the climber's last elite
        coordinates = 2 * sum(self.depths)
        self._no_background = np.zeros(len(self.depths)), np.zeros(problem.process._normals)
        self._climber: Any = (np.zeros(coordinates), np.eye(coordinates), np.ones(coordinates)), self._no_background
        imitations = seeding.imitations(self.depths, self.causes, self.generator)
        self._refit(imitations, np.full(len(imitations), 1 / len(imitations)), None)

    @property
    def sampler(self) -> MixtureSampler:
        return MixtureSampler(self.problem, self.mixture)

    @property
    def rare(self) -> bool:
        return self.pool.log_probability < math.log(NOT_RARE)

    def doubts(self) -> tuple[str, ...]:
        count, total, squares = self._weights
        # Nominal paths alone give the weights a variance, so even a run that met none allows for them.
        if abs(total - count) > 6 * math.sqrt(max(squares, count / 0.03)):
            return (
                f"the sampler's weights average {total / count:.3g} where they must average 1, so the estimate cannot "
                "be trusted: check that each law's isf inverts its sf",
            )
        if len(self.pool):
            weights, coordinates = (
                np.exp(self.pool.log_weights - self.pool.log_probability),
                self.pool.details.footprint.coordinates,
            )
            edge = (coordinates.min(1) < _NEAR_FLOOR * smallest()) | (
                coordinates.max(1) > largest_coordinate() - math.log(_NEAR_FLOOR)
            )
            if weights[edge].sum() > 1e-3:
                return (
                    "the jumps that cause the event are nearly as rare as this float width can draw, so the estimate "
                    f"may be off: {wider_floats('ask about a less extreme level')}",
                )
        return ()

    def adapt(self, planned_samples: Callable[[float], float] = lambda cv2: math.inf) -> None:
        """Runs rounds for as long as they pay. `planned_samples(cv2)` is what the final run would then take."""
        with until_out_of_time():
            self._adapt(planned_samples)

    def _adapt(self, planned_samples: Callable[[float], float]) -> None:
        best = math.inf
        for number in range(_MOST_ROUNDS_WITHOUT_HITS):
            self.round()
            if len(self.pool) >= _LEAST_HITS and self.rare and not number:
                self._explore()
                continue
            # The climber must have looked at every way that is as likely as those found.
            explored = self._log_climbed <= self.pool.log_probability
            known = len(self.pool) > 0 and fit.effective_size(fit.tempered(self.pool.log_weights, 0)) >= _FITTED_SIZE
            settled = number >= 2 and self.cv2 > 0.8 * best
            cheap = planned_samples(self.cv2) <= 4 * self.size
            done = (known and not self.rare) or (known and explored and (settled or cheap))
            if done or (len(self.pool) >= _LEAST_HITS and number + 1 >= _MOST_ROUNDS):
                return
            best = min(best, self.cv2)

    def _explore(self) -> None:
        """Lets the climber catch up with the hits in short rounds of its own, in which nothing else is refitted."""
        for number in range(_MOST_ROUNDS_WITHOUT_HITS):
            if self._log_climbed <= self.pool.log_probability:
                return
            shares = np.zeros(len(self.mixture.shares))
            shares[self._climbers] = _CLIMBER_SHARES
            sampler = MixtureSampler(self.problem, self.mixture._replace(shares=shares / shares.sum()))
            self._climb(Batches(sampler, subseed(self.seed, 2**16 + number), brief=True).collect(_CLIMB))

    @property
    def _climbers(self) -> list[int]:
        """The numbers of the climber's component and its twin."""
        first = 1 + len(self.ladder.counts) + _GAUSSIANS
        return [first, first + _GAUSSIANS + 1]

    def round(self, emphasis: Emphasis | None = None) -> None:
        sampler = self.sampler
        draws = Batches(sampler, subseed(self.seed, len(self.pool.rounds)), brief=True).collect(self.size)
        self.pool.add(sampler, draws, emphasis)
        self._weights += np.nansum(np.exp(np.outer([0, 1, 2], draws.log_weight)), axis=1)
        log_hits = draws.log_weight[draws.score > 0].astype(float)
        if len(log_hits):
            self.cv2 = self.size * math.exp(logsumexp(2 * log_hits) - 2 * logsumexp(log_hits)) - 1
        self._climb(draws)
        if len(self.pool) >= _LEAST_HITS:
            log_weights = self.pool.log_weights + (emphasis(self.pool.details, self.pool.values) if emphasis else 0)
            kept, log_kept = thin(log_weights, _FITTED_PATHS, self.generator)
            footprint, log_weights = take(self.pool.details.footprint, kept), log_weights[kept] - log_kept
        else:
            nearest = self._nearest(draws, np.arange(self.size), 4 * _ELITE)
            footprint, log_weights = take(draws.details.footprint, nearest), draws.log_weight[nearest].astype(float)
        self._refit(footprint.coordinates.astype(float), fit.tempered(log_weights, _FITTED_SIZE), footprint)

    def finish(self, emphasis: Emphasis | None = None, optimizer: Any = None, steps: int = STEPS) -> np.ndarray:
        """Tunes the shares, and returns the cv² that the pilot predicts at each step."""
        if len(self.pool) < _LEAST_HITS or seconds_left() <= 0:
            return np.full(steps, np.inf)
        extra = emphasis(self.pool.details, self.pool.values) if emphasis else 0
        log_weights = self.pool.log_weights + 2 * extra
        shares, losses = tune_shares(
            self.sampler, self.pool.details.footprint, log_weights, self.generator, optimizer, steps
        )
        self.mixture = self.mixture._replace(shares=shares)
        history = np.expm1(losses + logsumexp(log_weights) - 2 * logsumexp(self.pool.log_weights + extra))
        self.cv2 = float(np.nanmin(history))
        return history

    def _nearest(self, draws: Draws, among: np.ndarray, count: int) -> np.ndarray:
        """The hits, topped up to `count` with the paths that came nearest."""
        among = among[np.isfinite(draws.log_weight[among])]
        margins = np.nan_to_num(draws.details.margin[among], nan=-np.inf)
        return among[np.argsort(-margins, kind="stable")[: max(count, np.sum(draws.score[among] > 0))]]

    def _climb(self, draws: Draws) -> None:
        own = np.flatnonzero(np.isin(draws.details.component, self._climbers))
        elite = self._nearest(draws, own, _ELITE)
        log_weights = draws.log_weight[elite].astype(float)
        arrived = np.all(draws.score[elite] > 0)
        self._log_climbed = -math.inf if arrived else logsumexp(log_weights) - math.log(len(draws.score))
        footprint, weights = take(draws.details.footprint, elite), fit.tempered(log_weights, _ELITE / 3)
        gaussian = fit.fit_gaussian(fit.normal_scores(footprint.coordinates.astype(float)), weights, least_scale=0.7)
        self._climber = gaussian, fit.fit_background(self.clock, self.depths, footprint, weights, self.generator)
        self._assemble()

    def _refit(self, coordinates: np.ndarray, weights: np.ndarray, footprint: Footprint | None) -> None:
        scores = fit.normal_scores(coordinates)
        gaussians, in_gaussians = fit.fit_gaussians(scores, weights, _GAUSSIANS, self.generator)
        intensities, in_intensities = fit.fit_intensities(
            self.depths, coordinates, scores, weights, _INTENSITIES, self.generator
        )
        backgrounds = [
            fit.fit_background(self.clock, self.depths, footprint, own, self.generator)
            if footprint
            else self._no_background
            for own in (*in_gaussians, *in_intensities)
        ]
        own_shares = [0.8 * part.sum(1) + 0.2 / len(part) for part in (in_gaussians, in_intensities)]
        self._fitted = gaussians, intensities, backgrounds, own_shares
        self._assemble()

    def _assemble(self) -> None:
        """The mixture for the next round: its shares are for learning, until `finish` tunes them for sampling."""
        gaussians, intensities, backgrounds, (of_gaussians, of_intensities) = self._fitted
        backgrounds = [*backgrounds[:_GAUSSIANS], self._climber[1], *backgrounds[_GAUSSIANS:]]
        twists, shifts = (np.array(part) for part in zip(*backgrounds, strict=True))
        rungs, (narrow, wide) = len(self.ladder.counts), _CLIMBER_SHARES
        shares = np.hstack(
            [
                0.03,
                np.full(rungs, 0.17 / rungs),
                0.2 * of_gaussians,
                narrow,
                0.13 * of_gaussians,
                wide,
                0.27 * of_intensities,
            ]
        )
        twinned = fit.with_twins([*gaussians, self._climber[0]])
        self.mixture = Mixture(self.depths, self.ladder, twinned, intensities, twists, shifts, shares / shares.sum())
        self.mixture.tuned_for = self._tuned_for
