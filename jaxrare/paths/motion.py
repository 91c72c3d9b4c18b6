"""One path's way through one tick, whatever its process can do."""

import jax
import jax.numpy as jnp

from jaxrare.core.pytree import select
from jaxrare.core.types import Carry, Number, State
from jaxrare.paths.problem import Problem
from jaxrare.processes.base import Point, Process, Tick, jumped
from jaxrare.processes.capabilities import Bending, Debiased, OpenEnded, Peak
from jaxrare.processes.properties import jump_seen


def point_at(process: Process, state: State, time: Number, peak: Peak | None = None) -> Point:
    value = process.observe(state)
    return Point(time, value, jnp.zeros_like(value), peak)


def correction(process: Process, state: State) -> jax.Array | None:
    return process.correction(state) if isinstance(process, Debiased) else None


def first_point(process: Process, state: State) -> Point:
    return point_at(process, state, 0.0, None if correction(process, state) is None else lambda *_: jnp.zeros(3))


def wait(problem: Problem, carry: Carry, tick: Tick) -> Carry:
    process = problem.process
    state, tally = carry
    after, peak = (
        process.bend(state, tick) if isinstance(process, Bending) else (process.flow(state, tick.duration), None)
    )
    return after, problem.visit(tally, point_at(process, after, tick.time, peak))


def arrive(problem: Problem, carry: Carry, tick: Tick) -> Carry:
    process = problem.process
    state, tally = carry
    after = jumped(process, state, tick.sizes)
    moved = (
        after,
        problem.visit(tally, Point(tick.time, process.observe(after), jump_seen(process, state, after, tick.sizes))),
    )
    return moved if tick.arrives is None else select(tick.arrives, moved, tuple(carry))


def advance(problem: Problem, carry: Carry, tick: Tick) -> Carry:
    if isinstance(problem.process, OpenEnded):
        return problem.process.turn(carry[0], carry[1], tick, problem.visit)
    return arrive(problem, carry if tick.duration is None else wait(problem, carry, tick), tick)
