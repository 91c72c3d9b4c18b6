"""Checks on arguments. Traced values pass through: they cannot be inspected."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import Number, is_traced

# Ticks are counted in floats, and float32 counts exactly only to sixteen times this.
MAX_STEPS = 1_000_000


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, infinite: bool = False) -> Number:
    """A float strictly between `low` and `high`; with `infinite`, also +inf."""
    if is_traced(value):
        return value
    if isinstance(value, str | bool) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a single number, got {value!r}")
    value = float(value)
    if not (low < value < high or (infinite and value == math.inf)):
        bounds = [f"above {low:g}"] * (low > -math.inf) + [f"below {high:g}"] * (high < math.inf)
        raise ValueError(
            f"{name} must be a {'' if infinite else 'finite '}number {' and '.join(bounds)}".rstrip() + f", got {value}"
        )
    return value


def positive(name: str, value: Any, *, infinite: bool = False) -> Number:
    return number(name, value, 0.0, infinite=infinite)


def concrete(name: str, value: Any) -> Any:
    if is_traced(value):
        raise TypeError(f"{name} is needed on the host, so it cannot be traced: build it outside jit, grad and vmap")
    return value


def count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    concrete(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not low <= float(value) <= high:
        limit = f" and at most {high:,}" if high < math.inf else ""
        raise ValueError(f"{name} must be at least {low}{limit}, got {value}")
    return int(value)  # type: ignore[call-overload]


def steps(value: Any) -> Any:
    """A number of steps, or None for an infinite horizon."""
    return None if concrete("steps", value) == math.inf else count("steps", value, high=MAX_STEPS)


def array(name: str, value: Any, *ndims: int) -> Number:
    if is_traced(value):
        return jnp.asarray(value, float)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in, or take them out")
    try:
        value = np.array(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.ndim not in ndims or value.size == 0:
        wanted = " or ".join(("a number", "a vector", "a matrix")[ndim] for ndim in ndims)
        raise ValueError(f"{name} must be {wanted}, got shape {value.shape}")
    if not np.isfinite(value).all():
        raise ValueError(f"{name} holds {np.sum(~np.isfinite(value))} NaN or infinite values: remove or replace them")
    value.flags.writeable = False
    return value


def instance(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a jaxrare {kind.__name__}, such as {example}; got {value!r}")
    return value
