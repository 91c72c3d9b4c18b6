"""Which rounds a guide is learned in. Routes come first, since they need no training. Networks join if they must."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from jaxrare.core.pytree import form_of, take
from jaxrare.core.streams import subseed
from jaxrare.engine.diagnostics import POOR_CV2
from jaxrare.methods.base import Fitted
from jaxrare.methods.guided.bursts import Burst
from jaxrare.methods.guided.sampler import Guide
from jaxrare.methods.request import Request
from jaxrare.methods.tuning import BORROWING_LOSS, Round, better, rounds
from jaxrare.paths.scores.model import StaticScores
from jaxrare.tuning.guided import fitting, mixing
from jaxrare.tuning.guided.bursting import MOST_BURSTS, bursts_for
from jaxrare.tuning.guided.learner import (
    MOST_NEW_ROUTES,
    Learner,
    checked,
    drawn,
    mended,
    refitted,
    with_networks,
)
from jaxrare.tuning.search.design_points import distinct
from jaxrare.tuning.search.evidence import Evidence

NETWORK_STEPS = 1.5e10  # of compiling and training networks, in steps of a plain walk: about ten seconds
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
_MOST_STALE = 2  # rounds in a row that have not improved end the learning
_LEARNING = 2**9  # labels the seed


def _ways(evidence: Evidence) -> int:
    """How many design points there are, counting a ridge's only where they are far apart."""
    return len(distinct(evidence.design_points, _SAME_WAY).scores) if evidence.design_points else 0


def _bursts(evidence: Evidence, generator: np.random.Generator) -> list[Burst]:
    """For each cause of a model whose scores keep their places, unless a few design points are the whole event."""
    model = evidence.scout.model
    if not isinstance(model, StaticScores) or (
        evidence.is_explained_by_design_points and _ways(evidence) <= MOST_NEW_ROUTES
    ):
        return []
    causes = [found for group in evidence.groups for found in group]
    return [each for found in causes for each in bursts_for(model, found.scores, found.log_probability, generator)][
        :MOST_BURSTS
    ]


def _first_learner(request: Request, evidence: Evidence, method_of: Callable[[Guide], Fitted]) -> Learner:
    """Starts with a route at each design point, or else through the paths that were found."""
    seed = subseed(request.seed, _LEARNING)
    if points := evidence.design_points:
        nearest = take(points, slice(mixing.MOST_ROUTES - _SPARE_ROUTES))
        routes = fitting.at_design_points(nearest.normals, nearest.indices.astype(float))
        masses = special.softmax(routes.log_beyond)
    else:
        paths = np.concatenate([each.scores for each in evidence.all_found])
        routes = fitting.through(np.random.default_rng(seed).permutation(paths), MOST_NEW_ROUTES)
        masses = np.ones(routes.size)
    guide = mixing.first_guide(routes, masses, _bursts(evidence, np.random.default_rng(seed)), evidence.scout.model)
    return checked(Learner(request.problem, subseed(seed, 0), method_of, evidence, guide), evidence.log_probability)


def _borrowed(request: Request, evidence: Evidence) -> Learner | None:
    """A neighbour's guide after a round on this problem, if it serves what the searches found nearly as well."""
    lender = request.neighbour
    if not isinstance(lender, Learner) or form_of(lender.model) != form_of(evidence.scout.model):
        return None
    seed = subseed(request.seed, _LEARNING, 1)
    learner = drawn(Learner(request.problem, seed, lender.method_of, evidence, lender.guide, lender.ticks))
    is_good = learner.is_sound and learner.is_fit and learner.cv2 <= BORROWING_LOSS * lender.cv2
    return dataclasses.replace(learner, is_borrowed=True) if is_good else None


def _may_suit_routes(learner: Learner) -> bool:
    evidence = learner.evidence
    if learner.guide.bursts and (learner.neglected is None or learner.neglected.cv2 <= POOR_CV2):
        return True
    if learner.model.coins > _MANY_COINS and evidence.groups:
        return False
    stand_apart = evidence.design_points is not None and 2 * _ways(evidence) >= len(evidence.design_points.scores)
    return stand_apart or learner.neglected is None or learner.neglected.cv2 <= _ROUTES_HOPELESS


def _needs_networks(learner: Learner) -> bool:
    if not learner.evidence.groups and not len(learner.hits.log_weight):  # they would have nothing to learn from
        return False
    many = learner.guide.bursts or (not learner.model.has_time and _ways(learner.evidence) > _FEW_WAYS)
    enough = _MANY_ROUTES_SUFFICE if many else _ROUTES_SUFFICE
    return not learner.is_sound or learner.cv2 > enough


def _rank(now: Round[Learner], learner: Learner) -> tuple[bool, float]:
    """The later guide gets the benefit of the doubt: a round that met a large weight has seen more."""
    return learner is now.best and not learner.is_sound, learner.cv2 * (2 if learner is now.best else 1)


def _next(now: Round[Learner]) -> Learner:
    return drawn(refitted(now.latest))


def _route_rounds(learner: Learner) -> Iterator[Round[Learner]]:
    def is_done(now: Round[Learner]) -> bool:
        is_settled = now.latest.is_sound and (now.latest.cv2 < _GOOD_CV2 or now.stale > 0)
        return now.number > 0 and (is_settled or (now.stale > 0 and now.best.cv2 > POOR_CV2))

    return rounds(drawn(mended(learner)), _next, is_done, _MOST_ROUTE_ROUNDS - 1, _rank)


def _network_rounds(learner: Learner, rival_steps: float) -> Iterator[Round[Learner]]:
    def is_done(now: Round[Learner]) -> bool:
        cv2 = now.best.cv2
        if cv2 > POOR_CV2 / 2 and NETWORK_STEPS * (1 + now.number) > rival_steps:
            return True
        return now.number + 1 >= _LEAST_NETWORK_ROUNDS and (cv2 <= _GOOD_CV2 or now.stale >= _MOST_STALE)

    return rounds(drawn(learner), _next, is_done, _MOST_NETWORK_ROUNDS - 1, _rank)


def learners(
    request: Request, evidence: Evidence, method_of: Callable[[Guide], Fitted], rival_steps: Callable[[], float]
) -> Iterator[Learner]:
    """Runs rounds for as long as they pay, beside another method that needs so many steps. Each is the best so far."""
    if borrowed := _borrowed(request, evidence):
        yield borrowed
        return
    yield (best := _first_learner(request, evidence, method_of))
    if _may_suit_routes(best):
        for now in _route_rounds(best):
            yield (best := now.best)
    if not _needs_networks(best):
        return
    # The rival is made of populations, which will not do if the climbs have missed much of the event.
    rival = math.inf if best.is_far_above_the_climbs else rival_steps()
    # A guide that is fit will be run in the rival's place, and networks then make its error bar safer.
    if rival < NETWORK_STEPS and not best.is_fit:
        return
    learner = checked(with_networks(best), evidence.log_probability)
    # A process's networks read its state, and mend a poor first fit. Those of a function seldom do.
    is_poor = isinstance(learner.model, StaticScores) and learner.neglected and learner.neglected.cv2 > POOR_CV2 / 3
    if is_poor and rival < _MOST_NETWORK_ROUNDS * NETWORK_STEPS:
        return
    for now in _network_rounds(learner, rival):
        kept = better(best, now.best, functools.partial(_rank, now._replace(best=best)))
        yield kept.keeping_account_of(now.latest)
