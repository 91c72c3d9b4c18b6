"""The immutable pytree behind every law, process, statistic, event and method."""

from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# A float on the host, or an array or tracer once inside JAX.
Number = Any
Tree = TypeVar("Tree", bound="Pytree")


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(_holds_numbers(item) for item in value)
    if isinstance(value, dict):
        return any(_holds_numbers(item) for item in value.values())
    return isinstance(value, float | np.floating | np.ndarray | jax.Array | Pytree)


def _hashable(value: Any) -> Any:
    return tuple(_hashable(item) for item in value) if isinstance(value, list) else value


class Pytree:
    """Attributes are set once. Floats, arrays and pytrees are leaves; ints, strings and functions are static."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        # JAX rebuilds trees with placeholder leaves, so a rebuilt tree remembers which names they had.
        dynamic = fields.get("_dynamic") or tuple(name for name, value in fields.items() if _holds_numbers(value))
        static = tuple((name, _hashable(value)) for name, value in fields.items() if name not in (*dynamic, "_dynamic"))
        return [fields[name] for name in dynamic], (dynamic, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        dynamic, static = structure
        tree = object.__new__(cls)
        vars(tree).update(zip(dynamic, children, strict=True), **dict(static), _dynamic=dynamic)
        return tree

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}")
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = (f"{name}={_short_repr(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def replaced(tree: Tree, **changes: Any) -> Tree:
    copy = object.__new__(type(tree))
    vars(copy).update({name: value for name, value in vars(tree).items() if name != "_dynamic"}, **changes)
    return copy


def _short_repr(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_short_repr, value))})"
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        if value.size > 12:
            return f"<array {value.shape}>"
        return _short_repr(value.item()) if value.ndim == 0 else f"[{', '.join(map(_short_repr, np.asarray(value)))}]"
    return f"{value:.6g}" if isinstance(value, float | np.floating) else getattr(value, "__name__", repr(value))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(*values: Any) -> Any:
    """NumPy, and with it float64, for host values; jax.numpy for anything of JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def canonical(tree: Any) -> Any:
    """Leaves as arrays of JAX's default width, so that a float and a NumPy scalar compile alike."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct) or is_key(leaf):
            return leaf
        leaf = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return leaf.astype(jax.dtypes.canonicalize_dtype(float if leaf.dtype.kind == "f" else leaf.dtype))

    return jax.tree.map(convert, tree)


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_words(value: Any) -> Any:
    """A PRNG key as the array that holds it, and anything else as it is."""
    return jax.random.key_data(value) if is_key(value) else value


@dataclass(frozen=True)
class Aside:
    """Host-side notes on a pytree, which neither reach the device nor tell compilations apart."""

    value: Any = field(compare=False)


class Static(Pytree):
    """A value that only tells compilations apart."""

    def __init__(self, value: str) -> None:
        self.value = value


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def stacked(trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
