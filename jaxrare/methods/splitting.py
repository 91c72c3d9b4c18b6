"""Multilevel splitting on normal scores."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import replaced
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.core.types import Array
from jaxrare.methods.base import Learned, Method
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.choice import runner_for
from jaxrare.paths.scores.moves import KINDS, MOVES, Moves, Population, Scale, blank, shaken
from jaxrare.paths.scores.runner import SCORE_COST, Runner

POPULATION = 128  # the variance of one grows like exp(levels / size), and small ones give an error bar sooner
_FEWEST_POPULATIONS = 200  # their estimates are skewed, so the error bar needs many


class Rungs(NamedTuple):
    """For one branch of the event: how its margin is made, and each level with the sizes of the moves above it."""

    scale: Scale
    levels: Array
    sizes: Array


class Splitting(Method, Learned):
    """Climbs to the event through levels of its margin, copying and shaking the paths that pass each.

    It needs nothing of a model but its margin. One replication is a whole population of 128 paths, on levels that a
    pilot fixed beforehand, so replications are unbiased and independent, and their error bar is honest. It is far
    slower than `Guided`. After Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
    simulation".

    Examples:
        >>> rare.Splitting()
        Splitting()
    """

    _rungs: Any = None

    @property
    def ready(self) -> bool:
        return self._rungs is not None

    def with_rungs(self, rungs: Rungs) -> "Splitting":
        return replaced(self, _rungs=rungs)

    def sampler(self, problem: Problem) -> Sampler:
        self.require_ready()
        if len(self._rungs.scale.factors) != len(problem.event.conditions()):
            raise ValueError("method was tuned for another kind of event: call tune on this one")
        return SplittingSampler(runner_for(problem), self._rungs)


class SplittingSampler(Sampler):
    paths = POPULATION
    fewest = _FEWEST_POPULATIONS

    def __init__(self, runner: Runner, rungs: Rungs) -> None:
        self.runner = runner
        self.rungs = rungs

    def draw(self, streams: Streams) -> Draws:
        """Populations lie side by side in one batch of paths."""
        count = streams.lanes
        scale, levels, sizes = self.rungs
        members = Streams(*(key.T.ravel() for key in streams.split(Channel.PROPOSAL, rows(POPULATION))))
        # The first stage draws every path afresh, and the last only counts.
        floors = jnp.append(-jnp.inf, levels)
        sizes = jnp.concatenate([jnp.ones((1, KINDS)), sizes])

        def stage(number: jax.Array, state: tuple[Population, jax.Array]) -> tuple[Population, jax.Array]:
            population, log_weight = state
            passed = population.margins.reshape(count, -1) >= floors[number]
            totals = jnp.cumsum(passed, axis=1)
            # Systematic resampling: each survivor has the same number of copies on average.
            ranks = (
                (np.arange(POPULATION) + streams.uniform(Channel.CHOICE, number)[:, None]) / POPULATION * totals[:, -1:]
            )
            parents = jnp.minimum(
                jnp.sum(totals[:, None] <= jnp.minimum(ranks, totals[:, -1:] - 1)[..., None], axis=2), POPULATION - 1
            )
            copies = population.take((parents + POPULATION * np.arange(count)[:, None]).ravel())
            moves = jnp.where(number == 0, 1, MOVES)
            own = members.split(Channel.COUNT, number)
            population, _ = shaken(self.runner, scale, copies, Moves(floors[number], sizes[number], moves), own)
            return population, log_weight + jnp.log(totals[:, -1] / POPULATION)

        start = blank(self.runner, count * POPULATION), jnp.zeros(count)
        population, log_weight = jax.lax.fori_loop(0, 1 + jnp.sum(levels < jnp.inf), stage, start)
        return Draws(log_weight, jnp.where(log_weight > -jnp.inf, population.outcomes.reshape(count, -1).mean(1), 0))

    def steps(self) -> float:
        stages = 1 + int(np.sum(np.asarray(self.rungs.levels) < np.inf))
        return SCORE_COST * POPULATION * MOVES * stages * float(self.runner.typical) * self.runner.width

    def floats_held(self) -> int:
        return 2 * POPULATION * self.runner.ticks * self.runner.width

    def weight_bound(self) -> float:
        return 1.0
