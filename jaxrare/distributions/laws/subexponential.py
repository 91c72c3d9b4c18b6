"""Heavy tails that are lighter than any power."""

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.numerics import argument
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Number
from jaxrare.distributions.base import LogTailed
from jaxrare.distributions.capabilities import OfScore
from jaxrare.distributions.laws.special import log_gamma, normal_logsf, normal_upper


class LogNormal(LogTailed, OfScore):
    """exp(mu + sigma × Z) for a standard normal Z.

    Args:
        mu: The mean of the logarithm.
        sigma: Its standard deviation.

    Examples:
        >>> round(float(rare.LogNormal(0.0, 1.0).mean()), 4)
        1.6487
    """

    nonnegative = True

    def __init__(self, mu: Number, sigma: Number) -> None:
        self.mu = checks.number("mu", mu)
        self.sigma = checks.positive("sigma", sigma)

    def _standard(self, x: Number) -> jax.Array:
        return (jnp.log(jnp.maximum(argument(x), 0)) - self.mu) / self.sigma

    def logsf(self, x: Number) -> jax.Array:
        return normal_logsf(self._standard(x))

    def logcdf(self, x: Number) -> jax.Array:
        return normal_logsf(-self._standard(x))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return jnp.exp(self.mu + self.sigma * normal_upper(log_q))

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return jnp.exp(self.mu - self.sigma * normal_upper(log_p))

    def at_score(self, score: jax.Array) -> jax.Array:
        return jnp.exp(self.mu + self.sigma * score)

    def mean(self) -> Number:
        return numpy_for(self).exp(self.mu + self.sigma**2 / 2)


class Weibull(LogTailed):
    """P(X > x) = exp(-(x / scale)^shape) for x ≥ 0: heavy-tailed for a shape below 1.

    Args:
        shape: The power of x.
        scale: Multiplies every value.

    Examples:
        >>> round(float(rare.Weibull(0.5).logsf(400.0)), 3)
        -20.0
    """

    nonnegative = True

    def __init__(self, shape: Number, scale: Number = 1.0) -> None:
        self.shape = checks.positive("shape", shape)
        self.scale = checks.positive("scale", scale)

    def logsf(self, x: Number) -> jax.Array:
        return -((jnp.maximum(argument(x), 0) / self.scale) ** self.shape)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self.scale * jnp.exp(jnp.log(jnp.abs(log_q)) * (1 / self.shape))

    def mean(self) -> Number:
        return self.scale * numpy_for(self).exp(log_gamma(1 + 1 / self.shape))
