"""`jax.jit` with the compiler options that jaxrare's kernels need."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

# jaxlib 0.10.2 hands sums over broadcasts to a library that gets part of a large batch wrong. Plain products are safe.
_SAFE = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
# On a CPU, XLA's older code generator takes half the time, and its code takes up to half as long again.
_QUICK = ("xla_cpu_use_fusion_emitters", False)


_BACKGROUND = ThreadPoolExecutor(2)


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:  # another version of XLA
        return False
    return True


class Kernel:
    """Built at the first call, so that importing starts no backend. It cannot be called inside another `jit`."""

    def __init__(self, function: Callable[..., Any], static_argnums: tuple[int, ...], brief: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static_argnums, self._brief = function, static_argnums, brief
        self._compiling: Future[Any] | None = None

    @functools.cached_property
    def _jitted(self) -> Any:
        wanted = [_SAFE, _QUICK] if self._brief else [_SAFE]
        options = dict(option for option in wanted if jax.default_backend() == "cpu" and _known(*option))
        return jax.jit(self._function, static_argnums=self._static_argnums, compiler_options=options or None)

    def lower(self, *arguments: Any) -> Any:
        if self._compiling is not None:
            wait([self._compiling])
        return self._jitted.lower(*arguments)

    def ahead(self, *arguments: Any) -> None:
        """Starts compiling for a later call with arguments like these. They are traced in the caller's context."""
        self._compiling = _BACKGROUND.submit(self._jitted.lower(*arguments).compile)

    def __call__(self, *arguments: Any) -> Any:
        if self._compiling is not None:
            wait([self._compiling])
        return self._jitted(*arguments)


def kernel(function: Callable[..., Any], static_argnums: tuple[int, ...] = (), *, brief: bool = True) -> Kernel:
    """`brief` is for kernels that spend longer compiling than running."""
    return Kernel(function, static_argnums, brief)
