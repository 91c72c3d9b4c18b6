"""Ultimate ruin as a geometric sum."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.distributions.laws.integrated import IntegratedTail
from jaxrare.distributions.properties import is_nonnegative
from jaxrare.methods.base import Method
from jaxrare.methods.sums.asmussen_kroese import AsmussenKroeseSampler
from jaxrare.methods.sums.base import Count, Sum
from jaxrare.paths.linear import Increments, single_passage
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler, Unsuited


class GeometricCount(Count):
    def others(self, streams: Streams) -> jax.Array:
        return jnp.floor(streams.exponential(Channel.COUNT, rows(2)) / jnp.log1p(1 / self.mean)).sum(0)

    def log_pgf(self, log_z: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(1 - self.mean * np.expm1(np.minimum(log_z, 600)), 0))


class PollaczekKhinchine(Method):
    """For `Max() > u` on a compound Poisson process of claims against a premium, on an infinite horizon.

    The maximum is a geometric sum of terms from the claims' integrated tail, and `AsmussenKroese` estimates that. The
    work depends on the load alone, not on the level or the tail index.

    Examples:
        >>> insurer = rare.CompoundPoisson(1.0, rare.Lomax(1.5), float("inf"), drift=-4.0)
        >>> found = rare.estimate(jax.random.key(0), insurer, rare.Max() > 1e4, method=rare.PollaczekKhinchine())
        >>> round(found.value, 3)
        0.01
    """

    def sampler(self, problem: Problem) -> Sampler:
        increments = Increments(problem)
        along = single_passage(problem)
        claims = increments.single_law(along)
        if increments.rates is None or increments.horizon < math.inf or not is_nonnegative(claims):
            raise Unsuited(
                "it needs a CompoundPoisson process with claims that are never negative, and horizon=math.inf"
            )
        records = increments.rates[0] * float(claims.mean()) / -increments.mean(along)
        return AsmussenKroeseSampler(Sum(IntegratedTail(claims), GeometricCount(records), along.level))
