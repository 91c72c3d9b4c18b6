"""Any law with a random sign."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import LOG_HALF, argument, floats, just_below, log_complement
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Number
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.capabilities import DOWN, UP, HasAtoms
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.laws.two_sided import Even
from jaxrare.distributions.properties import is_nonnegative, scalar_law
from jaxrare.distributions.tails import log_cdf, near


class Symmetric(Even):
    """A draw from `law` with a random sign.

    Args:
        law: The law whose draws get a sign.

    Examples:
        >>> round(float(rare.Symmetric(rare.Pareto(2.0)).sf(10.0)), 6)
        0.005
    """

    def __init__(self, law: Distribution) -> None:
        self.law = scalar_law("law", law)
        self._folded = is_nonnegative(self.law)

    def logsf(self, x: Number) -> jax.Array:
        size = jnp.abs(argument(x))
        if isinstance(self.law, HasAtoms):
            size = jnp.where(floats(x) < 0, just_below(size), size)
        beyond = self.law.logsf(size)
        if not self._folded:
            beyond = jnp.logaddexp(beyond, log_cdf(self.law, -size))
        return jnp.where(argument(x) >= 0, LOG_HALF + beyond, log_complement(LOG_HALF + beyond))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        if self._folded:
            return near(self.law, UP, jnp.minimum(log_q - LOG_HALF, 0))
        return Distribution.isf(self, jnp.exp(log_q))

    def mean(self) -> Number:
        xp = numpy_for(self)
        return xp.where(xp.isfinite(self.law.mean()), 0.0, np.nan)[()]

    def tail_index(self, side: str) -> float:
        return min(tail_index(self.law, DOWN), tail_index(self.law, UP))
