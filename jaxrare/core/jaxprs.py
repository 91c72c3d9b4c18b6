"""Reads the program that JAX traces from a user's function. Only this, `widening` and `margins` know its layout.

That layout is not a stable interface. So the reader is tried on known programs before it is trusted, and gives None
for a program that it cannot read.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.core.pytree import key_words
from jaxrare.core.types import Array

_UNKNOWN_TURNS = 100  # assumed of a loop that ends on a condition
_READING_LITTLE = ("gather", "slice", "dynamic_slice")
_DEAR = ("sort", "eigh", "eig", "svd", "qr", "lu", "cholesky")
_DEAR_WORK = 300  # for each number that these take, which a CPU does not vectorise
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}  # where each keeps its body
CALLBACKS = ("pure_callback", "io_callback")


class Reading(NamedTuple):
    text: str
    constants: list[np.ndarray]  # which the text leaves out
    work: float  # roughly how many numbers it computes

    @property
    def content(self) -> list[str | bytes]:
        return [self.text, *(each.tobytes() for each in self.constants)]

    @property
    def calls_python(self) -> bool:
        """Whether part of the result comes from code that JAX does not see."""
        return any(name in self.text for name in CALLBACKS)


def _equations(program: Any) -> Any:
    """A program's equations. JAX up to 0.10 wraps a jaxpr with its constants in a second class."""
    return getattr(program, "jaxpr", program).eqns


def constants_in(part: Any) -> Iterator[np.ndarray]:
    """Every array in a program, down through the programs that it calls. Stored digests depend on the order."""
    from jax.extend.core import Literal  # slow to import

    if isinstance(part, tuple | list):
        for each in part:
            yield from constants_in(each)
    elif hasattr(part, "eqns"):
        yield from constants_in(list(getattr(part, "consts", ())))
        yield from constants_in(list(getattr(part, "jaxpr", part).outvars))
        for equation in _equations(part):
            yield from constants_in([*equation.invars, *equation.params.values()])
    elif isinstance(part, Literal):
        yield from constants_in(part.val)
    elif hasattr(part, "__array__") and not isinstance(part, jax.core.Tracer | type):
        yield np.array(key_words(part))


def work_of(equation: Any) -> float:
    """Roughly how many numbers an equation computes."""
    name = equation.primitive.name
    atoms = equation.outvars if name in _READING_LITTLE else (*equation.invars, *equation.outvars)
    size = max((getattr(each.aval, "size", 1) for each in atoms), default=0)
    turns = _UNKNOWN_TURNS if name == "while" else equation.params.get("length", 1)
    return size * (_DEAR_WORK if name in _DEAR else 1) + turns * _work(list(equation.params.values()))


def _work(part: Any) -> float:
    if isinstance(part, tuple | list):
        return sum(map(_work, part))
    return sum(map(work_of, _equations(part))) if hasattr(part, "eqns") else 0.0


def _reading(program: Any) -> Reading:
    text = re.sub(r"0x[0-9a-f]+|name=\S+", "", str(program))
    return Reading(text, list(constants_in(program)), _work(program))


@functools.cache
def _sees_constants() -> bool:
    """Whether a change to an array shows, in each place where this version of JAX may keep one."""

    def content(outer: float, inner: float, scalar: float) -> list[str | bytes]:
        def nested(x: jax.Array) -> jax.Array:
            return jax.lax.add(jax.lax.mul(x, np.full(2, inner, np.float32)), np.float32(scalar))

        def function(x: jax.Array) -> jax.Array:
            return jax.lax.add(jax.jit(nested)(x), np.full(2, outer, np.float32))

        return _reading(jax.make_jaxpr(function)(np.zeros(2, np.float32))).content

    changed = [content(5, 3, 4), content(2, 5, 4), content(2, 3, 5)]
    return content(2, 3, 4) not in changed


def read(program: Any) -> Reading | None:
    try:
        return _reading(program) if _sees_constants() else None
    except Exception:  # whatever a later JAX has changed
        return None


def with_constants_as_arguments(program: Any) -> tuple[list[Array], Any]:
    """A program's outermost constants, and the program that takes them before its own arguments."""
    body = getattr(program, "jaxpr", program)
    constants = list(program.consts)

    def run(*values: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(body, values[: len(constants)], *values[len(constants) :])

    kinds = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in (*body.constvars, *body.invars)]
    return constants, jax.make_jaxpr(run)(*kinds)


def as_function(program: Any) -> Callable[..., list[jax.Array]]:
    return functools.partial(jax.core.eval_jaxpr, getattr(program, "jaxpr", program), program.consts)
