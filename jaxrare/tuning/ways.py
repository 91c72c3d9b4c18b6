"""Sorts weighted hits into the ways that a user would tell apart. Routes that adjoin, or differ in time, are one."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.pytree import joined, take
from jaxrare.core.types import Array
from jaxrare.paths.sampler import Draws
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import Particles
from jaxrare.population.regions import traits_of
from jaxrare.tuning.guided.learner import Learner
from jaxrare.tuning.search.found import regions_of
from jaxrare.tuning.splitting import Populations
from jaxrare.tuning.weights import effective_size

_ALIKE = 0.8  # the cosine between two routes of one way
_SMALL_SHARE = 0.005  # of the event: a route with less is fitted loosely,
_ROUGHLY_ALIKE = 0.55  # and needs only this cosine
_LEAST_SHARE = 1e-4  # of the event, for a route to be listed
_GAP = 4.5  # between two clusters, in their own spreads. The halves of a ring are 4.1 apart, and those of a normal 2.7
_FEWEST_TO_SPLIT = 200  # effective paths
_POWER_STEPS = 12  # towards an axis, and towards the gap on it
_SIGNIFICANT = 4.0  # standard errors


class Way(NamedTuple):
    """One way into an event, with scores flattened."""

    share: float
    probability: float
    std_error: float
    typical: np.ndarray  # the scores of one hit
    mean: np.ndarray
    excess_squares: np.ndarray  # by how much each score's mean square is above the nominal one
    design_point: Array | None


def _cosine_at_best_lag(one: Array, other: Array, model: ScoreModel) -> float:
    first, second = (np.fft.rfft(each.reshape(model.ticks, -1), 2 * model.ticks, axis=0) for each in (one, other))
    return float(np.fft.irfft((first * second.conj()).sum(1)).max())


def _groups(directions: Array, shares: np.ndarray, model: ScoreModel) -> list[list[int]]:
    """Groups the routes that matter, by number. Each group's likeliest comes first."""

    def closeness(group: list[int], direction: Array) -> float:
        lagged = _cosine_at_best_lag(directions[group[0]], direction, model) if model.has_time else 0
        return max(float((directions[group] @ direction).max()), lagged)

    groups: list[list[int]] = []
    for route in np.argsort(-shares)[: np.sum(shares > _LEAST_SHARE)]:
        alike = _ALIKE if shares[route] > _SMALL_SHARE else _ROUGHLY_ALIKE
        linked = [group for group in groups if closeness(group, directions[route]) > alike]
        if alike < _ALIKE:  # a small route joins a way, but ties none to another
            linked = sorted(linked, key=lambda group: -closeness(group, directions[route]))[:1]
        merged = [*(member for group in linked for member in group), route]
        groups = [*(group for group in groups if group not in linked), sorted(merged, key=lambda each: -shares[each])]
    return groups


def _excess_squares(scores: np.ndarray, weights: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each score's mean square less 1. A spread counts only where it is clear, since noise would swamp the means."""
    error = 1 / math.sqrt(effective_size(weights))
    widening = weights @ scores**2 - mean**2 - 1
    return np.maximum(mean**2 - error**2, 0) + np.where(widening > _SIGNIFICANT * math.sqrt(2) * error, widening, 0)


def _by_direction(
    model: ScoreModel, directions: Array, heights: Array, scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, list[list[int]]]:
    """The direction that each path is nearest to, and the groups of directions."""
    nearest = (heights * (scores @ directions.T.astype(scores.dtype) - heights / 2)).argmax(1)
    return nearest, _groups(directions, np.bincount(nearest, weights, len(heights)), model)


def _sides(scores: np.ndarray, weights: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """Splits paths that lie on both sides of a gap along their widest axis, as a crash and a rally do."""
    shares = weights[own] / weights[own].sum()
    if effective_size(shares) < _FEWEST_TO_SPLIT:
        return [own]
    centred = scores[own] - shares @ scores[own]
    axis = centred[(shares * (centred**2).sum(1)).argmax()]
    for _ in range(_POWER_STEPS):
        axis = (shares * (centred @ axis)) @ centred
        axis /= np.linalg.norm(axis)
    places = centred @ axis
    is_above = places > 0
    for _ in range(_POWER_STEPS):
        means = [np.average(places[side], weights=shares[side]) for side in (~is_above, is_above)]
        is_above = places > np.mean(means)
    within = math.sqrt(shares @ (places - np.where(is_above, means[1], means[0])) ** 2)
    if means[1] - means[0] < _GAP * within or not _SMALL_SHARE < shares @ is_above < 1 - _SMALL_SHARE:
        return [own]
    above = np.zeros_like(own)
    above[own] = is_above
    return [*_sides(scores, weights, above), *_sides(scores, weights, own & ~above)]


def ways_of(tuning: Learner | Populations, draws: Draws, replications: int) -> list[Way]:
    """Sorts the paths of so many replications into ways, the likeliest first.

    A guide's are told apart by its routes. Those of populations have only the design points, or else their regions.
    """
    numbers = np.flatnonzero(draws.is_hit)
    if not len(numbers):
        return []
    hits = take(draws, numbers)
    scores = hits.details.scores
    weights = special.softmax(hits.log_weight.astype(float))
    probability = math.exp(logsumexp(hits.log_weight.astype(float))) / len(draws.log_weight)
    evidence = tuning.evidence
    model = evidence.scout.model
    points = evidence.design_points
    planes = [(points.normals, points.indices)] if points else []
    if isinstance(tuning, Learner):
        planes.insert(
            0, take((tuning.guide.routes.directions, tuning.guide.routes.means), slice(tuning.guide.route_count))
        )
    if planes and (isinstance(tuning, Learner) or evidence.is_explained_by_design_points):
        directions, heights = joined(*planes)
        nearest, groups = _by_direction(model, directions, heights, scores, weights)
    else:
        points = None
        particles = Particles(hits.details, hits.indicator, hits.values, None, None)
        nearest = np.argmax(regions_of(model, evidence.climbed).hold(traits_of(model, particles)), axis=1)
        groups = [[number] for number in np.unique(nearest)]

    def way_of(own: np.ndarray) -> Way:
        masses = np.bincount(nearest[own], weights[own])
        group = np.flatnonzero(masses)
        share = float(weights[own].sum())
        mean = weights[own] @ scores[own] / share
        leader = own & (nearest == masses.argmax())
        centre = weights[leader] @ scores[leader] / weights[leader].sum()
        design_point = None
        if points and (alike := (points.normals @ directions[group].T).max(1) > _ALIKE).any():
            # Of those, the nearest that is not on the far side of a gap.
            leans = np.where(alike, points.normals @ mean, -np.inf)
            best = np.argmax(leans >= min(_ALIKE * leans.max(), leans.max()))
            design_point = points.indices[best] * points.normals[best]
        by_replication = np.bincount(numbers[own] * replications // len(draws.log_weight), weights[own])
        return Way(
            share,
            share * probability,
            probability * math.sqrt(max(by_replication @ by_replication - share**2 / replications, 0)),
            scores[leader][((scores[leader] - centre) ** 2).sum(1).argmin()],
            mean,
            _excess_squares(scores[own], weights[own] / share, mean),
            design_point,
        )

    parts = [np.isin(nearest, group) for group in groups]
    if not model.has_time:
        parts = [side for own in parts for side in _sides(scores, weights, own)]
    return sorted(map(way_of, parts), key=lambda way: -way.share)
