"""Markov moves that leave the normal law of the scores alone. Nothing here runs a model.

Each move describes its change to every particle in a few numbers. A particle takes one of them, and one pass over the
scores then serves them all, with no branch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import smaller, stored
from jaxrare.core.numerics import floats, pick
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.core.types import Array, Number
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import UNEASED, Position

_LONGEST_WINDOW = 8.0  # arrays of scores, so that many windows run to the end
_BOLDEST = 1.4  # times a uniform number, so that some windows are drawn afresh
_LONGEST_SHIFT = 2  # ticks: a step away, and the step back


class Change(NamedTuple):
    """One float a particle. Scores in the mask are blended with fresh ones, as in sqrt(1 - s²) z + s × fresh."""

    size: Number = 0.0  # s
    is_scaled: Number = 0.0  # 1 to multiply it by each score's spread
    first: Number = 0.0  # the mask has the scores from here
    end: Number = 0.0  # up to here,
    density: Number = 0.0  # and this share of the rest
    one: Number = 0.0  # a score that changes places
    other: Number = 0.0  # with this one
    shift: Number = 0.0  # places by which the scores from `first` on move later
    ease: Number = 0.0  # is added to the ease


class Context(NamedTuple):
    """What a move may read."""

    model: ScoreModel
    scores: Array
    size: jax.Array  # its own, which has been tuned, and then spread at random
    uniforms: tuple[jax.Array, jax.Array, jax.Array]

    def place(self, uniform: jax.Array) -> jax.Array:
        return jnp.floor(uniform * self.model.size)

    def early_place(self, uniform: jax.Array) -> jax.Array:
        """Of any order of magnitude: a path that stops early is decided by its first ticks."""
        return jnp.floor(jnp.exp(uniform * math.log(self.model.size + 1)) - 1)

    def peer(self, place: jax.Array, uniform: jax.Array) -> jax.Array:
        """A score of the same group."""
        groups = self.model.groups
        first, count = (jnp.take(each, place.astype(np.int32), mode="clip") for each in (groups.first, groups.size))
        return floats(jnp.take(groups.members, first + (uniform * count).astype(np.int32), mode="clip"))


def crank_nicolson(context: Context) -> Change:
    """Preconditioned Crank–Nicolson: all the scores, a little."""
    return Change(context.size, density=1.0)


def scaled_crank_nicolson(context: Context) -> Change:
    """The same, with each score's step in proportion to its spread, for an event that is thin in some of them."""
    return Change(context.size, is_scaled=1.0, density=1.0)


def redraw(context: Context) -> Change:
    """One score and a share of the others, afresh."""
    place = context.place(context.uniforms[0])
    return Change(1.0, first=place, end=place + 1, density=context.size - 1 / context.model.size)


def window(context: Context) -> Change:
    """A run of scores of any length, boldly. One that reaches the end regrows a path from there."""
    start, length, boldness = context.uniforms
    first = jnp.where(start < 0.5, context.place(2 * start), context.early_place(2 * start - 1))
    end = first + jnp.floor(jnp.exp(length * math.log(_LONGEST_WINDOW * context.model.size)))
    return Change(_BOLDEST * boldness, first=first, end=end)


def swap(context: Context) -> Change:
    """Two scores of one group change places."""
    place = context.place(context.uniforms[0])
    return Change(one=place, other=context.peer(place, context.uniforms[1]))


def swap_largest(context: Context) -> Change:
    """The largest score changes places with another of its group, which takes a particle from one mode to the next."""
    sizes = jnp.abs(context.scores)
    # XLA's argmax is slow on a CPU, and two plain maxima are not.
    place = jnp.where(sizes == sizes.max(1, keepdims=True), np.arange(context.model.size, dtype=sizes.dtype), 0).max(1)
    return Change(one=place, other=context.peer(place, context.uniforms[1]))


def shift(context: Context) -> Change:
    """Ticks are put in or taken out. With discrete choices, no other move gives a failure one more step."""
    place, length, direction = context.uniforms
    width = context.model.width
    ticks = jnp.where(direction < 0.5, 1, -1) * jnp.ceil(_LONGEST_SHIFT * length)
    return Change(first=jnp.floor(context.early_place(place) / width) * width, shift=ticks * width)


def random_walk_of_ease(context: Context) -> Change:
    return Change(ease=context.size * (2 * context.uniforms[0] - 1))


Move = Callable[[Context], Change]
MOVES: tuple[Move, ...] = (
    crank_nicolson,
    scaled_crank_nicolson,
    redraw,
    window,
    swap,
    swap_largest,
    shift,
    random_walk_of_ease,
)


def by_move(values: dict[Move, float], otherwise: float = 0.0) -> np.ndarray:
    return np.array([values.get(move, otherwise) for move in MOVES])


class Menu(NamedTuple):
    """How particles choose their moves."""

    shares: Array  # of each move
    sizes: Array  # of each
    spreads: Array  # of each score


class Randoms(NamedTuple):
    """Uniform numbers for a stage's moves, as (moves, particles)."""

    which: jax.Array
    jitter: jax.Array
    renewal: jax.Array
    keeping: jax.Array
    stride: jax.Array
    offset: jax.Array
    own: tuple[jax.Array, jax.Array, jax.Array]

    @classmethod
    def of(cls, streams: Streams, moves: int) -> "Randoms":
        count = len(cls._fields) + 2
        uniforms = streams.stored(lambda: streams.uniform(Channel.PROPOSAL, rows(count * moves)))
        *named, one, two, three = uniforms.reshape(count, moves, -1)
        return cls._make([*named, (one, two, three)])


def _scattered(places: Array, stride: Array, offset: Array) -> jax.Array:
    """A number in [0, 1) for each particle and score. A mask may be as poorly random as it likes, and this is quick."""
    turns = stride * places + offset
    return turns - jnp.floor(turns)


def _changed(scores: Array, change: Change, randoms: Randoms, spreads: Array, fresh: Array, shifts: bool) -> jax.Array:
    count = scores.shape[1]
    places = np.arange(count, dtype=scores.dtype)
    size, is_scaled, first, end, density, one, other, shift, _ = (jnp.asarray(leaf)[:, None] for leaf in change)
    is_masked = _scattered(places, randoms.stride[:, None], randoms.offset[:, None]) < density
    is_masked |= (places >= first) & (places < end)
    sizes = jnp.where(is_masked, smaller(size * (1 + is_scaled * (spreads - 1)), 1.0), 0)
    swapped = jnp.take_along_axis(scores, jnp.hstack([other, one]).astype(np.int32), 1, "clip")
    kept = jnp.where(places == one, swapped[:, :1], jnp.where(places == other, swapped[:, 1:], scores))
    if shifts:
        sources = places - shift
        is_moved = (places >= first) & (shift != 0)
        kept = jnp.where(is_moved, jnp.take_along_axis(scores, sources.astype(np.int32), 1, "clip"), kept)
        sizes = jnp.where(is_moved & ((sources < first) | (sources >= count)), 1, sizes)
    return jnp.sqrt(1 - sizes * sizes) * kept + sizes * fresh


def proposed(
    model: ScoreModel,
    position: Position,
    menu: Menu,
    stays: Array,
    randoms: Randoms,
    streams: Streams,
    number: jax.Array,
    *,
    shifts: bool,
) -> tuple[Position, jax.Array]:
    """A proposal for each particle that does not stay, and which move made it. `number` counts a stage's moves."""
    totals = jnp.cumsum(jnp.asarray(menu.shares))
    kind = jnp.asarray(sum((total <= randoms.which * totals[-1]).astype(np.int32) for total in totals[:-1]))

    def packed_change() -> jax.Array:
        # Particles differ in how far they can move, so sizes are spread about the tuned one.
        context = Context(model, position.scores, jnp.exp(2 * randoms.jitter - 1) * pick(kind, menu.sizes), randoms.own)
        options = zip(*(move(context) for move in MOVES), strict=True)
        return jnp.where(stays, 0, jnp.stack([pick(kind, each) for each in options]))

    def changed() -> jax.Array:
        fresh = streams.normal_rows(Channel.NOISE, model.size, number * model.size)
        return _changed(position.scores, change, randoms, menu.spreads, fresh, shifts)

    change = Change(*stored(packed_change, number))
    ease = position.ease + change.ease
    ease -= (1 + UNEASED) * jnp.floor((ease + UNEASED) / (1 + UNEASED))  # round a circle, which keeps it uniform
    is_renewed = randoms.renewal < change.size**2 / 2
    own = position.streams and select(is_renewed, streams.split(Channel.SKELETON, number), position.streams)
    return Position(stored(changed, number), ease, own), kind
