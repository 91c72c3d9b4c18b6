"""The network, and the law that it gives each score. Features lie along the first axis, and paths along the last.

The law has a normal part for leaning, a Gumbel part on each side for big jumps and sharp edges, and a thin wide
uniform part, which keeps every weight finite and goes on trying jumps that nothing has suggested.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.elementary import quick_log
from jaxrare.core.numerics import matmul, smallest
from jaxrare.core.pytree import Number

HIDDEN = 16
FIELDS = 8  # of a score's law
JUMP = 3.0  # where the Gumbel parts start
_JUMP_SCALE = 0.35
_WELL_INSIDE = -5.0  # a Gumbel density is 1e-62 there
_SPREAD_UNIT = 0.5  # beside the mean's: an error in it costs more
_REACH = 13.0  # of the uniform part: as far as float32 has tail probabilities
_WIDE = 0.05  # uniform draws in a path
_FEATURE_LIMIT = 6.0  # deviations: beyond what training saw, the network is held constant
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Frame(NamedTuple):
    """What is fixed before training: the features' centres and inverse spreads, and each kind's typical lean."""

    centres: Any
    factors: Any
    leans: Any


class Network(NamedTuple):
    first: Any
    by_kind: Any  # the first layer's bias, one column a kind of tick
    second: Any
    bias: Any
    last: Any
    starts: Any  # the outputs' bias, one column a kind


class ScoreLaw(NamedTuple):
    """One row a score of the tick. Shares sum to one, and a sharpness is one over a scale."""

    normal: Any
    mean: Any
    sharpness: Any
    shares: Any  # these three have a first axis of two: down, then up
    edges: Any
    sharpnesses: Any
    wide: Any

    def log_ratios(self, scores: jax.Array, log: Callable[[jax.Array], jax.Array] = jnp.log) -> jax.Array:
        """Against the standard normal."""
        standard = (scores - self.mean) * self.sharpness
        density = self.normal * self.sharpness * jnp.exp(-(standard**2) / 2 - _LOG_ROOT_TWO_PI)
        for share, edge, sharpness, outwards in zip(
            self.shares, self.edges, self.sharpnesses, (-scores, scores), strict=True
        ):
            beyond = jnp.maximum((outwards - edge) * sharpness, _WELL_INSIDE)
            density += share * sharpness * jnp.exp(-beyond - jnp.exp(-beyond))
        density += jnp.where(jnp.abs(scores) <= _REACH, self.wide / (2 * _REACH), smallest())
        return log(density) + (scores**2 / 2 + _LOG_ROOT_TWO_PI)

    def draw(self, choice: jax.Array, uniform: jax.Array, normal: jax.Array) -> jax.Array:
        """The small shares come first, where `choice` has its finest steps."""
        gumbel, down = -quick_log(-jnp.log1p(-uniform)), choice < self.wide + self.shares[0]
        jump = jnp.where(down, -1, 1) * (jnp.where(down, *self.edges) + gumbel / jnp.where(down, *self.sharpnesses))
        scores = jnp.where(choice < self.wide + sum(self.shares), jump, self.mean + normal / self.sharpness)
        return jnp.where(choice < self.wide, _REACH * (2 * uniform - 1), scores)


def _positive(x: jax.Array) -> jax.Array:
    """exp(asinh(x)), which costs no exponential."""
    size = jnp.abs(x) + jnp.sqrt(1 + x * x)
    return jnp.where(x < 0, 1 / size, size)


def _bent(x: jax.Array) -> jax.Array:
    """A smooth ramp."""
    return (x + jnp.sqrt(1 + x * x) - 1) / 2


def outputs(network: Network, frame: Frame, features: jax.Array, kinds: jax.Array) -> jax.Array:
    """`kinds` has one row a kind, with a one in each column."""
    standard = jnp.clip((features - frame.centres[:, None]) * frame.factors[:, None], -_FEATURE_LIMIT, _FEATURE_LIMIT)
    standard = jnp.where(jnp.isnan(standard), 0, standard)
    hidden = _bent(matmul(network.first, standard) + matmul(network.by_kind, kinds))
    hidden = _bent(matmul(network.second, hidden) + network.bias[:, None])
    return matmul(network.last, hidden) + matmul(network.starts, kinds)


def score_law(fields: jax.Array, lean: Number, remaining: jax.Array, scores: Number) -> ScoreLaw:
    """`scores` is how many a path has. A jump that must come has the hazard 1 / `remaining`, so odds start there."""
    mean, spread, *rest = fields.reshape(FIELDS, -1, fields.shape[-1])
    odds, wide = [jnp.exp(jnp.minimum(2 * each, 20)) / remaining for each in rest[:2]], _WIDE / scores
    normal, lean = (1 - wide) / (1 + sum(odds)), jnp.maximum(lean, 1 / remaining)
    return ScoreLaw(
        normal,
        mean * jnp.sqrt(lean),
        _positive(spread * jnp.sqrt(lean) * _SPREAD_UNIT),
        [each * normal for each in odds],
        [JUMP - rest[2], JUMP + rest[3]],
        [_positive(each) / _JUMP_SCALE for each in rest[4:]],
        wide,
    )
