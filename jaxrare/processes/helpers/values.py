"""What a user's model returns: a number, a vector, or a dictionary of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.identity import Trace, trace
from jaxrare.core.numerics import floats
from jaxrare.core.types import Number

Returned: TypeAlias = Number | Sequence[Number] | Mapping[str, Number]


def as_array(result: Returned) -> jax.Array:
    """A dictionary's values are joined in its own order."""
    leaves = jax.tree.leaves(result)
    if not leaves or (not isinstance(result, Mapping) and len({np.shape(each) for each in leaves}) > 1):
        raise TypeError("function must return a number, a vector, or a dictionary of them")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("function returns a complex number, which no level can be set on: return its size or a part")
    if isinstance(result, Mapping):
        return jnp.concatenate([floats(each).ravel() for each in result.values()])
    return jnp.asarray(result)


def as_vector(result: Returned) -> jax.Array:
    return floats(as_array(result))


def names_in(result: Returned) -> tuple[str, ...] | None:
    """The name of each of a dictionary's numbers. The entries of a vector in it are numbered."""
    if not isinstance(result, Mapping):
        return None
    return tuple(
        f"{name}[{place}]" if np.ndim(value) else str(name)
        for name, value in result.items()
        for place in range(np.size(value))
    )


def trace_value(
    name: str, function: Callable[..., Returned], *arguments: object
) -> tuple[Trace, tuple[str, ...] | None]:
    """Traces a model's function, and gives the names in its value too."""
    names = []

    def joined(*values: object) -> jax.Array:
        result = function(*values)
        names.append(names_in(result))
        return as_array(result)

    return trace(name, joined if callable(function) else function, *arguments), names[-1]
