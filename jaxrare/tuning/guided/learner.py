"""Rounds of sampling and refitting that turn the routes into an event into a guide for it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.pytree import canonical, joined, replaced, stacked, take
from jaxrare.core.streams import subseed
from jaxrare.distributions.tails import farthest_score
from jaxrare.methods.guided.sampler import GUIDED_COST, NOMINAL_SHARE, Guide, Guided
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.record import replay
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning import fit
from jaxrare.tuning.base import Collect, Emphasis, Tuning, cv2_of, too_rare
from jaxrare.tuning.guided import training
from jaxrare.tuning.guided.climb import PATHS
from jaxrare.tuning.guided.shots import Route
from jaxrare.tuning.guided.training import Ticks, first_fit, sampled_ticks, trained
from jaxrare.tuning.guided.witnesses import Neglected, Witnesses
from jaxrare.tuning.pool import thin
from jaxrare.tuning.search import Findings

_ROUND = 4096
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 8
_AIMED_ROUNDS = 2
_FITTED_SIZE = 2000  # effective paths: a fit to fewer follows their noise, and its next round misses part of the event
# A round with too few is extended: by about a second's scores, or by this share of the final run if that is more.
_ROUND_SCORES, _ROUND_SHARE, _MOST_PARTS = 1e7, 0.1, 12
_TAIL_POWER = 0.7  # added to the weights' own: the variance comes from the heaviest paths, so later fits lean to them
_GOOD_CV2, _IMPROVING = 2.0, 0.8
_LEAST_SHARE = 0.1  # of a route, for the part of it that no round has seen
_AMPLE_SCORES, _AMPLE_PATHS = 1e7, 2**18
_LEAST_HITS = 8
_WORST_PLANNED = 50.0  # a higher cv² is not what the final run will have
_COPIES_WORTH = 0.15  # of independent paths, since splitting's share their ancestors
# Splitting's error has a long tail, most of all downwards, and the search gives only an order of magnitude.
_ERRORS_APART, _SLACK = 4, 0.7


class Expected(NamedTuple):
    """What splitting and the search for jumps make the probability, in logs."""

    value: float
    least: float  # without the search's lucky hits
    error: float


@dataclass(frozen=True)
class Learner(Tuning):
    usual_steps = training.STEPS

    runner: Runner
    expected: Expected
    guide: Guide
    ticks: tuple[Ticks, ...]  # that each network was fitted to
    witnesses: Witnesses | None  # where paths are short enough to be recorded whole
    neglected: Neglected | None = None
    draws: Any = None  # the hits of the last round, which `guide` drew
    history: tuple[float, ...] = ()

    @functools.cached_property
    def method(self) -> Guided:
        return Guided().with_guide(self.guide, self.problem.identity)

    def sampler(self, brief: bool) -> Sampler:
        return replaced(self.method.sampler(self.problem), recording=brief)

    @property
    def hits(self) -> Draws:
        return self.draws if self.draws else Draws(np.zeros(0), None)

    @property
    def ample_samples(self) -> float:
        """A guide's weights have a long tail, which a short run would not see. Where paths are cheap, it is seen."""
        return min(
            _AMPLE_SCORES / (float(self.runner.typical) * self.runner.width + self.runner.work / GUIDED_COST),
            _AMPLE_PATHS,
        )

    def doubts(self) -> tuple[str, ...]:
        found, (expected, least, error) = self.weights.doubts(1 / NOMINAL_SHARE), self.expected
        low, high = least - _ERRORS_APART * error - _SLACK, expected + 2 * _ERRORS_APART * error + _SLACK
        if self.draws and not low < self.log_probability < high:
            found += (
                f"splitting and the search for big jumps put the probability near {math.exp(expected):.2g}, which is "
                "further from the estimate than their errors allow, so one of them has missed a way into the event: "
                "compare keys, and restate the event with a margin that rises steadily towards it",
            )
        if self.draws and self.runner.clips_scores:
            scores = self.draws.details.record.rows[:, :, -2 - self.runner.width : -2]
            at_edge = np.abs(scores).max((1, 2)) > farthest_score()
            if np.exp(self.hits.log_weight - self.log_probability)[at_edge].sum() > 1e-3:
                found += (too_rare(),)
        return found

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator[Tuning]:
        guide = self.guide._replace(learning_past_certain=np.True_)
        learner = _drawn(dataclasses.replace(self, guide=guide))
        for _ in range(_AIMED_ROUNDS):
            learner = _refitted(learner, emphasis)
            yield (learner := _drawn(dataclasses.replace(learner, guide=learner.guide._replace(past_certain=np.True_))))

    def finished(self, optimizer: Any = None, steps: int | None = None) -> tuple[Tuning, np.ndarray]:
        """One more fit, kept if it helps."""
        after = _drawn(_refitted(self, None, optimizer, steps))
        return min(after, self, key=lambda learner: learner.cv2), np.array(after.history)


def first_learner(
    problem: Problem,
    findings: Findings,
    collect: Collect,
    runner: Runner,
    routes: Sequence[Sequence[Route]],
    expected: Expected,
    seed: np.ndarray,
) -> Learner:
    """With a network for each group of routes."""
    generator, fits, lessons, records = np.random.default_rng(seed), [], [], []
    for group in routes:
        populations = [route.climb.population for route in group]
        records.append(joined(*(replay(canonical(runner), each.scores, each.streams) for each in populations)))
        shares = _shares([route.log_probability for route in group])
        ticks = sampled_ticks(records[-1], np.repeat(shares, PATHS), generator)
        lessons.append(ticks._replace(worth=ticks.worth * _COPIES_WORTH))
        fits.append(first_fit(runner, lessons[-1], generator))
    shares = _shares([logsumexp([route.log_probability for route in group]) for group in routes])
    networks, frames = stacked(fits)
    guide = Guide(networks, frames, shares, np.False_, np.False_, runner.layout)
    masses = np.repeat(special.softmax([route.log_probability for group in routes for route in group]), PATHS) / PATHS
    whole = records[0].totals.shape[1] == runner.ticks
    witnesses = Witnesses(joined(*records), masses, float(runner.typical) * runner.width) if whole else None
    return Learner(problem, findings, collect, subseed(seed, 0), runner, expected, guide, tuple(lessons), witnesses)


def learner_rounds(learner: Learner, planned_samples: Callable[[float], float]) -> Iterator[Learner]:
    """For as long as they pay. Each state has the best guide so far."""
    yield learner
    best = learner = _drawn(learner)
    stale = 0
    for number in range(1, _MOST_ROUNDS):
        yield best
        cheap = planned_samples(best.cv2) <= 4 * _ROUND and best.cv2 <= 2 * _GOOD_CV2
        if number >= _LEAST_ROUNDS and (best.cv2 <= _GOOD_CV2 or cheap or stale >= 2):
            return
        learner = _drawn(_refitted(learner), planned_samples(min(best.cv2, _WORST_PLANNED)))
        stale = 0 if learner.cv2 < _IMPROVING * best.cv2 else stale + 1
        # A round that met a large weight has seen more, not done worse: the later guide gets the benefit of the doubt.
        kept = learner if learner.cv2 < 2 * best.cv2 or learner.log_probability > best.log_probability + 0.5 else best
        best = dataclasses.replace(kept, history=learner.history, weights=learner.weights, seed=learner.seed)
    yield best


def _shares(log_masses: Sequence[float]) -> np.ndarray:
    shares = np.maximum(special.softmax(log_masses), _LEAST_SHARE)
    return shares / shares.sum()


def _drawn(learner: Learner, planned: float = 0.0) -> Learner:
    sampler, generator, runner = learner.sampler(brief=True), np.random.default_rng(learner.seed), learner.runner
    most = int(
        np.clip(
            max(_ROUND_SCORES / (float(runner.typical) * runner.width), _ROUND_SHARE * planned) / _ROUND, 1, _MOST_PARTS
        )
    )
    parts: list[Draws] = []
    scores, weights = [], learner.weights
    while len(parts) < most:
        draws = learner.collect(sampler, subseed(learner.seed, 1 + len(parts)), _ROUND)
        hits, weights = take(draws, (draws.score > 0) & np.isfinite(draws.log_weight)), weights.add(draws)
        kept, log_kept = (
            thin(hits.log_weight.astype(float), _ROUND // 2, generator)
            if parts and len(hits.score)
            else (slice(None), 0.0)
        )
        parts.append(take(hits, kept)._replace(log_weight=hits.log_weight[kept].astype(float) - log_kept))
        scores.append(Draws(draws.log_weight, draws.score))
        if len(parts) * _ROUND / (1 + (cv2 := cv2_of(joined(*scores)))) >= _FITTED_SIZE:
            break
    hits, neglected = joined(*parts), None
    hits = hits._replace(log_weight=hits.log_weight - math.log(len(parts) * _ROUND))
    if learner.witnesses and len(hits.score) and not learner.guide.learning_past_certain:
        neglected = learner.witnesses.neglected_by(learner.guide, logsumexp(hits.log_weight))
        cv2 = max(cv2, neglected.cv2)
    return dataclasses.replace(
        learner,
        seed=subseed(learner.seed, 0),
        neglected=neglected,
        draws=hits,
        history=(*learner.history, cv2),
        weights=weights,
        cv2=cv2,
    )


def _refitted(
    learner: Learner, emphasis: Emphasis | None = None, optimizer: Any = None, steps: int | None = None
) -> Learner:
    """Each network is fitted to its own part of every hit."""
    hits, guide, generator = learner.draws, learner.guide, np.random.default_rng(learner.seed)
    if hits is None or len(hits.score) < _LEAST_HITS:
        return learner
    trail, log_masses = hits.details, hits.log_weight + (emphasis(hits) if emphasis else 0)
    log_stresses = log_masses * (1 + _TAIL_POWER * (len(learner.history) > 1))
    log_masses, log_stresses = special.log_softmax(log_masses), special.log_softmax(log_stresses)
    if (neglected := learner.neglected) and len(neglected.masses):
        trail, log_masses = joined(trail, neglected.trail), np.append(log_masses, np.log(neglected.masses))
        log_stresses = np.append(log_stresses, np.log(neglected.masses * neglected.weights**_TAIL_POWER))
    parts = special.log_softmax(trail.log_ratios + np.log(guide.shares), axis=1).T
    networks, lessons = [], []
    for route, part in enumerate(parts):
        network, frame = take((guide.networks, guide.frames), route)
        ticks = sampled_ticks(trail.record, fit.tempered(part + log_stresses, _FITTED_SIZE / 4), generator)
        lessons.append(ticks.pooled(learner.ticks[route]))
        networks.append(trained(network, frame, learner.runner, lessons[-1], optimizer, steps)[0])
    guide = guide._replace(networks=stacked(networks), shares=_shares(logsumexp(parts + log_masses, axis=1)))
    return dataclasses.replace(learner, guide=guide, ticks=tuple(lessons))
