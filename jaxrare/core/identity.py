"""What a model is: its numbers, and what its user's code computes now.

JAX knows a function by its address, so it would miss a change to a global, a closure or a mutable setting that the
function reads. Here the code is traced afresh. The digest keys every compilation, and tells stored estimates apart.
"""

import functools
import hashlib
import numbers
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import Pytree, canonical, is_key

_UNKNOWN_TURNS = 100  # of a loop that ends on a condition


class Trace(NamedTuple):
    shape: tuple[int, ...]  # of the first result
    digest: str
    work: float  # roughly how many numbers it computes


def digest_of(*parts: bytes | str) -> str:
    return hashlib.sha256(b"|".join(part.encode() if isinstance(part, str) else part for part in parts)).hexdigest()[
        :32
    ]


def _plain(value: Any) -> Any:
    return jax.random.key_data(value) if is_key(value) else value


def _constants(program: Any) -> Iterator[bytes]:
    """The arrays that a program holds, which its text leaves out, down through the programs that it calls."""
    from jax.extend import core as jax_core  # slow to import

    if isinstance(program, tuple | list):
        for each in program:
            yield from _constants(each)
    elif isinstance(program, jax_core.ClosedJaxpr):
        yield from _constants([*program.consts, program.jaxpr])
    elif isinstance(program, jax_core.Jaxpr):
        yield from _constants([*program.outvars, *([*each.invars, *each.params.values()] for each in program.eqns)])
    elif isinstance(program, jax_core.Literal):
        yield from _constants(program.val)
    elif hasattr(program, "__array__") and not isinstance(program, jax.core.Tracer | type):
        yield np.asarray(_plain(program)).tobytes()


def _work(program: Any) -> float:
    from jax.extend import core as jax_core  # slow to import

    if isinstance(program, tuple | list):
        return sum(map(_work, program))
    if not isinstance(program, jax_core.ClosedJaxpr | jax_core.Jaxpr):
        return 0.0
    return sum(
        max(getattr(each.aval, "size", 1) for each in (*step.invars, *step.outvars))
        + _work(list(step.params.values()))
        * (_UNKNOWN_TURNS if step.primitive.name == "while" else step.params.get("length", 1))
        for step in getattr(program, "jaxpr", program).eqns
        if step.outvars
    )


@broadcasting
def _program(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Or an error that says why JAX cannot run the function."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    try:
        return jax.make_jaxpr(lambda *values: function(*values))(*canonical(arguments))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}: use jax.numpy in place of numpy or math, jnp.where in place of `if`, and "
            "jnp.maximum and jnp.minimum in place of max and min"
        ) from error


def trace(name: str, function: Callable[..., Any], *arguments: Any) -> Trace:
    """What a user's function computes."""
    program = _program(name, function, *arguments)
    text = re.sub(r"0x[0-9a-f]+|name=\S+", "", str(program))
    return Trace(
        program.out_avals[0].shape if program.out_avals else (), digest_of(text, *_constants(program)), _work(program)
    )


def traced_shape(name: str, function: Callable[[], Any]) -> tuple[int, ...]:
    return _program(name, lambda: jnp.asarray(function())).out_avals[0].shape


def trace_array(name: str, function: Any, *arguments: Any) -> Trace:
    """For a function whose result, perhaps a list, is read as one array."""
    return trace(name, (lambda *values: jnp.asarray(function(*values))) if callable(function) else function, *arguments)


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxrare" and kind.__name__ in vars(sys.modules[kind.__module__])


def overridden(part: Any, *names: str) -> list[str]:
    """Those of `names` that a user's class defines."""
    owners = (next((kind for kind in type(part).__mro__ if name in vars(kind)), Pytree) for name in names)
    return [name for name, owner in zip(names, owners, strict=True) if not is_ours(owner)]


@functools.singledispatch
def user_code(part: Any, shape: tuple[int, ...]) -> list[str]:
    """Digests of the user's code in one part. Each family registers its own. Statistics see values of `shape`."""
    return []


def parts_of(tree: Any) -> Iterator[Pytree]:
    if isinstance(tree, Pytree):
        yield tree
        tree = [value for _, value in sorted(vars(tree).items())]
    if isinstance(tree, tuple | list | dict):
        for item in {id(each): each for each in (tree.values() if isinstance(tree, dict) else tree)}.values():
            yield from parts_of(item)


def code_of(tree: Any, shape: tuple[int, ...] = ()) -> str:
    """Empty where there is no user's code. Attributes that JAX traces can change without changing it."""
    digests = [digest for part in parts_of(tree) for digest in user_code(part, shape)]
    return digest_of(*dict.fromkeys(digests)) if digests else ""


def described(part: Any, *, by_name: bool) -> bytes:
    """Numbers to float32's precision. `by_name` adds the names of users' classes and functions, and leaves out their
    private attributes: stored estimates hold that description, so it must never change.
    """
    if isinstance(part, Pytree):
        whole = not by_name and not is_ours(type(part))
        fields = [item for item in sorted(vars(part).items()) if item[0] != "_dynamic" and (whole or item[0][0] != "_")]
        part = [item[1] for item in fields] if whole else [type(part).__name__, *fields]
    if isinstance(part, dict) and not by_name:
        part = sorted(part.items(), key=repr)
    if isinstance(part, tuple | list):
        return b"(" + b",".join(described(item, by_name=by_name) for item in part) + b")"
    if isinstance(part, numbers.Real | np.ndarray | jax.Array):
        with np.errstate(over="ignore"):
            return np.asarray(_plain(part), "<f4").tobytes()
    if isinstance(part, str):
        return part.encode()
    return getattr(part, "__name__", type(part).__name__).encode() if by_name else b""


class Identity(NamedTuple):
    """`code` is empty without user's code. Two of them compare only on one `basis`, since traces vary with it."""

    description: str = ""
    code: str = ""
    basis: str = ""

    @classmethod
    def of(cls, parts: list[Any], code: str) -> "Identity":
        description = hashlib.sha256(described(parts, by_name=True)).hexdigest()[:16]
        if not code:
            return cls(description)
        basis = f"jax {jax.__version__}, {jax.dtypes.canonicalize_dtype(float)}"
        return cls(description, digest_of(code, described(parts, by_name=False)), basis)

    def comparable(self, other: "Identity") -> bool:
        return bool(self.code and other.code) and self.basis == other.basis

    def matches(self, other: "Identity") -> bool:
        return self.code == other.code if self.comparable(other) else self.description == other.description
