"""Compiled kernels on disk, found without tracing them, as JAX's own cache must.

That is sound only if all that a trace can read is in the key. So it serves jaxrare's own parts alone, as they were
imported, on one CPU device. Everything else is traced, and left to JAX's cache.
"""

import contextlib
import operator
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable

from jaxrare.core.files import write_atomically
from jaxrare.core.identity import digest_of, is_ours
from jaxrare.core.pytree import Aside, is_traced

_PACKAGE = Path(__file__).parents[1]


class _Foreign(Exception):
    """Something whose behaviour the key cannot vouch for."""


def _spelt(value: Any) -> str:
    """A static value or the structure of a tree, as text that is the same in every process."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelt((value.node_data(), *value.children()))
    if type(value) in (tuple, list):
        return f"({','.join(map(_spelt, value))})"
    if isinstance(value, Aside):
        return "aside"
    if type(value) in (str, int, bool, type(None)):
        return repr(value)
    if isinstance(value, type) and (value in (tuple, list, dict, type(None)) or is_ours(value)):
        return f"{value.__module__}.{value.__qualname__}"
    raise _Foreign


def _namespaces() -> list[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] == "jaxrare"]
    classes = {each for module in modules for each in vars(module).values() if isinstance(each, type)}
    return [*modules, *filter(is_ours, classes)]


def _definitions(namespaces: list[Any]) -> list[Any]:
    """What each name stands for now, leaving out the notes that Python adds as it runs."""
    return [value for each in namespaces for name, value in vars(each).items() if name[:2] != "__" or callable(value)]


def _processor() -> str:
    with contextlib.suppress(OSError):
        if features := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return features[0]
    return f"{platform.node()} {platform.machine()}"


def _installation() -> str:
    versions = (each.__version__ for each in (jax, jaxlib, np, scipy))
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return digest_of(sys.version, *versions, _processor(), *sources)


class Programs:
    """`compile` takes a lowered kernel. A file that is damaged is replaced."""

    def __init__(self, folder: Path, compile: Callable[[Any], Any]) -> None:
        self._folder, self._compile, self._namespaces = folder, compile, _namespaces()
        self._imported, self._installation = _definitions(self._namespaces), _installation()
        self._found: dict[Any, Any] = {}

    def _refuse_patches(self) -> None:
        """A model's file could replace any function or constant."""
        now = _definitions(self._namespaces)
        if len(now) != len(self._imported) or not all(map(operator.is_, now, self._imported)):
            raise _Foreign

    def find(self, kernel: str, static: tuple[Any, ...], traced: tuple[Any, ...], lower: Callable[[], Any]) -> Any:
        leaves, structure = jax.tree.flatten((traced, {}))
        if jax.default_backend() != "cpu" or jax.device_count() > 1 or is_traced(leaves):
            return None
        options = repr((sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")))
        types = tuple(map(jax.typeof, leaves))
        if (call := (kernel, options, static, structure, types)) not in self._found:
            self._found[call] = None
            with contextlib.suppress(_Foreign):
                self._refuse_patches()
                key = digest_of(self._installation, kernel, options, _spelt((static, structure)), repr(types))
                path = self._folder / f"{key}.program"
                self._found[call] = _read(path, structure) or _written(path, self._compile(lower()))
        return self._found[call]


def _read(path: Path, inputs: Any) -> Any:
    with contextlib.suppress(OSError, RuntimeError):  # none yet, or XLA cannot load it
        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum == digest_of(path.name, content).encode():
            code, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(code, inputs, outputs)
    return None


def _written(path: Path, program: Any) -> Any:
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # no room, or JAX cannot serialise it
        code, _, outputs = serialize_executable.serialize(program)
        content = pickle.dumps((code, outputs))
        write_atomically(path, digest_of(path.name, content).encode() + b"\n" + content)
    return program
