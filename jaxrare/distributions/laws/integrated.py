"""The integrated tail of a law: the size of each new record in a compound Poisson process."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import floats, smallest
from jaxrare.core.pytree import Pytree
from jaxrare.core.types import Number
from jaxrare.distributions.base import Distribution, LogTailed
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.host import evaluate, tail_index

TABULATION_ERROR = 2e-6  # relative, of logsf
_KNOTS = 2**15  # enough for that error
_SMALLEST = 1e-9  # the table starts at this share of the mean
_LARGEST = 1e30  # and ends at this size, which float32 holds
_DEEPEST = 1e4  # in log probability


class _Line(Pytree):
    """Linear interpolation on an even grid, continued past its ends."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.first = float(x[0])
        self.spacing = float(x[-1] - x[0]) / (_KNOTS - 1)
        self.values = np.interp(np.linspace(x[0], x[-1], _KNOTS), x, y)

    @broadcasting
    def __call__(self, x: jax.Array) -> jax.Array:
        position = (x - self.first) / self.spacing
        values = floats(self.values)
        index = jnp.clip(position, 0, _KNOTS - 2).astype(np.int32)
        return values[index] + (position - index) * (values[index + 1] - values[index])


class IntegratedTail(LogTailed):
    """The law with density sf(x) / mean, as a table of log(-log sf) against log x, which is nearly straight."""

    nonnegative = True

    def __init__(self, law: Distribution) -> None:
        mean = float(law.mean())
        self._tail_index = tail_index(law, UP) - 1
        log_x = np.linspace(math.log(_SMALLEST * mean), math.log(_LARGEST), 4 * _KNOTS)
        with np.errstate(invalid="ignore"):
            height = np.fmax(evaluate(law, "logsf", np.exp(log_x)), -2 * _DEEPEST) + log_x
        # Between knots the tail is taken as a power, which is exact where it matters most.
        fall = np.maximum(np.abs(np.diff(height)), 1e-12)
        pieces = np.maximum(height[1:], height[:-1]) + np.log(-np.expm1(-fall) / fall * np.diff(log_x))
        beyond = np.logaddexp.accumulate([height[-1] - math.log(min(self._tail_index, 1e3)), *pieces[::-1]])[::-1]
        below = np.logaddexp.accumulate([height[0], *pieces])
        hazard = np.logaddexp(0, below - beyond)
        kept = (hazard < _DEEPEST) & (np.diff(hazard, prepend=0) > 0)
        self._log_hazard = _Line(log_x[kept], np.log(hazard[kept]))
        self._log_size = _Line(np.log(hazard[kept]), log_x[kept])

    def logsf(self, x: Number) -> jax.Array:
        return jnp.where(x > 0, -jnp.exp(self._log_hazard(jnp.log(jnp.clip(floats(x), smallest(), _LARGEST)))), 0)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum(self._log_size(jnp.log(jnp.maximum(-log_q, smallest()))), math.log(_LARGEST)))

    def tail_index(self, side: str) -> float:
        return self._tail_index if side == UP else math.inf
