"""Plain Monte Carlo."""

import jax.numpy as jnp

from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.methods.base import Method, Trusted
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.runner import SCORE_COST, Runner
from jaxrare.paths.scores.static import StaticRunner
from jaxrare.paths.skeleton.completion import SkeletonSampler
from jaxrare.paths.skeleton.largest import build_skeleton
from jaxrare.paths.skeleton.layout import jump_sources
from jaxrare.processes.capabilities import Pathless


class Crude(Method, Trusted):
    """Counts how many nominal paths land in the event. A probability p costs 10,000 / p paths for 1%.

    >>> walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 4)
    >>> round(rare.estimate(jax.random.key(0), walk, rare.Final() > 0, method=rare.Crude()).value, 1)
    0.5
    """

    def sampler(self, problem: Problem) -> Sampler:
        if isinstance(problem.process, Pathless):
            return NominalScores(StaticRunner(problem))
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


class NominalScores(Sampler):
    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def draw(self, streams: Streams) -> Draws:
        scores = streams.stored(lambda: streams.central_normal(Channel.JUMPS, rows(self.runner.ticks)))
        return self.runner.outcome(scores[:, None], streams).weighted(jnp.zeros(streams.lanes))

    def steps(self) -> float:
        return SCORE_COST * self.runner.ticks + self.runner.work

    def floats_held(self) -> int:
        return 16 + 4 * self.runner.ticks

    def weight_bound(self) -> float:
        return 1.0

    def rounding(self) -> float:
        return 0.0
