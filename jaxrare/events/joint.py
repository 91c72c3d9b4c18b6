"""Every coordinate high at once."""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Array, Number
from jaxrare.events.capabilities import Binding, Height, Monotone
from jaxrare.events.statistics import Statistic
from jaxrare.processes.base import Point, Process
from jaxrare.processes.capabilities import Bending
from jaxrare.processes.properties import is_continuous, shape_of


class JointMax(Statistic, Binding, Monotone, Height):
    """The supremum over time of the smallest coordinate, each less its entry of `levels`.

    `JointMax() > u` is every coordinate above u at one time; `JointMax(levels=[5, 20]) > 0` has unequal levels.

    Args:
        levels: One for each coordinate; by default, zeros.

    Examples:
        >>> rare.JointMax(levels=[5.0, 20.0]) > 0
        (JointMax(levels=[5, 20]) > 0.0)
    """

    trend = 1
    _between = False

    def __init__(self, levels: ArrayLike | None = None) -> None:
        self.levels = None if levels is None else checks.array("levels", levels, 1)

    def bound_to(self, process: Process) -> Statistic:
        shape = shape_of(process)
        coordinates = shape[0] if shape else 1
        if self.levels is not None and len(self.levels) != coordinates:
            raise ValueError(f"levels has {len(self.levels)} entries, but the process has {coordinates}")
        if isinstance(process, Bending):
            raise ValueError(f"JointMax is not exact between the jumps of a {type(process).__name__}: use Max or Final")
        return replaced(self, _between=is_continuous(process))

    def _above(self, value: Number) -> jax.Array:
        return jnp.atleast_1d(value) - (0.0 if self.levels is None else self.levels)

    def height(self, point: Point) -> Number:
        return self._above(point.value).min()

    def start(self, point: Point) -> tuple[Number, Array]:
        return self.height(point), self._above(point.value)

    def update(self, state: tuple[Number, Array], point: Point) -> tuple[Number, Array]:
        best = jnp.maximum(state[0], self.height(point))
        before = state[1]
        if self._between:
            # On a straight piece, the smallest coordinate peaks at an end or where two of them cross.
            change = self._above(point.value - point.jump) - before
            closing = change[:, None] - change
            crossings = jnp.clip((before - before[:, None]) / jnp.where(closing == 0, 1, closing), 0, 1)
            best = jnp.maximum(best, (before + crossings[:, :, None] * change).min(2).max())
        return best, self._above(point.value)

    def finish(self, state: tuple[Number, Array], point: Point) -> Number:
        return state[0]
