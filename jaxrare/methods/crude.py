"""Plain Monte Carlo."""

import jax
import jax.numpy as jnp

from jaxrare.core.pytree import replaced
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.methods.base import Trusted
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.choice import model_of
from jaxrare.paths.scores.model import ScoreModel, StaticScores
from jaxrare.paths.scores.runner import Runner
from jaxrare.paths.skeleton.completion import SkeletonSampler
from jaxrare.paths.skeleton.largest import build_skeleton
from jaxrare.paths.skeleton.layout import jump_sources
from jaxrare.paths.stopped.dynamics import dynamics_of, runs_until_decided
from jaxrare.paths.stopped.walk import Walk
from jaxrare.population.particles import Position
from jaxrare.processes.base import Steps
from jaxrare.processes.capabilities import Pathless
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.processes.properties import is_plain

_SHORT = 16  # steps, up to which finding each law's largest jumps would take longer than the path
_LARGEST_JUMP_COST = 20  # in steps of a plain walk


class Crude(Trusted):
    """Counts how many nominal paths land in the event. A probability p costs 10,000 / p paths for 1%.

    Examples:
        >>> walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 4)
        >>> round(rare.estimate(jax.random.key(0), walk, rare.Final() > 0, method=rare.Crude()).value, 1)
        0.5
    """

    manner = "plain"

    def sampler(self, problem: Problem) -> Sampler:
        process = problem.process
        clock = problem.process.clock()
        if isinstance(process, MarkovChain) or runs_until_decided(problem):
            return Walk(dynamics_of(problem, steered=False))
        if isinstance(process, Pathless):
            return NominalScores(StaticScores(problem))
        if isinstance(clock, Steps) and is_plain(process) and len(clock.laws) > 1 and _is_short(clock):
            return ShortPaths(Runner(problem))
        # Drawing the largest jump first keeps the far tail, which 31 random bits a step would clip.
        return CrudeSampler(problem, [1] * len(jump_sources(clock)))


def _is_short(clock: Steps) -> bool:
    return clock.steps is not None and clock.steps <= _SHORT


class CrudeSampler(SkeletonSampler):
    def draw(self, streams: Streams) -> Draws:
        outcome, _ = self.complete(streams, build_skeleton(self.clock, self.depths, *self.nominal_spacings(streams)))
        return outcome.weighted(jnp.zeros(streams.lanes))

    def showing_scores(self) -> Sampler:
        return NominalScores(model_of(self.problem)).showing_scores()

    def steps(self) -> float:
        draws = len(self.clock.laws) if isinstance(self.clock, Steps) else 1
        return draws * super().steps() + _LARGEST_JUMP_COST * sum(self.depths)

    def weight_bound(self) -> float:
        return 1.0

    def rounding(self) -> float:
        return 0.0


class NominalScores(Sampler):
    shows_scores = False

    def __init__(self, model: ScoreModel) -> None:
        self.model = model

    def scores(self, streams: Streams) -> jax.Array:
        return streams.stored(lambda: streams.normal_rows(Channel.JUMPS, self.model.size))

    def draw(self, streams: Streams) -> Draws:
        scores = self.scores(streams)
        details = Position(scores, jnp.zeros(streams.lanes), streams) if self.shows_scores else None
        return self.model.outcome(scores, streams).weighted(jnp.zeros(streams.lanes), details=details)

    def showing_scores(self) -> Sampler:
        return replaced(self, shows_scores=True)

    def steps(self) -> float:
        return self.model.cost

    def floats_held(self) -> int:
        return 16 + 4 * self.model.size

    def weight_bound(self) -> float:
        return 1.0

    def rounding(self) -> float:
        return 0.0


class ShortPaths(NominalScores):
    """Plain sampling of a few steps. Its scores have 63 bits of tail, as a skeleton's largest jumps do."""

    def scores(self, streams: Streams) -> jax.Array:
        return streams.stored(lambda: streams.normal(Channel.JUMPS, rows(self.model.size))).T
