"""A search for the smallest sets of big jumps that cause an event.

Counts grow one jump at a time. For each count, an evolutionary search over sizes and times climbs the event's margin.
It can miss a cause whose sizes or times must fall in a very narrow range; it never reports a false one.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.deadline import until_out_of_time
from jaxrare.core.numerics import smallest
from jaxrare.core.types import Array, Seed
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_heavy
from jaxrare.paths.fluid import FluidPaths, Jumps
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.layout import Source, finite_clock, jump_sources

_POPULATION = 1024  # paths in a generation, shared among the counts
_LEAST_POPULATION = 64  # for each count
_GENERATIONS = 10  # for each number of jumps
_SHUFFLES = 24  # Metropolis steps, that turn the likeliest path into typical ones
_WIDEST_BEAM = 48  # counts kept for each number of jumps, since they multiply
_DEEP_BEAM = 8  # counts kept once there are many jumps
_DEEP = 6  # jumps, past which they are many
_MOST_CAUSES = 16  # the ladder has rungs for no more
_COMMONEST = 4.0  # a jump with more than this many expected above it is not big
_LIGHTER_THAN_ANY_POWER = 1e3  # the price of such a jump: finite, so that counts can be ranked

_IRRELEVANT = 30.0  # in logs: a cause this much less likely than the first is dropped

Vector = tuple[int, ...]


class Cause(NamedTuple):
    """A count of jumps for each source that can bring about the event, with typical paths that do."""

    counts: Vector
    cost: float  # the power of the horizon at which its probability falls
    paths: Jumps

    @property
    def log_chance(self) -> float:
        """Its probability, to within a few orders of magnitude."""
        return float(self.paths.log_rarities.sum(1).mean()) - sum(math.lgamma(count + 1) for count in self.counts)


class Search:
    def __init__(self, fluid: FluidPaths, generator: np.random.Generator) -> None:
        self.fluid = fluid
        self.generator = generator
        self.heavy = [index for index, source in enumerate(fluid.sources) if is_heavy(source.law, source.side)]
        self.prices = np.minimum(
            [tail_index(source.law, source.side) - 1 for source in fluid.sources], _LIGHTER_THAN_ANY_POWER
        )
        self.ceilings = np.log([min(_COMMONEST, float(source.expected * source.extent)) for source in fluid.sources])
        self.floor = max(math.log(smallest()) + 16, -200)

    def causes(self) -> list[Cause]:
        """The minimal causes, likeliest first. If the mean path is in the event, the one cause has no jumps."""
        nothing = Jumps.none(1)
        none = (0,) * len(self.prices)
        if self.fluid.judge(nothing).hits[0]:
            return [Cause(none, 0.0, nothing)]
        found: list[Cause] = []
        frontier = {none: nothing}
        with until_out_of_time():
            for total in range(1, self.fluid.most_jumps + 1):
                if not (children := self._children(frontier, found, total)):
                    break
                # Where paths are dear, the counts that could only be further causes share one population.
                least_size = 1 if found and self.fluid.dear else _LEAST_POPULATION
                best, hits, margins = self._evolve(list(children.values()), least_size)
                vectors = list(children)
                if hits.any():
                    winners = zip(itertools.compress(vectors, hits), self._shuffle(best.take(hits)), strict=True)
                    found += [Cause(vector, float(self.prices @ vector), paths) for vector, paths in winners]
                order = sorted(np.flatnonzero(~hits), key=lambda i: (-margins[i], self.prices @ vectors[i]))
                frontier = {vectors[i]: best.take([i]) for i in order}
        return sorted(found, key=lambda cause: -cause.log_chance)

    def _children(self, frontier: dict[Vector, Jumps], found: list[Cause], total: int) -> dict[Vector, Jumps]:
        """Counts with one jump more, each starting from its most promising parent's best path."""
        children: dict[Vector, Jumps] = {}
        for parent, path in frontier.items():
            for source in sorted(self.heavy, key=self.prices.__getitem__):
                vector = tuple(count + (index == source) for index, count in enumerate(parent))
                if vector not in children and self._worth_trying(vector, found):
                    siblings = path.log_rarities[path.sources == source]
                    added = (source, siblings.mean() if siblings.size else -8.0, self.generator.random())
                    children[vector] = Jumps(
                        *(np.append(part, [[new]], 1) for part, new in zip(path, added, strict=True))
                    )
        if total == 1:
            return children
        beam = _WIDEST_BEAM if total <= _DEEP else _DEEP_BEAM
        return dict(itertools.islice(children.items(), beam))

    def _worth_trying(self, vector: Vector, found: list[Cause]) -> bool:
        if not found:
            return True
        if len(found) >= _MOST_CAUSES or any(np.all(np.array(vector) >= cause.counts) for cause in found):
            return False
        # Dearer causes matter to the variance up to twice the least cost; on a short horizon, any few jumps can.
        fewest = sum(found[0].counts)
        cheapest = min(cause.cost for cause in found)
        return sum(vector) <= fewest + 3 or (
            float(self.prices @ vector) <= 2 * cheapest and sum(vector) <= 2 * fewest + 6
        )

    def _mutate(self, jumps: Jumps) -> Jumps:
        """A symmetric step at a random scale, for some of the jumps or for all together."""
        generator = self.generator
        shape = jumps.times.shape

        def step(least: float, most: float) -> np.ndarray:
            scale = np.exp(generator.uniform(math.log(least), math.log(most), (shape[0], 1)))
            alone = generator.standard_normal(shape) * (generator.random(shape) < generator.random((shape[0], 1)))
            return scale * np.where(
                generator.random((shape[0], 1)) < 0.25, generator.standard_normal((shape[0], 1)), alone
            )

        times = 1 - np.abs((jumps.times + step(0.003, 1.0)) % 2 - 1)
        return Jumps(jumps.sources, jumps.log_rarities + step(0.003, 10.0), times)

    def _evolve(self, starts: list[Jumps], least_size: int) -> tuple[Jumps, Array, Array]:
        """For each start, the likeliest path found in the event, or else the one nearest to it."""
        best = Jumps(*(np.concatenate(parts) for parts in zip(*starts, strict=True)))
        size = max(_POPULATION // len(starts), least_size)
        parents = np.repeat(np.arange(len(starts)), size)
        for generation in range(_GENERATIONS):
            current = best.take(parents)
            trial = self._mutate(current)
            if generation < 2:
                trial = self._scatter(trial)
            trial = trial._replace(log_rarities=np.clip(trial.log_rarities, self.floor, self.ceilings[trial.sources]))
            for part, kept in zip(trial, best, strict=True):
                part[::size] = kept
            verdict = self.fluid.judge(trial)
            hits = verdict.hits.reshape(-1, size)
            margins = verdict.margins.reshape(-1, size)
            chances = trial.log_rarities.sum(1).reshape(-1, size)
            # Among equal margins take a mutant, so that the search drifts across plateaus.
            fitness = np.where(hits.any(1, keepdims=True), np.where(hits, chances, -np.inf), margins)
            best = trial.take(size * np.arange(len(starts)) + size - 1 - fitness[:, ::-1].argmax(1))
        return best, hits.any(1), margins.max(1)

    def _scatter(self, jumps: Jumps) -> Jumps:
        """Replaces most paths with fresh ones, whose jumps are alike in size and often bunched in time."""
        generator = self.generator
        paths, count = jumps.times.shape
        level = self.floor * generator.random((paths, 1)) ** 2
        log_rarities = level + generator.standard_normal((paths, count)) * 4 * generator.random((paths, 1)) ** 3
        centre = generator.beta(0.4, 0.4, (paths, 1))
        spread = generator.random((paths, 1))
        times = centre + spread * (generator.random((paths, count)) - centre)
        fresh = generator.random((paths, 1)) < 0.75
        return Jumps(
            jumps.sources, np.where(fresh, log_rarities, jumps.log_rarities), np.where(fresh, times, jumps.times)
        )

    def _shuffle(self, best: Jumps) -> list[Jumps]:
        """Spreads each likeliest path into typical ones, by Metropolis steps inside the event."""
        size = max(_POPULATION // len(best.times), _LEAST_POPULATION)
        current = best.take(np.repeat(np.arange(len(best.times)), size))
        for _ in range(_SHUFFLES):
            trial = self._mutate(current)
            allowed = ((trial.log_rarities >= self.floor) & (trial.log_rarities <= self.ceilings[trial.sources])).all(1)
            gain = (trial.log_rarities - current.log_rarities).sum(1)
            moves = allowed & self.fluid.judge(trial).hits & (-self.generator.exponential(size=len(gain)) < gain)
            current = Jumps(*(np.where(moves[:, None], *pair) for pair in zip(trial, current, strict=True)))
        return [current.take(slice(first, first + size)) for first in range(0, len(current.times), size)]


class Findings(NamedTuple):
    fluid: FluidPaths | None  # None where no law has a heavy tail, and nothing was searched
    causes: list[Cause]  # those that matter, likeliest first
    log_chance: float = -math.inf  # of the event, to within a few orders of magnitude

    @property
    def sources(self) -> list[Source]:
        return self.fluid.sources if self.fluid else []


def findings_of(problem: Problem, seed: Seed) -> Findings:
    if not any(is_heavy(source.law, source.side) for source in jump_sources(finite_clock(problem.process))):
        return Findings(None, [])
    fluid = FluidPaths(problem)
    causes = Search(fluid, np.random.default_rng(seed)).causes()
    return Findings(
        fluid,
        [each for each in causes if any(each.counts) and each.log_chance > causes[0].log_chance - _IRRELEVANT],
        causes[0].log_chance if causes else -math.inf,
    )
