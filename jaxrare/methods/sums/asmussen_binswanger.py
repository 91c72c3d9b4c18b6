"""Conditioning on the order statistics below the largest."""

import jax
import jax.numpy as jnp

from jaxrare.core.streams import Streams
from jaxrare.methods.base import Method
from jaxrare.methods.sums.base import Partial, Sum, SumSampler, from_log
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler


class AsmussenBinswanger(Method):
    """For `Final() > b` on a sum: draws every term, then forgets the largest and integrates it out.

    It is logarithmically efficient for power tails; `AsmussenKroese` is better. From Asmussen and Binswanger,
    "Simulation of ruin probabilities for subexponential claims".

    Examples:
        >>> rare.AsmussenBinswanger()
        AsmussenBinswanger()
    """

    def sampler(self, problem: Problem) -> Sampler:
        return AsmussenBinswangerSampler(Sum.of(problem))


class AsmussenBinswangerSampler(SumSampler):
    def start(self, streams: Streams) -> Partial:
        zeros = jnp.zeros(streams.lanes)
        # The largest term, its tail probability, and that of the next. Above one, they mark an empty place.
        return Partial(self.terms.count.draw(streams), zeros, (zeros, zeros + 2, zeros + 2))

    def step(self, state: Partial, randoms: tuple[jax.Array, jax.Array], number: jax.Array) -> Partial:
        term, tail = randoms
        largest, first, second = state.kept
        record = tail < first
        kept = jnp.where(record, term, largest), jnp.minimum(first, tail), jnp.minimum(second, jnp.maximum(first, tail))
        return Partial(state.left - 1, state.total + jnp.where(record, largest, term), kept)

    def finish(self, state: Partial) -> Draws:
        _, first, second = state.kept
        log_value = jnp.minimum(self.terms.log_chance_after(state.total) - jnp.log(jnp.minimum(second, 1)), 0)
        return from_log(jnp.where(first > 1, jnp.where(self.terms.passed_by(0), 0, -jnp.inf), log_value))
