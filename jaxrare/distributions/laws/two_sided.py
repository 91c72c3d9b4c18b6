"""Heavy-tailed laws that jump both ways."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core import checks
from jaxrare.core.numerics import argument, floats, log_complement
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Number
from jaxrare.distributions.base import LogTailed
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.laws.power import mean_ratio
from jaxrare.distributions.laws.special import TailTable, log_gamma

_LOG_THIRD = -math.log(3)


class TwoSidedPareto(LogTailed):
    """A third of the mass in each power tail, and a third uniform on [-1, 1].

    P(X < -y) = y^-left / 3 and P(X > y) = y^-right / 3 for y ≥ 1.

    Args:
        left: The lower tail's index.
        right: The upper tail's.

    Examples:
        >>> round(float(rare.TwoSidedPareto(2.0, 1.5).cdf(-10.0)), 6)
        0.003333
    """

    tails = (DOWN, UP)

    def __init__(self, left: Number, right: Number) -> None:
        self.left = checks.positive("left", left)
        self.right = checks.positive("right", right)

    @staticmethod
    def _log_above(x: jax.Array, ahead: Number, behind: Number) -> jax.Array:
        log_size = jnp.log(jnp.maximum(jnp.abs(x), 1))
        outer = jnp.where(x > 0, _LOG_THIRD - ahead * log_size, log_complement(_LOG_THIRD - behind * log_size))
        return jnp.where(jnp.abs(x) < 1, jnp.log((3 - jnp.clip(x, -1, 1)) / 6), outer)

    @staticmethod
    def _size(log_tail: jax.Array, index: Number) -> jax.Array:
        far = log_tail < _LOG_THIRD
        power = jnp.exp(jnp.where(far, (_LOG_THIRD - log_tail) * (1 / index), log_tail))
        return jnp.where(far, power, 3 - 6 * power)

    def logsf(self, x: Number) -> jax.Array:
        return self._log_above(argument(x), self.right, self.left)

    def logcdf(self, x: Number) -> jax.Array:
        return self._log_above(-argument(x), self.left, self.right)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self._size(log_q, self.right)

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return -self._size(log_p, self.left)

    def mean(self) -> Number:
        with np.errstate(invalid="ignore"):
            return (mean_ratio(self.right, self.right - 1) - mean_ratio(self.left, self.left - 1)) / 3

    def tail_index(self, side: str) -> float:
        return float(self.right if side == UP else self.left)


class Even(LogTailed):
    tails = (DOWN, UP)

    def logcdf(self, x: Number) -> jax.Array:
        return self.logsf(-argument(x))

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return -self.isf_of_log(log_p)


class StudentT(Even):
    """Student's t with `df` degrees of freedom, which is also its tail index.

    Args:
        df: The degrees of freedom.

    Examples:
        >>> round(float(rare.StudentT(3.0).isf(0.025)), 3)
        3.182
    """

    def __init__(self, df: float) -> None:
        self.df = checks.number("df", checks.concrete("df", df), 0.1, 1e6)
        self._table = TailTable(self._asinh_quantile)

    def _asinh_quantile(self, tail: np.ndarray) -> np.ndarray:
        half = self.df / 2
        # z = df / (df + x²) underflows long before x overflows, so small values come from the leading term.
        log_z = (np.log(2 * tail) + np.log(half) + special.betaln(half, 0.5)) / half
        with np.errstate(all="ignore"):
            x = np.sqrt(self.df * special.betainccinv(0.5, half, 2 * tail) / special.betaincinv(half, 0.5, 2 * tail))
        return np.where(log_z < -40, math.log(2) + (math.log(self.df) - log_z) / 2, np.arcsinh(x))

    def logsf(self, x: Number) -> jax.Array:
        beyond = self._table.log_tail(jnp.arcsinh(jnp.abs(argument(x))))
        return jnp.where(argument(x) >= 0, beyond, log_complement(beyond))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return jnp.sinh(self._table.value(log_q))

    def logpdf(self, x: Number) -> jax.Array:
        constant = log_gamma((self.df + 1) / 2) - log_gamma(self.df / 2) - numpy_for(self).log(self.df * math.pi) / 2
        return floats(constant) - (self.df + 1) / 2 * jax.nn.softplus(
            2 * jnp.log(jnp.abs(argument(x))) - jnp.log(self.df)
        )

    def mean(self) -> Number:
        return numpy_for(self).where(self.df > 1, 0.0, np.nan)[()]

    def tail_index(self, side: str) -> float:
        return float(self.df)
