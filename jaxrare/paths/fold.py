"""Runs a batch of paths through a process and its statistics, one tick at a time.

Paths lie along the last axis of every array, which is the one that CPUs vectorise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import unshared
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Same, canonical, is_key, select
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Carry, Index, State, Tally, Values
from jaxrare.paths import motion
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.processes.base import PATHS_AXIS, Arrivals, Point, Tick, jumped, sizes_for
from jaxrare.processes.capabilities import OwnNoise
from jaxrare.processes.properties import horizon_of, normals_of

_MOST_ROWS = 32  # a longer part of a state is a record, of which a tick writes little, and too dear to copy


class Outcome(NamedTuple):
    indicator: jax.Array
    margin: jax.Array
    values: Values  # with paths along the first axis
    correction: jax.Array | None

    def weighted(self, log_weight: Array, **more: Any) -> Draws:
        return Draws(log_weight, self.indicator, values=self.values, correction=self.correction, **more)


def settled_types(tree: Same, step: Callable[[Same], object]) -> Same:
    """Gives a state the types that it keeps in a loop.

    A loop needs one type throughout. An array of integers stays so only if `step` keeps it so.
    """

    def whole(leaf: jax.Array) -> bool:
        return hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.floating)

    tree = jax.tree.map(lambda leaf: jnp.asarray(leaf) if whole(leaf) or isinstance(leaf, bool) else floats(leaf), tree)
    while any(map(whole, jax.tree.leaves(tree))):
        widened = jax.tree.map(
            lambda old, new: old if old.dtype == new.dtype else old.astype(jnp.result_type(old, new.dtype)),
            tree,
            jax.eval_shape(lambda tree: step(tree), tree),
        )
        if all(old.dtype == new.dtype for old, new in zip(*map(jax.tree.leaves, (tree, widened)), strict=True)):
            break
        tree = widened
    return tree


def typed_like(tree: object, model: Same) -> Same:
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, model)


def begin(problem: Problem, streams: Streams, normals: Array) -> Carry:
    process = problem.process

    def moved(state: State) -> State:
        clock = process.clock()
        one = jnp.ones(())
        waited = process.flow(state, one) if isinstance(clock, Arrivals) else state
        return jumped(process, waited, sizes_for([one] * len(clock.laws)))

    def one(streams: Streams, normals: jax.Array) -> Carry:
        state = settled_types(
            process.begin(streams, normals) if isinstance(process, OwnNoise) else process.initial(), moved
        )
        point = motion.first_point(process, state)
        later = point._replace(time=floats(point.time))
        return state, settled_types(problem.start(point), lambda tally: problem.visit(tally, later))

    return jax.vmap(one, in_axes=-1, out_axes=-1)(streams, jnp.asarray(normals))


def advance(problem: Problem, carry: Carry, tick: Tick, active: Array | None = None) -> Carry:
    """Takes one tick. Statistics of paths that are not `active`, being past their horizon, see nothing."""

    def one(carry: Carry, tick: Tick) -> Carry:
        return typed_like(motion.advance(problem, carry, tick), carry)

    axes = jax.tree.map(lambda leaf: -1 if jnp.ndim(leaf) else None, tick)
    state, tally = jax.vmap(one, in_axes=(-1, axes), out_axes=-1, axis_name=PATHS_AXIS)(carry, tick)
    return state, tally if active is None else select(active, tally, carry[1])


def wait(problem: Problem, carry: Carry, time: jax.Array, duration: jax.Array) -> Carry:
    def one(carry: Carry, time: jax.Array, duration: jax.Array) -> Carry:
        tick = Tick(time, duration, None, False, None)
        return typed_like(motion.wait(problem, carry, tick), carry)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(carry, time, duration)


def points(problem: Problem, carry: Carry, time: jax.Array) -> Point:
    value = jax.vmap(problem.process.observe, in_axes=-1, out_axes=-1)(carry[0])
    return Point(time, value, jnp.zeros_like(value))


def row_of(block: Any, row: Index) -> jax.Array:
    return (
        jax.lax.dynamic_index_in_dim(block, row, keepdims=False, allow_negative_indices=False)
        if np.ndim(block)
        else block
    )


def _is_short(leaf: jax.Array) -> bool:
    return np.ndim(leaf) > 0 and math.prod(leaf.shape[:-1]) <= _MOST_ROWS and not is_key(leaf)


def repeat(count: Index, unroll: int, step: Callable[[jax.Array, Same], Same], carry: Same) -> Same:
    """`fori_loop` with several steps a turn, which XLA fuses into fewer passes over the batch."""

    def turn(number: jax.Array, carry: Same) -> Same:
        carry = jax.tree.map(lambda leaf: unshared(leaf, number) if _is_short(leaf) else leaf, carry)
        for offset in range(unroll):
            carry = step(number * unroll + offset, carry)
        return carry

    carry = jax.lax.fori_loop(0, count // unroll, turn, carry)
    return carry if unroll == 1 else jax.lax.fori_loop(count - count % unroll, count, step, carry)


def outcome_of(problem: Problem, state: State, tally: Tally, time: jax.Array | None = None) -> Outcome:
    """Reads one path's statistics and judges the event. `time` is when it stopped, if not at the horizon."""
    value = problem.process.observe(state)
    correction = motion.correction(problem.process, state)
    end = horizon_of(problem.process) if time is None else time
    values = problem.finish(tally, Point(end, value, jnp.zeros_like(value)))
    hit, margin = problem.judge(values)
    margin = jnp.where(jnp.isnan(value).any(), jnp.nan, jnp.max(margin))  # under debiasing, of three
    indicator = hit if correction is None else debiased(correction, jnp.broadcast_to(hit, (3,)))
    return Outcome(jnp.where(jnp.isnan(margin), jnp.nan, indicator), margin, values, correction)


def conclude(problem: Problem, carry: Carry, time: jax.Array | None = None) -> Outcome:
    return jax.vmap(functools.partial(outcome_of, problem), in_axes=-1)(carry[0], carry[1], time)


def debiased(correction: Array, values: jax.Array) -> jax.Array:
    """Rhee and Glynn's single-term estimate, from a function's values at three levels of refinement."""
    coarse, finer, finest = floats(values)
    return coarse + correction * (finest - finer)


_begun = jax.jit(begin)  # for its cache of traces


def floats_carried(problem: Problem) -> int:
    """The size of one path's state and statistics."""
    streams = Streams(*np.zeros((2, 1), np.uint32))
    normals = np.zeros((normals_of(problem.process), 1))
    return sum(leaf.size for leaf in jax.tree.leaves(_begun.eval_shape(*canonical((problem, streams, normals)))))
