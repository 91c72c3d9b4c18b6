"""A sum of a fixed or random number of terms, and the loop that the estimators of its tail share."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.identity import code_of
from jaxrare.core.numerics import floats, just_below
from jaxrare.core.poisson import poisson
from jaxrare.core.pytree import Pytree
from jaxrare.core.streams import Channel, Streams, halves
from jaxrare.core.types import Number
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.host import quadrature
from jaxrare.distributions.laws.discrete import Atoms, Discrete
from jaxrare.distributions.tails import value_at
from jaxrare.events.events import Condition
from jaxrare.events.statistics import Final
from jaxrare.paths.linear import Increments, half_space
from jaxrare.paths.problem import Problem
from jaxrare.paths.refill import RefillSampler
from jaxrare.paths.sampler import Draws, Sampler, Unsuited

_BIG_SHARE = 0.25  # of the way to the level: a term below this is small


class Count(Pytree):
    """A fixed number of terms. `others` is the count less one, with each count weighted by its size."""

    def __init__(self, mean: float) -> None:
        self.mean = float(mean)

    def draw(self, streams: Streams) -> jax.Array:
        return jnp.full(streams.lanes, self.mean, float)

    def others(self, streams: Streams) -> jax.Array:
        return self.draw(streams) - 1

    def log_pgf(self, log_z: np.ndarray) -> np.ndarray:
        return self.mean * log_z

    def log_none(self) -> Number:
        """The log probability that there are no terms."""
        return -math.inf

    def tilted(self, log_z: float) -> "Count":
        """The law with each count n weighted by z^n."""
        return self


class PoissonCount(Count):
    def draw(self, streams: Streams) -> jax.Array:
        return floats(poisson(streams, self.mean))

    others = draw

    def log_pgf(self, log_z: np.ndarray) -> np.ndarray:
        return self.mean * np.expm1(np.minimum(log_z, 600))

    def tilted(self, log_z: float) -> Count:
        return PoissonCount(self.mean * math.exp(log_z))

    def log_none(self) -> Number:
        return -self.mean


class TabulatedCount(Count):
    def __init__(self, law: Atoms) -> None:
        super().__init__(float(law.mean()))
        counts, log_masses = law.atoms()
        self.law = law
        self.sized = Discrete(counts, counts * np.exp(log_masses) / (counts @ np.exp(log_masses)))

    def draw(self, streams: Streams) -> jax.Array:
        return value_at(self.law, *streams.tail(Channel.COUNT))

    def others(self, streams: Streams) -> jax.Array:
        return value_at(self.sized, *streams.tail(Channel.COUNT)) - 1

    def log_pgf(self, log_z: np.ndarray) -> np.ndarray:
        counts, log_masses = self.law.atoms()
        return np.array([logsumexp(log_masses + counts * each) for each in np.ravel(log_z)]).reshape(np.shape(log_z))

    def tilted(self, log_z: float) -> Count:
        counts, log_masses = self.law.atoms()
        return TabulatedCount(Discrete(counts, special.softmax(log_masses + counts * log_z)))

    def log_none(self) -> Number:
        return self.law.logpmf(0.0)


class Sum(Pytree):
    """The event that the terms add up to more than `level`."""

    def __init__(self, law: Distribution, count: Count, level: float, inclusive: bool = False) -> None:
        self.law = law
        self.count = count
        self.level = float(level)
        self.inclusive = inclusive
        self.code = code_of(law)

    @classmethod
    def of(cls, problem: Problem) -> "Sum":
        increments = Increments(problem, any_count=True)
        event = problem.event
        if not (isinstance(event, Condition) and isinstance(event.statistic, Final)):
            raise Unsuited("it needs the event Final() > level")
        along = half_space(event)
        horizon = increments.horizon
        count = Count(horizon) if increments.rates is None else PoissonCount(increments.rates[0] * horizon)
        if increments.counts:
            count = TabulatedCount(increments.counts[0])
        return cls(
            increments.single_law(along), count, along.level - increments.slope(along) * horizon, "=" in event.relation
        )

    def passed_by(self, total: Number) -> jax.Array:
        return jnp.asarray(total >= self.level if self.inclusive else total > self.level)

    def log_chance_after(self, total: jax.Array) -> jax.Array:
        """The log probability that one more term takes `total` past the level."""
        gap = self.level - total
        return self.law.logsf(just_below(gap) if self.inclusive else gap)

    def log_bound_without_big_term(self) -> float:
        """Chernoff's bound on reaching the level with small terms alone, which these estimators rarely see."""
        values, masses = quadrature(self.law, 60.0)
        typical = self.count.mean * np.average(np.minimum(values, abs(self.level)), weights=masses)
        if not (largest := _BIG_SHARE * (self.level - typical)) > 0:
            return 0.0
        small = values <= largest
        if not small.any():
            return -math.inf
        tilts = np.geomspace(0.01, 1e4, 200) / largest
        log_mgf = logsumexp(tilts[:, None] * values[small], b=masses[small], axis=1)
        return float(np.min(self.count.log_pgf(log_mgf) - tilts * self.level))


class Partial(NamedTuple):
    left: jax.Array  # terms still to draw
    total: jax.Array
    kept: Any  # what the estimator tracks besides


class SumSampler(RefillSampler):
    def __init__(self, terms: Sum) -> None:
        self.terms = terms

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> Any:
        """Each term, and the probability of a larger one. Ranking by that breaks ties between equal terms."""
        upper, distance = halves(streams.block(Channel.JUMPS, first, length))
        return value_at(self.terms.law, upper, distance), jnp.where(upper, distance, 1 - distance)

    def done(self, state: Partial) -> jax.Array:
        return state.left <= 0

    def steps(self) -> float:
        return self.terms.count.mean + self.block


def terms_of(sampler: Sampler) -> Sum:
    """The sum that a sampler of sums draws."""
    assert isinstance(sampler, SumSampler)
    return sampler.terms


def from_log(log_value: jax.Array) -> Draws:
    return Draws(log_value, jnp.ones_like(log_value))
