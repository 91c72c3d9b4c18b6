"""A few ticks of each path, kept to learn from, in memory that does not grow with the horizon."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.elementary import stored
from jaxrare.core.streams import Channel, Streams
from jaxrare.paths import fold
from jaxrare.paths.scores.runner import Runner

UNUSED = 0.0  # stands for a score that its tick has no use for
_SLOTS = 128
_USUAL = 2.5  # scores beyond this are few and matter most, so they are kept more often


class Record(NamedTuple):
    """Slot s holds one of the ticks s, s + slots, ..., drawn by priority. Paths lie along the last axis."""

    rows: jax.Array  # (slots, fields, paths): the features, then the scores, the kind and the priority
    totals: jax.Array  # of each slot's priorities

    @classmethod
    def empty(cls, runner: Runner, features: jax.Array) -> "Record":
        slots = min(runner.ticks, _SLOTS)
        count, lanes = features.shape
        return cls(jnp.zeros((slots, count + runner.width + 2, lanes)), jnp.zeros((slots, lanes)))

    def add(
        self,
        features: jax.Array,
        scores: jax.Array,
        runner: Runner,
        wanted: jax.Array,
        number: jax.Array,
        streams: Streams,
    ) -> "Record":
        slot = number % len(self.totals)
        excess = jnp.maximum(jnp.abs(scores).max(0) - _USUAL, 0)
        priority = jnp.where(wanted, runner.priority(number) + jnp.minimum(8 * excess**2, 64), 0)
        total = fold.row_of(self.totals, slot) + priority
        taken = stored(lambda: streams.uniform(Channel.RECORD, number) * total < priority, number)
        row = jnp.concatenate([features, scores, jnp.stack([runner.kind(number) + 0 * priority, priority])])
        row = jnp.where(taken, row, fold.row_of(self.rows, slot))
        return Record(
            *(jax.lax.dynamic_update_index_in_dim(*pair, slot, 0) for pair in zip(self, (row, total), strict=True))
        )

    def by_path(self) -> "Record":
        return Record(jnp.transpose(self.rows, (2, 0, 1)), self.totals.T)
