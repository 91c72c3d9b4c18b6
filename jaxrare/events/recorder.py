"""Statistics that keep a path, to show it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.types import Number
from jaxrare.events.statistics import Statistic
from jaxrare.processes.base import Point

MAX_POINTS = 4096  # of a path that is shown


Recording = tuple[Number, tuple[jax.Array, ...]]  # a count of points, and their times, values and jumps


class PointCount(Statistic):
    def start(self, point: Point) -> Number:
        return 1.0

    def update(self, state: Number, point: Point) -> Number:
        return state + 1


class Recorder(Statistic):
    """Keeps the first point, then the last of every `stride`, each with the largest jump since the one before."""

    def __init__(self, slots: int, stride: float) -> None:
        self.slots = slots
        self.stride = stride

    def start(self, point: Point) -> Recording:
        return 0.0, tuple(
            jnp.zeros((self.slots, *jnp.shape(part))).at[0].set(part) for part in (point.time, point.value, point.jump)
        )

    def update(self, state: Recording, point: Point) -> Recording:
        count = state[0] + 1
        times, values, jumps = state[1]
        slot = jnp.ceil(count / self.stride).astype(np.int32)
        jump = jnp.where(jnp.abs(point.jump) > jnp.abs(jumps[slot]), point.jump, jumps[slot])
        return count, (times.at[slot].set(point.time), values.at[slot].set(point.value), jumps.at[slot].set(jump))

    def finish(self, state: Recording, point: Point) -> Any:
        return jnp.ceil(state[0] / self.stride) + 1, state[1]
