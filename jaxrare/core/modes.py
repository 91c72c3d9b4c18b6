"""JAX's modes that jaxrare needs for its own work. Each holds for one thread and one block: none is global."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

Function = TypeVar("Function", bound=Callable[..., Any])


def is_float64() -> bool:
    return bool(jax.config.read("jax_enable_x64"))


def float_width(x64: bool) -> contextlib.AbstractContextManager[object]:
    if x64 == is_float64():
        return contextlib.nullcontext()
    return (jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")).enable_x64(x64)


def local_devices() -> list[jax.Device]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def platform() -> str:
    """Where kernels run. `jax.default_backend` would ignore a default device."""
    return local_devices()[0].platform


def has_wide_range() -> bool:
    """Whether floats reach beyond float32's range. A TPU's float64 is a pair of float32s, and does not."""
    return is_float64() and platform() != "tpu"


def current_modes() -> tuple[object, ...]:
    """Those of JAX's settings that change what a function is compiled to."""
    names = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable")
    return local_devices()[0], *(getattr(jax.config, name, None) for name in names)


def on_cpu() -> contextlib.AbstractContextManager[object]:
    return jax.default_device(jax.local_devices(backend="cpu")[0])


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Float64 on the CPU, whatever the default device: a TPU has no float64."""
    with float_width(True), on_cpu(), jax.ensure_compile_time_eval():
        yield


def full_precision() -> contextlib.AbstractContextManager[object]:
    """A product in a user's model would otherwise lose digits on an accelerator, unless they have chosen so."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def broadcasting(function: Function) -> Function:
    """Makes a function broadcast and promote as NumPy does, whatever the caller asks of their own code."""

    @functools.wraps(function)
    def wrapped(*arguments: object, **keywords: object) -> object:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), full_precision():
            return function(*arguments, **keywords)

    return cast(Function, wrapped)


def host_call(function: Function) -> Function:
    """Wraps a call that places its own batches on devices, and so steps outside the caller's mesh."""

    @functools.wraps(function)
    def wrapped(*arguments: object, **keywords: object) -> object:
        if jax.sharding.get_abstract_mesh().empty:
            return function(*arguments, **keywords)
        with jax.set_mesh(Mesh(np.empty((), object), ())):
            return function(*arguments, **keywords)

    return cast(Function, broadcasting(wrapped))
