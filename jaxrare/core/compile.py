"""`jax.jit` with the compiler options that jaxrare's kernels need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# jaxlib 0.10.2 hands sums over broadcasts to a library that gets part of a large batch wrong. Plain products are safe.
_SAFE = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
# On a CPU, XLA's older code generator takes half the time, and its code takes up to half as long again.
_QUICK = ("xla_cpu_use_fusion_emitters", False)


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:  # another version of XLA
        return False
    return True


def kernel(function: Callable[..., Any], static_argnums: tuple[int, ...] = (), *, brief: bool = True) -> Any:
    """Built at the first call, so that importing starts no backend. It cannot be called inside another `jit`.

    `brief` is for kernels that spend longer compiling than running.
    """

    @functools.cache
    def build() -> Any:
        wanted = [_SAFE, _QUICK] if brief else [_SAFE]
        options = dict(option for option in wanted if jax.default_backend() == "cpu" and _known(*option))
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options or None)

    call: Any = functools.wraps(function)(lambda *arguments: build()(*arguments))
    call.lower = lambda *arguments: build().lower(*arguments)
    return call
