"""Gamma draws whose shape differs from path to path."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrare.core.elementary import quick_log
from jaxrare.core.numerics import smallest
from jaxrare.core.streams import Channel, Streams


def gamma(streams: Streams, shape: jax.Array) -> jax.Array:
    """Marsaglia and Tsang's "A simple method for generating gamma variables", at shape + 1 and scaled down."""
    d = shape + 2 / 3
    c = jax.lax.rsqrt(9 * d)

    def attempt(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        counter, found = state
        x = streams.central_normal(Channel.COUNT, counter)
        root = 1 + c * x
        cube = jnp.maximum(root**3, smallest())
        # Written so that a NaN shape ends the loop.
        refused = quick_log(streams.uniform(Channel.CLOCK, counter)) > x * x / 2 + d * (1 - cube + quick_log(cube))
        return counter + 1, jnp.where((found < 0) & ~refused & ~(root <= 0), d * cube, found)

    boosted = jax.lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (1, jnp.full_like(d, -1)))[1]
    return boosted * jnp.exp(quick_log(streams.uniform(Channel.CLOCK)) / jnp.maximum(shape, 1e-30))
