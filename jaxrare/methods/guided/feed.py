"""Steps through a path for a network: what it reads before each tick, and where its scores go."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_log
from jaxrare.core.identity import parts_of
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Pytree
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Flags, Index, Number, State, Tally, Tree
from jaxrare.events.capabilities import Monotone, is_stock, preview
from jaxrare.events.statistics import PathFunction
from jaxrare.paths import fold, motion
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.paths.scores.runner import Course, Looped, Runner
from jaxrare.processes.capabilities import OpenEnded

REMAINING = 1  # the feature that counts the ticks left
_LARGEST_STATE = 24  # floats that a guide reads; a larger part is left to the summaries
_LARGEST_TALLY = 8  # the same, of the statistics
_MOST_PREVIEWS = 128  # at a costly statistic, so that the work stays linear in the horizon
_SHARED_AMONG = 16.0  # the squared length of a typical path's shift
_FAR = 2.5  # a score beyond this is a jump, for the summaries


class Memory(NamedTuple):
    """What a guide knows of a path's past, beyond its state."""

    values: jax.Array  # of the event's statistics, were the path to stop
    sums: jax.Array
    loop: Tree = None  # how far a simulator's main loop has come


class Feed(Pytree):
    """Feeds a network the paths of a process on a clock of steps. Scores are (ticks, width, paths)."""

    layout: Tree = None  # what a tuner has arranged for it
    kinds = 1  # of ticks, each with parameters of its own in a network
    edge_row: int | None = None  # the feature that says where the next score turns a coin, if any score does only that

    def __init__(self, model: ScoreModel) -> None:
        self.model = model

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def _runner(self) -> Runner:
        assert isinstance(self.model, Runner)
        return self.model

    def floats_carried(self) -> int:
        return fold.floats_carried(self.problem)

    def start(self, streams: Streams) -> Course:
        return self._runner.start(streams)

    def advance(self, course: Course, scores: jax.Array, number: jax.Array, streams: Streams) -> Course:
        return self._runner.advance(course, scores, number, streams)

    def loop(self, step: Callable[..., Looped], state: Looped) -> Looped:
        return self._runner.loop(step, state)

    def conclude(self, course: Course) -> fold.Outcome:
        return self._runner.conclude(course)

    def row(self, scores: Array, number: jax.Array, streams: Streams) -> jax.Array:
        return self._runner.row(scores, number, streams)

    def with_row(self, scores: jax.Array, row: jax.Array, number: jax.Array) -> jax.Array:
        """The array with this tick's scores replaced, if it has room for the tick."""
        if not self._runner.fixed:
            row = jnp.where(number < self.model.ticks, row, fold.row_of(scores, number))
        return jax.lax.dynamic_update_index_in_dim(scores, row, number, 0)

    def kind(self, number: jax.Array) -> Index:
        return 0

    def used(self, course: Course) -> Flags:
        """Which of the next tick's scores can matter."""
        return True

    def priority(self, number: jax.Array) -> Number:
        """How much more than others this tick is worth recording."""
        return 1.0

    def leans(self) -> np.ndarray:
        """For each kind of tick, the square of a typical shift: the work is shared among all the ticks."""
        return np.full(self.kinds, min(_SHARED_AMONG / float(self.model.typical), 1.0))

    def remaining(self, course: Course, number: jax.Array) -> jax.Array:
        """Roughly how many ticks are left, this one included."""
        return jnp.broadcast_to(jnp.maximum(floats(self.model.typical - number), 1), course.time.shape)

    def _time(self, course: Course, number: jax.Array) -> Number:
        return floats(number)

    def _preview(self, course: Course, number: jax.Array) -> jax.Array:
        """The value of each of the event's statistics, were the paths to stay where they are."""
        problem = self.problem

        def one(state: State, tally: Tally, time: Number) -> jax.Array:
            point = motion.point_at(problem.process, state, time)
            own = zip(problem.event.conditions(), tally, strict=False)
            return jnp.stack([floats(preview(condition.statistic, part, point)).ravel()[-1] for condition, part in own])

        time = jnp.broadcast_to(self._time(course, number), course.time.shape)
        return jax.vmap(one, in_axes=-1, out_axes=-1)(course.carry[0], course.carry[1], time)

    @property
    def _costly(self) -> bool:
        """Whether a statistic hides its state from the guide."""
        return any(isinstance(part, PathFunction) for part in parts_of(self.problem.event))

    @property
    def _previews(self) -> int:
        return _MOST_PREVIEWS if self._costly else self.model.ticks

    def _summands(self, course: Course, scores: jax.Array, number: jax.Array) -> list[jax.Array]:
        if not self._costly:
            return []
        value = fold.points(self.problem, course.carry, course.time).value
        return [*jnp.reshape(value, (-1, len(course.time)))[:_LARGEST_TALLY], *far_parts(scores)]

    def first_memory(self, course: Course) -> Memory:
        zero = jnp.zeros((), int)
        lanes = len(course.time)
        sums = len(self._summands(course, jnp.zeros((self.model.width, lanes)), zero))
        return Memory(self._preview(course, zero), jnp.zeros((sums, lanes)))

    def remember(self, memory: Memory, course: Course, scores: jax.Array, number: jax.Array) -> Memory:
        """The memory after the tick with this number."""
        stride = math.ceil(self.model.ticks / self._previews)
        look = functools.partial(self._preview, course, number + 1)
        values = look() if stride == 1 else jax.lax.cond((number + 1) % stride == 0, look, lambda: memory.values)
        summands = self._summands(course, scores, number)
        return Memory(values, memory.sums + jnp.stack(summands) if summands else memory.sums)

    def met(self, memory: Memory) -> list[jax.Array]:
        conditions = self.problem.event.conditions()
        return [each.judge(iter([value]))[0] for each, value in zip(conditions, memory.values, strict=True)]

    def decided(self, memory: Memory) -> tuple[jax.Array, jax.Array]:
        """Whether the event is now certain, and whether it is now impossible."""
        event = self.problem.event
        pairs = list(zip(self.problem.event.conditions(), self.met(memory), strict=True))
        certain = event.combine(met & condition.lasting for condition, met in pairs)
        return certain, ~event.combine(met | (not condition.fragile) for condition, met in pairs)

    def _state_rows(self, course: Course, number: jax.Array) -> list[jax.Array]:
        lanes = len(course.time)
        conditions = self.problem.event.conditions()

        def small(tree: Tree, most: int) -> list[jax.Array]:
            leaves = [floats(leaf).reshape(-1, lanes) for leaf in jax.tree.leaves(tree)]
            return [row for leaf in leaves if len(leaf) <= most for row in leaf][:most]

        # A built-in statistic's tally is its value, which the memory has.
        hidden = [
            own
            for each, own in zip(conditions, course.carry[1], strict=False)
            if not is_stock(each.statistic, Monotone)
        ]
        return [*small(course.carry[0], _LARGEST_STATE), *small(hidden, _LARGEST_TALLY)]

    def features(self, course: Course, memory: Memory, number: jax.Array) -> jax.Array:
        """What a network reads: one row a feature. The ticks that remain come first, as a log and as they are."""
        remaining = self.remaining(course, number)
        conditions = self.problem.event.conditions()
        flags = [floats(met) for each, met in zip(conditions, self.met(memory), strict=True) if each.lasting]
        state = self._state_rows(course, number)
        return jnp.stack([quick_log(remaining), remaining, *state, *memory.values, *flags, *memory.sums])


def far_parts(scores: jax.Array) -> list[jax.Array]:
    return [jnp.maximum(scores - _FAR, 0).sum(0), jnp.maximum(-scores - _FAR, 0).sum(0)]


class TurnFeed(Feed):
    """For a process that keeps its own time."""

    kinds = 2  # the first turn can differ from the rest

    def kind(self, number: jax.Array) -> Index:
        return number > 0

    def used(self, course: Course) -> Flags:
        process = self.problem.process
        assert isinstance(process, OpenEnded)
        return jax.vmap(lambda state: jnp.stack(process.uses(state)), -1, -1)(course.carry[0])

    def priority(self, number: jax.Array) -> Number:
        return jnp.where(number > 0, 1.0, max(self.model.typical / 16, 1.0))

    def leans(self) -> np.ndarray:
        return np.append(1.0, super().leans()[1:])


class ArrivalFeed(Feed):
    """For a process of arrivals."""

    def remaining(self, course: Course, number: jax.Array) -> jax.Array:
        clock = self._runner.clock
        return 1 + jnp.maximum(clock.horizon - course.time, 0) * sum(clock.rates)

    def _time(self, course: Course, number: jax.Array) -> Number:
        return course.time
