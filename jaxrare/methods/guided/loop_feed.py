"""Follows a simulator's main loop beside its scores, so that a network can read the carry.

The value still comes from the whole function, so a fault in the following could cost speed but never an answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_log
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import is_key, select
from jaxrare.core.types import Array, Index, Number
from jaxrare.methods.guided.feed import Feed, Memory
from jaxrare.methods.guided.static_feed import Layout, StaticFeed, drawn_in
from jaxrare.paths import fold
from jaxrare.paths.scores.runner import Course
from jaxrare.processes.simulator.layout import BEFORE, SEED_SCORES
from jaxrare.processes.simulator.model import Simulator

Values = list[Array]
_LARGEST_CARRY = 24  # numbers that a guide reads
_LARGEST_OUTPUT = 4  # numbers of a turn's output, each read as its greatest, least and sum so far
_OWN_KINDS = 12  # of the scores before the loop, and of those in one turn. The rest share the last


class Progress(NamedTuple):
    """The main loop, after the turns whose scores have all been drawn."""

    carry: Values
    summaries: jax.Array  # of its outputs
    running: jax.Array


def _numbers(values: Values, most: int) -> jax.Array:
    """The small arrays' entries, leaving out keys of either kind."""
    small = [each for each in values if not is_key(each) and each.dtype != np.uint32 and each.size <= most]
    return jnp.concatenate([jnp.zeros(0), *(floats(jnp.real(floats(each))).ravel() for each in small)])[:most]


class LoopFeed(StaticFeed):
    """Each score is a tick. Its kind is its place before the loop, or within its turn. The last is for those after."""

    @property
    def simulator(self) -> Simulator:
        assert isinstance(self.problem.process, Simulator)
        return self.problem.process

    @property
    def _turns(self) -> np.ndarray:
        return self.simulator.layout.turns.astype(np.int32)

    @property
    def _length(self) -> int:
        return int(self._turns[-1])

    @property
    def _places(self) -> np.ndarray:
        """Of each score, within its turn."""
        return np.minimum(np.arange(self.model.ticks) - np.searchsorted(self._turns, self._turns), _OWN_KINDS - 1)

    @property
    def early_kinds(self) -> int:
        return int(self._places[self._turns == BEFORE].max(initial=-1)) + 1

    def _count_kinds(self) -> int:
        return self.early_kinds + int(self._places[(self._turns > BEFORE) & (self._turns < self._length)].max()) + 2

    def layout_for(self, order: np.ndarray, leans: np.ndarray) -> Layout:
        stages = [self._turns == BEFORE, self._turns < self._length]
        kinds = np.select(stages, [self._places, self.early_kinds + self._places], self._count_kinds() - 1)
        return Layout(order.astype(np.int32), kinds.astype(np.int32), leans, self._edges())

    def priority(self, number: jax.Array) -> Number:
        return jnp.where(self.kind(number) < self.early_kinds, max(self.model.ticks / _OWN_KINDS / 2, 1.0), 1.0)

    def leans(self) -> np.ndarray:
        in_turn = (np.arange(self.kinds) >= self.early_kinds) & (np.arange(self.kinds) < self.kinds - 1)
        return np.where(in_turn, Feed.leans(self), 1.0)

    def _turned(self, progress: Progress | None, scores: Array, turn: Index) -> Progress:
        """One path's progress after a turn. The turn BEFORE starts the loop."""
        loop = self.simulator.rewritten.main_loop(jnp.asarray(scores))
        start = loop.start
        carry, outputs = loop.turn(start if progress is None else progress.carry, jnp.maximum(turn, 0))
        output = _numbers(outputs, _LARGEST_OUTPUT)
        if progress is None:
            return Progress(start, jnp.zeros((3, len(output))), jnp.ones((), bool))
        greatest, least, total = progress.summaries
        summaries = jnp.stack([jnp.maximum(greatest, output), jnp.minimum(least, output), total + output])
        summaries = jnp.where(turn > 0, summaries, jnp.where(turn == 0, output, 0))
        carry = select(turn == BEFORE, start, carry)
        if loop.goes_on is None:
            return Progress(carry, summaries, progress.running)
        running = (progress.running | (turn == BEFORE)) & jnp.any(loop.goes_on(carry))
        return Progress(carry, summaries, running)

    def _memory(self, progress: Progress, is_idle: Array, recent: jax.Array) -> Memory:
        return Memory(floats(is_idle)[None], recent, progress)

    def first_memory(self, course: Course) -> Memory:
        lanes = len(course.time)
        progress = jax.vmap(lambda scores: self._turned(None, scores, 0), -1, -1)(drawn_in(course))
        return self._memory(progress, jnp.zeros(lanes, bool), jnp.zeros((self.kinds - 1, lanes)))

    def remember(self, memory: Memory, course: Course, scores: jax.Array, number: jax.Array) -> Memory:
        """The memory after a tick. Its sums are the scores before the loop, and those of the turn so far."""
        turns = self._turns
        last = self._length
        first_due = fold.row_of(np.append(np.int32(BEFORE if turns[0] == BEFORE else 0), turns[1:]), number)
        next_turn = fold.row_of(np.append(turns[1:], np.int32(last)), number)

        def step(turn: jax.Array, progress: Progress) -> Progress:
            return jax.vmap(self._turned, (-1, -1, None), -1)(progress, drawn_in(course), turn)

        progress = jax.lax.fori_loop(first_due, next_turn, step, memory.loop)
        kinds = np.arange(self.kinds - 1)[:, None]
        recent = memory.sums + jnp.where(kinds == self.kind(number), scores, 0)
        recent = jnp.where((kinds >= self.early_kinds) & (next_turn > first_due), 0, recent)
        is_idle = (~progress.running & (next_turn < last)) | (number + 1 >= self.model.ticks - SEED_SCORES)
        return self._memory(progress, is_idle, recent)

    def decided(self, memory: Memory) -> tuple[jax.Array, jax.Array]:
        """A score is left alone if it is for a turn after the loop has ended, or for the seed."""
        return memory.values[0] > 0, memory.values[0] > 0

    def features(self, course: Course, memory: Memory, number: jax.Array) -> jax.Array:
        remaining = self.remaining(course, number)
        progress = memory.loop
        assert isinstance(progress, Progress)
        carried = jax.vmap(lambda carry: _numbers(carry, _LARGEST_CARRY), -1, -1)(progress.carry or [remaining])
        summaries = progress.summaries.reshape(-1, len(remaining))
        times = jnp.stack([quick_log(remaining), remaining])
        return self.with_edge(jnp.concatenate([times, carried, summaries, memory.sums[:-1]]), number)
