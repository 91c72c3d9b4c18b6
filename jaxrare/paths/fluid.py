"""The paths of large-deviations theory: a few big jumps, with every other jump replaced by its mean."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.elementary import unshared
from jaxrare.core.identity import parts_of
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import canonical, joined, replaced, select, take
from jaxrare.core.streams import Streams, rows
from jaxrare.distributions.multivariate import VectorLaw
from jaxrare.distributions.properties import typical_value
from jaxrare.distributions.tails import near
from jaxrare.events.capabilities import is_stock
from jaxrare.events.statistics import LargestJump, Linear
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.completion import even_block
from jaxrare.paths.skeleton.largest import distinct_ticks
from jaxrare.paths.skeleton.layout import jump_sources, sources_of
from jaxrare.processes.base import Process, Steps, Tick, is_redefined, sizes_for
from jaxrare.processes.capabilities import OwnNoise
from jaxrare.processes.independent import Independent
from jaxrare.processes.properties import normals_of
from jaxrare.processes.random_walk import RandomWalk

MAX_JUMPS = 32
_CONTINUOUS_TICKS = 256
_LARGE_STATE, _COARSE_TICKS = 12, 64  # floats, past which a tick is dear and the search takes fewer
_LANES, _MEMORY_FLOATS = 1024, 2**24


class Jumps(NamedTuple):
    """One row a path and one column a jump."""

    sources: np.ndarray  # -1 for no jump
    log_rarities: np.ndarray  # of the expected number of larger jumps
    times: np.ndarray  # as a share of the horizon

    @classmethod
    def none(cls, paths: int) -> "Jumps":
        return cls(np.zeros((paths, 0), int), np.zeros((paths, 0)), np.zeros((paths, 0)))

    def take(self, paths: Any) -> "Jumps":
        return Jumps(*(part[paths] for part in self))


class Verdict(NamedTuple):
    hits: Any
    margins: Any
    values: Any


def _moves_in_lumps(problem: Problem) -> bool:
    """Whether many steps at their mean are one step of their sum, for the process and for every statistic."""
    process = problem.process
    walks = all(
        isinstance(part, RandomWalk | Independent) and not is_redefined(part)
        for part in parts_of(process)
        if isinstance(part, Process)
    )
    scalar = not any(isinstance(part, VectorLaw) for part in parts_of(process))
    return walks and scalar and all(is_stock(each, Linear | LargestJump) for each in problem.statistics)


def _ticks(problem: Problem, dear: bool) -> int:
    clock, enough = problem.process.clock(), _COARSE_TICKS if dear else _CONTINUOUS_TICKS
    if not isinstance(clock, Steps):
        return enough
    return min(clock.steps, enough) if _moves_in_lumps(problem) else clock.steps


@functools.partial(kernel, static_argnums=(0,))
def _judge(ticks: int, problem: Problem, means: Any, jumps: Any, used: jax.Array) -> Verdict:
    """Each jump's time is its tick. Only the first `used` rows hold any."""
    clock, lanes = problem.process.clock(), jumps.times.shape[1]
    walk = isinstance(clock, Steps)
    streams, length = Streams(*[jnp.zeros(lanes, np.uint32)] * 2), even_block(ticks, 64)
    duration = clock.horizon / ticks
    sizes, stream = jnp.zeros_like(jumps.log_rarities), jnp.full_like(jumps.sources, -1)
    for index, source in enumerate(jump_sources(clock)):
        size = near(source.law, source.side, jumps.log_rarities - jnp.log(source.expected))
        own = jumps.sources == index
        sizes, stream = jnp.where(own, size, sizes), jnp.where(own, source.stream, stream)
    sizes = jnp.clip(sizes, -1e30, 1e30)

    def run_block(number: Any, carry: Any) -> Any:
        first = number * length

        def plant(row: Any, blocks: Any) -> Any:
            here = rows(length, first) == fold.row_of(jumps.times, row)
            return select(
                here, [fold.row_of(each, row) for each in (sizes, stream)], [unshared(each, row) for each in blocks]
            )

        empty = [jnp.zeros((length, lanes)), jnp.full((length, lanes), -1, stream.dtype)]
        blocks = jax.lax.fori_loop(0, used, plant, empty)

        def step(row: Any, carry: Any) -> Any:
            size, label = (fold.row_of(block, row) for block in blocks)
            drawn = sizes_for([jnp.where(label == i, size, mean if walk else 0) for i, mean in enumerate(means)])
            time = floats(first + row + 1) * duration
            if not isinstance(clock, Steps) or ticks < clock.steps:
                draws = (
                    [duration - 1] * len(means)
                    if isinstance(clock, Steps)
                    else [rate * duration for rate in clock.rates]
                )
                lumps = sizes_for([count * mean for count, mean in zip(draws, means, strict=True)])
                carry = jax.vmap(problem.process.jump, in_axes=(-1, None), out_axes=-1)(carry[0], lumps), carry[1]
            return fold.advance(problem, carry, Tick(time, None if walk else duration, drawn, None, None))

        return fold.repeat(jnp.minimum(length, ticks - first), 1, step, carry)

    carry = fold.begin(problem, streams, jnp.zeros((normals_of(problem.process), lanes)))
    outcome = fold.conclude(problem, jax.lax.fori_loop(0, math.ceil(ticks / length), run_block, carry))
    return Verdict(outcome.score > 0, jnp.nan_to_num(outcome.margin, nan=-jnp.inf), outcome.values)


class FluidPaths:
    def __init__(self, problem: Problem) -> None:
        clock = problem.process.clock()
        self.sources = jump_sources(clock)
        self.most_jumps = min(MAX_JUMPS, clock.steps) if isinstance(clock, Steps) else MAX_JUMPS
        draws = {source.stream: float(source.expected) for source in sources_of(clock)}
        means = [typical_value(law, draws[stream]) for stream, law in enumerate(clock.laws)]
        if isinstance(problem.process, OwnNoise):
            problem = replaced(problem, process=problem.process.without_noise())
        carried = fold.floats_carried(problem)
        self.dear = carried > _LARGE_STATE
        self._lanes = min(_LANES, max(_MEMORY_FLOATS // carried, 1))
        self._ticks, self._arguments = _ticks(problem, self.dear), jax.device_put(canonical((problem, means)))

    def judge(self, jumps: Jumps) -> Verdict:
        """Whether each path is in the event, by what margin, and its statistics."""
        check_deadline()
        (paths, used), (sources, log_rarities, times) = jumps.times.shape, (part.T for part in canonical(jumps))
        parts = sources, log_rarities, distinct_ticks(times, sources >= 0, self._ticks)
        padded = [np.full((MAX_JUMPS, paths + -paths % self._lanes), -1, part.dtype) for part in parts]
        for whole, part in zip(padded, parts, strict=True):
            whole[:used, :paths] = part
        batches = (
            take(Jumps(*padded), np.s_[:, first : first + self._lanes]) for first in range(0, paths, self._lanes)
        )
        results = [_judge(self._ticks, *self._arguments, batch, np.int32(used)) for batch in batches]
        return take(joined(*jax.device_get(results)), slice(paths))
