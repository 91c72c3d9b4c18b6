"""`jax.jit` with the compiler options that jaxrare's kernels need, and a bound on the programs that are kept."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxrare.core.deadline import charged_to
from jaxrare.core.modes import current_modes, local_devices, platform

# jaxlib 0.10.2 hands sums over broadcasts to a library that gets part of a large batch wrong. Plain products are safe.
_SAFE = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
# XLA otherwise fills half of each AVX-512 register. Processors with narrower ones are not affected.
_WIDE = ("xla_cpu_prefer_vector_width", 512)
# On a CPU, XLA's older code generator and LLVM's cheaper passes take under half the time, and their code takes up to
# three times as long.
_QUICK = (
    ("xla_cpu_use_fusion_emitters", False),  # jaxlib 0.12 has only the newer generator
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 8),  # each part has a cost of its own
)
# A model takes some six programs, each of a few megabytes and fifty memory maps. Linux allows 65,530 maps.
_MOST_PROGRAMS = 64
_PROGRAMS: dict[Hashable, jax.stages.Compiled] = {}  # the latest used comes last
_LOCK = threading.Lock()


@functools.cache
def _known(*options: tuple[str, object]) -> dict[str, object]:
    """Those of the options that this version of XLA has."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError as error:
        unnamed = [option for option in options if option[0] not in str(error)]
        if len(unnamed) < len(options):  # which saves a compilation for each of the others
            return _known(*unnamed)
        if len(options) == 1:
            return {}
        return dict(option for option in options if _known(option))
    return dict(options)


class Kernel:
    """A function that is compiled at its first call with each kind of argument. Importing it starts no backend.

    It cannot be called inside another `jit`.
    """

    def __init__(self, function: Callable[..., Any], static_argnums: tuple[int, ...], quick_compile: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static_argnums = static_argnums
        self._quick_compile = quick_compile

    def _jitted(self) -> jax.stages.Wrapped:
        """JAX keeps what it compiles for as long as the function lives, so each program has a function of its own."""
        wanted = (_SAFE, _WIDE, *_QUICK) if self._quick_compile else (_SAFE, _WIDE)
        options = _known(*wanted) if platform() == "cpu" else None
        own = functools.wraps(self._function)(lambda *arguments: self._function(*arguments))
        return jax.jit(own, static_argnums=self._static_argnums, compiler_options=options or None)

    def _traced(self, arguments: tuple[object, ...]) -> list[object]:
        return [each for place, each in enumerate(arguments) if place not in self._static_argnums]

    def compiled(self, *arguments: object) -> jax.stages.Compiled:
        """A program that takes the arguments that are not static."""
        leaves, structure = jax.tree.flatten(self._traced(arguments))
        static = tuple(arguments[place] for place in self._static_argnums)
        default = {local_devices()[0]}
        kind = self, static, structure, tuple(_kind_of(leaf, default) for leaf in leaves), current_modes()
        with _LOCK:
            program = _PROGRAMS.pop(kind, None)
        if program is None:
            with charged_to("compiling"):
                program = self._jitted().lower(*arguments).compile()
        with _LOCK:
            _PROGRAMS[kind] = program
            if len(_PROGRAMS) > _MOST_PROGRAMS:
                del _PROGRAMS[next(iter(_PROGRAMS))]
        return program

    def __call__(self, *arguments: object) -> Any:
        return self.compiled(*arguments)(*self._traced(arguments))


def _kind_of(leaf: object, default: set[jax.Device]) -> Hashable:
    """An array that is spread over devices, or lies on another than the default, needs a program of its own."""
    if isinstance(leaf, np.ndarray | np.generic):  # as most are, and JAX is slow to type them
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False, None
    kind = jax.typeof(leaf)
    is_placed = isinstance(leaf, jax.Array) and leaf.devices() != default
    return kind.shape, kind.dtype, kind.weak_type, leaf.sharding if isinstance(leaf, jax.Array) and is_placed else None


def kernel(function: Callable[..., Any], static_argnums: tuple[int, ...] = (), *, quick_compile: bool = True) -> Kernel:
    """Compiles a function. `quick_compile` is for those that spend longer compiling than running."""
    return Kernel(function, static_argnums, quick_compile)
