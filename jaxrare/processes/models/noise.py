"""Lévy noise with infinitely many small moves."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.elementary import half_turn_sine, larger, quick_log, stored
from jaxrare.core.identity import overridden, trace, user_code
from jaxrare.core.numerics import floats, smallest
from jaxrare.core.pytree import Pytree
from jaxrare.core.streams import Channel, Streams, to_exponential, unit
from jaxrare.core.types import Index, Number, Shape

REFUSED = -math.inf  # in place of a draw that does not stand


class Noise(Pytree):
    """A Lévy process, known by its increments. A subclass defines `increment`.

    Examples:
        >>> class Laplace(rare.Noise):
        ...     def increment(self, key, duration):
        ...         up, down = jax.random.gamma(key, duration, (2,))
        ...         return up - down
        >>> process = rare.Levy(rare.CompoundPoisson(1.0, rare.Pareto(2.0), 10.0), Laplace())
    """

    def increment(self, key: jax.Array, duration: Number) -> Number:
        """One draw of the change over `duration`, which can be very short."""
        raise NotImplementedError(f"{type(self).__name__} must define increment(key, duration)")


class Brownian(Noise):
    """Brownian motion with variance sigma² in unit time. Its suprema are exact, from the bridge between jumps.

    Args:
        sigma: The standard deviation of the change in unit time.

    Examples:
        >>> rare.Brownian(2.0)
        Brownian(sigma=2)
    """

    def __init__(self, sigma: Number) -> None:
        self.sigma = checks.positive("sigma", sigma)

    def increment(self, key: jax.Array, duration: Number) -> Number:
        return self.sigma * jnp.sqrt(duration) * Streams.of(key).normal(Channel.NOISE)


class VarianceGamma(Noise):
    """theta × G + sigma × W(G), for Brownian motion W and a gamma clock G with mean t and variance nu × t.

    Args:
        sigma: The Brownian motion's standard deviation in unit time.
        nu: The variance of the clock in unit time.
        theta: The drift on that clock.

    Examples:
        >>> rare.VarianceGamma(sigma=0.2, nu=0.5)
        VarianceGamma(sigma=0.2, nu=0.5, theta=0)
    """

    def __init__(self, sigma: Number, nu: Number, theta: Number = 0.0) -> None:
        self.sigma = checks.positive("sigma", sigma)
        self.nu = checks.positive("nu", nu)
        self.theta = checks.number("theta", theta)

    def given_clock(self, gamma: Number, normal: Number) -> Number:
        return self.theta * self.nu * gamma + self.sigma * jnp.sqrt(self.nu * gamma) * normal

    def increment(self, key: jax.Array, duration: Number) -> Number:
        first, second = jax.random.split(key)
        return self.given_clock(jax.random.gamma(first, duration / self.nu), jax.random.normal(second))


@user_code.register
def _(noise: Noise, shape: Shape) -> list[str]:
    if not overridden(noise, "increment"):
        return []
    return [trace("noise.increment", type(noise).increment, noise, jax.random.key(0), 1.0).digest]


class Sticking:
    """How any noise is drawn on sticks."""

    # Each further stick is this much less likely to be broken. It must exceed the rate at which the error of a
    # supremum falls, which is 2/3 at worst, for Brownian motion.
    odds = 0.75
    first = 8

    def __init__(self, noise: Any) -> None:
        self.noise = noise

    def randoms(self, streams: Streams, turn: Index) -> tuple[Number, Any]:
        """The share of the stick to break off, and what `attempt` needs."""
        return streams.uniform(Channel.CLOCK, turn), streams.key(Channel.NOISE, turn)

    def attempt(self, randoms: Any, duration: Number) -> Number:
        """A draw, or `REFUSED`. Leaving the retry to the caller lets each path go at its own pace."""
        return floats(self.noise.increment(randoms, duration))

    def trend(self, horizon: float) -> float:
        """The typical change in unit time."""
        keys = jax.random.split(jax.random.key(0), 255)
        return float(np.median(jax.jit(jax.vmap(lambda key: self.noise.increment(key, horizon)))(keys))) / horizon


class _GammaSticking(Sticking):
    odds = 0.6  # with finite variation, the error of a supremum halves with each stick
    first = 4

    def randoms(self, streams: Streams, turn: Index) -> tuple[Number, Any]:
        words = [streams.stored_pair(channel, turn) for channel in (Channel.COUNT, Channel.ANGLE, Channel.NOISE)]
        (radius, angle), (test, shrink), (share, _) = words
        radius, test, shrink = stored(lambda: [to_exponential(each) for each in (radius, test, shrink)], turn)
        # Box and Muller's two normals, from the sine and the cosine of one angle.
        sine = half_turn_sine(unit(angle))
        cosine = half_turn_sine(jnp.abs(1 - 2 * unit(angle)) * -0.5 + 1)
        normals = stored(
            lambda: [jnp.sqrt(2 * radius) * each for each in (sine, jnp.where(angle & 1, cosine, -cosine))], turn
        )
        return unit(share), (*normals, test, shrink)

    def attempt(self, randoms: Any, duration: Number) -> Number:
        """Marsaglia and Tsang's "A simple method for generating gamma variables", at shape + 1 and scaled down."""
        x, normal, test, shrink = randoms
        shape = duration / self.noise.nu
        d = shape + 2 / 3
        cube = larger((1 + x / jnp.sqrt(9 * d)) ** 3, smallest())
        refused = -test > x * x / 2 + d * (1 - cube + quick_log(cube))
        gamma = d * cube * jnp.exp(-shrink / larger(shape, 1e-30))
        return jnp.where(refused, REFUSED, self.noise.given_clock(gamma, normal))

    def trend(self, horizon: float) -> float:
        return float(self.noise.theta)


def sticking(noise: Noise) -> Sticking:
    if isinstance(noise, VarianceGamma) and not overridden(noise, "increment"):
        return _GammaSticking(noise)
    return Sticking(noise)
