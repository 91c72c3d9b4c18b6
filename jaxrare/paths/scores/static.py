"""Runs a model with no path on normal scores, one a tick."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_log
from jaxrare.core.numerics import floats
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Index, Number, Scores
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.runner import Course, Memory, Runner, far_parts
from jaxrare.processes.base import Point
from jaxrare.processes.models.static import StaticModel

OWN = 40  # the first ticks, each a kind of its own. The rest are of one kind for each input that they belong to
GROUPS = 8  # the kinds of those later ticks: the smallest inputs share the last
_REMEMBERED = 12  # the first scores, which a guide reads one by one
_SUMMARIES = 5  # sums of the scores: plain, along the leans, squared, and far out on each side
_LATE_PREVIEWS = 8  # evenly spaced among the later ticks
_PREVIEW_BUDGET = 400  # numbers computed for each score: about what steering it costs


class Layout(NamedTuple):
    """The order in which inputs are drawn, and for each tick its kind and how the margin leans on it."""

    order: Array
    kinds: Array
    leans: Array


class StaticRunner(Runner):
    """Runs a static model. A course carries the scores so far, with zeros for those to come."""

    has_time = False
    shows_inputs = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.work = float(self.model.traced().work)
        cheap = min(self.ticks, OWN) * (self.work + 4 * self.ticks) <= _PREVIEW_BUDGET * self.ticks * 2
        self.early_previews = min(self.ticks - 1, OWN) if cheap else 0
        affordable = _LATE_PREVIEWS * self.work <= _PREVIEW_BUDGET * self.ticks
        self.late_previews = _LATE_PREVIEWS if self.ticks > OWN and affordable else 0
        self.layout = self.layout_for(np.arange(self.ticks), np.zeros(self.ticks))

    @property
    def kinds(self) -> int:  # type: ignore[override]
        return self.ticks if self.ticks <= OWN else OWN + GROUPS

    @property
    def model(self) -> StaticModel:
        assert isinstance(self.problem.process, StaticModel)
        return self.problem.process

    def layout_for(self, order: np.ndarray, leans: np.ndarray) -> Layout:
        sizes = self.model.sizes
        by_size = np.minimum(np.argsort(np.argsort(-np.array(sizes), kind="stable")), GROUPS - 1)
        kinds = np.where(np.arange(self.ticks) < OWN, np.arange(self.ticks), OWN + np.repeat(by_size, sizes)[order])
        return Layout(order.astype(np.int32), kinds.astype(np.int32), leans[order])

    @property
    def clips_scores(self) -> bool:
        return True

    def floats_carried(self) -> int:
        return self.ticks

    def start(self, streams: Streams) -> Course:
        zeros = jnp.zeros(streams.lanes)
        tally = self.problem.start(Point(0.0, floats(0), floats(0)))
        return Course((jnp.zeros((self.ticks, streams.lanes)), tally), zeros, zeros == 0)

    def advance(self, course: Course, scores: jax.Array, number: jax.Array, streams: Streams) -> Course:
        drawn = jax.lax.dynamic_update_index_in_dim(
            course.carry[0], scores[0], fold.row_of(self.layout.order, number), 0
        )
        return course._replace(carry=(drawn, course.carry[1]))

    def conclude(self, course: Course) -> fold.Outcome:
        outcome = super().conclude(course)
        process = self.model
        if not self.shows_inputs:
            return outcome
        shown = jax.vmap(lambda scores: (*process.inputs_at(scores), process.observe(scores)), -1)(course.carry[0])
        return outcome._replace(values=(*outcome.values, cast(Array, shown)))

    def outcome(self, scores: Scores, streams: Streams) -> fold.Outcome:
        course = self.start(streams)
        return self.conclude(course._replace(carry=(scores[:, 0], course.carry[1])))

    def row(self, scores: Scores, number: jax.Array, streams: Streams) -> jax.Array:
        return fold.row_of(scores, fold.row_of(self.layout.order, number))

    def with_row(self, scores: jax.Array, row: jax.Array, number: jax.Array) -> jax.Array:
        return super().with_row(scores, row, fold.row_of(self.layout.order, number))

    def kind(self, number: jax.Array) -> Index:
        return fold.row_of(self.layout.kinds, number)

    def priority(self, number: jax.Array) -> Number:
        return jnp.where(number < OWN, max(self.ticks / OWN / 2, 1.0), 1.0)

    def leans(self) -> np.ndarray:
        return np.where(np.arange(self.kinds) < OWN, 1.0, super().leans())

    def first_memory(self, course: Course) -> Memory:
        lanes = len(course.time)
        conditions = len(self.problem.event.conditions())
        return Memory(jnp.zeros((conditions, lanes)), jnp.zeros((min(self.ticks - 1, _REMEMBERED) + _SUMMARIES, lanes)))

    def remember(self, memory: Memory, course: Course, scores: jax.Array, number: jax.Array) -> Memory:
        """The memory after a tick. Its previews are the function's value with the inputs to come at their medians."""
        due = number < self.early_previews
        values = memory.values
        (score,) = scores
        if self.late_previews:
            due |= (number == OWN - 1) | ((number + 1) % math.ceil(self.ticks / self.late_previews) == 0)
        if self.early_previews or self.late_previews:
            values = jax.lax.cond(
                due & (number + 1 < self.ticks), lambda: self._preview(course, number), lambda: values
            )
        own = jnp.where(np.arange(len(memory.sums) - _SUMMARIES)[:, None] == number, score, 0)
        rest = [score, score * fold.row_of(self.layout.leans, number), score**2 - 1]
        sums = jnp.stack([*(each * (number >= _REMEMBERED) for each in rest), *far_parts(scores)])
        return Memory(values, memory.sums + jnp.concatenate([own, sums]))

    def decided(self, memory: Memory) -> tuple[jax.Array, jax.Array]:
        never = jnp.zeros(memory.values.shape[1], bool)
        return never, never

    def features(self, course: Course, memory: Memory, number: jax.Array) -> jax.Array:
        remaining = self.remaining(course, number)
        lean = fold.row_of(self.layout.leans, number)
        return jnp.concatenate(
            [jnp.stack([quick_log(remaining), remaining, lean + 0 * remaining]), memory.values, memory.sums]
        )
