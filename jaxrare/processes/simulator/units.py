"""Keeps 1 - u beside a uniform draw u. A float cannot hold a u that is near 1, which an upper tail needs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.types import Array
from jaxrare.processes.simulator import internals
from jaxrare.processes.simulator.program import Apply

_REARRANGING = (
    *("slice", "dynamic_slice", "gather", "unstack", "split", "squeeze", "reshape", "transpose", "rev"),
    *("broadcast_in_dim", "convert_element_type", "copy"),
)


class Unit(NamedTuple):
    value: jax.Array
    complement: jax.Array


class MinusUnit(NamedTuple):
    value: jax.Array  # -u
    complement: jax.Array  # 1 - u


Value = Array | Unit | MinusUnit


def plain(value: Value) -> Array:
    return value.value if isinstance(value, Unit | MinusUnit) else value


def _log(unit: Unit) -> jax.Array:
    return jnp.where(unit.value < 0.5, jnp.log(unit.value), jnp.log1p(-unit.complement))


def applied(step: Apply, inputs: Sequence[Value], numbers: Sequence[float | None]) -> Sequence[Value]:
    """The step's results. `numbers` has the value of each input that is written in the code."""
    name = step.name
    results = internals.bound(step.equation, [plain(each) for each in inputs])
    match inputs:
        case [Unit() as unit, *rest] if name in _REARRANGING and results[0].dtype == unit.value.dtype:
            complements = internals.bound(step.equation, [unit.complement, *map(plain, rest)])
            return [Unit(*map(jnp.asarray, pair)) for pair in zip(results, complements, strict=True)]
        case [Unit() as unit] if name == "neg":
            return [MinusUnit(-unit.value, unit.complement)]
        case [Unit() as unit] if name == "log":
            return [_log(unit)]
        case [MinusUnit() as minus] if name == "log1p":
            return [_log(Unit(minus.complement, -minus.value))]
        case [_, Unit() as unit] if name == "sub" and numbers[0] == 1 and results[0].shape == unit.value.shape:
            return [Unit(unit.complement, unit.value)]
        case [Unit() as unit, _] if name == "sub" and numbers[1] == 1 and results[0].shape == unit.value.shape:
            return [-unit.complement]
    return results
