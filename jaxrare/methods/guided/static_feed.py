"""Feeds a network the inputs of a model with no path, one a tick."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.elementary import quick_log
from jaxrare.core.numerics import floats
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Index, Number
from jaxrare.methods.guided.coin import NO_EDGE
from jaxrare.methods.guided.feed import Feed, Memory, far_parts
from jaxrare.paths import fold
from jaxrare.paths.scores.model import MOST_GROUPS, StaticScores
from jaxrare.paths.scores.runner import Course, Looped
from jaxrare.processes.base import Point

OWN = 40  # the first ticks, each a kind of its own. The rest are of one kind for each input that they belong to
_REMEMBERED = 12  # the first scores, which a guide reads one by one
_SUMMARIES = 5  # sums of the scores: plain, along the leans, squared, and far out on each side
_LATE_PREVIEWS = 8  # evenly spaced among the later ticks
_RAREST_COIN = 1e-30  # that a float32 score reaches
_PREVIEW_BUDGET = 400  # numbers computed for each score: about what steering it costs


class Layout(NamedTuple):
    """The order in which inputs are drawn, and for each tick its kind and how the margin leans on it."""

    order: Array
    kinds: Array
    leans: Array
    edges: Array  # at which the score turns a coin, or NO_EDGE


def drawn_in(course: Course) -> jax.Array:
    return cast(jax.Array, course.carry[0])


class StaticFeed(Feed):
    """A course carries the scores so far, with zeros for those to come."""

    model: StaticScores
    layout: Layout

    def __init__(self, model: StaticScores, layout: Layout | None = None) -> None:
        super().__init__(model)
        ticks = model.ticks
        cheap = min(ticks, OWN) * (model.work + 4 * ticks) <= _PREVIEW_BUDGET * ticks * 2
        self.early_previews = min(ticks - 1, OWN) if cheap else 0
        affordable = _LATE_PREVIEWS * model.work <= _PREVIEW_BUDGET * ticks
        self.late_previews = _LATE_PREVIEWS if ticks > OWN and affordable else 0
        self.layout = layout or self.layout_for(np.arange(ticks), np.zeros(ticks))
        self.edge_row = -1 if model.coins else None
        self.kinds = self._count_kinds()

    def _count_kinds(self) -> int:
        return self.model.ticks if self.model.ticks <= OWN else OWN + MOST_GROUPS

    def _edges(self) -> np.ndarray:
        chances = self.model.process.coin_chances()
        return np.where((chances > _RAREST_COIN) & (chances < 1), special.ndtri(chances), NO_EDGE)

    def layout_for(self, order: np.ndarray, leans: np.ndarray) -> Layout:
        by_size = np.asarray(self.model.groups.rank) % MOST_GROUPS
        places = np.arange(self.model.ticks)
        kinds = np.where(places < OWN, places, OWN + by_size[order])
        return Layout(order.astype(np.int32), kinds.astype(np.int32), leans[order], self._edges()[order])

    def floats_carried(self) -> int:
        return self.model.ticks

    def start(self, streams: Streams) -> Course:
        zeros = jnp.zeros(streams.lanes)
        tally = self.problem.start(Point(0.0, floats(0), floats(0)))
        return Course((jnp.zeros((self.model.ticks, streams.lanes)), tally), zeros, zeros == 0)

    def advance(self, course: Course, scores: jax.Array, number: jax.Array, streams: Streams) -> Course:
        return course._replace(carry=(self.with_row(drawn_in(course), scores[0], number), course.carry[1]))

    def loop(self, step: Callable[..., Looped], state: Looped) -> Looped:
        return jax.lax.fori_loop(0, self.model.ticks, step, state)

    def conclude(self, course: Course) -> fold.Outcome:
        return self.model.outcome(drawn_in(course).T)

    def row(self, scores: Array, number: jax.Array, streams: Streams) -> jax.Array:
        return fold.row_of(scores, fold.row_of(self.layout.order, number))

    def with_row(self, scores: jax.Array, row: jax.Array, number: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(scores, row, fold.row_of(self.layout.order, number), 0)

    def with_edge(self, features: jax.Array, number: jax.Array) -> jax.Array:
        if self.edge_row is None:
            return features
        return jnp.concatenate([features, jnp.full_like(features[:1], fold.row_of(self.layout.edges, number))])

    def kind(self, number: jax.Array) -> Index:
        return fold.row_of(self.layout.kinds, number)

    def priority(self, number: jax.Array) -> Number:
        return jnp.where(number < OWN, max(self.model.ticks / OWN / 2, 1.0), 1.0)

    def leans(self) -> np.ndarray:
        return np.where(np.arange(self.kinds) < OWN, 1.0, super().leans())

    def first_memory(self, course: Course) -> Memory:
        lanes = len(course.time)
        conditions = len(self.problem.event.conditions())
        return Memory(
            jnp.zeros((conditions, lanes)), jnp.zeros((min(self.model.ticks - 1, _REMEMBERED) + _SUMMARIES, lanes))
        )

    def remember(self, memory: Memory, course: Course, scores: jax.Array, number: jax.Array) -> Memory:
        """The memory after a tick. Its previews are the function's value with the inputs to come at their medians."""
        due = number < self.early_previews
        values = memory.values
        (score,) = scores
        if self.late_previews:
            due |= (number == OWN - 1) | ((number + 1) % math.ceil(self.model.ticks / self.late_previews) == 0)
        if self.early_previews or self.late_previews:
            values = jax.lax.cond(
                due & (number + 1 < self.model.ticks), lambda: self._preview(course, number), lambda: values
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
        first = jnp.stack([quick_log(remaining), remaining, lean + 0 * remaining])
        return self.with_edge(jnp.concatenate([first, memory.values, memory.sums]), number)
