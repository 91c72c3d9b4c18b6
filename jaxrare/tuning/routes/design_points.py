"""Follows the margin's gradient to design points: the points of the event's boundary that are nearest the origin.

A point in the event never leaves it, so it keeps to its own cause whatever the units of the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import Number, canonical, joined, select, take
from jaxrare.core.streams import Streams
from jaxrare.paths.scores.runner import Runner

_STEPS = 32
_LANES = 256
# Steps aim this far inside the boundary, so that they can follow a curved one.
_FIRST_CLEARANCE = 0.2
_LAST_CLEARANCE = 0.02
_FARTHEST = 38.0  # no float holds the probability beyond this
_ALIGNED = 0.98  # the cosine between a design point and the gradient there


class Points(NamedTuple):
    """One row a point, with scores flattened."""

    scores: Number
    normals: Number  # the unit gradient of the margin, or zeros where it is flat
    depths: Number  # how far past the linearised boundary the point is
    margins: Number
    inside: Number

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.scores, axis=1)

    @property
    def indices(self) -> np.ndarray:
        """The reliability index: the distance from the origin to the linearised boundary."""
        return (self.scores * self.normals).sum(1) - self.depths

    @property
    def converged(self) -> np.ndarray:
        aligned = (self.scores * self.normals).sum(1) > _ALIGNED * self.distances
        return self.inside & aligned & (self.depths < 2 * _FIRST_CLEARANCE) & (self.indices > 0)


def _lengths(rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=1))


def _judged(runner: Runner, scores: jax.Array) -> Points:
    streams = Streams(*jnp.zeros((2, len(scores)), np.uint32))

    def margins_of(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
        outcome = runner.outcome(scores.T.reshape(runner.ticks, runner.width, -1), streams)
        return outcome.margin, outcome.indicator > 0

    margins, pull_back, inside = jax.vjp(margins_of, scores, has_aux=True)
    gradients = jnp.nan_to_num(pull_back(jnp.ones_like(margins))[0], posinf=0, neginf=0)
    # Scaled before it is squared, since the margin can be in any units.
    largest = jnp.abs(gradients).max(1)
    sloped = largest > smallest()
    gradients /= jnp.where(sloped, largest, jnp.inf)[:, None]
    lengths = jnp.maximum(_lengths(gradients), 1)
    depths = jnp.where(sloped, jnp.clip(margins / largest / lengths, -_FARTHEST, _FARTHEST), 0)
    return Points(scores, gradients / lengths[:, None], depths, margins, inside)


@kernel
def _descend(runner: Runner, scores: jax.Array) -> Points:
    """Hasofer, Lind, Rackwitz and Fiessler's steps, each halved until it gains."""

    def step(number: jax.Array, state: tuple[Points, jax.Array]) -> tuple[Points, jax.Array]:
        points, sizes = state
        clearance = _FIRST_CLEARANCE * (_LAST_CLEARANCE / _FIRST_CLEARANCE) ** (number / _STEPS)

        def cost(points: Points) -> jax.Array:
            return _lengths(points.scores) - 2 * jnp.minimum(points.depths, clearance)

        height = jnp.sum(points.scores * points.normals, axis=1) - points.depths + clearance
        target = jnp.clip(height, 0, _FARTHEST)[:, None] * points.normals
        trial = _judged(runner, points.scores + sizes[:, None] * (target - points.scores))
        gains = jnp.where(
            points.inside, trial.inside & (cost(trial) < cost(points)), trial.inside | (trial.margins > points.margins)
        )
        points = Points(*select(gains[:, None], trial[:2], points[:2]), *select(gains, trial[2:], points[2:]))
        return points, jnp.where(number == 0, 1, jnp.where(gains, jnp.minimum(1.5 * sizes, 1), sizes / 2))

    # The first step has no length, and only judges the starts.
    zeros = jnp.zeros(len(scores))
    start = Points(scores, jnp.zeros_like(scores), zeros, zeros - jnp.inf, zeros > 0)
    return jax.lax.fori_loop(0, _STEPS, step, (start, zeros))[0]


def descended(runner: Runner, starts: np.ndarray) -> Points | None:
    """Where each start ends. None if JAX cannot differentiate the model, as through a `while_loop`."""
    if not runner.fixed:
        return None
    padded = np.resize(starts, (-(-len(starts) // _LANES), _LANES, starts.shape[1]))
    parts = []
    for batch in padded:
        check_deadline()
        try:
            parts.append(jax.device_get(_descend(*canonical((runner, batch)))))
        except (ValueError, TypeError, NotImplementedError):
            return None
    return Points(*(each[: len(starts)] for each in joined(*parts)))


def distinct(points: Points, cosine: float) -> Points:
    """The nearest of each set of design points whose directions are within this cosine, the nearest first."""
    left = np.argsort(points.indices)
    kept = []
    while len(left):
        kept.append(left[0])
        left = left[1:][points.normals[left[1:]] @ points.normals[left[0]] < cosine]
    return take(points, np.array(kept, int))
