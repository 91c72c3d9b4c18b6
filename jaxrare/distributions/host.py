"""A law's functions as NumPy arrays, and integrals over it."""

import contextlib
import functools
import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core.compile import kernel
from jaxrare.core.identity import code_of
from jaxrare.core.modes import broadcasting, on_cpu, on_host
from jaxrare.core.numerics import LOG_HALF
from jaxrare.core.pytree import canonical
from jaxrare.distributions.capabilities import DOWN, UP, Law, LogTails
from jaxrare.distributions.tails import near

FAR_LOG_TAILS = (-16.0, -24.0, -32.0)  # evenly spaced, and within float32's reach


@functools.partial(kernel, static_argnums=(1, 3))
def _call(law: Law, name: str, values: jax.Array, code: str) -> jax.Array:
    return near(law, name, values) if name in (DOWN, UP) else getattr(law, name)(values)


@broadcasting
def evaluate(law: Law, name: str, values: ArrayLike) -> np.ndarray:
    """One of a law's functions, or `near` on a side: compiled whole, which is far quicker than op by op."""
    code = code_of(law)
    with on_cpu(), jax.ensure_compile_time_eval():
        return np.asarray(_call(canonical(law), name, canonical(np.asarray(values, float)), code), float)


def widest_for(law: Law) -> contextlib.AbstractContextManager[None]:
    """Float64 for a built-in law. A user's stays as it is: JAX cannot trace its NumPy arrays in two widths."""
    return contextlib.nullcontext() if code_of(law) else on_host()


def index_from_quantiles(law: Law, side: str, depth: float = 32.0) -> float:
    with np.errstate(all="ignore"):
        nearer, farther = depth / 4 / np.diff(np.log(np.abs(evaluate(law, side, -depth * np.array([0.5, 0.75, 1])))))
    return round(float(farther), 3) if side in law.tails and 0 < farther < 1.05 * nearer < math.inf else math.inf


def tail_index(law: Law, side: str) -> float:
    """The index of regular variation, read off far quantiles where the law does not state it."""
    return law.tail_index(side) if isinstance(law, LogTails) else index_from_quantiles(law, side)


def _half_quantiles(law: Law, side: str, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Values and masses of a fine quadrature from the median out to a tail probability of exp(-depth)."""
    edges = LOG_HALF - np.linspace(0, math.sqrt(max(depth + LOG_HALF, 0)), 8193) ** 2
    return evaluate(law, side, (edges[1:] + edges[:-1]) / 2), -np.diff(np.exp(edges))


def quadrature(law: Law, depth: float) -> tuple[np.ndarray, np.ndarray]:
    values, masses = zip(*(_half_quantiles(law, side, depth) for side in (DOWN, UP)), strict=True)
    return np.concatenate(values), np.concatenate(masses)


def tail_mean(law: Law, side: str) -> float:
    index = tail_index(law, side)
    if index <= 1:
        return math.inf if side == UP else -math.inf
    values, masses = _half_quantiles(law, side, 32.0)
    return float(values @ masses + values[-1] * math.exp(-32.0) / (1 - 1 / index))
