"""A user's function with the arrays that it closes over taken out, as the leaves of a pytree.

New data of the same shape then compiles nothing, and `grad` and `vmap` can reach it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxrare.core import jaxprs
from jaxrare.core.identity import digest_of
from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import Pytree, canonical
from jaxrare.core.types import Array


@dataclass(frozen=True)
class _Code:
    """A traced function of its arrays and then its arguments. Two are equal if they compute the same."""

    digest: str
    run: Callable[..., list[jax.Array]] = field(compare=False)


class Opened(Pytree):
    def __init__(self, code: _Code, arrays: tuple[Array, ...]) -> None:
        self.code = code
        self.arrays = arrays

    def __call__(self, *arguments: Array) -> jax.Array:
        return self.code.run(*self.arrays, *arguments)[0]


@broadcasting
def opened(function: Callable[..., jax.Array], *examples: Array) -> Opened | None:
    """A function of arguments like these, whose value is one array. None if its code cannot be told from another's."""
    program = jax.make_jaxpr(function)(*canonical(examples))
    arrays, run = jaxprs.with_constants_as_arguments(program)
    reading = jaxprs.read(run)
    if reading is None or reading.calls_python:
        return None
    leaves = tuple(each if isinstance(each, jax.Array) else np.asarray(each) for each in arrays)
    return Opened(_Code(digest_of(*reading.content), jaxprs.as_function(run)), leaves)
