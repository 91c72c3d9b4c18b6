"""The log of the committor: a table over the margin and the time left, and a small network that corrects it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.network import Network
from jaxrare.core.numerics import matmul
from jaxrare.core.types import Array, Index, Number
from jaxrare.paths.stopped.goal import View

LEVELS = 512  # rows of the table
TIMES = 64  # its columns, on a finite horizon: evenly spaced in the log of the time left
OCTAVES = 10  # of the time left that they span. What happens later has too little weight to need steering
_FEATURE_LIMIT = 8.0  # deviations: beyond what training saw, a feature is held constant


def _between(position: Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The entry below a position in a table of so many, and the share of the way to the next."""
    position = jnp.where(position > 0, jnp.minimum(position, count - 1), 0)
    below = jnp.minimum(position.astype(np.int32), count - 2)
    return below, position - below


class Table(NamedTuple):
    """The log committor of the chain that the margin alone would be."""

    lowest: Number  # margin
    spacing: Number
    log_values: Array  # (LEVELS, TIMES), with the whole horizon last; or with one column, if there is no horizon

    def __call__(self, margin: jax.Array, log_left: Array) -> jax.Array:
        times = self.log_values.shape[1]
        row, up = _between((margin - self.lowest) / self.spacing, LEVELS)

        def in_column(column: Index) -> jax.Array:
            cell = row * times + column
            lower, upper = (jnp.take(self.log_values.ravel(), each, mode="clip") for each in (cell, cell + times))
            return lower + up * (upper - lower)

        if times == 1:
            return in_column(0)
        column, on = _between((1 + log_left / (OCTAVES * math.log(2))) * (times - 1), times)
        return in_column(column) * (1 - on) + in_column(column + 1) * on


class Scaling(NamedTuple):
    """What makes features of states. It is fixed before training."""

    edges: Array  # each coordinate's least value, beside which a chain's behaviour often changes
    units: Array  # its typical move
    centres: Array  # of the features
    factors: Array


class Layers(NamedTuple):
    network: Network
    direct: Array  # from the features, past the hidden layers

    def __call__(self, features: Array) -> jax.Array:
        return (self.network(features, jnp.ones((1, 1))) + matmul(self.direct, features))[0]


def raw_features(table: Table, scaling: Scaling, view: View, log_left: Array) -> jax.Array:
    """One row a feature. The first is the table's value."""
    margin = jnp.maximum(view.margin, table.lowest)
    near_edge = 1 / (1 + jnp.abs(view.state - scaling.edges[:, None]) / scaling.units[:, None])
    near_target = 1 / (1 + jnp.abs(margin) / table.spacing)
    of_time = [log_left, jnp.exp(log_left)] if table.log_values.shape[1] > 1 else []
    summaries = jnp.stack([table(view.margin, log_left), margin, near_target, *of_time])
    return jnp.concatenate([summaries, view.state, near_edge])


def standardised(scaling: Scaling, features: Array) -> Array:
    standard = (features - scaling.centres[:, None]) * scaling.factors[:, None]
    return standard.clip(-_FEATURE_LIMIT, _FEATURE_LIMIT)


class Committor(NamedTuple):
    """An approximation to the chance of the event from each state. Errors in it cost variance, never bias."""

    table: Table
    scaling: Scaling | None
    layers: Layers | None
    ticks: Number  # that a steered path typically takes
    may_slow: bool | jax.Array = True  # whether a timed path's total rate may be lowered

    def log_values(self, view: View, log_left: Array) -> jax.Array:
        """At states that do not decide the event, with the log of the share of the horizon that is left."""
        if self.scaling is None or self.layers is None:
            return self.table(view.margin, log_left)
        features = raw_features(self.table, self.scaling, view, log_left)
        return features[0] + self.layers(standardised(self.scaling, features))
