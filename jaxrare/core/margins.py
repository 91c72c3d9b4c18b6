"""Reads a margin from a user's predicate: how far its comparisons are from making it true.

A margin only steers. Whether a predicate holds always comes from the predicate itself, so one that cannot be read
costs speed and nothing else.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.jaxprs import CALLS
from jaxrare.core.numerics import floats
from jaxrare.core.types import Flags, Number

_REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "concatenate", "slice", "transpose", "rev")
_OF_DIFFERENCE: dict[str, Callable[[jax.Array], jax.Array]] = {
    "ge": jnp.positive,
    "gt": jnp.positive,
    "le": jnp.negative,
    "lt": jnp.negative,
    "eq": lambda difference: -jnp.abs(difference),
    "ne": jnp.abs,
}
_OF_MARGINS: dict[str, Callable[..., jax.Array]] = {"and": jnp.minimum, "or": jnp.maximum, "not": jnp.negative}
_OVER_AXES = {"reduce_and": jnp.min, "reduce_or": jnp.max}


class _Value(NamedTuple):
    value: jax.Array
    margin: jax.Array | None = None  # of a truth, if comparisons led to it

    @property
    def known_margin(self) -> jax.Array:
        return jnp.where(self.value, jnp.inf, -jnp.inf) if self.margin is None else self.margin


def _margin(equation: Any, inputs: list[_Value]) -> jax.Array | None:
    """The margin of an operation's one truth."""
    name = equation.primitive.name
    if name in _OF_DIFFERENCE:
        left, right = inputs
        return _OF_DIFFERENCE[name](floats(left.value) - floats(right.value))
    if all(each.margin is None for each in inputs):
        return None
    margins = [each.known_margin for each in inputs]
    if name in _OF_MARGINS:
        return _OF_MARGINS[name](*margins)
    if name in _OVER_AXES:
        return _OVER_AXES[name](margins[0], equation.params["axes"])
    return equation.primitive.bind(*margins, **equation.params) if name in _REARRANGING else None


def _run(program: Any, arguments: Sequence[_Value]) -> list[_Value]:
    body = getattr(program, "jaxpr", program)
    constants = [_Value(each) for each in getattr(program, "consts", ())]
    values = dict(zip([*body.constvars, *body.invars], [*constants, *arguments], strict=True))

    def value_of(atom: Any) -> _Value:
        return _Value(jnp.asarray(atom.val, atom.aval.dtype)) if hasattr(atom, "val") else values[atom]

    for equation in body.eqns:
        primitive = equation.primitive
        inputs = [value_of(atom) for atom in equation.invars]
        if primitive.name in CALLS:
            results = _run(equation.params[CALLS[primitive.name]], inputs)
        elif primitive.multiple_results:
            results = [_Value(each) for each in primitive.bind(*(each.value for each in inputs), **equation.params)]
        else:
            value = primitive.bind(*(each.value for each in inputs), **equation.params)
            results = [_Value(value, _margin(equation, inputs) if value.dtype == bool else None)]
        values.update(zip(equation.outvars, results, strict=True))
    return [value_of(atom) for atom in body.outvars]


def margin_of(predicate: Callable[[jax.Array], Flags], state: Number) -> jax.Array:
    """A number that rises as `state` nears the predicate, and passes 0 there. It is 0 where there is no such hint."""
    state = jnp.asarray(state)
    try:
        program = jax.make_jaxpr(lambda state: jnp.asarray(predicate(state)))(state)
        (result,) = _run(program, [_Value(state)])
    except Exception:  # whatever a later JAX has changed
        return floats(0)
    return floats(0) if result.margin is None else result.margin
