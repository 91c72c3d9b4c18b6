"""Light-tailed laws, with their exponential tilts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy import special

from jaxrare.core import checks
from jaxrare.core.numerics import LOG_HALF, argument, floats, log_complement
from jaxrare.core.pytree import is_traced, numpy_for
from jaxrare.core.types import Number
from jaxrare.distributions.base import LogTailed
from jaxrare.distributions.capabilities import DOWN, UP, Bounded, OfScore, Tiltable
from jaxrare.distributions.laws.special import TABLE_DEPTH, TailTable, log_gamma, normal_logsf, normal_upper


class Normal(LogTailed, Tiltable, OfScore):
    """The normal law with mean `loc` and standard deviation `scale`.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Examples:
        >>> round(float(rare.Normal(0.0, 1.0).isf(1e-20)), 3)
        9.262
    """

    tails = (DOWN, UP)

    def __init__(self, loc: Number, scale: Number) -> None:
        self.loc = checks.number("loc", loc)
        self.scale = checks.positive("scale", scale)

    def logsf(self, x: Number) -> jax.Array:
        return normal_logsf((argument(x) - self.loc) / self.scale)

    def logcdf(self, x: Number) -> jax.Array:
        return normal_logsf((self.loc - argument(x)) / self.scale)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self.loc + self.scale * normal_upper(log_q)

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self.loc - self.scale * normal_upper(log_p)

    def logpdf(self, x: Number) -> jax.Array:
        return -(((argument(x) - self.loc) / self.scale) ** 2) / 2 - jnp.log(self.scale * math.sqrt(2 * math.pi))

    def at_score(self, score: jax.Array) -> jax.Array:
        return self.loc + self.scale * score

    def mean(self) -> Number:
        return self.loc

    def tilt_range(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def cgf(self, theta: Number) -> Number:
        return theta * self.loc + (theta * self.scale) ** 2 / 2

    def tilt(self, theta: Number, draw: Number) -> Number:
        return draw + theta * self.scale**2


class _GammaFamily(LogTailed, Tiltable):
    nonnegative = True
    shape: float
    scale: float

    def mean(self) -> Number:
        return self.shape * self.scale

    def logpdf(self, x: Number) -> jax.Array:
        z = argument(x) / self.scale
        return jnp.where(
            z < 0, -jnp.inf, xlogy(self.shape - 1, z) - z - floats(log_gamma(self.shape) + jnp.log(self.scale))
        )

    def tilt_range(self) -> tuple[float, float]:
        return -math.inf, 1 / self.scale

    def cgf(self, theta: Number) -> Number:
        return -self.shape * numpy_for(self, theta).log1p(-theta * self.scale)

    def tilt(self, theta: Number, draw: Number) -> Number:
        return draw / (1 - theta * self.scale)


class Exponential(_GammaFamily):
    """The exponential law with mean `scale`.

    Args:
        scale: The mean.

    Examples:
        >>> float(rare.Exponential(2.0).logsf(300.0))
        -150.0
    """

    shape = 1.0

    def __init__(self, scale: Number) -> None:
        self.scale = checks.positive("scale", scale)

    def logsf(self, x: Number) -> jax.Array:
        return -jnp.maximum(argument(x), 0) / self.scale

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return -self.scale * log_q


class Gamma(_GammaFamily):
    """The gamma law with mean shape × scale.

    Args:
        shape: From 0.01 to 100,000.
        scale: Multiplies every value.

    Examples:
        >>> round(float(rare.Gamma(2.0, 0.5).sf(1.0)), 4)
        0.406
    """

    def __init__(self, shape: float, scale: Number) -> None:
        self.shape = checks.number("shape", checks.concrete("shape", shape), 0.01, 1e5)
        self.scale = checks.positive("scale", scale)
        self._above = TailTable(lambda tail: np.log(special.gammainccinv(self.shape, tail)))
        self._below = TailTable(self._minus_log_quantile)

    def _minus_log_quantile(self, tail: np.ndarray) -> np.ndarray:
        leading = (np.log(tail) + special.gammaln(self.shape + 1)) / self.shape
        with np.errstate(divide="ignore"):
            return -np.where(leading < -40, leading, np.log(special.gammaincinv(self.shape, tail)))

    def _far_logsf(self, z: jax.Array) -> jax.Array:
        """Legendre's continued fraction, for where the table ends."""
        fraction = jnp.zeros_like(z)
        for term in range(8, 0, -1):
            fraction = term * (term - self.shape) / (z + 2 * term + 1 - self.shape - fraction)
        return self.shape * jnp.log(z) - z - log_gamma(self.shape) - jnp.log(z + 1 - self.shape - fraction)

    def _log_tails(self, x: Number) -> tuple[jax.Array, jax.Array]:
        z = jnp.clip(argument(x) / self.scale, 0, jnp.finfo(floats(0).dtype).max)
        above = self._above.log_tail(jnp.log(z))
        below = self._below.log_tail(-jnp.log(z))
        far = above < -TABLE_DEPTH
        above = jnp.where(far, self._far_logsf(jnp.where(far, z, self.shape + TABLE_DEPTH)), above)
        upper = above < below
        return jnp.where(upper, log_complement(above), below), jnp.where(upper, above, log_complement(below))

    def logsf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[1]

    def logcdf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[0]

    def log_standard(self, log_q: jax.Array) -> jax.Array:
        """The log of the value at scale 1, which for a small shape would itself underflow."""
        return jnp.where(log_q <= LOG_HALF, self._above.value(log_q), -self._below.value(log_complement(log_q)))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self.scale * jnp.exp(self.log_standard(log_q))


class Uniform(LogTailed, Bounded):
    """Every value between `low` and `high` alike.

    Args:
        low: The least value.
        high: The greatest.

    Examples:
        >>> float(rare.Uniform(0.0, 4.0).sf(1.0))
        0.75
    """

    def __init__(self, low: Number, high: Number) -> None:
        self.low = checks.number("low", low)
        self.high = checks.number("high", high, -math.inf if is_traced(low) else self.low)

    def _log_share(self, part: jax.Array, rest: jax.Array) -> jax.Array:
        part, rest = (jnp.clip(each / (self.high - self.low), 0, 1) for each in (part, rest))
        return jnp.where(part < 0.5, jnp.log(part), jnp.log1p(-rest))

    def logsf(self, x: Number) -> jax.Array:
        return self._log_share(self.high - argument(x), argument(x) - self.low)

    def logcdf(self, x: Number) -> jax.Array:
        return self._log_share(argument(x) - self.low, self.high - argument(x))

    def logpdf(self, x: Number) -> jax.Array:
        return jnp.where((argument(x) < self.low) | (argument(x) > self.high), -jnp.inf, -jnp.log(self.high - self.low))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        width = self.high - self.low
        return jnp.where(log_q < LOG_HALF, self.high - width * jnp.exp(log_q), self.low - width * jnp.expm1(log_q))

    def mean(self) -> Number:
        return (self.low + self.high) / 2

    def support(self) -> tuple[float, float]:
        return float(self.low), float(self.high)
