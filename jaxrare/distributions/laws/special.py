"""Special functions for the laws, accurate in both tails."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammaln, log_ndtr, ndtr, ndtri

from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import LOG_HALF
from jaxrare.core.pytree import Pytree, numpy_for
from jaxrare.core.types import Number

_KNOTS = 2048  # evenly spaced in the log of the depth
TABLE_DEPTH = 680.0  # in log probability: float64 holds little more
_SPACING = float(np.log1p(TABLE_DEPTH)) / _KNOTS


def log_gamma(x: Number) -> Number:
    return scipy.special.gammaln(x) if numpy_for(x) is np else gammaln(x)


def normal_logsf(z: jax.Array) -> jax.Array:
    return jnp.where(z > 0, log_ndtr(-jnp.maximum(z, 0), series_order=8), jnp.log1p(-ndtr(jnp.minimum(z, 0))))


def normal_upper(log_q: jax.Array) -> jax.Array:
    near = log_q <= LOG_HALF
    return jnp.where(near, -1, 1) * ndtri(jnp.where(near, jnp.exp(log_q), -jnp.expm1(log_q)))


def normal_above(barrier: jax.Array, exponential: jax.Array) -> jax.Array:
    """A standard normal given that it exceeds `barrier`, however far out, from a standard exponential."""
    log_q = normal_logsf(barrier) - exponential
    far = jnp.sqrt(jnp.maximum(barrier, 0) ** 2 + 2 * exponential)
    for _ in range(2):  # Newton's steps, with the hazard rate taken as z + 1 / z
        far += (normal_logsf(far) - log_q) / (far + 1 / far)
    return jnp.where(barrier > 8, far, normal_upper(log_q))


class TailTable(Pytree):
    """Half of a law with no closed-form quantile: a spline through SciPy's, and its inverse.

    `quantile` maps tail probabilities, from 1/2 down, to values that increase and are asymptotically linear in the
    log probability; past the table, near 1e-296, the line is continued.
    """

    def __init__(self, quantile: Callable[[np.ndarray], np.ndarray]) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and few laws need it

        knots = np.arange(_KNOTS + 1.0)
        spline = CubicSpline(knots, quantile(0.5 * np.exp(-np.expm1(knots * _SPACING))))
        self._cubics = spline.c
        self._end = float(spline(_KNOTS))
        self._slope = float(spline(_KNOTS, 1)) / (_SPACING * (1 + TABLE_DEPTH))

    def _piece(self, index: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(row)[index] for row in self._cubics]

    def value(self, log_tail: jax.Array) -> jax.Array:
        depth = jnp.maximum(LOG_HALF - log_tail, 0)
        position = jnp.log1p(jnp.minimum(depth, TABLE_DEPTH)) / _SPACING
        index = jnp.clip(position.astype(np.int32), 0, _KNOTS - 1)
        a, b, c, d = self._piece(index)
        t = position - index
        return ((a * t + b) * t + c) * t + d + self._slope * jnp.maximum(depth - TABLE_DEPTH, 0)

    @broadcasting
    def log_tail(self, value: jax.Array) -> jax.Array:
        starts = jnp.asarray(self._cubics[3])
        inside = jnp.clip(value, starts[0], self._end)
        index = jnp.clip(jnp.searchsorted(starts, inside, side="right") - 1, 0, _KNOTS - 1)
        a, b, c, d = self._piece(index)
        t = (inside - d) / (a + b + c)
        for _ in range(3):
            t -= (((a * t + b) * t + c) * t + (d - inside)) / ((3 * a * t + 2 * b) * t + c)
        return LOG_HALF - jnp.expm1((index + t) * _SPACING) - jnp.maximum(value - self._end, 0) / self._slope
