"""Lévy noise with infinitely many small moves."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.gamma import gamma
from jaxrare.core.pytree import Number, Pytree
from jaxrare.core.streams import Channel, Streams


class Noise(Pytree):
    """A Lévy process, known by its increments. A subclass defines `increment`.

    >>> class Laplace(rare.Noise):
    ...     def increment(self, key, duration):
    ...         up, down = jax.random.gamma(key, duration, (2,))
    ...         return up - down
    >>> process = rare.Levy(rare.CompoundPoisson(1.0, rare.Pareto(2.0), 10.0), Laplace())
    """

    # Each further stick is this much less likely to be broken. It must exceed the rate at which the error of a
    # supremum falls, which is 2/3 at worst, for Brownian motion.
    _stick_odds = 0.75
    _first_sticks = 8

    def increment(self, key: jax.Array, duration: Number) -> Number:
        """One draw of the change over `duration`, which can be very short."""
        raise NotImplementedError(f"{type(self).__name__} must define increment(key, duration)")

    def _increment(self, streams: Streams, duration: Number) -> Number:
        return self.increment(streams.key(Channel.NOISE), duration)

    def _trend(self, horizon: float) -> float:
        """The typical change in unit time."""
        changes = jax.jit(jax.vmap(lambda key: self.increment(key, horizon)))(jax.random.split(jax.random.key(0), 255))
        return float(np.median(changes)) / horizon


class _BuiltIn(Noise):
    def increment(self, key: jax.Array, duration: Number) -> Number:
        return self._increment(Streams.of(key), duration)


class Brownian(_BuiltIn):
    """Brownian motion with variance sigma² in unit time. Its suprema are exact, from the bridge between jumps.

    >>> rare.Brownian(2.0)
    Brownian(sigma=2)
    """

    def __init__(self, sigma: Number) -> None:
        self.sigma = checks.positive("sigma", sigma)

    def _increment(self, streams: Streams, duration: Number) -> Number:
        return self.sigma * jnp.sqrt(duration) * streams.normal(Channel.NOISE)

    def _trend(self, horizon: float) -> float:
        return 0.0


class VarianceGamma(_BuiltIn):
    """theta × G + sigma × W(G), for Brownian motion W and a gamma clock G with mean t and variance nu × t.

    >>> rare.VarianceGamma(sigma=0.2, nu=0.5)
    VarianceGamma(sigma=0.2, nu=0.5, theta=0)
    """

    # With finite variation, the error of a supremum halves with each stick.
    _stick_odds = 0.6
    _first_sticks = 4

    def __init__(self, sigma: Number, nu: Number, theta: Number = 0.0) -> None:
        self.sigma = checks.positive("sigma", sigma)
        self.nu = checks.positive("nu", nu)
        self.theta = checks.number("theta", theta)

    def _increment(self, streams: Streams, duration: Number) -> Number:
        clock = self.nu * gamma(streams, duration / self.nu)
        return self.theta * clock + self.sigma * jnp.sqrt(clock) * streams.central_normal(Channel.NOISE)

    def _trend(self, horizon: float) -> float:
        return float(self.theta)
