"""Markov moves on arrays of scores that leave the normal law alone, and keep a path's margin above a level."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams, rows, to_normal, unit
from jaxrare.core.types import Array, Index, Number
from jaxrare.events.events import Event
from jaxrare.paths.scores.runner import Runner

# The kinds of move. The first three have sizes that adapt.
BLEND = 0  # all the scores, a little
REDRAW = 1  # a few, afresh
SWAP = 2  # the largest, to another tick
WINDOW = 3  # a window of ticks, boldly
SHIFT = 4  # ticks are put in or taken out, and the rest follow later or earlier
KINDS = 3  # whose sizes adapt
IN_TURN = -1  # stands for the cycle below
_CYCLE = np.array([BLEND, REDRAW, BLEND, REDRAW, SWAP, BLEND, REDRAW], np.int32)
_EACH = 3  # blends in a cycle, and redraws
MOVES = len(_CYCLE)
_LONGEST_SHIFT = 2  # ticks: a step away, and the step back
_LONGEST_WINDOW = 8.0  # horizons, so that many windows run to the end
_BOLDEST = 1.4  # so that some windows are drawn afresh


class Scale(NamedTuple):
    """How the conditions' margins make one. Each has one entry a condition."""

    factors: Array
    allowed: Array  # false to bar the condition's branches of a union

    def margin(self, event: Event, met: jax.Array, margins: jax.Array) -> jax.Array:
        """The event's margin, which is +inf in the event."""
        scaled = jnp.clip(margins * self.factors[:, None], -jnp.finfo(margins.dtype).max, 0)
        return event.combine(iter(jnp.where(self.allowed[:, None], jnp.where(met, jnp.inf, scaled), -jnp.inf)))


class Population(NamedTuple):
    """Paths that are shaken together. Paths lie along the last axis."""

    scores: jax.Array
    streams: Streams  # for whatever of a path is not in its scores
    margins: jax.Array  # -inf for NaN
    parts: jax.Array  # each condition's own margin
    outcomes: jax.Array  # each path's indicator

    def take(self, paths: Array) -> "Population":
        return jax.tree.map(lambda leaf: leaf[..., paths], self)


def _judged(runner: Runner, scale: Scale, scores: jax.Array, streams: Streams) -> Population:
    event = runner.problem.event
    outcome = runner.outcome(scores, streams)
    pairs = zip(event.conditions(), outcome.values, strict=False)
    verdicts = [each.judge(iter([floats(value).reshape(len(value), -1)])) for each, value in pairs]
    met, parts = (jnp.stack([own.max(1) for own in column]) for column in zip(*verdicts, strict=True))
    parts = runner.with_ties_broken(parts, scores)
    margins = jnp.where(jnp.isnan(outcome.margin), -jnp.inf, scale.margin(event, met, parts))
    return Population(scores, streams, margins, parts, floats(outcome.indicator))


class Moves(NamedTuple):
    """How to shake a population."""

    level: Number  # that each margin must keep to
    sizes: Array  # of each kind. A size of 1 for the first draws a path afresh, and 0 judges it as it is
    repeats: Index = MOVES
    spread: Number = 1.0  # of fresh scores
    kind: Index = IN_TURN


def _window_sizes(ticks: int, streams: Streams) -> jax.Array:
    """A size for each tick and path: zero outside a window, whose start and length are of any order of magnitude.

    One that runs to the end regrows the path from there, which no small move of all the scores can do.
    """
    start, length, boldness = streams.uniform(Channel.TROUGH, rows(3))
    start = (ticks + 1.0) ** start - 1
    end = start + (_LONGEST_WINDOW * ticks) ** length
    tick = np.arange(1, ticks + 1)[:, None]
    return jnp.where((tick > start) & (tick <= end), jnp.minimum(_BOLDEST * boldness, 1), 0)


def _shifted(scores: jax.Array, fresh: Array, streams: Streams) -> jax.Array:
    """Puts ticks in or takes them out. With discrete choices, no other move gives a failure one more step."""
    ticks = len(scores)
    place, length, direction = streams.uniform(Channel.TROUGH, rows(3))
    start = ((ticks + 1.0) ** place - 1).astype(np.int32)
    shift = jnp.where(direction < 0.5, 1, -1) * jnp.ceil(_LONGEST_SHIFT * length).astype(np.int32)
    tick = np.arange(ticks)[:, None, None]
    source = tick - shift
    moved = jnp.take_along_axis(scores, jnp.clip(source, 0, ticks - 1), 0)
    return jnp.where(tick < start, scores, jnp.where((source < start) | (source >= ticks), fresh, moved))


def _swapped(scores: jax.Array, streams: Streams) -> jax.Array:
    ticks = len(scores)
    tick = np.arange(ticks)[:, None, None]
    here = jnp.abs(scores).max(1).argmax(0)
    there = jnp.minimum(streams.uniform(Channel.CLOCK) * ticks, ticks - 1).astype(here.dtype)
    largest, other = (jnp.take_along_axis(scores, each[None, None], 0) for each in (here, there))
    return jnp.where(tick == here, other, jnp.where(tick == there, largest, scores))


def _proposal(scores: jax.Array, streams: Streams, kind: jax.Array, size: jax.Array, spread: Number) -> jax.Array:
    ticks, width, _ = scores.shape
    count = ticks * width
    even = count + count % 2

    def blended(fresh: Array) -> jax.Array:
        chosen = unit(streams.block(Channel.CHOICE, 0, even))[:count].reshape(scores.shape) < size
        sizes = jnp.where(kind == WINDOW, streams.stored(lambda: _window_sizes(ticks, streams))[:, None], size)
        return jnp.where(
            kind == REDRAW, jnp.where(chosen, fresh, scores), jnp.sqrt(1 - sizes**2) * scores + sizes * fresh
        )

    def with_fresh_scores() -> jax.Array:
        normals = to_normal(streams.exponential_block(Channel.NOISE, 0, even), streams.block(Channel.ANGLE, 0, even))
        fresh = (spread * normals)[:count].reshape(scores.shape)
        return jax.lax.cond(kind == SHIFT, lambda: _shifted(scores, fresh, streams), lambda: blended(fresh))

    return jax.lax.cond(kind == SWAP, lambda: _swapped(scores, streams), with_fresh_scores)


def shaken(
    runner: Runner, scale: Scale, population: Population, moves: Moves, streams: Streams
) -> tuple[Population, jax.Array]:
    """The population after these moves, and the share accepted of each kind."""
    sizes = moves.sizes

    def move(number: jax.Array, state: tuple[Population, jax.Array]) -> tuple[Population, jax.Array]:
        population, accepted = state
        own = streams.split(Channel.COUNT, number)
        in_turn = jnp.asarray(_CYCLE)[number % MOVES]
        kind = jnp.where(moves.kind == IN_TURN, in_turn, moves.kind)
        # Paths differ in how far they can move, so sizes are spread about the given one.
        size = jnp.minimum(sizes[in_turn] * jnp.exp(own.uniform(Channel.PROPOSAL) * 2 - 1 + (sizes[in_turn] >= 1)), 1)
        scores = _proposal(population.scores, own, kind, size, moves.spread)
        renewed = (in_turn != SWAP) & (own.uniform(Channel.PEAK) < size**2)
        keys = select(renewed, own.split(Channel.SKELETON, 0), population.streams)
        trial = _judged(runner, scale, scores, keys)
        kept = trial.margins >= moves.level
        return select(kept, trial, population), accepted.at[in_turn].add(kept.mean() / _EACH)

    return jax.lax.fori_loop(0, moves.repeats, move, (population, jnp.zeros(KINDS)))


def blank(runner: Runner, lanes: int, xp: ModuleType = jnp) -> Population:
    zeros = xp.zeros(lanes)
    keys = xp.zeros(lanes, np.uint32)
    scores = xp.zeros((runner.ticks, runner.width, lanes))
    parts = xp.zeros((len(runner.problem.event.conditions()), lanes))
    return Population(scores, Streams(keys, keys), zeros, parts, zeros)
