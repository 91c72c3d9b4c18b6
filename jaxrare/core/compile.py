"""`jax.jit` with the compiler options that jaxrare's kernels need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
    """A jitted function, built at the first call, so that importing starts no backend.

    It cannot be called inside another `jit`.
    """

    def __init__(self, function: Callable[..., Any], static_argnums: tuple[int, ...], quick_compile: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static_argnums = static_argnums
        self._quick_compile = quick_compile

    @functools.cached_property
    def _jitted(self) -> jax.stages.Wrapped:
        wanted = (_SAFE, _WIDE, *_QUICK) if self._quick_compile else (_SAFE, _WIDE)
        options = _known(*wanted) if jax.default_backend() == "cpu" else None
        return jax.jit(self._function, static_argnums=self._static_argnums, compiler_options=options or None)

    def compiled(self, *arguments: object) -> jax.stages.Compiled:
        """A program that takes the arguments that are not static."""
        return self._jitted.lower(*arguments).compile()

    def __call__(self, *arguments: object) -> Any:
        return self._jitted(*arguments)


def kernel(function: Callable[..., Any], static_argnums: tuple[int, ...] = (), *, quick_compile: bool = True) -> Kernel:
    """Compiles a function. `quick_compile` is for those that spend longer compiling than running."""
    return Kernel(function, static_argnums, quick_compile)
