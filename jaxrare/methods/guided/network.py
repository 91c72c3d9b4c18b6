"""The law that a network gives each score. Features lie along the first axis, and paths along the last.

The law has a skewed normal part for leaning, a Gumbel part on each side for big jumps and sharp edges, and a thin wide
uniform part, which keeps every weight finite and goes on trying jumps that nothing has suggested.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.elementary import quick_log
from jaxrare.core.network import Network
from jaxrare.core.numerics import smallest
from jaxrare.core.types import Array, Index, Number

JUMP = 3.0  # where the Gumbel parts start
_JUMP_SCALE = 0.35  # a normal's mean excess beyond that is about 0.3
_WELL_INSIDE = -5.0  # a Gumbel density is 1e-62 there
_SPREAD_UNIT = 0.5  # beside the mean's: an error in it costs more
# Each part has a loose twin, with polynomial tails. A part that is too narrow would otherwise never draw the paths that
# show it so.
_LOOSE_JUMPS = 0.1  # the twins' share of the jumps
_LOOSE_LEANS = 3.0  # their share of the leans, over the uniform part's
_LOOSE_SCALE = 2.0  # their width, over their part's
_MOST_SKEW = 0.97  # at 1, one half of the normal would have no width
_SKEW_SHIFT = 2 * math.sqrt(2 / math.pi)  # keeps the mean where it was
_REACH = 13.0  # of the uniform part: as far as float32 has tail probabilities
_WIDE = 0.05  # uniform draws in a path
_FEATURE_LIMIT = 6.0  # deviations: beyond what training saw, the network is held constant
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Frame(NamedTuple):
    """What is fixed before training: the features' centres and inverse spreads, and each kind's typical lean."""

    centres: Array
    factors: Array
    leans: Array


class Fields(NamedTuple):
    """What a network puts out for each score of a tick. Zeros give the nominal law, with rare jumps."""

    mean: Array
    spread: Array
    down_odds: Array
    up_odds: Array
    down_edge: Array
    up_edge: Array
    down_sharpness: Array
    up_sharpness: Array
    skew: Array


FIELDS = len(Fields._fields)


class ScoreLaw(NamedTuple):
    """One row a score of the tick. Shares sum to one, and a sharpness is one over a scale."""

    normal: Number
    mean: Array
    sharpness: Array
    skew: Array  # the normal's upper half is wider by this share, and its lower half narrower
    shares: Sequence[Array]  # these three have a first axis of two: down, then up
    edges: Sequence[Array]
    sharpnesses: Sequence[Array]
    wide: Number

    def log_ratios(self, scores: Array, log: Callable[..., jax.Array] = jnp.log) -> jax.Array:
        """The log of its density over the standard normal's."""
        standard = (scores - self.mean) * self.sharpness
        loose = _LOOSE_LEANS * self.wide
        from_mode = standard + _SKEW_SHIFT * self.skew
        halves = from_mode / (1 + jnp.where(from_mode > 0, self.skew, -self.skew))
        leaning = (1 - loose) * jnp.exp(-(halves**2) / 2 - _LOG_ROOT_TWO_PI) + loose * _student(standard)
        density = self.normal * self.sharpness * leaning
        for share, edge, sharpness, outwards in zip(
            self.shares, self.edges, self.sharpnesses, (-scores, scores), strict=True
        ):
            beyond = (outwards - edge) * sharpness
            gumbel = jnp.exp(-jnp.maximum(beyond, _WELL_INSIDE) - jnp.exp(-jnp.maximum(beyond, _WELL_INSIDE)))
            density += share * sharpness * ((1 - _LOOSE_JUMPS) * gumbel + _LOOSE_JUMPS * _student(beyond))
        density += jnp.where(jnp.abs(scores) <= _REACH, self.wide / (2 * _REACH), 0)
        return log(density + smallest()) + (scores**2 / 2 + _LOG_ROOT_TWO_PI)

    def draw(self, choice: jax.Array, looseness: jax.Array, uniform: jax.Array, normal: jax.Array) -> jax.Array:
        """Draws scores. The small shares come first, where `choice` has its finest steps."""
        down = choice < self.wide + self.shares[0]
        student = _LOOSE_SCALE * (2 * uniform - 1) / jnp.sqrt(2 * uniform * (1 - uniform))
        beyond = jnp.where(looseness < _LOOSE_JUMPS, student, -quick_log(-jnp.log1p(-uniform)))
        edge, sharpness = (jnp.where(down, each[0], each[1]) for each in (self.edges, self.sharpnesses))
        normal = jnp.abs(normal) * (self.skew + jnp.where(2 * uniform < 1 + self.skew, 1, -1)) - _SKEW_SHIFT * self.skew
        lean = self.mean + jnp.where(looseness < _LOOSE_LEANS * self.wide, student, normal) / self.sharpness
        scores = jnp.where(
            choice < self.wide + sum(self.shares), jnp.where(down, -1, 1) * (edge + beyond / sharpness), lean
        )
        return jnp.where(choice < self.wide, _REACH * (2 * uniform - 1), scores)


def _student(x: jax.Array) -> jax.Array:
    """The density of a widened Student's t with two degrees of freedom."""
    square = 2 + (x * (1 / _LOOSE_SCALE)) ** 2
    return 1 / (_LOOSE_SCALE * square * jnp.sqrt(square))


def _positive(x: Array) -> jax.Array:
    """exp(asinh(x)), which costs no exponential."""
    size = jnp.abs(x) + jnp.sqrt(1 + x * x)
    return jnp.where(x < 0, 1 / size, size)


def outputs(network: Network, frame: Frame, features: Array, kinds: jax.Array, count: Index = 0) -> jax.Array:
    """Runs the network. `kinds` has one row a kind, with a one in each column. `count` is for `unshared`."""
    standard = jnp.clip((features - frame.centres[:, None]) * frame.factors[:, None], -_FEATURE_LIMIT, _FEATURE_LIMIT)
    return network(jnp.where(jnp.isnan(standard), 0, standard), kinds, count)


def score_law(put_out: jax.Array, lean: Number, remaining: Array, scores: Number) -> ScoreLaw:
    """The law that a network's outputs stand for, on a path of so many `scores`.

    A jump that must come has the hazard 1 / `remaining`, so the odds start there.
    """
    fields = Fields(*put_out.reshape(FIELDS, -1, put_out.shape[-1]))
    skew = fields.skew * jnp.sqrt(jnp.sqrt(lean))
    odds = [jnp.exp(jnp.minimum(2 * each, 20)) / remaining for each in (fields.down_odds, fields.up_odds)]
    wide = _WIDE / scores
    normal = (1 - wide) / (1 + sum(odds))
    lean = jnp.maximum(lean, 1 / remaining)
    return ScoreLaw(
        normal=normal,
        mean=fields.mean * jnp.sqrt(lean),
        sharpness=_positive(fields.spread * jnp.sqrt(lean) * _SPREAD_UNIT),
        skew=_MOST_SKEW * skew / jnp.sqrt(1 + skew**2),
        shares=[each * normal for each in odds],
        edges=[JUMP - fields.down_edge, JUMP + fields.up_edge],
        sharpnesses=[_positive(each) / _JUMP_SCALE for each in (fields.down_sharpness, fields.up_sharpness)],
        wide=wide,
    )
