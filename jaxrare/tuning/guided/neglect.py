"""Checks a guide against paths that were found without it.

A part of the event that a guide seldom draws shows neither in its own rounds nor in the error bar. But a path there has
a weight of many times the probability.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.numerics import log_row_sums
from jaxrare.core.pytree import canonical, joined, take
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, LogWeights, Scores
from jaxrare.methods.guided.feed import Feed
from jaxrare.methods.guided.routes import Routes
from jaxrare.methods.guided.sampler import Guide, Trail, feed_for, steered
from jaxrare.population.particles import Position
from jaxrare.tuning.search.evidence import Evidence

_NEGLECTED = math.log(50)  # a weight of so many times the probability is one that rounds seldom meet
UNSEEN = math.log(1e4)  # and of so many, one that the final run may not
_MUCH_OF_EVENT = 0.01  # as much as the default error
_MUCH_OF_UNWEIGHED = 0.05  # of the paths that probes found, some of which always stay in negligible regions
_MOST_COUNTED = 500.0  # times the probability, so that one stray path of a thousand adds under a half to cv²


class Neglected(NamedTuple):
    """The paths that a guide neglects."""

    trail: Trail
    masses: np.ndarray  # the share of the event that each stands for, or zero if that is unknown
    unweighed: np.ndarray  # where it is, the share of the search's paths
    log_weights: LogWeights  # over the probability

    @property
    def weights(self) -> np.ndarray:
        return np.exp(np.minimum(self.log_weights, math.log(_MOST_COUNTED)))

    @property
    def cv2(self) -> float:
        """What they add to the guide's cv²."""
        return float(self.masses @ self.weights)

    @property
    def is_much(self) -> bool:
        return self.masses.sum() > _MUCH_OF_EVENT or self.unweighed.sum() > _MUCH_OF_UNWEIGHED

    @property
    def unseen(self) -> "Neglected":
        return take(self, self.log_weights > UNSEEN)


def log_densities(guide: Guide, trail: Trail) -> np.ndarray:
    """Each component's part of the guide's density, against the nominal law: one row a path."""
    routes = Routes(*(np.asarray(each, trail.scores.dtype) for each in guide.routes))
    with np.errstate(divide="ignore"):
        log_shares = np.log(guide.shares).astype(trail.scores.dtype)
        return np.asarray(guide._replace(routes=routes).log_ratios(trail) + log_shares)


def log_weights(guide: Guide, trail: Trail) -> Array:
    return -log_row_sums(log_densities(guide, trail))


@kernel
def _replayed(feed: Feed, guide: Guide, scores: Scores, streams: Streams) -> Trail:
    return steered(feed, guide, scores, streams, None, recording=True)[1]._replace(scores=scores[:, :0])


def replayed(feed: Feed, guide: Guide, position: Position, paths: int) -> Trail:
    """Runs up to so many given paths past each of the guide's networks in turn, so that one shape is compiled."""
    count = len(position.ease)
    own = Streams(*np.tile(np.arange(count, dtype=np.uint32), (2, 1))) if position.streams is None else position.streams
    given = take((position.scores, own), np.arange(paths) % count)
    bare = guide._replace(routes=None, bursts=(), shares=None, layout=None)  # type: ignore[arg-type]
    alone = [
        bare._replace(networks=(one,), frames=(frame,)) for one, frame in zip(guide.networks, guide.frames, strict=True)
    ]
    trails = [take(jax.device_get(_replayed(*canonical((feed, each, *given)))), slice(count)) for each in alone]
    log_ratios = np.hstack([np.zeros((count, 0), np.float32), *(each.log_ratios for each in trails)])
    return Trail(position.scores, trails[0].record if trails else None, log_ratios, own)


def neglected_by(guide: Guide, evidence: Evidence, log_probability: float) -> Neglected:
    feed = feed_for(evidence.scout.model, guide.layout)
    parts = []
    for found in evidence.all_found:
        trail = replayed(feed, guide, found.particles.position, evidence.scout.paths)
        relative = log_weights(guide, trail) - log_probability
        each = np.full(len(relative), 1 / len(relative))
        share = math.exp(min(found.log_probability - log_probability, 0))
        parts.append(take(Neglected(trail, share * each, each * (not share), relative), relative > _NEGLECTED))
    return joined(*parts)
