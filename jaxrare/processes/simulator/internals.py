"""Reads the draws, calls and loops of a traced function. Only this file knows JAX's private names for them.

A sampler that is not recognised here still ends in JAX's primitives for random bits, where it is left unsteered.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.core.jaxprs import CALLBACKS, CALLS
from jaxrare.core.types import Array, Shape

# JAX's classes for these differ between its versions.
Jaxpr = Any
Equation = Any  # one of its lines
Atom = Any  # a variable or a literal in a line

_SAMPLERS = {
    "_normal_real": "normal",
    "_exponential": "exponential",
    "_gumbel": "gumbel",
    "_logistic": "logistic",
    "_laplace": "laplace",
    "_cauchy": "cauchy",
    "_uniform": "uniform",
    "_bernoulli": "coin",
    "_truncated_normal": "truncated_normal",
    "_shuffle": "permutation",
    "_randint": "randint",
    "_binomial": "binomial",
    "_poisson": "poisson",
    "random_poisson": "poisson",
    "random_gamma": "gamma",
}
_CALLS = CALLS | {"closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
MAKES_KEYS = ("random_split", "random_fold_in", "random_wrap", "random_unwrap", "random_seed", "random_clone")
_JAX = str(Path(jax.__file__).parent)
_JAX_RANDOM = str(Path(_JAX, "_src", "random"))


class Call(NamedTuple):
    """One equation, or all those of a sampler that JAX has inlined. A sampler's operands begin with its key."""

    equations: Sequence[Equation]
    operands: Sequence[Atom]
    sampler: str = ""  # the name of its rule
    prepared: int = 0  # how many of the equations only make its operands


def body(program: Jaxpr) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def within(equations: Sequence[Equation]) -> Iterator[Equation]:
    """The equations, and all those of the programs that they call."""
    for equation in equations:
        yield equation
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from within(body(parameter).eqns)


def is_key(kind: jax.core.ShapedArray) -> bool:
    return jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)


def uses_up_a_key(equation: Equation) -> bool:
    name = equation.primitive.name
    return name.startswith("random_") and name not in MAKES_KEYS and is_key(equation.invars[0].aval)


def calls_python(equation: Equation) -> bool:
    return equation.primitive.name in CALLBACKS


def _frames(equation: Equation) -> list[Any]:
    return list(equation.source_info.traceback.frames) if equation.source_info.traceback else []


def line_of(equation: Equation) -> str:
    """Where the user's code made an equation. A library's line is given only where the user's code is not above it."""
    frames = itertools.takewhile(
        lambda frame: not frame.file_name.startswith(str(Path(__file__).parent)), _frames(equation)
    )
    outside = [each for each in frames if not each.file_name.startswith(_JAX) and "contextlib" not in each.file_name]
    own = [each for each in outside if "site-packages" not in each.file_name] or outside
    return f"{Path(own[0].file_name).name}:{own[0].line_num}" if own else "an unknown line"


def is_samplers_own(equation: Equation) -> bool:
    return any(frame.file_name.startswith(_JAX_RANDOM) for frame in _frames(equation))


def _inlined_binomial(equations: Sequence[Equation]) -> Call | None:
    """JAX 0.12 inlines this sampler. It first compares the chance with a half, and later rounds the count down."""
    first = {each.primitive.name: each for each in reversed(equations)}
    if not {"lt", "floor", "while"} <= first.keys() or not is_samplers_own(equations[0]):
        return None
    keys = [each for each in first["while"].invars if is_key(each.aval)]
    if len(keys) != 1 or not any(frame.function_name == "binomial" for frame in _frames(equations[0])):
        return None
    operands = keys[0], first["floor"].invars[0], first["lt"].invars[0]
    return Call(equations, operands, "binomial", [each.primitive.name for each in equations].index("while"))


def calls_of(program: Jaxpr) -> Iterator[Call]:
    for _, group in itertools.groupby(body(program).eqns, lambda each: id(each.source_info.traceback)):
        equations = list(group)
        if binomial := _inlined_binomial(equations):
            yield binomial
            continue
        for equation in equations:
            sampler = _SAMPLERS.get(equation.params.get("name", equation.primitive.name), "")
            if sampler == "gamma" and equation.params["log_space"]:
                sampler = "loggamma"
            yield Call([equation], equation.invars, sampler if sampler and is_samplers_own(equation) else "")


def shape_drawn(call: Call) -> Shape | None:
    """The shape of what one key gives, which `vmap` leaves as it was. None for a sampler that is a primitive."""
    bits = (each for each in within(call.equations) if each.primitive.name == "random_bits")
    return next((tuple(each.params["shape"]) for each in bits), None)


def unit_step(uniform: Jaxpr) -> Equation | None:
    """The equation of JAX's uniform sampler that turns bits into a number in [0, 1). The rest only scales it."""
    equations = body(uniform).eqns
    cast = [each.outvars[0] for each in equations if each.primitive.name == "bitcast_convert_type"]
    found = [each for each in equations if each.primitive.name == "sub" and cast and each.invars[0] is cast[-1]]
    return found[0] if len(found) == 1 else None


def after_the_bits(uniform: Jaxpr, unit: Equation) -> list[Equation]:
    """The equations of JAX's uniform sampler that scale its number in [0, 1), or prepare the ends."""
    of_bits = {body(uniform).invars[0]}
    found = []
    for equation in body(uniform).eqns:
        if not of_bits.intersection(each for each in equation.invars if literal(each) is None):
            found.append(equation)
        elif equation is not unit:
            of_bits.update(equation.outvars)
    return found


def called(equation: Equation) -> Jaxpr | None:
    """The program that an equation only calls, as `jit` and custom derivatives do."""
    return equation.params.get(_CALLS.get(equation.primitive.name))


def scan_parts(equation: Equation) -> tuple[int, int]:
    """Where a scan's carry and its rows begin among its inputs. Rows have one more axis outside than inside."""
    inner = body(equation.params["jaxpr"])

    def stacked(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        return sum(one.aval.ndim > other.aval.ndim for one, other in zip(outside, inside, strict=True))

    first_row = len(equation.invars) - stacked(equation.invars, inner.invars)
    carried = len(equation.outvars) - stacked(equation.outvars, inner.outvars)
    return first_row - carried, first_row


def literal(atom: Atom) -> np.ndarray | None:
    return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else None


def constants_of(program: Jaxpr) -> dict[Atom, jax.Array]:
    return dict(zip(body(program).constvars, getattr(program, "consts", ()), strict=True))


def bound(equation: Equation, inputs: Sequence[Array]) -> list[Array]:
    """Applies an equation as it stands."""
    primitive = equation.primitive
    parameters = primitive.get_bind_params(equation.params)
    functions, parameters = parameters if isinstance(parameters, tuple) else ((), parameters)
    results = primitive.bind(*functions, *inputs, **parameters)
    return results if primitive.multiple_results else [results]
