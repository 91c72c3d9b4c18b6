"""Every coordinate high at once."""

from typing import Any

import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.pytree import Number
from jaxrare.events.statistics import Statistic
from jaxrare.processes.base import Point, Process


class JointMax(Statistic):
    """The supremum over time of the smallest coordinate, each less its entry of `levels`.

    `JointMax() > u` is every coordinate above u at one time; `JointMax(levels=[5, 20]) > 0` has unequal levels.

    >>> rare.JointMax(levels=[5.0, 20.0]) > 0
    (JointMax(levels=[5, 20]) > 0.0)
    """

    _trend = 1
    _between = False

    def __init__(self, levels: Any = None) -> None:
        self.levels = None if levels is None else checks.array("levels", levels, 1)

    def _bound_to(self, process: Process) -> Statistic:
        coordinates = (*process._shape(), 1)[0]
        if self.levels is not None and len(self.levels) != coordinates:
            raise ValueError(f"levels has {len(self.levels)} entries, but the process has {coordinates}")
        if not process._straight:
            raise ValueError(f"JointMax is not exact between the jumps of a {type(process).__name__}: use Max or Final")
        return self._replace(_between=process._continuous())

    def _above(self, value: Number) -> Number:
        return jnp.atleast_1d(value) - (0.0 if self.levels is None else self.levels)

    def _height(self, point: Point) -> Number:
        return self._above(point.value).min()

    def start(self, point: Point) -> Any:
        return self._height(point), self._above(point.value)

    def update(self, state: Any, point: Point) -> Any:
        best, before = jnp.maximum(state[0], self._height(point)), state[1]
        if self._between:
            # On a straight piece, the smallest coordinate peaks at an end or where two of them cross.
            change = self._above(point.value - point.jump) - before
            closing = change[:, None] - change
            crossings = jnp.clip((before - before[:, None]) / jnp.where(closing == 0, 1, closing), 0, 1)
            best = jnp.maximum(best, (before + crossings[:, :, None] * change).min(2).max())
        return best, self._above(point.value)

    def finish(self, state: Any, point: Point) -> Number:
        return state[0]
