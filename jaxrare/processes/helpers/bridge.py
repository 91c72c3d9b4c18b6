"""The highest and lowest points of a Brownian bridge, exactly, alone or together."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import is_traced
from jaxrare.core.types import Index, Number
from jaxrare.processes.base import Tick
from jaxrare.processes.capabilities import Demands, Peak

_REFLECTIONS = 6  # enough for a range of 0.4 deviations, and a narrower one has probability 1e-10
_DEEPEST = 10.0  # deviations past both ends: probability e^-200
_HALVINGS = 24  # one for each of float32's bits


def _lowest(end: jax.Array, highest: jax.Array, exponential: jax.Array) -> jax.Array:
    """The lowest point of a standard bridge from 0 to `end`, given its highest point, from the reflection series."""

    def chance_below(low: jax.Array) -> jax.Array:
        total = jnp.zeros_like(low)
        width = highest - low
        for k in (k for k in range(-_REFLECTIONS, _REFLECTIONS + 1) if k):
            shift = k * width
            top = k * width + highest
            base = 2 * highest * (highest - end)
            total += k * (2 * shift + end) * jnp.exp(base - 2 * shift * (shift + end))
            if k != -1:
                total -= (k + 1) * (2 * top - end) * jnp.exp(base - 2 * top * (top - end))
        return jnp.where(width * _REFLECTIONS > 2.4, total / jnp.maximum(2 * highest - end, smallest()), 1)

    def halve(turn: Index, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bounds[0] + bounds[1]) / 2
        lower = chance_below(middle) > jnp.exp(-exponential)
        return jnp.where(lower, bounds[0], middle), jnp.where(lower, middle, bounds[1])

    ceiling = jnp.minimum(end, 0)
    low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (ceiling - _DEEPEST, ceiling))
    return (low + high) / 2


def bridge_peak(start: Number, change: Number, sigma: Number, tick: Tick, exponentials: Sequence[jax.Array]) -> Peak:
    """The supremum over a tick. With two exponentials, suprema in opposite directions have their joint law."""

    def peak(weights: Number, drift: Number) -> jax.Array:
        weight = jnp.sum(weights)
        duration = tick.duration
        rise = weight * change + drift * duration
        deviation = jnp.abs(weight) * sigma * jnp.sqrt(duration)
        height = (rise + jnp.sqrt(rise**2 + 2 * deviation**2 * exponentials[0])) / 2
        if len(exponentials) > 1:
            unit = jnp.maximum(deviation, smallest())
            lowest = _lowest(-rise / unit, (height - rise) / unit, exponentials[1])
            height = jnp.where((weight > 0) | (deviation == 0), height, -lowest * unit)
        return weight * start + drift * (tick.time - duration) + height

    return peak


def directions(demands: Demands) -> int:
    """How many of a scalar path's two extremes are asked for. All must be measured from one line."""
    known = [(float(weight), float(drift)) for _, weight, drift in demands.peaks if not is_traced((weight, drift))]
    if not np.allclose(slopes := [drift / weight for weight, drift in known if weight], slopes[:1]):
        raise ValueError(
            "with noise between jumps, every Max and Min in event must have one drift, since the joint law of extremes "
            "about different lines is not sampled: estimate each alone, or use a Recursion with small steps"
        )
    traced = len(known) < len(demands.peaks)
    return len({peak[0] for peak in demands.peaks} if traced else {weight > 0 for weight, _ in known})
