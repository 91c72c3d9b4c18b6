"""Making every term heavier."""

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import Channel, Streams
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.tails import quantile
from jaxrare.methods.base import Method
from jaxrare.methods.sums.base import Partial, Sum, SumSampler
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler


class HazardTwist(Method):
    """For `Final() > b` on a sum of n terms: draws each with its hazard rate multiplied by 1 - theta.

    By default theta = 1 - n / Λ(b), with Λ = -log sf, or zero if that is negative: it helps only for short sums. From
    Juneja and Shahabuddin, "Simulating heavy tailed processes using delayed hazard rate twisting".

    Args:
        theta: The share by which each hazard rate is lowered, between 0 and 1.

    Examples:
        >>> rare.HazardTwist(0.5)
        HazardTwist(theta=0.5)
    """

    def __init__(self, theta: float | None = None) -> None:
        self.theta = None if theta is None else checks.number("theta", theta, 0.0, 1.0)

    def sampler(self, problem: Problem) -> Sampler:
        return replaced(HazardTwistSampler(Sum.of(problem)), theta=self.theta)


class HazardTwistSampler(SumSampler):
    theta: float | None

    def start(self, streams: Streams) -> Partial:
        count = self.terms.count.draw(streams)
        zeros = jnp.zeros(streams.lanes)
        hazard = jnp.clip(-self.terms.law.logsf(self.terms.level), 1e-9, 1e9)
        factor = jnp.minimum(count / hazard, 1) if self.theta is None else zeros + (1 - self.theta)
        return Partial(count, zeros, (factor, zeros))

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> jax.Array:
        return streams.exponential_block(Channel.JUMPS, first, length)

    def step(self, state: Partial, exponential: jax.Array, number: jax.Array) -> Partial:
        factor, log_weight = state.kept
        hazard = jnp.maximum(exponential / factor, 1e-8)
        term = quantile(self.terms.law, UP, -hazard)
        return Partial(
            state.left - 1, state.total + term, (factor, log_weight - jnp.log(factor) - (1 - factor) * hazard)
        )

    def finish(self, state: Partial) -> Draws:
        return Draws(state.kept[1], self.terms.passed_by(state.total))
