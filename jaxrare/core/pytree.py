"""The immutable pytree behind every law, process, statistic, event and method."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Self, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.types import Flags

Part = TypeVar("Part", bound="Pytree")
Same = TypeVar("Same")
Structure = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]  # the names of the leaves, and the static fields


def _holds_numbers(value: object) -> bool:
    if isinstance(value, tuple | list):
        return any(_holds_numbers(item) for item in value)
    if isinstance(value, dict):
        return any(_holds_numbers(item) for item in value.values())
    return isinstance(value, float | np.floating | np.ndarray | jax.Array | Pytree)


def _hashable(value: object) -> object:
    return tuple(_hashable(item) for item in value) if isinstance(value, list) else value


class Pytree:
    """Attributes are set once. Floats, arrays and pytrees are leaves; ints, strings and functions are static."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[object], Structure]:
        fields = vars(self)
        # JAX rebuilds trees with placeholder leaves, so a rebuilt tree remembers which names they had.
        dynamic = fields.get("_dynamic") or tuple(name for name, value in fields.items() if _holds_numbers(value))
        static = tuple((name, _hashable(value)) for name, value in fields.items() if name not in (*dynamic, "_dynamic"))
        return [fields[name] for name in dynamic], (dynamic, static)

    @classmethod
    def _unflatten(cls, structure: Structure, children: Iterable[object]) -> Self:
        dynamic, static = structure
        tree = object.__new__(cls)
        vars(tree).update(zip(dynamic, children, strict=True), **dict(static), _dynamic=dynamic)
        return tree

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}")
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = (f"{name}={_short_repr(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def replaced(tree: Part, **changes: object) -> Part:
    copy = object.__new__(type(tree))
    vars(copy).update({name: value for name, value in vars(tree).items() if name != "_dynamic"}, **changes)
    return copy


def _short_repr(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_short_repr, value))})"
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        if value.size > 12:
            return f"<array {value.shape}>"
        return _short_repr(value.item()) if value.ndim == 0 else f"[{', '.join(map(_short_repr, np.asarray(value)))}]"
    return f"{value:.6g}" if isinstance(value, float | np.floating) else getattr(value, "__name__", repr(value))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(*values: object) -> ModuleType:
    """NumPy, and with it float64, for host values; jax.numpy for anything of JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def select(condition: Flags, if_true: Same, if_false: object) -> Same:
    """`jnp.where` on two trees of one structure."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def canonical(tree: Same) -> Same:
    """Leaves as arrays of JAX's default width, so that a float and a NumPy scalar compile alike."""

    def convert(leaf: object) -> object:
        if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct) or is_key(leaf):
            return leaf
        leaf = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return leaf.astype(jax.dtypes.canonicalize_dtype(float if leaf.dtype.kind == "f" else leaf.dtype))

    return jax.tree.map(convert, tree)


def is_key(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_words(value: object) -> Any:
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


def take(tree: Same, rows: object) -> Same:
    """Indexes every array of a tree alike."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def joined(*trees: Same) -> Same:
    """Concatenates trees, array by array."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def stacked(trees: Iterable[Same]) -> Same:
    """One tree whose arrays have a row for each of the trees."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def form_of(tree: object) -> Hashable:
    """What trees share if they differ only in their numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))
