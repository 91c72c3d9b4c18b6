"""`jax.jit` for kernels that spend longer compiling than running."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# On a CPU, XLA's older code generator takes half the time, and its code takes up to half as long again.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=_CPU_OPTIONS).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:  # an XLA that no longer has the option
        return None
    return _CPU_OPTIONS


def kernel(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Built at the first call, so that importing starts no backend. It cannot be called inside another `jit`."""
    build = functools.cache(lambda: jax.jit(function, static_argnums=static_argnums, compiler_options=_options()))
    return functools.wraps(function)(lambda *arguments: build()(*arguments))
