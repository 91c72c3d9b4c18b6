"""Giving each term in turn its chance to be the big one."""

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.numerics import epsilon, log_complement
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.tails import quantile
from jaxrare.methods.base import Method
from jaxrare.methods.sums.base import Partial, Sum, SumSampler, from_log
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler


class DupuisLederWang(Method):
    """For `Final() > b` on a sum: with k terms left, the next exceeds a × (what is lacking) with probability 1 / k.

    Its relative error is bounded for power tails, and can be very large for others. From Dupuis, Leder and Wang,
    "Importance sampling for sums of random variables with regularly varying tails".

    Args:
        a: The share of what is lacking that makes a term big, between 0 and 1.

    Examples:
        >>> rare.DupuisLederWang(a=0.8)
        DupuisLederWang(a=0.8)
    """

    def __init__(self, a: float = 0.9) -> None:
        self.a = checks.number("a", a, 0.0, 1.0)

    def sampler(self, problem: Problem) -> Sampler:
        return replaced(DupuisLederWangSampler(Sum.of(problem)), a=self.a)


class DupuisLederWangSampler(SumSampler):
    a: float

    def start(self, streams: Streams) -> Partial:
        """The last term is not drawn but integrated out."""
        return Partial(self.terms.count.draw(streams) - 1, jnp.zeros(streams.lanes), jnp.zeros(streams.lanes))

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> tuple[jax.Array, ...]:
        return tuple(unit(streams.block(channel, first, length)) for channel in (Channel.CHOICE, Channel.JUMPS))

    def step(self, state: Partial, randoms: tuple[jax.Array, ...], number: jax.Array) -> Partial:
        law = self.terms.law
        lacking = self.terms.level - state.total
        log_big = law.logsf(self.a * lacking)
        log_chance = -jnp.log1p(state.left)
        steered = (lacking > 0) & (log_big > -jnp.inf) & (log_big < log_chance)
        log_big = jnp.where(steered, log_big, -jnp.inf)
        big = steered & (jnp.log(randoms[0]) < log_chance)
        log_uniform = jnp.log(jnp.minimum(randoms[1], 1 - epsilon()))
        log_small = log_complement(log_big)
        term = jnp.where(big, quantile(law, UP, log_big + log_uniform), quantile(law, DOWN, log_small + log_uniform))
        log_ratio = jnp.where(big, log_big - log_chance, log_small - log_complement(log_chance))
        return Partial(state.left - 1, state.total + term, state.kept + jnp.where(steered, log_ratio, 0))

    def finish(self, state: Partial) -> Draws:
        empty = jnp.where(self.terms.passed_by(0), 0, -jnp.inf)
        return from_log(jnp.where(state.left < 0, empty, state.kept + self.terms.log_chance_after(state.total)))
