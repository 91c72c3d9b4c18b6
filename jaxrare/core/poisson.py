"""Poisson counts that stay exact in float32 for large means."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from jaxrare.core.elementary import either
from jaxrare.core.numerics import running_sum, smallest
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Index, Number

_SMALL_MEAN = 10.0  # the least at which Hörmann's method is valid
_TABLE = np.arange(48.0, 0.0, -1.0)[:, None]  # a small mean passes 48 with a chance below 1e-18
_FIRST_COUNTER = 1 << 16  # leaves the start of the channel to callers


def poisson(streams: Streams, mean: Number) -> jax.Array:
    mean = jnp.broadcast_to(mean, streams.key0.shape)
    small = either(
        jnp.any(mean < _SMALL_MEAN),
        lambda: _by_inversion(streams, jnp.clip(mean, smallest(), _SMALL_MEAN)).astype(np.int32),
        lambda: jnp.zeros(mean.shape, np.int32),
    )
    large = _by_rejection(streams, jnp.maximum(mean, _SMALL_MEAN))
    return jnp.where(mean < _SMALL_MEAN, small, large).astype(np.int32)


def _by_inversion(streams: Streams, mean: jax.Array) -> jax.Array:
    at_least = running_sum(jnp.exp(_TABLE * jnp.log(mean) - mean - gammaln(_TABLE + 1)))
    return jnp.sum(-jnp.expm1(-streams.exponential(Channel.COUNT, _FIRST_COUNTER)) < at_least, axis=0)


def _log_pmf(count: jax.Array, mean: jax.Array) -> jax.Array:
    """Stirling's form: the usual one subtracts numbers of the size of mean × log(mean)."""
    k = jnp.maximum(count, 1.0)
    correction = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    value = (k - mean) - k * jnp.log1p((k - mean) / mean) - 0.5 * jnp.log(2 * math.pi * k) - correction
    return jnp.where(count == 0, -mean, value)


def _by_rejection(streams: Streams, mean: jax.Array) -> jax.Array:
    """Hörmann's PTRS, from "The transformed rejection method for generating Poisson random variables"."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    height = 1.1239 + 1.1328 / (b - 3.4)
    whole = jnp.floor(mean)

    def attempt(state: tuple[Index, jax.Array]) -> tuple[Index, jax.Array]:
        counter, found = state
        u = streams.uniform(Channel.COUNT, counter) - 0.5
        edge = 0.5 - jnp.abs(u)
        count = whole + jnp.floor((2 * a / edge + b) * u + (mean - whole) + 0.43)
        envelope = jnp.log(streams.uniform(Channel.COUNT, counter + 1) * height / (a / edge**2 + b))
        # Written so that a NaN mean ends the loop.
        accepted = ~(count < 0) & ~(envelope > _log_pmf(count, mean)) & (edge > 0)
        return counter + 2, jnp.where((found < 0) & accepted, count, found)

    start: tuple[Index, jax.Array] = (_FIRST_COUNTER + 1, jnp.full_like(mean, -1))
    return jax.lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, start)[1]
