"""Checks a guide against paths that were found without it.

A part of the event that a guide seldom draws shows neither in its own rounds nor in the error bar. But a path there has
a weight of many times the probability.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.numerics import log_row_sums
from jaxrare.core.pytree import joined, take
from jaxrare.core.types import Array, LogWeights
from jaxrare.methods.guided.routes import Routes
from jaxrare.methods.guided.sampler import Guide, Trail
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.guided.climb import PATHS, Climb
from jaxrare.tuning.guided.evidence import Evidence
from jaxrare.tuning.guided.replay import replay

_NEGLECTED = math.log(50)  # a weight of so many times the probability is one that rounds seldom meet
UNSEEN = math.log(1e4)  # and of so many, one that the final run may not
_MUCH_OF_EVENT = 0.01  # as much as the default error
_MUCH_OF_UNWEIGHED = 0.05  # of the paths from widened scores, some of which always stay in negligible regions
_MOST_COUNTED = 500.0  # times the probability, so that one stray path of a thousand adds under a half to cv²


class Neglected(NamedTuple):
    """The paths that a guide neglects."""

    trail: Trail
    masses: np.ndarray  # the share of the event that each stands for, or zero if that is unknown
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
        return self.masses.sum() > _MUCH_OF_EVENT or np.sum(self.masses == 0) > _MUCH_OF_UNWEIGHED * PATHS

    @property
    def unseen(self) -> "Neglected":
        return take(self, self.log_weights > UNSEEN)


def log_densities(guide: Guide, trail: Trail) -> np.ndarray:
    """Each component's part of the guide's density, against the nominal law: one row a path."""
    routes = Routes(*(np.asarray(each, trail.scores.dtype) for each in guide.routes))
    with np.errstate(divide="ignore"):
        log_shares = np.log(guide.shares).astype(trail.scores.dtype)
        return np.hstack([trail.log_ratios, routes.log_ratios(trail.scores)], dtype=trail.scores.dtype) + log_shares


def log_weights(guide: Guide, trail: Trail) -> Array:
    return -log_row_sums(log_densities(guide, trail))


def _trail(runner: Runner, guide: Guide, climb: Climb) -> Trail:
    scores = climb.population.scores
    streams = climb.population.streams
    replays = [replay(runner, *pair, scores, streams) for pair in zip(guide.networks, guide.frames, strict=True)]
    log_ratios = np.reshape([log_ratios for _, log_ratios in replays], (len(replays), PATHS)).T
    return Trail(climb.rows, replays[0][0] if replays else None, log_ratios)


def neglected_by(guide: Guide, runner: Runner, evidence: Evidence, log_probability: float) -> Neglected:
    found = []
    for particles in evidence.all_particles:
        trail = _trail(runner, guide, particles.climb)
        relative = log_weights(guide, trail) - log_probability
        share = math.exp(min(particles.log_probability - log_probability, 0))
        paths = Neglected(trail, np.full(PATHS, share / PATHS), relative)
        found.append(take(paths, (relative > _NEGLECTED) & (particles.climb.margins == np.inf)))
    return joined(*found)
