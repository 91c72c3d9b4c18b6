"""Markov moves on arrays of scores that leave the normal law alone, and keep a path's margin above a level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Number, select
from jaxrare.core.streams import Channel, Streams, rows, to_normal, unit
from jaxrare.events.events import Event
from jaxrare.paths.scores.runner import Runner

KINDS = 3  # all scores a little; a few afresh; and the largest to another tick
_ORDER = np.array([0, 1, 0, 1, 2, 0, 1], np.int32)
_EACH = 3  # moves of each of the first two kinds
MOVES = len(_ORDER)
_LONGEST_WINDOW = 8.0  # horizons, so that many windows run to the end
_BOLDEST = 1.4  # so that some windows are drawn afresh


class Scale(NamedTuple):
    """How the conditions' margins make one. Each has one entry a condition."""

    factors: Any
    allowed: Any  # false to bar the condition's branches of a union

    def margin(self, event: Event, met: jax.Array, margins: jax.Array) -> jax.Array:
        """+inf in the event."""
        scaled = jnp.clip(margins * self.factors[:, None], -jnp.finfo(margins.dtype).max, 0)
        return event.combine(iter(jnp.where(self.allowed[:, None], jnp.where(met, jnp.inf, scaled), -jnp.inf)))


class Population(NamedTuple):
    """Paths lie along the last axis."""

    scores: jax.Array
    streams: Streams  # for whatever of a path is not in its scores
    margins: jax.Array  # -inf for NaN
    parts: jax.Array  # each condition's own margin
    outcomes: jax.Array  # each path's score: its indicator, but for debiasing and NaN

    def take(self, paths: Any) -> "Population":
        return jax.tree.map(lambda leaf: leaf[..., paths], self)


def _judged(runner: Runner, scale: Scale, scores: jax.Array, streams: Streams) -> Population:
    event, outcome = runner.problem.event, runner.outcome(scores, streams)
    pairs = zip(event.conditions(), outcome.values, strict=False)
    verdicts = [each.judge(iter([floats(value).reshape(len(value), -1)])) for each, value in pairs]
    met, parts = (jnp.stack([own.max(1) for own in column]) for column in zip(*verdicts, strict=True))
    margins = jnp.where(jnp.isnan(outcome.margin), -jnp.inf, scale.margin(event, met, parts))
    return Population(scores, streams, margins, parts, floats(outcome.score))


class Moves(NamedTuple):
    """How to shake a population."""

    level: Number  # that each margin must keep to
    sizes: Number  # of each kind. A size of 1 for the first draws a path afresh, and 0 judges it as it is
    count: Number = MOVES
    spread: Number = 1.0  # of fresh scores
    windowed: Number = False  # whether each move, of any kind, is a bold one within a window of ticks


def _window_sizes(ticks: int, streams: Streams) -> jax.Array:
    """A size for each tick and path: zero outside a window, whose start and length are of any order of magnitude.

    One that runs to the end regrows the path from there, which no small move of all the scores can do.
    """
    start, length, boldness = streams.uniform(Channel.TROUGH, rows(3))
    start = (ticks + 1.0) ** start - 1
    end = start + (_LONGEST_WINDOW * ticks) ** length
    tick = np.arange(1, ticks + 1)[:, None]
    return jnp.where((tick > start) & (tick <= end), jnp.minimum(_BOLDEST * boldness, 1), 0)


def _proposal(scores: jax.Array, streams: Streams, kind: jax.Array, size: jax.Array, moves: Moves) -> jax.Array:
    ticks, width, _ = scores.shape

    def stirred() -> jax.Array:
        length = ticks * width + ticks * width % 2
        fresh = to_normal(streams.exponential_block(Channel.NOISE, 0, length), streams.block(Channel.ANGLE, 0, length))
        drawn = unit(streams.block(Channel.CHOICE, 0, length)) < size
        fresh, drawn = (each[: ticks * width].reshape(scores.shape) for each in (moves.spread * fresh, drawn))
        sizes = jnp.where(moves.windowed, streams.stored(lambda: _window_sizes(ticks, streams))[:, None], size)
        blended = jnp.sqrt(1 - sizes**2) * scores + sizes * fresh
        return jnp.where((kind == 0) | moves.windowed, blended, jnp.where(drawn, fresh, scores))

    def swapped() -> jax.Array:
        here, tick = jnp.abs(scores).max(1).argmax(0), np.arange(ticks)[:, None, None]
        there = jnp.minimum(streams.uniform(Channel.CLOCK) * ticks, ticks - 1).astype(here.dtype)
        first, second = (jnp.take_along_axis(scores, each[None, None], 0) for each in (here, there))
        return jnp.where(tick == here, second, jnp.where(tick == there, first, scores))

    return jax.lax.cond((kind == 2) & ~jnp.asarray(moves.windowed), swapped, stirred)


def shaken(
    runner: Runner, scale: Scale, population: Population, moves: Moves, streams: Streams
) -> tuple[Population, jax.Array]:
    """The population after these moves, and the share accepted of each kind."""
    sizes = moves.sizes

    def move(number: jax.Array, state: Any) -> Any:
        (population, accepted), kind, own = (
            state,
            jnp.asarray(_ORDER)[number % len(_ORDER)],
            streams.split(Channel.COUNT, number),
        )
        # Paths differ in how far they can move, so sizes are spread about the given one.
        size = jnp.minimum(sizes[kind] * jnp.exp(own.uniform(Channel.PROPOSAL) * 2 - 1 + (sizes[kind] >= 1)), 1)
        scores, renewed = (
            _proposal(population.scores, own, kind, size, moves),
            (kind < 2) & (own.uniform(Channel.PEAK) < size**2),
        )
        keys = select(renewed, own.split(Channel.SKELETON, 0), population.streams)
        trial = _judged(runner, scale, scores, keys)
        kept = trial.margins >= moves.level
        return select(kept, trial, population), accepted.at[kind].add(kept.mean() / _EACH)

    return jax.lax.fori_loop(0, moves.count, move, (population, jnp.zeros(KINDS)))


def blank(runner: Runner, lanes: int, xp: Any = jnp) -> Population:
    zeros, keys = xp.zeros(lanes), xp.zeros(lanes, np.uint32)
    scores, parts = (
        xp.zeros((runner.ticks, runner.width, lanes)),
        xp.zeros((len(runner.problem.event.conditions()), lanes)),
    )
    return Population(scores, Streams(keys, keys), zeros, parts, zeros)
