"""Each coordinate's part of a shortfall: its mean over the outcomes that make up the shortfall."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats
from jaxrare.core.types import Number, Values
from jaxrare.engine.moments import Moments
from jaxrare.engine.quantity import Quantity
from jaxrare.events.capabilities import is_stock
from jaxrare.events.statistics import Final, Statistic
from jaxrare.paths.columns import Exceedances
from jaxrare.processes.base import Point

MOST_COORDINATES = 128  # their errors need every pair's products
_ERRORS_APART = 4  # chance alone gives such a gap once in 15,000 runs
_ROUNDING = 1e-5  # of sums over a batch in float32


class Parts(Final):
    """The terms of a weighted `Final`, before they are added."""

    weights: np.ndarray

    @property
    def columns(self) -> int:
        """How many `WithParts` adds for it."""
        return 1 + 2 * len(self.weights)

    def finish(self, state: object, point: Point) -> Number:
        return self.weights * point.value


def parts_of_statistic(statistic: Statistic) -> list[Parts]:
    weights = getattr(statistic, "weights", None) if is_stock(statistic, Final) else None
    return [Parts(weights)] if weights is not None and len(weights) <= MOST_COORDINATES else []


class WithParts(Exceedances):
    """Adds columns: whether the statistic is above the base, its parts there, and its parts within the grid."""

    def __call__(self, hit: jax.Array, values: Values) -> jax.Array:
        assert self.base is not None
        above = values[-1] > self.base
        near = (values[-1] > self.levels[0]) & (values[-1] <= self.levels[-1])
        parts = [jnp.where(where, jnp.ravel(values[-2]), 0) for where in (above, near)]
        return jnp.concatenate([super().__call__(hit, values), floats(above)[None], *parts])


def contributions(moments: Moments, base: float, probability: float) -> tuple[Quantity, ...]:
    """Each part's mean, from the columns of the grid's first and last levels and those that `WithParts` adds.

    Outcomes at the quantile make up whatever the base leaves of the probability, as in the shortfall itself.
    """
    moments = moments.rescaled(-math.log(probability))
    count = (len(moments.mean) - 3) // 2
    lowest, highest, above = moments.values[:3]
    beyond, near = moments.values[3:].reshape(2, count)
    typical = near / (lowest - highest) if lowest > highest else beyond / above
    typical = typical * (base / typical.sum()) if typical.sum() else typical
    values = beyond + (1 - above) * typical
    unit = np.eye(len(moments.mean))
    return tuple(
        Quantity(float(values[i]), moments.std_error(unit[3 + i] - typical[i] * unit[2])) for i in range(count)
    )


def gap_doubts(parts: tuple[Quantity, ...], shortfall: Quantity) -> tuple[str, ...]:
    """The parts and the shortfall are summed apart, so that they add up is a check on both."""
    total = sum(part.value for part in parts)
    error = math.hypot(shortfall.std_error, *(part.std_error for part in parts))
    if abs(total - shortfall.value) <= _ERRORS_APART * error + _ROUNDING * sum(abs(part.value) for part in parts):
        return ()
    return (
        f"the contributions add up to {total:.5g}, further from the shortfall of {shortfall.value:.5g} than their "
        "errors allow, so do not rely on them: lower rel_error, or try another key",
    )
