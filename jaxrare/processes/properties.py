"""What can be asked of any process: each answer comes from a capability, or is the plain default."""

import math

import numpy as np

from jaxrare.core.identity import parts_of, traced_shape
from jaxrare.core.pytree import is_traced
from jaxrare.core.types import Number, Sizes, State
from jaxrare.processes.base import Arrivals, Process, is_redefined
from jaxrare.processes.capabilities import (
    Bending,
    Demands,
    ExactJumps,
    IndependentIncrements,
    LinearMap,
    OwnNoise,
    OwnTime,
    Pathless,
    Specialising,
    Trending,
)

_LONG = 1e3  # stands for an infinite horizon, where only its order matters


def horizon_of(process: Process) -> Number:
    return process.horizon if isinstance(process, OwnTime) else process.clock().horizon


def is_endless(process: Process) -> bool:
    return not is_traced(horizon_of(process)) and bool(horizon_of(process) == math.inf)


def typical_horizon(process: Process) -> float:
    """The horizon, with a long one in place of an infinite one."""
    return _LONG if is_endless(process) else float(horizon_of(process))


def is_continuous(process: Process) -> bool:
    return isinstance(process, OwnTime) or isinstance(process.clock(), Arrivals)


def is_plain(process: Process) -> bool:
    """Whether its clock, `flow` and `jump` are all there is to it."""
    return not isinstance(process, OwnNoise | Bending | OwnTime | Pathless)


def shape_of(process: Process) -> tuple[int, ...]:
    """The shape of what statistics see."""
    if isinstance(process, Pathless):
        return process.value_shape
    return traced_shape(type(process).__name__, lambda: process.observe(process.initial()))


def names_of(process: Process) -> tuple[str, ...] | None:
    """The names of the coordinates that statistics see, if they have any."""
    return getattr(process, "value_names", None)


def normals_of(process: Process) -> int:
    return process.normals if isinstance(process, OwnNoise) else 0


def specialised(process: Process, demands: Demands) -> Process:
    return process.specialised(demands) if isinstance(process, Specialising) else process


def linear_map(process: Process) -> LinearMap | None:
    return process.linear_map() if isinstance(process, IndependentIncrements) and not is_redefined(process) else None


def detrended(process: Process) -> tuple[Process, Number]:
    if isinstance(process, Trending) and not is_redefined(process):
        return process.detrended()
    return process, np.zeros(shape_of(process))


def jumps_are_exact(process: Process) -> bool:
    parts = (part for part in parts_of(process) if isinstance(part, Process))
    return all(isinstance(part, ExactJumps) and not is_redefined(part) for part in parts)


def jump_seen(process: Process, before: State, after: State, sizes: Sizes) -> Number:
    if isinstance(process, ExactJumps) and not is_redefined(process):
        return process.jump_seen(before, after, sizes)
    return process.observe(after) - process.observe(before)
