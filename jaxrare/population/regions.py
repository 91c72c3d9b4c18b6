"""Tells one cause of an event from another, by a few traits of each path.

Traits sum up each group of scores, so modes that differ only in which of many like draws is large count as one cause.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.core.numerics import product
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import Lead, Particles

_OUTLYING = 0.02  # the share of a cause's paths, at each end of a trait, that its region ignores
_ROOM = 1.25  # by which the region then reaches further, where a nominal trait has a spread of 1
_CONDITION_WEIGHT = 4 * _ROOM  # so that paths which meet other conditions lie in other regions


def traits_of(model: ScoreModel, particles: Particles) -> Array:
    """For each path: each large group's mean, mean square, greatest and least, and which conditions it meets."""
    scores = particles.scores
    xp = numpy_for(scores, model)
    is_member = model.groups.rank == np.arange(model.group_count)[:, None]
    weights = (is_member / xp.sqrt(is_member.sum(1, keepdims=True))).T.astype(scores.dtype)
    ends = [xp.where(own, side * scores, -np.inf).max(1) for own in is_member for side in (1, -1)]
    squares = product(scores**2 - 1, weights) / np.sqrt(2)
    # A square's spread grows with its size.
    return xp.column_stack(
        [
            product(scores, weights),
            2 * xp.arcsinh(squares / 2),
            *ends,
            _CONDITION_WEIGHT * model.verdicts(particles.values)[0],
        ]
    )


class Regions(NamedTuple):
    """Boxes of traits, one a row."""

    lows: Array
    highs: Array

    @classmethod
    def around(cls, traits: Array) -> "Regions":
        low, high = np.quantile(traits, [_OUTLYING, 1 - _OUTLYING], axis=0)
        room = _ROOM + (high - low) / 4
        return cls((low - room)[None], (high + room)[None])

    def distances(self, traits: Array) -> Array:
        """How far each path is from the nearest box."""
        return np.maximum(np.maximum(self.lows - traits[:, None], traits[:, None] - self.highs), 0).max(2).min(1)

    def hold(self, traits: Array) -> Array:
        """Whether each path, one a row, lies in each box."""
        return ((traits[:, None] >= self.lows) & (traits[:, None] <= self.highs)).all(2)


def owners(model: ScoreModel, leads: Lead, regions: Regions, particles: Particles) -> Array:
    """Which population counts each path. Of those that can reach it: the first whose box holds it, or the first."""
    met, _ = model.verdicts(particles.values)
    is_reached = model.problem.event.combine(iter(met.T[:, :, None] & leads.allowed.T[:, None]))
    return (is_reached * (1 + regions.hold(traits_of(model, particles)))).argmax(1)
