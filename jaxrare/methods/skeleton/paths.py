"""Completes skeletons into paths, a block of ticks at a time, so that memory does not grow with the horizon."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats
from jaxrare.core.poisson import poisson
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.methods.base import Problem, Sampler
from jaxrare.methods.skeleton import fold
from jaxrare.methods.skeleton.largest import Skeleton, distinct_ticks
from jaxrare.methods.skeleton.layout import finite_clock, groups_of, padded_depths, row_sources, sources_of
from jaxrare.methods.skeleton.small_jumps import Range, masses, small_jumps, twisted_range
from jaxrare.processes.base import Arrivals, Steps, Tick


def plant(block: jax.Array, first: Any, ticks: jax.Array, values: Any) -> jax.Array:
    """Writes the skeleton's jumps that fall in this block: a scatter a block, in place of a test every tick."""
    row = jnp.where(ticks < first, len(block), ticks - first)
    return block.at[row, jnp.arange(block.shape[1])].set(values, mode="drop")


def even_block(ticks: int, longest: int) -> int:
    return math.ceil(ticks / math.ceil(ticks / longest))


class SkeletonSampler(Sampler):
    """The part that all samplers on a skeleton share. They differ only in how they draw it."""

    def __init__(self, problem: Problem, depths: Sequence[int]) -> None:
        self.problem = problem
        self.depths = padded_depths(finite_clock(problem.process), depths)

    @property
    def clock(self) -> Steps | Arrivals:
        return self.problem.process.clock()

    def steps(self) -> float:
        clock = self.clock
        return float(clock.steps if isinstance(clock, Steps) else clock.expected_jumps + 1)

    def floats_held(self) -> int:
        block = min(self.block, math.ceil(self.steps()))
        return 2 * block * len(groups_of(self.clock)) + 8 * sum(self.depths) + 2 * fold.floats_carried(self.problem)

    def nominal_spacings(self, streams: Streams) -> tuple[jax.Array, jax.Array]:
        depth = sum(self.depths)
        return streams.exponential(Channel.SKELETON, rows(depth)), streams.uniform(Channel.SKELETON, rows(depth, depth))

    def complete(
        self, streams: Streams, skeleton: Skeleton, twists: Any = None, normals: Any = None
    ) -> tuple[fold.Outcome, jax.Array]:
        """The outcome of each path, and each source's sum of -log r over its small jumps."""
        clock = self.clock
        if normals is None:
            normals = streams.normal(Channel.PROPOSAL, rows(self.problem.process._normals))
        ranges = [
            twisted_range(low, high, None if twists is None else twists[index])
            for index, (low, high) in enumerate(zip(skeleton.low, skeleton.high, strict=True))
        ]
        carry = fold.begin(self.problem, streams, normals)
        run = self._run_steps if isinstance(clock, Steps) else self._run_arrivals
        carry, hazards = run(clock, streams, skeleton, ranges, carry)
        return fold.conclude(self.problem, carry), jnp.stack(hazards)

    def _small_block(self, streams: Streams, group: list[int], ranges: Sequence[Range], numbers: jax.Array) -> Any:
        sources = sources_of(self.clock)
        integers = streams.integers(Channel.JUMPS + group[0], numbers)
        return small_jumps([sources[i] for i in group], [ranges[i] for i in group], integers)

    def _step_through(self, streams: Streams, carry: Any, first: Any, count: Any, sizes: list[jax.Array]) -> Any:
        def step(row: Any, carry: Any) -> Any:
            drawn = fold.sizes_for([block[row] for block in sizes])
            return fold.advance(
                self.problem, carry, Tick(first + row, floats(first + row + 1), None, drawn, None, streams)
            )

        return fold.repeat(count, self.unroll, step, carry)

    def _run_steps(self, clock: Any, streams: Streams, skeleton: Skeleton, ranges: list[Range], carry: Any) -> Any:
        groups, length = groups_of(clock), even_block(clock.steps, self.block)
        members = [np.flatnonzero(np.isin(row_sources(self.depths), group)) for group in groups]
        ticks = [distinct_ticks(skeleton.times[own], skeleton.exists[own], clock.steps) for own in members]

        def run_block(number: Any, state: Any) -> Any:
            carry, hazards = state[0], list(state[1])
            first, sizes = number * length, []
            for group, own, where in zip(groups, members, ticks, strict=True):
                label, size, hazard = self._small_block(streams, group, ranges, rows(length, first))
                sizes.append(plant(size, first, where, skeleton.sizes[own]))
                hazard = jnp.where(rows(length, first) < clock.steps, hazard, 0)
                for place, index in enumerate(group):
                    hazards[index] += jnp.sum(jnp.where(label == place, hazard, 0), axis=0)
            return self._step_through(streams, carry, first, jnp.minimum(length, clock.steps - first), sizes), hazards

        start = (carry, [jnp.zeros(streams.lanes)] * len(ranges))
        carry, hazards = jax.lax.fori_loop(0, math.ceil(clock.steps / length), run_block, start)
        for group, where in zip(groups, ticks, strict=True):
            # Draws that the skeleton replaced are recomputed and taken off, which is cheaper than masking each block.
            label, _, hazard = self._small_block(streams, group, ranges, where)
            for place, index in enumerate(group):
                hazards[index] -= jnp.sum(jnp.where(label == place, hazard, 0), axis=0)
        return self._run_on(clock, streams, carry) if clock._open_ended else carry, hazards

    def _run_on(self, clock: Steps, streams: Streams, carry: Any) -> Any:
        """Ticks past the clock's count follow the nominal laws, for as long as any path needs."""
        plain, length = [Range(0.0, 1.0, 1.0)] * len(self.depths), 16

        def unfinished(state: Any) -> Any:
            return ~jnp.all(jax.vmap(self.problem.process._finished, in_axes=-1)(state[1][0]))

        def run_block(state: Any) -> Any:
            first, carry = state
            sizes = [self._small_block(streams, group, plain, rows(length, first))[1] for group in groups_of(clock)]
            return first + length, self._step_through(streams, carry, first, length, sizes)

        return jax.lax.while_loop(unfinished, run_block, (clock.steps, carry))[1]

    def _run_arrivals(self, clock: Any, streams: Streams, skeleton: Skeleton, ranges: list[Range], carry: Any) -> Any:
        sources, group, length = sources_of(clock), groups_of(clock)[0], self.block
        arrivals = poisson(streams, sum(masses(sources, ranges))) + jnp.sum(skeleton.exists, axis=0, dtype=np.int32)
        ticks = distinct_ticks(skeleton.times, skeleton.exists, arrivals)
        total = jnp.max(arrivals) + 1  # one more tick runs to the horizon
        planted_labels = np.asarray(row_sources(self.depths), np.int32)[:, None]

        def run_block(number: Any, state: Any) -> Any:
            carry, time_left, hazards = state
            first = number * length
            label, size, hazard = self._small_block(streams, group, ranges, rows(length, first))
            to_come = arrivals - rows(length, first)
            hazard = jnp.where(to_come > 0, hazard, 0)
            hazards = [hazards[i] + jnp.sum(jnp.where(label == i, hazard, 0), axis=0) for i in group]
            size = plant(size, first, ticks, skeleton.sizes)
            label = plant(label, first, ticks, planted_labels) if len(clock.laws) > 1 else None
            # Given their number, arrival times are uniform: each takes this share of the time that is left.
            log_uniform = jnp.log(streams.uniform(Channel.CLOCK, rows(length, first)))
            share = jnp.where(to_come > 0, -jnp.expm1(log_uniform / jnp.maximum(to_come, 1)), 1)

            def step(row: Any, state: Any) -> Any:
                carry, time_left = state
                duration = time_left * share[row]
                drawn = [size[row]]
                if label is not None:
                    own = [[i for i in group if sources[i].stream == stream] for stream in range(len(clock.laws))]
                    drawn = [jnp.where((label[row] >= i[0]) & (label[row] <= i[-1]), size[row], 0) for i in own]
                time_left, number = time_left - duration, first + row
                tick = Tick(
                    number, clock.horizon - time_left, duration, fold.sizes_for(drawn), number < arrivals, streams
                )
                return fold.advance(self.problem, carry, tick, number <= arrivals), time_left

            return *fold.repeat(jnp.minimum(length, total - first), self.unroll, step, (carry, time_left)), hazards

        start = (carry, jnp.full(streams.lanes, clock.horizon, float), [jnp.zeros(streams.lanes)] * len(ranges))
        carry, _, hazards = jax.lax.fori_loop(0, (total + length - 1) // length, run_block, start)
        label, _, hazard = self._small_block(streams, group, ranges, ticks)
        return carry, [
            hazards[i] - jnp.sum(jnp.where(skeleton.exists & (label == i), hazard, 0), axis=0) for i in group
        ]
