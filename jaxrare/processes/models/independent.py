"""Several processes side by side."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.pytree import is_traced, replaced, select
from jaxrare.core.types import Number, Sizes, State
from jaxrare.distributions.laws.discrete import Poisson
from jaxrare.processes.base import Arrivals, Process, Steps, is_redefined, jumped, sizes_for
from jaxrare.processes.capabilities import Demands, ExactJumps, IndependentIncrements, LinearMap, Specialising, Trending
from jaxrare.processes.models.compound import Compound, Lines
from jaxrare.processes.properties import detrended, is_plain, jump_seen, linear_map, specialised


class Independent(Process, IndependentIncrements, Trending, ExactJumps, Specialising):
    """Independent processes on one horizon, seen as one vector. Each keeps its own sources of jumps, in order.

    They must all move in steps, or all in continuous time.

    Args:
        *processes: Walks, compound Poisson processes, recursions or your own.

    Examples:
        >>> lines = rare.Independent(rare.RandomWalk(rare.Lomax(2.5), 10), rare.RandomWalk(rare.Lomax(1.5), 10))
        >>> both = (rare.Final([1.0, 0.0]) > 100) & (rare.Final([0.0, 1.0]) > 1e4)
    """

    def __init__(self, *processes: Process) -> None:
        if not processes:
            raise ValueError("processes is empty: give one or more, as separate arguments")
        for process in processes:
            checks.instance("each of processes", process, Process, "rare.RandomWalk(rare.Pareto(2.0), 100)")
            if not is_plain(process):
                raise ValueError(
                    f"processes cannot include a {type(process).__name__}, whose path needs more than its jumps: "
                    "use walks, compound Poisson processes, recursions or your own processes"
                )
        clocks = [process.clock() for process in processes]
        if len({type(clock) for clock in clocks}) > 1:
            raise ValueError("processes mixes steps with continuous time: use only walks, or only Poisson processes")
        horizons = [clock.horizon for clock in clocks]
        if not is_traced(horizons) and len(set(horizons)) > 1:
            raise ValueError(f"processes must share one horizon, got {horizons}")
        self.processes = processes

    def clock(self) -> Steps | Arrivals:
        clocks: list[Any] = [process.clock() for process in self.processes]
        laws = [law for clock in clocks for law in clock.laws]
        if isinstance(clocks[0], Steps):
            return Steps(laws, clocks[0].horizon)
        return Arrivals(laws, [rate for clock in clocks for rate in clock.rates], clocks[0].horizon)

    def _shares(self, size: Sizes) -> list[list[Number]]:
        sizes = iter(size if isinstance(size, tuple) else [size])
        return [[next(sizes) for _ in process.clock().laws] for process in self.processes]

    def initial(self) -> tuple[State, ...]:
        return tuple(process.initial() for process in self.processes)

    def flow(self, state: tuple[State, ...], duration: Number) -> tuple[State, ...]:
        return tuple(process.flow(own, duration) for process, own in zip(self.processes, state, strict=True))

    def jump(self, state: tuple[State, ...], size: Sizes) -> tuple[State, ...]:
        def moved(process: Process, own: State, sizes: list[Number]) -> State:
            after = jumped(process, own, sizes_for(sizes))
            if isinstance(process.clock(), Steps):
                return after
            return select(functools.reduce(jnp.logical_or, [each != 0 for each in sizes]), after, own)

        return tuple(map(moved, self.processes, state, self._shares(size)))

    def observe(self, state: tuple[State, ...]) -> Number:
        return jnp.hstack([process.observe(own) for process, own in zip(self.processes, state, strict=True)])

    def jump_seen(self, before: tuple[State, ...], after: tuple[State, ...], sizes: Sizes) -> Number:
        parts = zip(self.processes, before, after, self._shares(sizes), strict=True)
        return jnp.hstack([jump_seen(process, old, new, sizes_for(own)) for process, old, new, own in parts])

    def specialised(self, demands: Demands) -> Process:
        """Compounds become the processes that run them. Counts other than Poisson's must run as one."""
        if not any(isinstance(each, Compound) and not isinstance(each.count, Poisson) for each in self.processes):
            return replaced(self, processes=tuple(specialised(process, demands) for process in self.processes))
        lines = [each for each in self.processes if isinstance(each, Compound)]
        if len(lines) < len(self.processes) or is_redefined(self):
            raise ValueError("beside a Compound whose count is not Poisson's, each of processes must be a Compound")
        return Lines(lines, demands, vector=True)

    def linear_map(self) -> LinearMap | None:
        maps = [own for process in self.processes if (own := linear_map(process))]
        if len(maps) < len(self.processes):
            return None
        from scipy.linalg import block_diag  # slow to import

        return LinearMap(block_diag(*(own.matrix for own in maps)), np.concatenate([own.drift for own in maps]))

    def detrended(self) -> tuple[Process, Number]:
        processes, slopes = zip(*map(detrended, self.processes), strict=True)
        return replaced(self, processes=processes), np.hstack(slopes)
