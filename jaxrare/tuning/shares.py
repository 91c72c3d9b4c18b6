"""The shares of a mixture that make the least of an estimator's second moment, which is convex in them."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from jaxrare.core.numerics import log_row_sums, matmul
from jaxrare.core.pytree import canonical
from jaxrare.core.types import Array
from jaxrare.tuning.descent import default_optimizer, descend

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


STEPS = 100  # of optax, and a quarter as many of rescaling
_PATHS = 4096  # resampled hits: a fixed number, so that it compiles once
_RESCALING = 0.7  # the power of its slope by which a share is multiplied


def _log_second_moment(logits: Array, progress: Array, data: tuple[Array, Array, Array]) -> jax.Array:
    least, ratios, weights = data
    return jnp.log(jnp.sum(weights / matmul(least + (1 - least.sum()) * jax.nn.softmax(logits), ratios)))


def _rescaled(
    logits: np.ndarray, least: np.ndarray, ratios: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At the optimum every share that is in use has the same slope, so each is scaled by its own."""
    route = []
    losses = []
    for _ in range(STEPS // 4):
        densities = (least + (1 - least.sum()) * softmax(logits)).astype(ratios.dtype) @ ratios
        route.append(logits)
        losses.append(np.log(np.sum(weights / densities)))
        logits = logits + _RESCALING * np.log(ratios @ (weights / densities**2) + 1e-30)
        logits = logits - logits.max()
    return np.array(route), np.array(losses)


def best_shares(
    shares: np.ndarray,
    least: np.ndarray,
    log_ratios: Array,
    log_weights: Array,
    generator: np.random.Generator,
    optimizer: "Optimizer | None" = None,
    steps: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The best shares found, and at each step the log of the second moment over the probability.

    `log_ratios` has a row for each hit and a column for each component. With no `steps`, nothing is compiled.
    """
    log_weights = log_weights - logsumexp(log_weights)
    log_densities = log_row_sums(log_ratios + np.log(shares).astype(log_ratios.dtype))
    # Each path's part of the second moment now. Resampling by it gives the loop one shape.
    parts = log_weights - log_densities
    chances = (softmax(parts) + np.exp(log_weights)) / 2
    marks = (np.arange(_PATHS) + generator.random()) / _PATHS
    paths = np.minimum(np.searchsorted(np.cumsum(chances), marks), len(chances) - 1)
    weights = softmax(parts)[paths] / chances[paths] / _PATHS
    start, *data = canonical((np.log(shares), least, np.exp(log_ratios[paths] - log_densities[paths, None]).T, weights))
    if steps:
        optimizer = optimizer or default_optimizer(steps, 0.3)
        route, losses = jax.device_get(descend(_log_second_moment, optimizer, steps, start, tuple(data)))
    else:
        route, losses = _rescaled(start, *data)
    best = softmax(route[np.nanargmin(losses)].astype(float))
    return least + (1 - least.sum()) * best, losses + logsumexp(parts)
