"""Adaptive splitting: finds paths in the event, the levels that lead there, and a rough probability."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams, subseed
from jaxrare.core.types import Array, Seed
from jaxrare.events.events import conjunctions
from jaxrare.paths.scores.moves import KINDS, Moves, Population, Scale, blank, shaken
from jaxrare.paths.scores.runner import Runner

PATHS = 1024  # in a population, and in every batch of the searches, so that one shape is compiled
_EVERY_PATH = np.arange(PATHS)
_KEPT = 0.25  # the share of the population that passes each level
_CORRELATION = 4.0  # copies are alike, which multiplies the binomial variance of each level by about this
_ACCEPTED = 0.35  # the share of moves that sizes are tuned to
_MOST_LEVELS = 512  # 1e-300 takes 500
_MOST_IDLE = 12  # rounds of shaking on a plateau, which see about 80,000 paths
_NEARLY_ALWAYS = 0.99  # a condition that nominal paths meet so often is a constraint,
_FIXED = 1e6  # and is held this much more firmly
_MOST_BRANCHES = 8  # of a union that are climbed one by one
_ADAPTING = 2.5  # the change in the log of a size, for each unit of error in the share accepted
_BLEND_SIZE = 0.6  # at first, when the level is low
_REDRAW_SIZE = 0.3  # the share of the scores that a move first draws afresh


@kernel
def _shake(
    runner: Runner, scale: Scale, population: Population, parents: jax.Array, moves: Moves, seed: jax.Array
) -> tuple[Population, jax.Array]:
    numbers = jnp.arange(len(parents), dtype=np.uint32)
    return shaken(runner, scale, population.take(parents), moves, Streams.numbered(seed, numbers, 0 * numbers))


class Climb(NamedTuple):
    runner: Runner
    scale: Scale
    seed: Seed
    population: Population
    log_probability: float = 0.0  # of passing the last level
    levels: tuple[float, ...] = ()
    sizes: tuple[np.ndarray, ...] = ()
    next_sizes: np.ndarray = np.array([_BLEND_SIZE, _REDRAW_SIZE, 0.0])
    idle: int = 0
    log_variance: float = 0.0  # of `log_probability`

    @property
    def margins(self) -> np.ndarray:
        return np.asarray(self.population.margins)

    @property
    def arrived(self) -> bool:
        return bool(self.levels) and self.levels[-1] == math.inf

    @property
    def log_estimate(self) -> float:
        return self.log_probability if self.arrived else -math.inf

    @property
    def log_error(self) -> float:
        return math.sqrt(self.log_variance)

    @property
    def rows(self) -> np.ndarray:
        """Its paths' scores, flattened: one row a path."""
        return np.asarray(self.population.scores).reshape(-1, PATHS).T

    @property
    def hits(self) -> np.ndarray:
        return self.rows[self.margins == np.inf]

    def on_whole_event(self, seed: Seed) -> "Climb":
        """The same paths, with no branch of a union barred and with moves of their first size."""
        scale = self.scale._replace(allowed=np.ones_like(self.scale.allowed))
        return Climb(self.runner, scale, seed, self.population)

    def moved(self, moves: Moves, parents: np.ndarray = _EVERY_PATH) -> tuple["Climb", np.ndarray]:
        """Copies of the parents after these moves, and the share of each kind of move that was accepted."""
        check_deadline()
        scale, parents, moves = canonical((self.scale, parents, moves))
        population, accepted = _shake(self.runner, scale, self.population, parents, moves, self.seed)
        return self._replace(population=population, seed=subseed(self.seed, 0)), np.asarray(accepted, float)

    def fresh(self, spread: float = 1.0) -> "Climb":
        return self.moved(Moves(-math.inf, np.ones(KINDS), 1, spread))[0]

    def holding(self, scores: Array) -> "Climb":
        """Judges these paths, and holds them in place of its own."""
        population = self.population._replace(scores=jax.device_put(canonical(scores)))
        return self._replace(population=population).moved(Moves(-math.inf, np.zeros(KINDS), 1))[0]

    def holding_rows(self, paths: Array) -> "Climb":
        """Holds any number of paths, given one a row. They are repeated or cut to its size."""
        return self.holding(paths[np.arange(PATHS) % len(paths)].T.reshape(self.population.scores.shape))

    def stirred(self, parents: np.ndarray, level: float) -> "Climb":
        """Copies of these paths, shaken above the level. The sizes adapt for the next time."""
        climb, accepted = self.moved(Moves(float(level), self.next_sizes), parents)
        least = np.array([1e-4, 0.5 / self.runner.size, 0])
        sizes = self.next_sizes * np.exp(_ADAPTING * (accepted - _ACCEPTED))
        return climb._replace(next_sizes=np.clip(sizes, least, 0.99))


def climbed(climb: Climb) -> Climb:
    """Climbs one level. On ties it goes to the next distinct margin."""
    margins = climb.margins
    level = np.sort(margins)[-round(_KEPT * PATHS)]
    if np.mean(margins >= level) > 2 * _KEPT and level < margins.max():
        level = margins[margins > level].min()
    survivors = np.flatnonzero(margins >= level)
    if len(survivors) == PATHS and level < math.inf:
        return climb.stirred(survivors, level)._replace(idle=climb.idle + 1)
    parents = np.resize(np.random.default_rng(climb.seed).permutation(survivors), PATHS)
    return climb.stirred(parents, level)._replace(
        log_probability=climb.log_probability + math.log(len(survivors) / PATHS),
        levels=(*climb.levels, float(level)),
        sizes=(*climb.sizes, climb.next_sizes),
        idle=0,
        log_variance=climb.log_variance + _CORRELATION * (1 / len(survivors) - 1 / PATHS),
    )


def climbing(climb: Climb) -> Iterator[Climb]:
    """Climbs until it arrives in the event, or can go no higher."""
    while not climb.arrived and climb.idle < _MOST_IDLE and len(climb.levels) < _MOST_LEVELS:
        yield (climb := climbed(climb))


def _factor(margins: np.ndarray) -> float:
    """What puts a condition's margins on the common scale, from those of nominal paths."""
    firmness = _FIXED if np.mean(margins >= 0) >= _NEARLY_ALWAYS else 1
    finite = margins[np.isfinite(margins)]
    if not len(finite):
        return firmness
    spread = np.ptp(np.quantile(finite, [0.1, 0.9])) or np.ptp(finite)
    return firmness / (spread or 1)


def starts(runner: Runner, seed: Seed, *, by_branch: bool) -> list[Climb]:
    """Nominal populations, with the conditions' margins on one scale.

    With `by_branch`, each branch of a union has its own, since a margin that rises early need not be the likelier one.
    """
    event = runner.problem.event
    count = len(runner.problem.event.conditions())
    climb = Climb(
        jax.device_put(canonical(runner)),
        Scale(np.ones(count), np.ones(count, bool)),
        seed,
        jax.device_put(canonical(blank(runner, PATHS, np))),
    )
    factors = np.ones(count)
    if count > 1:
        factors = np.array([_factor(margins) for margins in np.asarray(climb.fresh().population.parts, float)])
    branches = conjunctions(event) if by_branch else []
    if not 1 < len(branches) <= _MOST_BRANCHES:
        branches = [tuple(range(count))]
    scales = [Scale(factors, np.isin(np.arange(count), branch)) for branch in branches]
    return [climb._replace(scale=scale, seed=subseed(seed, place)).fresh() for place, scale in enumerate(scales)]
