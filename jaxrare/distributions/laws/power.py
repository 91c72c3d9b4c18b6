"""Laws with a power tail in closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.elementary import quick_expm1
from jaxrare.core.numerics import argument, log_complement
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Number
from jaxrare.distributions.base import LogTailed
from jaxrare.distributions.capabilities import UP, Bounded
from jaxrare.distributions.laws.special import log_gamma


def mean_ratio(numerator: Number, denominator: Number) -> Number:
    """A mean that is infinite once its denominator is no longer positive."""
    xp = numpy_for(numerator, denominator)
    return xp.where(denominator > 0, numerator / xp.where(denominator > 0, denominator, 1.0), np.inf)[()]


class _Indexed(LogTailed):
    nonnegative = True

    def __init__(self, alpha: Number, scale: Number = 1.0) -> None:
        self.alpha = checks.positive("alpha", alpha)
        self.scale = checks.positive("scale", scale)

    def tail_index(self, side: str) -> float:
        return float(self.alpha) if side == UP else math.inf


class Pareto(_Indexed, Bounded):
    """P(X > x) = (x / scale)^-alpha for x ≥ scale.

    Args:
        alpha: The tail index; the smaller, the heavier.
        scale: The least value.

    Examples:
        >>> round(float(rare.Pareto(2.0).sf(10.0)), 6)
        0.01
    """

    def logsf(self, x: Number) -> jax.Array:
        return -self.alpha * jnp.log1p(jnp.maximum(argument(x) - self.scale, 0) / self.scale)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self.scale * jnp.exp(log_q * (-1 / self.alpha))

    def mean(self) -> Number:
        return mean_ratio(self.scale * self.alpha, self.alpha - 1)

    def support(self) -> tuple[float, float]:
        return float(self.scale), math.inf


class Lomax(_Indexed):
    """P(X > x) = (1 + x / scale)^-alpha for x ≥ 0.

    Args:
        alpha: The tail index; the smaller, the heavier.
        scale: Multiplies every value.

    Examples:
        >>> float(rare.Lomax(3.0, scale=4.0).mean())
        2.0
    """

    def logsf(self, x: Number) -> jax.Array:
        return -self.alpha * jnp.log1p(jnp.maximum(argument(x), 0) / self.scale)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self.scale * quick_expm1(log_q * (-1 / self.alpha))

    def mean(self) -> Number:
        return mean_ratio(self.scale, self.alpha - 1)


class GeneralizedPareto(LogTailed, Bounded):
    """P(X > x) = (1 + shape × x / scale)^(-1 / shape) for x ≥ 0: exponential at shape 0, bounded below it.

    Args:
        shape: One over the tail index, if it is positive.
        scale: Multiplies every value.

    Examples:
        >>> round(float(rare.GeneralizedPareto(0.01, 1.0).logsf(1e10)), 2)
        -1842.07
    """

    nonnegative = True

    def __init__(self, shape: Number, scale: Number) -> None:
        self.shape = checks.number("shape", shape)
        self.scale = checks.positive("scale", scale)

    def logsf(self, x: Number) -> jax.Array:
        z = jnp.maximum(argument(x), 0) / self.scale
        shape = jnp.where(self.shape == 0, 1.0, self.shape)
        return jnp.where(self.shape == 0, -z, -jnp.log1p(jnp.maximum(shape * z, -1)) / shape)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        shape = jnp.where(self.shape == 0, 1.0, self.shape)
        return self.scale * jnp.where(self.shape == 0, -log_q, quick_expm1(-shape * log_q) * (1 / shape))

    def mean(self) -> Number:
        return mean_ratio(self.scale, 1 - self.shape)

    def support(self) -> tuple[float, float]:
        return 0.0, float(-self.scale / self.shape) if self.shape < 0 else math.inf

    def tail_index(self, side: str) -> float:
        return 1 / float(self.shape) if side == UP and self.shape > 0 else math.inf


class Burr(LogTailed):
    """Burr XII: P(X > x) = (1 + (x / scale)^c)^-k for x ≥ 0. Its tail index is c × k.

    Args:
        c: The power of x.
        k: The power of the whole.
        scale: Multiplies every value.

    Examples:
        >>> round(float(rare.Burr(2.0, 1.0).isf(0.1)), 4)
        3.0
    """

    nonnegative = True

    def __init__(self, c: Number, k: Number, scale: Number = 1.0) -> None:
        self.c = checks.positive("c", c)
        self.k = checks.positive("k", k)
        self.scale = checks.positive("scale", scale)

    def logsf(self, x: Number) -> jax.Array:
        return -self.k * jax.nn.softplus(self.c * jnp.log(jnp.maximum(argument(x), 0) / self.scale))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        root = log_q / self.k
        return self.scale * jnp.exp((log_complement(root) - root) / self.c)

    def mean(self) -> Number:
        xp = numpy_for(self)
        room = self.k - 1 / self.c
        log_ratio = log_gamma(xp.abs(room) + 1) + log_gamma(1 + 1 / self.c) - log_gamma(self.k)
        return mean_ratio(self.scale * xp.exp(log_ratio), room)

    def tail_index(self, side: str) -> float:
        return float(self.c * self.k) if side == UP else math.inf
