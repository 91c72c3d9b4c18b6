"""A few ticks of each path, kept to learn from, in memory that does not grow with the horizon."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.elementary import stored
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array
from jaxrare.methods.guided.feed import REMAINING, Feed
from jaxrare.paths import fold

UNUSED = 0.0  # stands for a score that its tick has no use for
_SLOTS = 128  # ticks kept of a path
_USUAL = 2.5  # scores beyond this are few and matter most, so they are kept more often
_PRIORITY_OF_EXCESS = 8  # times the square of how far beyond
_MOST_PRIORITY = 64  # so that other ticks are still kept
_SINGLE_FIELDS = ("kinds", "weights")


class TickRows(NamedTuple):
    """Recorded ticks, with the fields along the first axis."""

    features: Array
    scores: Array
    kinds: Array
    weights: Array  # a record holds each tick's priority here

    @classmethod
    def unpacked(cls, rows: Array, width: int) -> "TickRows":
        """Splits one array, as a record holds it, whose ticks have `width` scores."""
        count = len(rows) - width - len(_SINGLE_FIELDS)
        return cls(rows[:count], rows[count : count + width], rows[count + width], rows[count + width + 1])

    def packed(self) -> jax.Array:
        return jnp.concatenate([self.features, self.scores, jnp.stack([self.kinds, self.weights])])

    @property
    def remaining(self) -> Array:
        return self.features[REMAINING]


class Record(NamedTuple):
    """Slot s holds one of the ticks s, s + slots, ..., drawn by priority. Paths lie along the last axis."""

    rows: jax.Array  # (slots, fields, paths): packed `TickRows`, since one array is written faster than four
    totals: jax.Array  # of each slot's priorities

    @classmethod
    def empty(cls, feed: Feed, features: jax.Array) -> "Record":
        slots = min(feed.model.ticks, _SLOTS)
        count, lanes = features.shape
        fields = count + feed.model.width + len(_SINGLE_FIELDS)
        return cls(jnp.zeros((slots, fields, lanes)), jnp.zeros((slots, lanes)))

    def add(
        self,
        features: jax.Array,
        scores: jax.Array,
        feed: Feed,
        wanted: jax.Array,
        number: jax.Array,
        streams: Streams,
    ) -> "Record":
        slot = number % len(self.totals)
        excess = jnp.maximum(jnp.abs(scores).max(0) - _USUAL, 0)
        for_size = jnp.minimum(_PRIORITY_OF_EXCESS * excess**2, _MOST_PRIORITY)
        priority = jnp.where(wanted, feed.priority(number) + for_size, 0)
        total = fold.row_of(self.totals, slot) + priority
        taken = stored(lambda: streams.uniform(Channel.RECORD, number) * total < priority, number)

        row = TickRows(features, scores, feed.kind(number) + 0 * priority, priority).packed()
        row = jnp.where(taken, row, fold.row_of(self.rows, slot))
        return Record(
            jax.lax.dynamic_update_index_in_dim(self.rows, row, slot, 0),
            jax.lax.dynamic_update_index_in_dim(self.totals, total, slot, 0),
        )

    def by_path(self) -> "Record":
        return Record(jnp.transpose(self.rows, (2, 0, 1)), self.totals.T)
