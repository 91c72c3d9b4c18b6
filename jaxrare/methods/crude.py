"""Plain Monte Carlo."""

import jax.numpy as jnp

from jaxrare.core.streams import Streams
from jaxrare.methods.base import Method, Trusted
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.skeleton.completion import SkeletonSampler
from jaxrare.paths.skeleton.largest import build_skeleton
from jaxrare.paths.skeleton.layout import jump_sources


class Crude(Method, Trusted):
    """Counts how many nominal paths land in the event. A probability p costs 10,000 / p paths for 1%.

    >>> walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 4)
    >>> round(rare.estimate(jax.random.key(0), walk, rare.Final() > 0, method=rare.Crude()).value, 1)
    0.5
    """

    def sampler(self, problem: Problem) -> Sampler:
        # Drawing the largest jump first keeps the far tail, which 31 random bits a step would clip.
        return CrudeSampler(problem, [1] * len(jump_sources(problem.process.clock())))


class CrudeSampler(SkeletonSampler):
    def draw(self, streams: Streams) -> Draws:
        outcome, _ = self.complete(streams, build_skeleton(self.clock, self.depths, *self.nominal_spacings(streams)))
        return outcome.weighted(jnp.zeros(streams.lanes))

    def weight_bound(self) -> float:
        return 1.0

    def rounding(self) -> float:
        return 0.0
