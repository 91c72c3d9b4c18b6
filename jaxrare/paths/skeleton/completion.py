"""Completes skeletons into paths, a block of ticks at a time, so that memory does not grow with the horizon."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_expm1, stored, unshared
from jaxrare.core.numerics import floats
from jaxrare.core.poisson import poisson
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.core.types import Array, Carry, Index
from jaxrare.events.statistics import Final, LargestJump
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem, is_plain_sum
from jaxrare.paths.sampler import Sampler, Unsuited
from jaxrare.paths.skeleton.largest import Skeleton, distinct_ticks
from jaxrare.paths.skeleton.layout import finite_clock, groups_of, padded_depths, row_sources, sources_of
from jaxrare.paths.skeleton.small_jumps import Ranges, ranges_of, ranks, sizes_at
from jaxrare.processes.base import Arrivals, Steps, Tick, sizes_for, steps_of
from jaxrare.processes.capabilities import Debiased, IndependentIncrements, OpenEnded, OwnNoise, Pathless
from jaxrare.processes.properties import normals_of

_FEW_JUMPS = 4  # testing for so many at every tick costs less than a scatter
_SHORT_PATH = 256  # steps


def plant(block: Any, first: Index, ticks: Array, values: Array, *, alone: bool = False) -> jax.Array:
    """Writes the skeleton's jumps that fall in this block.

    A block that is `alone` has no loop around it, and only the scatter keeps XLA from drawing it anew at every tick.
    """
    if len(ticks) <= _FEW_JUMPS and not alone:
        for tick, value in zip(ticks, values, strict=True):
            block = jnp.where(rows(len(block), first) == tick, value, block)
        return block
    row = jnp.where(ticks < first, len(block), ticks - first)
    return block.at[row, jnp.arange(block.shape[1])].set(values, mode="drop")


def even_block(ticks: int, longest: int) -> int:
    """A multiple of four that splits the ticks into nearly equal blocks."""
    return 4 * math.ceil(ticks / math.ceil(ticks / longest) / 4)


class SkeletonSampler(Sampler):
    """The part that all samplers on a skeleton share. They differ only in how they draw it."""

    _twists = False

    def __init__(self, problem: Problem, depths: Sequence[int]) -> None:
        if isinstance(problem.process, Pathless):
            raise Unsuited("it needs a path of jumps, and a StaticModel has none")
        self.problem = problem
        self.depths = padded_depths(finite_clock(problem.process), depths)

    @property
    def clock(self) -> Steps | Arrivals:
        return self.problem.process.clock()

    def for_cpu(self) -> tuple[int, int]:
        """Planting costs the same in any block, so a deep skeleton wants long ones.

        XLA repeats the work of unrolled ticks for each part of the state, so only the cheapest gain. A mixture on
        a short path spends its time on the skeleton, and would only compile for longer.
        """
        cheap = isinstance(self.problem.process, IndependentIncrements) and fold.floats_carried(self.problem) <= 8
        unrolled = cheap and len(groups_of(self.clock)) == 1 and (self.steps() > _SHORT_PATH or not self._twists)
        return min(max(32, 8 * sum(self.depths)), 128), 4 if unrolled else 1

    def effort(self, streams: Streams) -> jax.Array | None:
        process = self.problem.process
        return process.effort(streams) if isinstance(process, Debiased) else None

    def steps(self) -> float:
        clock = self.clock
        return float(steps_of(clock) if isinstance(clock, Steps) else clock.expected_jumps + 1)

    def floats_held(self) -> int:
        block = min(self.block, math.ceil(self.steps()))
        return 2 * block * len(groups_of(self.clock)) + 8 * sum(self.depths) + 2 * fold.floats_carried(self.problem)

    def nominal_spacings(self, streams: Streams) -> tuple[jax.Array, jax.Array]:
        depth = sum(self.depths)
        times = streams.stored(lambda: streams.uniform(Channel.SKELETON, rows(depth, depth)))
        return streams.stored_exponentials(Channel.SKELETON, depth), times

    def own_normals(self, streams: Streams) -> jax.Array:
        """Those that the process draws once a path."""
        count = normals_of(self.problem.process)
        return streams.normal(Channel.PROPOSAL, rows(count)) if count else jnp.zeros((0, streams.lanes))

    def complete(
        self, streams: Streams, skeleton: Skeleton, twists: Array | None = None, normals: Array | None = None
    ) -> tuple[fold.Outcome, jax.Array | None]:
        """The outcome of each path and, if the sampler twists them, each source's sum of -log r over small jumps."""
        clock = self.clock
        if normals is None:
            normals = self.own_normals(streams)
        ranges = [ranges_of(clock, group, skeleton.low, skeleton.high, twists) for group in groups_of(clock)]
        carry = fold.begin(self.problem, streams, normals)
        if isinstance(clock, Steps):
            carry, hazards = self._run_steps(clock, streams, skeleton, ranges, carry)
        else:
            carry, hazards = self._run_arrivals(clock, streams, skeleton, ranges, carry)
        return fold.conclude(self.problem, carry), hazards

    def _small_block(
        self, streams: Streams, group: list[int], ranges: Ranges, first: Index, length: int
    ) -> tuple[Index, Array, jax.Array]:
        """The source, size and hazard of the small jump at each tick of a block."""

        def ranked() -> tuple[Index, jax.Array]:
            return ranks(ranges, streams.block(Channel.JUMPS + group[0], first, length))

        label, hazard = stored(ranked, first)
        return label, sizes_at([sources_of(self.clock)[i] for i in group], label, unshared(hazard, first)), hazard

    def _displaced(self, streams: Streams, group: list[int], ranges: Ranges, ticks: Array) -> jax.Array | None:
        """Minus the hazards of the draws that the skeleton replaces: cheaper than masking them in every block."""
        if not self._twists:
            return None
        integers = streams.stored(lambda: streams.at_ticks(Channel.JUMPS + group[0], ticks))
        label, hazard = streams.stored(lambda: ranks(ranges, integers))
        return -jnp.sum(jnp.where((ticks >= 0) & (label == rows(len(group))[:, None]), hazard, 0), axis=1)

    def _run_steps(
        self, clock: Steps, streams: Streams, skeleton: Skeleton, ranges: list[Ranges], carry: Carry
    ) -> tuple[Carry, jax.Array | None]:
        groups = groups_of(clock)
        length = even_block(steps_of(clock), self.block)
        members = [np.flatnonzero(np.isin(row_sources(self.depths), group)) for group in groups]
        ticks = [distinct_ticks(skeleton.times[own], skeleton.exists[own], steps_of(clock)) for own in members]

        def run_ticks(first: Index, count: Index, state: Any, ranges: list[Ranges], planted: bool) -> Any:
            drawn = [self._small_block(streams, *pair, first, length) for pair in zip(groups, ranges, strict=True)]
            sizes = [
                plant(size, first, where, skeleton.sizes[own], alone=steps_of(clock) <= length) if planted else size
                for (_, size, _), own, where in zip(drawn, members, ticks, strict=True)
            ]

            def step(row: Index, state: Any) -> Any:
                arrived = sizes_for([fold.row_of(block, row) for block in sizes])
                tick = Tick(floats(first + row + 1), None, arrived, None, None)
                hazards = [
                    _credit(sums, fold.row_of(label, row), fold.row_of(hazard, row))
                    for sums, (label, _, hazard) in zip(state[1], drawn, strict=True)
                ]
                return fold.advance(self.problem, state[0], tick), hazards

            return fold.repeat(count, self.unroll, step, state)

        def run_block(number: Index, state: Any) -> Any:
            return run_ticks(
                number * length, jnp.minimum(length, steps_of(clock) - number * length), state, ranges, True
            )

        blocks = math.ceil(steps_of(clock) / length)
        start = carry, [self._displaced(streams, *own) for own in zip(groups, ranges, ticks, strict=True)]
        if self.fixes_loops:
            whole, rest = divmod(steps_of(clock), length)
            start = jax.lax.fori_loop(
                0, whole, lambda n, state: run_ticks(n * length, length, state, ranges, True), start
            )
            carry, hazards = run_ticks(jnp.asarray(whole * length), rest, start, ranges, True) if rest else start
        else:
            carry, hazards = jax.lax.fori_loop(0, blocks, run_block, start)
        if isinstance(process := self.problem.process, OpenEnded):
            # Ticks past the clock's count follow the nominal laws, for as long as any path needs.
            ends = jnp.zeros_like(skeleton.low), jnp.ones_like(skeleton.low)
            plain = [ranges_of(clock, group, *ends, None) for group in groups]
            _, carry = jax.lax.while_loop(
                lambda state: ~jnp.all(jax.vmap(process.finished, in_axes=-1)(state[1][0])),
                lambda state: (state[0] + length, run_ticks(state[0], length, (state[1], hazards), plain, False)[0]),
                (blocks * length, carry),
            )
        return carry, jnp.concatenate(hazards) if self._twists else None

    def _shares_of_time_left(self, streams: Streams, to_come: jax.Array, first: Index) -> jax.Array:
        """Given their number, arrival times are uniform. Where no statistic depends on them, even ones will do."""
        if is_plain_sum(self.problem, Final | LargestJump):
            return 1 / (jnp.maximum(to_come, 0) + 1)
        exponentials = streams.exponential_block(Channel.CLOCK, first, len(to_come))
        return jnp.where(to_come > 0, -quick_expm1(unshared(-exponentials / to_come, first)), 1)

    def _run_arrivals(
        self, clock: Arrivals, streams: Streams, skeleton: Skeleton, ranges: list[Ranges], carry: Carry
    ) -> tuple[Carry, jax.Array | None]:
        sources = sources_of(clock)
        group = groups_of(clock)[0]
        length = even_block(self.block, self.block)
        arrivals = poisson(streams, ranges[0].mass) + jnp.sum(skeleton.exists, axis=0, dtype=np.int32)
        ticks = distinct_ticks(skeleton.times, skeleton.exists, arrivals)
        total = jnp.max(arrivals) + 1  # one more tick runs to the horizon
        planted_labels = np.asarray(row_sources(self.depths), np.int32)[:, None]
        tails_of = [[i for i in group if sources[i].stream == stream] for stream in range(len(clock.laws))]

        def run_block(number: Index, state: Any) -> Any:
            first = number * length
            small_label, size, hazard = self._small_block(streams, group, ranges[0], first, length)
            size = plant(size, first, ticks, skeleton.sizes)
            label = plant(small_label, first, ticks, planted_labels) if len(clock.laws) > 1 else 0
            share = self._shares_of_time_left(streams, (arrivals - rows(length, first)).astype(float), first)
            process = self.problem.process
            noise = process.noise_block(streams, first, length) if isinstance(process, OwnNoise) else None

            def step(row: Index, state: Any) -> Any:
                carry, time_left, hazards = state
                duration = time_left * fold.row_of(share, row)
                number = first + row
                source = fold.row_of(label, row)
                drawn = [
                    jnp.where((source >= own[0]) & (source <= own[-1]), fold.row_of(size, row), 0) for own in tails_of
                ]
                time_left = time_left - duration
                arrives = number < arrivals
                own_noise = jax.tree.map(lambda block: fold.row_of(block, row), noise)
                tick = Tick(clock.horizon - time_left, duration, sizes_for(drawn), arrives, own_noise)
                hazards = _credit(
                    hazards, fold.row_of(small_label, row), jnp.where(arrives, fold.row_of(hazard, row), 0)
                )
                return fold.advance(self.problem, carry, tick, number <= arrivals), time_left, hazards

            return fold.repeat(jnp.minimum(length, total - first), self.unroll, step, state)

        start = carry, jnp.full(streams.lanes, clock.horizon, float), self._displaced(streams, group, ranges[0], ticks)
        carry, _, hazards = jax.lax.fori_loop(0, (total + length - 1) // length, run_block, start)
        return carry, hazards


def _credit(hazards: jax.Array | None, label: Index, hazard: jax.Array) -> jax.Array | None:
    """Adds a hazard to its source's sum. `hazards` has one row a source, or is None where nothing is twisted."""
    return None if hazards is None else hazards + jnp.where(label == rows(len(hazards)), hazard, 0)
