"""Conditioning on all terms but the largest."""

import jax
import jax.numpy as jnp

from jaxrare.core.streams import Streams
from jaxrare.distributions.laws.integrated import TABULATION_ERROR, IntegratedTail
from jaxrare.methods.base import Method
from jaxrare.methods.sums.base import Partial, Sum, SumSampler, from_log
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler


class AsmussenKroese(Method):
    """For `Final() > b` on a sum of n terms: n × P(a last term is the largest and takes the sum past b).

    Its relative error vanishes as b grows for power and lognormal tails, and Weibull shapes below 0.58. From
    Asmussen and Kroese, "Improved algorithms for rare event simulation with heavy tails".

    Examples:
        >>> total = rare.RandomWalk(rare.Lomax(2.0), 5)
        >>> f"{rare.estimate(jax.random.key(0), total, rare.Final() > 100, method=rare.AsmussenKroese()).value:.0e}"
        '5e-04'
    """

    def sampler(self, problem: Problem) -> Sampler:
        return AsmussenKroeseSampler(Sum.of(problem))


class AsmussenKroeseSampler(SumSampler):
    def start(self, streams: Streams) -> Partial:
        return Partial(self.terms.count.others(streams), jnp.zeros(streams.lanes), jnp.ones(streams.lanes))

    def step(self, state: Partial, randoms: tuple[jax.Array, jax.Array], number: jax.Array) -> Partial:
        term, tail = randoms
        return Partial(state.left - 1, state.total + term, jnp.minimum(state.kept, tail))

    def finish(self, state: Partial) -> Draws:
        terms = self.terms
        log_value = jnp.log(terms.count.mean) + jnp.minimum(jnp.log(state.kept), terms.log_chance_after(state.total))
        # An empty sum can pass a negative level.
        log_value = jnp.logaddexp(log_value, jnp.where(terms.passed_by(0), terms.count.log_none(), -jnp.inf))
        return from_log(log_value)

    def rounding(self) -> float:
        tabulation = TABULATION_ERROR if isinstance(self.terms.law, IntegratedTail) else 0.0
        return max(super().rounding(), tabulation)
