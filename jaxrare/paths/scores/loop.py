"""Runs a simulator on its scores, and follows its main loop beside them so that a guide can read the carry.

The value still comes from the whole function, so a fault in the following could cost speed but never an answer.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.elementary import quick_log
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import is_key, select
from jaxrare.core.types import Array, Index, Number
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.runner import NO_EDGE, Course, Memory, Runner
from jaxrare.paths.scores.static import Layout, StaticRunner
from jaxrare.processes.base import Point
from jaxrare.processes.simulator.census import BEFORE, Listing
from jaxrare.processes.simulator.model import Simulator, listing, main_loop, value_if_ended
from jaxrare.processes.simulator.sources import SEED_SCORES, Values, listed_turns

_LARGEST_CARRY = 24  # numbers that a guide reads
_LARGEST_OUTPUT = 4  # numbers of a turn's output, each read as its greatest, least and sum so far
_TIE = 1e-3  # of the way to the nearest miss that a margin moves: too little to reorder those that differ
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


def _drawn(course: Course) -> jax.Array:
    """The scores so far, with zeros for those to come."""
    return cast(jax.Array, course.carry[0])


class SimulatorRunner(StaticRunner):
    """Runs a simulator that has no main loop as it would any static model."""

    @property
    def simulator(self) -> Simulator:
        assert isinstance(self.model, Simulator)
        return self.model

    @property
    def listing(self) -> Listing:
        return listing(self.simulator)

    @property
    def has_bounded_inputs(self) -> bool:
        return self.listing.samplers != {"normal"}

    @property
    def coin_share(self) -> float:
        is_coin = ~np.isnan(self.listing.coin_chances[:-SEED_SCORES])
        return is_coin.sum() / max(len(is_coin), 1)

    @property
    def edge_row(self) -> int | None:
        return -1 if self.coin_share else None

    def _with_edge(self, features: jax.Array, number: jax.Array) -> jax.Array:
        if self.edge_row is None:
            return features
        edges = np.nan_to_num(special.ndtri(self.listing.coin_chances), nan=NO_EDGE)
        edge = fold.row_of(floats(edges), fold.row_of(self.layout.order, number))
        return jnp.concatenate([features, jnp.full_like(features[:1], edge)])

    def features(self, course: Course, memory: Memory, number: jax.Array) -> jax.Array:
        return self._with_edge(super().features(course, memory, number), number)


class LoopRunner(SimulatorRunner):
    """Each score is a tick. Its kind is its place before the loop, or within its turn."""

    has_time = True

    def __init__(self, problem: Problem) -> None:
        Runner.__init__(self, problem)
        self.work = float(self.model.traced().work)
        turns = np.array(self.listing.turns)
        places = np.minimum(np.arange(self.ticks) - np.searchsorted(turns, turns), _OWN_KINDS - 1)
        inside = (turns > BEFORE) & (turns < self.listing.length)
        self.early_kinds = int(places[turns == BEFORE].max(initial=-1)) + 1
        self.turn_kinds = int(places[inside].max()) + 1
        kinds = np.select([turns == BEFORE, inside], [places, self.early_kinds + places], self.kinds - 1)
        self.layout = Layout(np.arange(self.ticks, dtype=np.int32), kinds.astype(np.int32), np.zeros(self.ticks))

    @property
    def kinds(self) -> int:  # type: ignore[override]
        """The last is for the scores after the loop."""
        return self.early_kinds + self.turn_kinds + 1

    def row(self, scores: Array, number: jax.Array, streams: object) -> jax.Array:
        return fold.row_of(scores, number)

    def priority(self, number: jax.Array) -> Number:
        return jnp.where(self.kind(number) < self.early_kinds, max(self.ticks / _OWN_KINDS / 2, 1.0), 1.0)

    def leans(self) -> np.ndarray:
        in_turn = (np.arange(self.kinds) >= self.early_kinds) & (np.arange(self.kinds) < self.kinds - 1)
        return np.where(in_turn, Runner.leans(self), 1.0)

    def with_ties_broken(self, margins: jax.Array, scores: Array) -> jax.Array:
        """A while loop often ends at one of two barriers, so that all its misses tie. The nearest miss then wins."""
        problem = self.problem
        conditions = problem.event.conditions()

        def of_value(value: jax.Array) -> jax.Array:
            point = Point(0.0, value, jnp.zeros_like(value))
            pairs = zip(conditions, problem.finish(problem.start(point), point), strict=False)
            return jnp.stack([condition.judge(iter([floats(statistic)]))[1] for condition, statistic in pairs])

        def nearest(own: jax.Array, margins: jax.Array) -> jax.Array:
            loop, source = main_loop(self.simulator, own)
            if loop.goes_on is None:
                return margins
            turns = listed_turns(
                loop, self.listing.length, lambda _: source, lambda carry: value_if_ended(self.simulator, own, carry)
            )
            best = jnp.clip(jax.vmap(of_value)(floats(turns.readings)).max(0), margins, 0)
            return jnp.where(jnp.isfinite(margins + best) & (margins < 0), margins + _TIE * (best - margins), margins)

        return jax.vmap(nearest, -1, -1)(floats(scores)[:, 0], margins)

    def _turned(self, progress: Progress | None, scores: Array, turn: Index) -> Progress:
        """One path's progress after a turn. The turn BEFORE starts the loop."""
        loop, source = main_loop(self.simulator, scores)
        start: Values = [jnp.asarray(each) for each in loop.start]
        carry, outputs = loop.turn(
            start if progress is None else progress.carry, loop.row(jnp.maximum(turn, 0)), source
        )
        output = _numbers(outputs, _LARGEST_OUTPUT)
        if progress is None:
            return Progress(start, jnp.zeros((3, len(output))), jnp.ones((), bool))
        greatest, least, total = progress.summaries
        summaries = jnp.stack([jnp.maximum(greatest, output), jnp.minimum(least, output), total + output])
        summaries = jnp.where(turn > 0, summaries, jnp.where(turn == 0, output, 0))
        carry = select(turn == BEFORE, start, carry)
        if loop.goes_on is None:
            return Progress(carry, summaries, progress.running)
        running = (progress.running | (turn == BEFORE)) & jnp.any(loop.goes_on(carry, source))
        return Progress(carry, summaries, running)

    def _memory(self, progress: Progress, is_idle: Array, recent: jax.Array) -> Memory:
        return Memory(floats(is_idle)[None], recent, progress)

    def first_memory(self, course: Course) -> Memory:
        lanes = len(course.time)
        progress = jax.vmap(lambda scores: self._turned(None, scores, 0), -1, -1)(_drawn(course))
        return self._memory(progress, jnp.zeros(lanes, bool), jnp.zeros((self.kinds - 1, lanes)))

    def remember(self, memory: Memory, course: Course, scores: jax.Array, number: jax.Array) -> Memory:
        """The memory after a tick. Its sums are the scores before the loop, and those of the turn so far."""
        turns = np.array(self.listing.turns, np.int32)
        last = self.listing.length
        first_due = fold.row_of(np.append(np.int32(BEFORE if turns[0] == BEFORE else 0), turns[1:]), number)
        next_turn = fold.row_of(np.append(turns[1:], np.int32(last)), number)

        def step(turn: jax.Array, progress: Progress) -> Progress:
            return jax.vmap(self._turned, (-1, -1, None), -1)(progress, _drawn(course), turn)

        progress = jax.lax.fori_loop(first_due, next_turn, step, memory.loop)
        kinds = np.arange(self.kinds - 1)[:, None]
        recent = memory.sums + jnp.where(kinds == self.kind(number), scores, 0)
        recent = jnp.where((kinds >= self.early_kinds) & (next_turn > first_due), 0, recent)
        is_idle = (~progress.running & (next_turn < last)) | (number + 1 >= self.ticks - SEED_SCORES)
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
        return self._with_edge(jnp.concatenate([times, carried, summaries, memory.sums[:-1]]), number)
