"""Follows the margin's gradient to design points: the points of the event's boundary that are nearest the origin.

A point in the event never leaves it, so it keeps to its own cause whatever the units of the others.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import canonical, joined, take
from jaxrare.core.types import Array, Scores
from jaxrare.engine.plan import search_scale
from jaxrare.paths.scores.model import ScoreModel

_STEPS = 32  # with room for many to be halved
_LANES = 256  # starts at once, so that one shape is compiled
# Steps aim this far inside the boundary, so that they can follow a curved one.
_FIRST_CLEARANCE = 0.2
_LAST_CLEARANCE = 0.02  # to which the first shrinks
_FARTHEST = 38.0  # no float holds the probability beyond this
_ALIGNED = 0.98  # the cosine between a design point and the gradient there


class Points(NamedTuple):
    """Points on their way to the boundary. One row a point, with scores flattened."""

    scores: Scores
    normals: Array  # the unit gradient of the margin, or zeros where it is flat
    depths: Array  # how far past the linearised boundary the point is
    margins: Array
    inside: Array

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.scores, axis=1)

    @property
    def indices(self) -> Array:
        """The reliability index: the distance from the origin to the linearised boundary."""
        return (self.scores * self.normals).sum(1) - self.depths

    @property
    def converged(self) -> Array:
        aligned = (self.scores * self.normals).sum(1) > _ALIGNED * self.distances
        return self.inside & aligned & (self.depths < 2 * _FIRST_CLEARANCE) & (self.indices > 0)


def _lengths(rows: Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=1))


def _judged(model: ScoreModel, scores: Array) -> Points:
    outcome, gradients = model.gradients(scores)
    margins, inside = outcome.margin, outcome.indicator > 0
    # Scaled before it is squared, since the margin can be in any units.
    largest = jnp.abs(gradients).max(1)
    sloped = largest > smallest()
    gradients /= jnp.where(sloped, largest, jnp.inf)[:, None]
    lengths = jnp.maximum(_lengths(gradients), 1)
    depths = jnp.where(sloped, jnp.clip(margins / largest / lengths, -_FARTHEST, _FARTHEST), 0)
    return Points(scores, gradients / lengths[:, None], depths, margins, inside)


@kernel
def _descend(model: ScoreModel, scores: jax.Array) -> Points:
    """Hasofer, Lind, Rackwitz and Fiessler's steps, each halved until it gains."""

    def step(number: jax.Array, state: tuple[Points, jax.Array]) -> tuple[Points, jax.Array]:
        points, sizes = state
        clearance = _FIRST_CLEARANCE * (_LAST_CLEARANCE / _FIRST_CLEARANCE) ** (number / _STEPS)

        def cost(points: Points) -> jax.Array:
            return _lengths(points.scores) - 2 * jnp.minimum(points.depths, clearance)

        height = jnp.sum(points.scores * points.normals, axis=1) - points.depths + clearance
        target = jnp.clip(height, 0, _FARTHEST)[:, None] * points.normals
        trial = _judged(model, points.scores + sizes[:, None] * (target - points.scores))
        stays_and_nears = trial.inside & (cost(trial) < cost(points))
        approaches = trial.inside | (trial.margins > points.margins)
        gains = jnp.where(points.inside, stays_and_nears, approaches)

        def better(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(gains if new.ndim == 1 else gains[:, None], new, old)

        sizes = jnp.where(gains, jnp.minimum(1.5 * sizes, 1), sizes / 2)
        return jax.tree.map(better, trial, points), jnp.where(number == 0, 1, sizes)

    # The first step has no length, and only judges the starts.
    zeros = jnp.zeros(len(scores))
    start = Points(scores, jnp.zeros_like(scores), zeros, zeros - jnp.inf, zeros > 0)
    return jax.lax.fori_loop(0, _STEPS, step, (start, zeros))[0]


def descended(model: ScoreModel, starts: np.ndarray) -> Points | None:
    """Where each start ends. None if JAX cannot differentiate the model, as through a `while_loop`."""
    if model.has_other_noise or not model.has_gradient:
        return None
    lanes = _LANES * search_scale()
    padded = np.resize(starts, (math.ceil(len(starts) / lanes), lanes, starts.shape[1]))
    parts = []
    for batch in padded:
        check_deadline()
        try:
            parts.append(jax.device_get(_descend(*canonical((model, batch)))))
        except (ValueError, TypeError, NotImplementedError):
            return None
    return take(joined(*parts), slice(len(starts)))


def distinct(points: Points, cosine: float) -> Points:
    """The nearest of each set of design points whose directions are within this cosine, the nearest first."""
    left = np.argsort(points.indices)
    kept = []
    while len(left):
        kept.append(left[0])
        left = left[1:][points.normals[left[1:]] @ points.normals[left[0]] < cosine]
    return take(points, np.array(kept, int))


def around(points: Points, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Nominal paths beyond the plane of each design point in turn, and their log weights, which add up to its chance.

    They are in the event where the boundary is flat.
    """
    rows = np.arange(count) % len(points.scores)
    noise = generator.standard_normal((count, points.scores.shape[1]), np.float32)
    normals, log_masses = points.normals[rows], special.log_ndtr(-points.indices[rows].astype(float))
    heights = -special.ndtri_exp(log_masses - generator.exponential(size=count))
    scores = (noise + (heights - (noise * normals).sum(1))[:, None] * normals).astype(points.scores.dtype)
    planes_passed = np.maximum((scores @ points.normals.T >= points.indices).sum(1), 1)
    return scores, log_masses - np.log(np.bincount(rows)[rows] * planes_passed)
