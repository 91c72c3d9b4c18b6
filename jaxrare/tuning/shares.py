"""The mixture's shares, by gradient on the estimator's second moment, which is convex in them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxrare.core.numerics import matmul
from jaxrare.core.pytree import canonical
from jaxrare.methods.mixture import Footprint, MixtureSampler
from jaxrare.tuning.descent import default_optimizer, descend
from jaxrare.tuning.pool import component_log_ratios

STEPS = 100
_PATHS = 4096
# Kept whatever the pilot says, for the parts of the event that it did not see.
_NOMINAL, _RUNGS, _FITTED = 0.02, 0.06, 0.04


def least_shares(rungs: int, components: int) -> np.ndarray:
    fitted = components - 1 - rungs
    return np.concatenate([[_NOMINAL], np.full(rungs, _RUNGS / rungs), np.full(fitted, _FITTED / fitted)])


def _shares(logits: jax.Array, least: jax.Array) -> jax.Array:
    return least + (1 - least.sum()) * jax.nn.softmax(logits)


def _log_second_moment(logits: jax.Array, progress: jax.Array, data: Any) -> jax.Array:
    least, ratios, weights = data
    return jnp.log(jnp.sum(weights / matmul(_shares(logits, least), ratios)))


def tune_shares(
    sampler: MixtureSampler,
    footprint: Footprint,
    log_weights: np.ndarray,
    generator: np.random.Generator,
    optimizer: Any = None,
    steps: int = STEPS,
) -> tuple[np.ndarray, np.ndarray]:
    """The best shares found, and at each step the log of the second moment over the probability."""
    mixture, log_weights = sampler.mixture, log_weights - logsumexp(log_weights)
    log_ratios = component_log_ratios(sampler, footprint).astype(float)
    scale = logsumexp(log_ratios + np.log(mixture.shares)[:, None], axis=0)
    # Each path's part of the second moment now. Resampling by it gives the loop one shape.
    parts = log_weights - scale
    chance = (np.exp(parts - logsumexp(parts)) + np.exp(log_weights)) / 2
    paths = np.minimum(
        np.searchsorted(np.cumsum(chance), (np.arange(_PATHS) + generator.random()) / _PATHS), len(chance) - 1
    )
    weights = np.exp(parts - logsumexp(parts))[paths] / chance[paths] / _PATHS
    least = least_shares(len(mixture.ladder.counts), len(mixture.shares))
    data = canonical((least, np.exp((log_ratios - scale)[:, paths]), weights))
    start = canonical(np.log(mixture.shares))
    route, losses = jax.device_get(
        descend(_log_second_moment, optimizer or default_optimizer(steps, 0.3), steps, start, data)
    )
    logits = route[np.nanargmin(losses)].astype(float)
    return least + (1 - least.sum()) * np.exp(logits - logsumexp(logits)), losses + logsumexp(parts)
