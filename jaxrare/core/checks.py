"""Checks on arguments. Traced values pass through: they cannot be inspected."""

import math
import numbers
from typing import SupportsFloat, cast

import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import Same, is_traced
from jaxrare.core.types import Number

# Ticks are counted in floats, and float32 counts exactly only to sixteen times this.
MAX_STEPS = 1_000_000


def _range_in_words(low: float, high: float, infinite: bool) -> str:
    bounds = [f"{side} {end:g}" for side, end in (("above", low), ("below", high)) if math.isfinite(end)]
    kind = "a number" if infinite else "a finite number"
    return f"{kind} {' and '.join(bounds)}".rstrip()


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, infinite: bool = False
) -> float:
    """A float strictly between `low` and `high`; with `infinite`, also +inf. A tracer stands for one."""
    if is_traced(value):
        return cast(float, value)
    if isinstance(value, str | bool) or not isinstance(value, SupportsFloat) or np.ndim(cast(Number, value)) != 0:
        raise TypeError(f"{name} must be a single number, got {value!r}")
    value = float(value)
    if not (low < value < high or (infinite and value == math.inf)):
        raise ValueError(f"{name} must be {_range_in_words(low, high, infinite)}, got {value}")
    return value


def positive(name: str, value: object, *, infinite: bool = False) -> float:
    return number(name, value, 0.0, infinite=infinite)


def concrete(name: str, value: Same) -> Same:
    if is_traced(value):
        raise TypeError(f"{name} is needed on the host, so it cannot be traced: build it outside jit, grad and vmap")
    return value


def count(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    concrete(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not low <= float(value) <= high:
        limit = f" and at most {high:,}" if high < math.inf else ""
        raise ValueError(f"{name} must be at least {low}{limit}, got {value}")
    return int(cast(float, value))


def steps(value: float) -> int | None:
    """A number of steps, or None for an infinite horizon."""
    return None if concrete("steps", value) == math.inf else count("steps", value, high=MAX_STEPS)


def array(name: str, given: object, *ndims: int) -> np.ndarray:
    """A finite, read-only array of floats with one of these numbers of axes. A tracer stands for one."""
    if is_traced(given):
        return cast(np.ndarray, jnp.asarray(given, float))
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries: fill them in, or take them out")
    try:
        value = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.ndim not in ndims or value.size == 0:
        wanted = " or ".join(("a number", "a vector", "a matrix")[ndim] for ndim in ndims)
        raise ValueError(f"{name} must be {wanted}, got shape {value.shape}")
    if not np.isfinite(value).all():
        raise ValueError(f"{name} holds {np.sum(~np.isfinite(value))} NaN or infinite values: remove or replace them")
    value.flags.writeable = False
    return value


def instance(name: str, value: object, kind: type[Same], example: str) -> Same:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a jaxrare {kind.__name__}, such as {example}; got {value!r}")
    return value


def optimizer(given: object) -> None:
    if given is not None and not (hasattr(given, "init") and hasattr(given, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.1); got {given!r}")
