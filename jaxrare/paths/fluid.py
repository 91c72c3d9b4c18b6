"""The paths of large-deviations theory: a few big jumps, with every other jump replaced by its mean."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.elementary import unshared
from jaxrare.core.modes import on_cpu
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import canonical, joined, replaced, select, take
from jaxrare.core.streams import Streams, rows
from jaxrare.core.types import Array, Carry, Index, Number, Values
from jaxrare.distributions.properties import typical_value
from jaxrare.distributions.tails import near
from jaxrare.events.statistics import LargestJump, Linear
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem, is_plain_sum
from jaxrare.paths.skeleton.completion import even_block
from jaxrare.paths.skeleton.largest import distinct_ticks
from jaxrare.paths.skeleton.layout import jump_sources, sources_of
from jaxrare.processes.base import Steps, Tick, sizes_for, steps_of
from jaxrare.processes.capabilities import OwnNoise
from jaxrare.processes.properties import normals_of

MAX_JUMPS = 32  # an event that needs more is not a matter of a few
_CONTINUOUS_TICKS = 256  # that stand for continuous time
_LARGE_STATE = 12  # floats, past which a tick is dear
_COARSE_TICKS = 64  # that the search then takes
_LANES = 1024  # the search's population, so that one shape is compiled
_MEMORY_FLOATS = 2**24  # for all the lanes' states
# (carry, the tick at its end, how many it spans or None for one, a big jump's size, and its stream or -1) -> carry
Move = Callable[[Any, Any, Any, jax.Array, jax.Array], Any]


class Jumps(NamedTuple):
    """One row a path and one column a jump."""

    sources: np.ndarray  # -1 for no jump
    log_rarities: np.ndarray  # of the expected number of larger jumps
    times: np.ndarray  # as a share of the horizon

    @classmethod
    def none(cls, paths: int) -> "Jumps":
        return cls(np.zeros((paths, 0), int), np.zeros((paths, 0)), np.zeros((paths, 0)))

    def take(self, paths: object) -> "Jumps":
        return take(self, paths)


class Verdict(NamedTuple):
    hits: Array
    margins: Array
    values: Values


class _Planted(NamedTuple):
    """One row a jump and one column a path. Only the first `used` rows hold any."""

    ticks: Array
    sizes: jax.Array
    streams: jax.Array
    used: jax.Array

    def jump(self, row: Index) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Its tick, its size and its stream."""
        return fold.row_of(self.ticks, row), fold.row_of(self.sizes, row), fold.row_of(self.streams, row)


def _every_tick(move: Move, ticks: int, planted: _Planted, carry: Carry) -> Carry:
    length = even_block(ticks, 64)
    lanes = planted.ticks.shape[1]

    def run_block(number: jax.Array, carry: Carry) -> Carry:
        first = number * length

        def plant(row: Index, blocks: list[jax.Array]) -> list[jax.Array]:
            tick, *jump = planted.jump(row)
            return select(rows(length, first) == tick, jump, [unshared(each, row) for each in blocks])

        empty = [jnp.zeros((length, lanes)), jnp.full((length, lanes), -1, planted.streams.dtype)]
        blocks = jax.lax.fori_loop(0, planted.used, plant, empty)

        def step(row: Index, carry: Carry) -> Carry:
            return move(carry, first + row + 1, None, *(fold.row_of(block, row) for block in blocks))

        return fold.repeat(jnp.minimum(length, ticks - first), 1, step, carry)

    return jax.lax.fori_loop(0, math.ceil(ticks / length), run_block, carry)


def _jump_to_jump(move: Move, ticks: int, planted: _Planted, carry: Carry) -> Carry:
    """Runs a sum from jump to jump.

    The jumps are in order of time. Turns alternate between all the ticks before one, and its own.
    """

    def turn(number: jax.Array, state: tuple[Carry, jax.Array]) -> tuple[Carry, jax.Array]:
        carry, now = state
        jumping = number % 2
        tick, size, stream = planted.jump(number // 2)
        end = jnp.maximum(jnp.where(number < 2 * planted.used, tick + jumping, ticks), now).astype(now.dtype)
        return select(end > now, move(carry, end, end - now, size, jnp.where(jumping, stream, -1)), carry), end

    return jax.lax.fori_loop(0, 2 * planted.used + 1, turn, (carry, jnp.zeros_like(planted.ticks[0])))[0]


@functools.partial(kernel, static_argnums=(0, 1))
def _judge(ticks: int, in_lumps: bool, problem: Problem, means: list[Number], jumps: Jumps, used: jax.Array) -> Verdict:
    """Runs paths with these jumps. Each jump's time is its tick."""
    clock = problem.process.clock()
    lanes = jumps.times.shape[1]
    sizes = jnp.zeros_like(jumps.log_rarities)
    streams = jnp.full_like(jumps.sources, -1)
    for index, source in enumerate(jump_sources(clock)):
        size = near(source.law, source.side, jumps.log_rarities - jnp.log(source.expected))
        own = jumps.sources == index
        sizes = jnp.where(own, size, sizes)
        streams = jnp.where(own, source.stream, streams)

    def move(carry: Carry, end: Index, count: jax.Array | None, size: jax.Array, stream: jax.Array) -> Carry:
        walk = isinstance(clock, Steps)
        unit = clock.horizon / ticks
        duration = unit if count is None else floats(count) * unit
        if count is not None or not walk:
            draws = (
                [duration - 1] * len(means) if isinstance(clock, Steps) else [rate * duration for rate in clock.rates]
            )
            lumps = sizes_for([number * mean for number, mean in zip(draws, means, strict=True)])
            jump = jax.vmap(problem.process.jump, in_axes=(-1, None if count is None else -1), out_axes=-1)
            carry = jump(carry[0], lumps), carry[1]
        drawn = sizes_for([jnp.where(stream == i, size, mean if walk else 0) for i, mean in enumerate(means)])
        return fold.advance(problem, carry, Tick(floats(end) * unit, None if walk else duration, drawn, None, None))

    planted = _Planted(jumps.times, jnp.clip(sizes, -1e30, 1e30), streams, used)
    carry = fold.begin(
        problem, Streams(*[jnp.zeros(lanes, np.uint32)] * 2), jnp.zeros((normals_of(problem.process), lanes))
    )
    outcome = fold.conclude(problem, (_jump_to_jump if in_lumps else _every_tick)(move, ticks, planted, carry))
    return Verdict(outcome.indicator > 0, jnp.nan_to_num(outcome.margin, nan=-jnp.inf), outcome.values)


class FluidPaths:
    def __init__(self, problem: Problem) -> None:
        clock = problem.process.clock()
        self.sources = jump_sources(clock)
        self.most_jumps = min(MAX_JUMPS, steps_of(clock)) if isinstance(clock, Steps) else MAX_JUMPS
        draws = {source.stream: float(source.expected) for source in sources_of(clock)}
        means = [typical_value(law, draws[stream]) for stream, law in enumerate(clock.laws)]
        if isinstance(problem.process, OwnNoise):
            problem = replaced(problem, process=problem.process.without_noise())
        carried = fold.floats_carried(problem)
        self.dear = carried > _LARGE_STATE
        self._lanes = min(_LANES, max(_MEMORY_FLOATS // carried, 1))
        in_continuous_time = _COARSE_TICKS if self.dear else _CONTINUOUS_TICKS
        self._ticks = steps_of(clock) if isinstance(clock, Steps) else in_continuous_time
        # Then many ticks at their mean are one tick of their sum.
        self._in_lumps = is_plain_sum(problem, Linear | LargestJump)
        with on_cpu():
            self._arguments = jax.device_put(canonical((problem, means)))

    def judge(self, jumps: Jumps) -> Verdict:
        """Whether each path is in the event, by what margin, and its statistics."""
        check_deadline()
        paths, used = jumps.times.shape
        sources, log_rarities, times = (part.T for part in canonical(jumps))
        parts = sources, log_rarities, distinct_ticks(times, sources >= 0, self._ticks)
        if self._in_lumps:
            parts = take(parts, (parts[2].argsort(0), np.arange(paths)))
        padded = [np.full((MAX_JUMPS, paths + -paths % self._lanes), -1, part.dtype) for part in parts]
        for whole, part in zip(padded, parts, strict=True):
            whole[:used, :paths] = part
        batches = (
            take(Jumps(*padded), np.s_[:, first : first + self._lanes]) for first in range(0, paths, self._lanes)
        )
        with on_cpu():  # a search makes dozens of small calls, each of which would wait for an accelerator
            results = [_judge(self._ticks, self._in_lumps, *self._arguments, each, np.int32(used)) for each in batches]
        return take(joined(*jax.device_get(results)), slice(paths))
