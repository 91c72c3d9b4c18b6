"""What a model is: its numbers, and what its user's code computes now.

JAX knows a function by its address, so it would miss a change to a global, a closure or a mutable setting that the
function reads. Here the code is traced afresh. The digest keys every compilation, and tells stored estimates apart.
"""

import contextlib
import functools
import gc
import hashlib
import numbers
import sys
import uuid
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import jaxprs
from jaxrare.core.modes import broadcasting, float_width, is_float64
from jaxrare.core.pytree import Pytree, canonical, key_words
from jaxrare.core.types import Shape

UNSURE = "?"  # starts the digest of code that could change without changing it
_WIDTHS_HELD: set[bool] = set()
_UNKNOWN_WORK = 1000.0  # assumed of a program that cannot be read


class Trace(NamedTuple):
    shape: Shape  # of the first result
    digest: str
    work: float  # roughly how many numbers it computes


def digest_of(*parts: bytes | str) -> str:
    encoded = (part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(b"|".join(encoded)).hexdigest()[:32]


@broadcasting
def _program(name: str, function: Callable[..., object], *arguments: object) -> tuple[object, Shape]:
    """Traces a function, and gives the shape of its first result too. An error says why JAX cannot run it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    try:
        program, results = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*canonical(arguments))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}: use jax.numpy in place of numpy or math, jnp.where in place of `if`, and "
            "jnp.maximum and jnp.minimum in place of max and min"
        ) from error
    return program, next((leaf.shape for leaf in jax.tree.leaves(results)), ())


def _held_in_another_width() -> bool:
    """Whether users' arrays were last traced in the other float width. It notes this one for the next time.

    JAX keeps an array in the width that it first had until every trace of it is gone, and then fails to compile.
    """
    another = _WIDTHS_HELD - {is_float64()}
    _WIDTHS_HELD.clear()
    _WIDTHS_HELD.add(is_float64())
    return bool(another)


def trace(name: str, function: Callable[..., object], *arguments: object) -> Trace:
    """What a user's function computes. One that cannot be read gets a new digest each time, and so compiles again."""
    program, shape = _program(name, function, *arguments)
    reading = jaxprs.read(program)
    if reading is None:
        return Trace(shape, UNSURE + uuid.uuid4().hex, _UNKNOWN_WORK)
    if any(each.ndim for each in reading.constants) and _held_in_another_width():
        del program
        jax.clear_caches()
        gc.collect()
        return trace(name, function, *arguments)
    mark = UNSURE if reading.calls_python else ""
    return Trace(shape, mark + digest_of(*reading.content), reading.work)


def traced_shape(name: str, function: Callable[[], object]) -> tuple[int, ...]:
    return _program(name, lambda: jnp.asarray(function()))[1]


def trace_array(name: str, function: Callable[..., object], *arguments: object) -> Trace:
    """Traces a function whose result, perhaps a list, is read as one array."""
    return trace(name, (lambda *values: jnp.asarray(function(*values))) if callable(function) else function, *arguments)


def loses_a_constant(function: Callable[..., object], *arguments: object) -> bool:
    """Whether the function holds a number that is too small for float32, and becomes 0 as JAX reads it."""
    try:
        with np.errstate(under="raise"):  # which catches NumPy's arrays
            narrow = _program("function", function, *arguments)
    except FloatingPointError:
        return True
    # Python's numbers show only in a wider trace. The narrow one is still held, so that arrays keep their width.
    with contextlib.suppress(Exception), float_width(True):
        wide = jaxprs.read(_program("function", function, *arguments)[0])
        constants = [np.abs(each) for each in (wide.constants if wide and narrow else ())]
        return any(np.any((each > 0) & (each < np.finfo(np.float32).tiny)) for each in constants)
    return False


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxrare" and kind.__name__ in vars(sys.modules[kind.__module__])


def overridden(part: object, *names: str) -> list[str]:
    """Those of `names` that a user's class defines."""
    owners = (next((kind for kind in type(part).__mro__ if name in vars(kind)), Pytree) for name in names)
    return [name for name, owner in zip(names, owners, strict=True) if not is_ours(owner)]


@functools.singledispatch
def user_code(part: object, shape: Shape) -> list[str]:
    """Digests of the user's code in one part. Each family registers its own. Statistics see values of `shape`."""
    return []


def parts_of(tree: object) -> Iterator[Pytree]:
    if isinstance(tree, Pytree):
        yield tree
        tree = [value for _, value in sorted(vars(tree).items())]
    if isinstance(tree, tuple | list | dict):
        for item in {id(each): each for each in (tree.values() if isinstance(tree, dict) else tree)}.values():
            yield from parts_of(item)


def code_of(tree: object, shape: Shape = ()) -> str:
    """A digest of all the user's code in a model.

    Empty where there is no user's code. Attributes that JAX traces can change without changing it.
    """
    digests = [digest for part in parts_of(tree) for digest in user_code(part, shape)]
    mark = UNSURE if any(UNSURE in digest for digest in digests) else ""
    return mark + digest_of(*dict.fromkeys(digests)) if digests else ""


def is_sure(code: str) -> bool:
    """Whether any change to the code behind this digest would change the digest, and nothing else would."""
    return not code.startswith(UNSURE)


@functools.singledispatch
def private_numbers(part: object) -> list[np.ndarray]:
    """What defines a built-in part beyond its public attributes. The few that have any register it."""
    return []


def described(part: object, *, by_name: bool, width: str = "<f4") -> bytes:
    """A model as bytes, with numbers of this `width`.

    `by_name` adds the names of users' classes and functions, and leaves out their private attributes. Stored estimates
    hold that description, so it must never change.
    """
    if isinstance(part, Pytree):
        whole = not by_name and not is_ours(type(part))
        fields = [(name, value) for name, value in sorted(vars(part).items()) if name != "_dynamic"]
        if whole:
            part = [value for _, value in fields]
        else:
            part = [type(part).__name__, *((name, value) for name, value in fields if not name.startswith("_"))]
    if isinstance(part, dict) and not by_name:
        part = sorted(part.items(), key=repr)
    if isinstance(part, tuple | list):
        return b"(" + b",".join(described(item, by_name=by_name, width=width) for item in part) + b")"
    if isinstance(part, numbers.Real | np.ndarray | jax.Array):
        with np.errstate(over="ignore"):
            return np.asarray(key_words(part), width).tobytes()
    if isinstance(part, str):
        return part.encode()
    return getattr(part, "__name__", type(part).__name__).encode() if by_name else b""


def exact_numbers(parts: list[object]) -> str:
    """A digest of a model's built-in classes and of all its numbers, to the last bit."""
    private = [private_numbers(part) for part in parts_of(parts)]
    return digest_of(described([parts, private], by_name=False, width="<f8"))


class Identity(NamedTuple):
    """What tells one problem from another.

    `code` is empty without readable user's code. Two compare only on one `basis`, since traces vary with it.
    """

    description: str = ""
    code: str = ""
    basis: str = ""

    @classmethod
    def of(cls, parts: list[object], code: str, manner: str = "") -> "Identity":
        description = hashlib.sha256(described(parts, by_name=True)).hexdigest()[:16]
        if not code or not is_sure(code):
            return cls(description)
        basis = f"jax {jax.__version__}, {jax.dtypes.canonicalize_dtype(float)}{manner}"
        return cls(description, digest_of(code, described(parts, by_name=False)), basis)

    def comparable(self, other: "Identity") -> bool:
        return bool(self.code and other.code) and self.basis == other.basis

    def matches(self, other: "Identity") -> bool:
        return self.code == other.code if self.comparable(other) else self.description == other.description
