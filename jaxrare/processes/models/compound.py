"""A random number of jumps in one period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import is_traced, replaced, select
from jaxrare.core.streams import Streams
from jaxrare.core.types import Flags, Number, Sizes, Tally
from jaxrare.distributions.laws.discrete import Atoms, Poisson
from jaxrare.distributions.laws.light import Normal
from jaxrare.distributions.properties import scalar_law
from jaxrare.distributions.tails import at_score
from jaxrare.processes.base import Arrivals, Point, Process, Steps, Tick, Visit, refuse_redefinition
from jaxrare.processes.capabilities import (
    Demands,
    ExactJumps,
    IndependentIncrements,
    LinearMap,
    OpenEnded,
    ScoredNoise,
    Specialising,
    Turns,
)
from jaxrare.processes.models.compound_poisson import CompoundPoisson

_NEARLY_ALL = 1e-7  # of paths have more jumps than the clock's count; they run on, unsteered


class Compound(Process, Specialising):
    """The sum of `count` jumps from `jumps`, where `count` is a discrete law: a year's claims. Its horizon is 1.

    With a Poisson count, jumps come at uniform times. With any other they have an order but no times of their own,
    so `Max` and `Min` take no drift.

    Args:
        count: The law of the number of jumps.
        jumps: The law of each.

    Examples:
        >>> year = rare.Compound(rare.NegativeBinomial(10.0, 30.0), rare.Lomax(2.0))
        >>> f"{rare.estimate(jax.random.key(0), year, rare.Final() > 1000).value:.0e}"
        '1e-05'
    """

    def __init__(self, count: object, jumps: object) -> None:
        refuse_redefinition(self, "clock", "initial", "jump", "flow", "observe")
        law = scalar_law("count", checks.concrete("count", count))
        if not isinstance(law, Atoms) or not _is_count(law):
            raise ValueError(f"count must be a law of whole numbers from 0 up, such as rare.Poisson(10.0); got {count}")
        self.count = law
        self.jumps = scalar_law("jumps", jumps)
        if _most(self.count) > checks.MAX_STEPS:
            raise ValueError(f"count often passes the limit of {checks.MAX_STEPS:,} jumps a path: use a shorter period")

    def clock(self) -> Arrivals:
        """What it shares with the processes beside it. `specialised` gives the one that is run."""
        return Arrivals(self.jumps, self.count.mean(), 1.0)

    def initial(self) -> Number:
        return 0.0

    def jump(self, state: Number, size: Number) -> Number:
        return state + size

    def specialised(self, demands: Demands) -> Process:
        if isinstance(self.count, Poisson):
            return CompoundPoisson(self.count.mean(), self.jumps, 1.0)
        return Lines([self], demands, vector=False)


def _is_count(law: Atoms) -> bool:
    values, _ = law.atoms()
    return bool(values[0] >= 0 and not np.any(values % 1) and values.any())


def _most(count: Atoms) -> int:
    """Rounded up coarsely, so that similar counts share a compilation."""
    counts, log_masses = count.atoms()
    most = counts[np.argmax(np.cumsum(np.exp(log_masses)) >= 1 - _NEARLY_ALL)]
    return math.ceil(1.1 ** math.ceil(math.log(most + 1, 1.1)))


class Book(NamedTuple):
    totals: tuple[Number, ...]
    left: tuple[Number, ...]  # each line's jumps to come, or -1 before its count is drawn


class Lines(Process, OpenEnded, ScoredNoise, IndependentIncrements, ExactJumps):
    """Compounds with any counts, side by side. Each turn, every line that has a jump left takes one."""

    horizon = 1.0
    _counts_first = True  # from `normals`; otherwise from the first turn's scores

    def __init__(self, lines: Sequence[Compound], demands: Demands, *, vector: bool) -> None:
        if any(vector or (not is_traced(drift) and drift) for _, _, drift in demands.peaks):
            raise ValueError(
                "only a Poisson count gives its jumps times: with another, use Final or LargestJump, or on a single "
                "Compound, Max and Min with no drift"
            )
        self.counts = tuple(line.count for line in lines)
        self.jumps = tuple(line.jumps for line in lines)
        self.vector = vector
        self.turns = max(_most(count) for count in self.counts)

    def clock(self) -> Steps:
        return Turns(
            self.jumps if self._counts_first else [Normal(0.0, 1.0)] * len(self.jumps), self.turns, timed=False
        )

    @property
    def normals(self) -> int:
        return len(self.counts) if self._counts_first else 0

    def scored(self) -> Process:
        return replaced(self, _counts_first=False)

    def initial(self) -> Book:
        return Book((0.0,) * len(self.counts), (-1.0,) * len(self.counts))

    def begin(self, streams: Streams, normals: jax.Array) -> Book:
        return (
            self.initial()._replace(left=tuple(map(at_score, self.counts, normals))) if len(normals) else self.initial()
        )

    def observe(self, state: Book) -> Number:
        return floats(state.totals) if self.vector else state.totals[0]

    def finished(self, state: Book) -> Flags:
        return ~jnp.any(floats(state.left) != 0)

    def uses(self, state: Book) -> list[Flags]:
        return [left != 0 for left in state.left]

    def _taken(self, state: Book, size: Sizes) -> list[Number]:
        sizes = size if isinstance(size, tuple) else (size,)
        sizes = sizes if self._counts_first else tuple(map(at_score, self.jumps, sizes))
        return [jnp.where(left > 0, size, 0) for left, size in zip(state.left, sizes, strict=True)]

    def jump(self, state: Book, size: Sizes) -> Book:
        left = [jnp.maximum(each - 1, 0) for each in state.left]
        if not self._counts_first:
            drawn = map(at_score, self.counts, size if isinstance(size, tuple) else (size,))
            left = [jnp.where(old < 0, count, new) for old, count, new in zip(state.left, drawn, left, strict=True)]
        return Book(tuple(map(jnp.add, state.totals, self._taken(state, size))), tuple(left))

    def jump_seen(self, before: Book, after: Book, sizes: Sizes) -> Number:
        return floats(self._taken(before, sizes)) if self.vector else self._taken(before, sizes)[0]

    def turn(self, state: Book, tally: Tally, tick: Tick, visit: Visit) -> tuple[Book, Tally]:
        """Takes one turn. As in continuous time, statistics see each side of a jump."""
        after = self.jump(state, tick.sizes)
        left = floats(state.left).max()
        before = self.observe(state)
        number = tick.time - (not self._counts_first)
        time = number / jnp.maximum(number + left, 1)
        waited = visit(tally, Point(time, before, jnp.zeros_like(before)))
        seen = visit(waited, Point(time, self.observe(after), self.jump_seen(state, after, tick.sizes)))
        return after, select(left > 0, seen, select(tick.time == 1, waited, tally))

    def linear_map(self) -> LinearMap | None:
        return (
            LinearMap(np.eye(len(self.counts)), np.zeros(len(self.counts)), self.counts) if self._counts_first else None
        )
