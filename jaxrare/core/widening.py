"""Runs a user's function in float64 without tracing it in that width.

JAX remembers the width that it first gave a NumPy array for as long as any trace holds it. A function that reads such
an array therefore cannot be traced in both widths. Here it is traced in float32, and each operation is then widened.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.jaxprs import CALLBACKS, CALLS
from jaxrare.core.modes import float_width

_WITH_BODIES = ("cond", "while", "scan", "scatter")  # whose bodies can be widened where they stand
_BOUND_TO_WIDTH = ("bitcast_convert_type", *CALLBACKS)


def _cast(value: jax.Array, old: type, new: type) -> jax.Array:
    return jnp.asarray(value, new) if value.dtype == old else value


def _wide(value: jax.Array) -> jax.Array:
    return _cast(value, np.float32, np.float64)


def _holds_program(parameter: Any) -> bool:
    return any(hasattr(each, "eqns") for each in jax.tree.leaves(parameter))


def _wide_parameter(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_wide_parameter, parameter))
    if hasattr(parameter, "eqns"):
        inputs = [jnp.zeros(each.aval.shape, each.aval.dtype) for each in getattr(parameter, "jaxpr", parameter).invars]
        program = jax.make_jaxpr(lambda *values: _run(parameter, values))(*map(_wide, inputs))
        return program if hasattr(parameter, "consts") else program.jaxpr
    is_float32 = isinstance(parameter, np.dtype) and parameter == np.float32
    return np.dtype(np.float64) if is_float32 else parameter


def _apply(equation: Any, inputs: list[jax.Array]) -> Sequence[jax.Array]:
    primitive = equation.primitive
    parameters = equation.params
    if primitive.name in CALLS:
        return _run(parameters[CALLS[primitive.name]], inputs)
    unknown = not primitive.name.startswith(_WITH_BODIES) and _holds_program(parameters)
    if unknown or primitive.name in _BOUND_TO_WIDTH:
        inputs = [_cast(each, np.float64, np.float32) for each in inputs]
    else:
        parameters = {name: _wide_parameter(each) for name, each in parameters.items()}
    results = primitive.bind(*inputs, **parameters)
    return results if primitive.multiple_results else [results]


def _run(program: Any, arguments: Sequence[jax.Array]) -> list[jax.Array]:
    body = getattr(program, "jaxpr", program)
    values = dict(zip([*body.constvars, *body.invars], [*getattr(program, "consts", ()), *arguments], strict=True))

    def value_of(atom: Any) -> jax.Array:
        return _wide(jnp.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom])

    for equation in body.eqns:
        values.update(zip(equation.outvars, _apply(equation, [*map(value_of, equation.invars)]), strict=True))
    return [*map(value_of, body.outvars)]


def widened(function: Callable[..., Any], *examples: object) -> Callable[..., Any]:
    """`function`, for use where float64 is on. `examples` have the shapes and the float32 types of its arguments."""
    with float_width(False):
        program, results = jax.make_jaxpr(function, return_shape=True)(*examples)
    structure = jax.tree.structure(results)
    return lambda *arguments: jax.tree.unflatten(structure, _run(program, jax.tree.leaves(arguments)))
