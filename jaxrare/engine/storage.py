"""A tuned method as plain values for JSON. Nothing in them is run, and only jaxrare's own classes are built.

A method's layout is private and can change in any release. So it is stored with a digest of the source that wrote it,
and other source does not read it.
"""

import base64
import functools
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.core.identity import digest_of, is_ours
from jaxrare.core.pytree import Aside, Pytree, replaced

_SEQUENCES = {"tuple": tuple, "list": list}


@functools.cache
def source_digest() -> str:
    return digest_of(*(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


def encoded(value: Any) -> object:
    """Raises TypeError for anything but jaxrare's own classes, arrays and plain values."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return {"dtype": array.dtype.str, "shape": array.shape, "bytes": base64.b64encode(array.tobytes()).decode()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    kind = type(value)
    if kind in _SEQUENCES.values():
        return {"sequence": kind.__name__, "items": [encoded(item) for item in value]}
    if not is_ours(kind) or not isinstance(value, Pytree | Aside | tuple):
        raise TypeError(f"a {kind.__name__} cannot be stored")
    fields = dict(zip(kind.__match_args__, value, strict=True)) if isinstance(value, tuple) else vars(value)
    kept = {name: encoded(each) for name, each in fields.items()}
    return {"module": kind.__module__, "class": kind.__name__, "fields": kept}


def decoded(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "dtype" in stored:
        return np.frombuffer(base64.b64decode(stored["bytes"]), stored["dtype"]).reshape(stored["shape"])
    if "sequence" in stored:
        return _SEQUENCES[stored["sequence"]](map(decoded, stored["items"]))
    kind = vars(sys.modules[stored["module"]])[stored["class"]]
    if not isinstance(kind, type) or not is_ours(kind) or not issubclass(kind, Pytree | Aside | tuple):
        raise TypeError(f"{stored['class']} is not one of jaxrare's classes")
    fields = {name: decoded(each) for name, each in stored["fields"].items()}
    return replaced(object.__new__(kind), **fields) if issubclass(kind, Pytree) else kind(**fields)
