"""Which rounds a guide is learned in. Routes come first, since they need no training. Networks join if they must."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from jaxrare.core.pytree import take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.base import Collect
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.guided import mixing
from jaxrare.tuning.guided.evidence import Evidence
from jaxrare.tuning.guided.learner import (
    MOST_NEW_ROUTES,
    ROUND,
    Learner,
    checked,
    drawn,
    mended,
    refitted,
    with_networks,
)
from jaxrare.tuning.routes import fitting
from jaxrare.tuning.routes.design_points import distinct

_SPARE_ROUTES = 32  # slots that design points leave for routes found later
_SAME_WAY = 0.7  # the cosine between design points on one ridge, such as one level passed at nearby times
_ROUTES_HOPELESS = 10.0  # what neglected paths add to cv², past which refitting the routes will not do
_MANY_COINS = 32  # each multiplies a route's variance, so past so many the routes' rounds are wasted
_ROUTES_SUFFICE = 3.0  # a cv² at which networks would cost more than they save
_FEW_WAYS = 4  # a network seldom learns more among a static model's inputs,
_MANY_ROUTES_SUFFICE = 15.0  # so there it is tried only past this cv²
_MOST_ROUTE_ROUNDS = 4  # routes that need more are better helped by networks
_LEAST_NETWORK_ROUNDS = 3  # the first fits follow the searches' paths, not exact weights
_MOST_NETWORK_ROUNDS = 8  # each takes about a second
_GOOD_CV2 = 2.5  # at which the final run is as short as a round
_IMPROVING = 0.8  # a round that leaves more than this share of the best cv² has not improved
_MOST_STALE = 2  # such rounds in a row end the learning
_SHORT_RUN = 4 * ROUND  # samples: another round would cost more than it saved
_WORST_PLANNED = 50.0  # a higher cv² is not what the final run will have
_FOUND_MORE = 0.5  # in logs of the probability


def _ways(evidence: Evidence) -> int:
    """How many design points there are, counting a ridge's only where they are far apart."""
    return len(distinct(evidence.design_points, _SAME_WAY).scores) if evidence.design_points else 0


def first_learner(
    problem: Problem, findings: Findings, collect: Collect, runner: Runner, evidence: Evidence, seed: Seed
) -> Learner:
    """Starts with a route at each design point, or else through the paths that were found."""
    points = evidence.design_points
    if points:
        nearest = take(points, slice(mixing.MOST_ROUTES - _SPARE_ROUTES))
        routes = fitting.at_design_points(nearest.normals, nearest.indices.astype(float))
        masses = special.softmax(routes.log_beyond)
    else:
        paths = np.concatenate([each.climb.hits for each in evidence.all_particles])
        routes = fitting.through(np.random.default_rng(seed).permutation(paths), MOST_NEW_ROUTES)
        masses = np.ones(routes.size)
    guide = mixing.first_guide(routes, masses, runner)
    learner = Learner(problem, findings, collect, subseed(seed, 0), runner, evidence, guide)
    learner = checked(learner, evidence.log_probability)
    stand_apart = points is not None and 2 * _ways(evidence) >= len(points.scores)
    if runner.coin_share * runner.size > _MANY_COINS and evidence.groups:
        return with_networks(learner)
    if stand_apart or learner.neglected is None or learner.neglected.cv2 <= _ROUTES_HOPELESS:
        return mended(learner)
    return with_networks(learner)


def _better(best: Learner, latest: Learner) -> Learner:
    """The guide to keep. The later gets the benefit of the doubt: a round that met a large weight has seen more."""
    found_more = latest.log_probability > best.log_probability + _FOUND_MORE
    is_mended = latest.is_sound and not best.is_sound
    kept = latest if latest.cv2 < 2 * best.cv2 or found_more or is_mended else best
    return dataclasses.replace(kept, history=latest.history, weights=latest.weights, seed=latest.seed)


def _route_rounds(learner: Learner) -> Iterator[Learner]:
    best = learner = drawn(learner)
    yield best
    for _ in range(1, _MOST_ROUTE_ROUNDS):
        before = learner.cv2
        learner = drawn(refitted(learner))
        yield (best := _better(best, learner))
        settled = learner.cv2 < _GOOD_CV2 or learner.cv2 > _IMPROVING * before
        if settled and learner.is_sound:
            return


def _needs_networks(learner: Learner) -> bool:
    if not learner.evidence.groups and not len(learner.hits.log_weight):  # they would have nothing to learn from
        return False
    many = not learner.runner.has_time and _ways(learner.evidence) > _FEW_WAYS
    enough = _MANY_ROUTES_SUFFICE if many else _ROUTES_SUFFICE
    return not learner.is_sound or learner.cv2 > enough


def _network_rounds(learner: Learner, planned_samples: Callable[[float], float]) -> Iterator[Learner]:
    best = learner = drawn(learner)
    yield best
    stale = 0
    for number in range(1, _MOST_NETWORK_ROUNDS):
        is_good = best.cv2 <= _GOOD_CV2
        is_cheap = planned_samples(best.cv2) <= _SHORT_RUN and best.cv2 <= 2 * _GOOD_CV2
        if number >= _LEAST_NETWORK_ROUNDS and (is_good or is_cheap or stale >= _MOST_STALE):
            return
        learner = drawn(refitted(learner), planned_samples(min(best.cv2, _WORST_PLANNED)))
        stale = 0 if learner.cv2 < _IMPROVING * best.cv2 else stale + 1
        yield (best := _better(best, learner))


def learner_rounds(learner: Learner, planned_samples: Callable[[float], float]) -> Iterator[Learner]:
    """Runs rounds for as long as they pay. Each state has the best guide so far."""
    yield (best := learner)
    if not learner.guide.networks:
        for best in _route_rounds(learner):
            yield best
        if not _needs_networks(best):
            return
        learner = with_networks(best)
    for latest in _network_rounds(learner, planned_samples):
        yield _better(best, latest)
