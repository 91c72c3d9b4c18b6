"""The mixture's shares, by gradient on the estimator's second moment, which is convex in them."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxrare.core.numerics import matmul
from jaxrare.core.pytree import canonical
from jaxrare.core.types import Array
from jaxrare.methods.mixture.sampler import Families, Footprint, MixtureSampler
from jaxrare.tuning.descent import default_optimizer, descend
from jaxrare.tuning.mixture.pool import component_log_ratios
from jaxrare.tuning.weights import rescaled_shares

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


STEPS = 100  # the objective is convex, so few are needed
_PATHS = 4096  # resampled hits: a fixed number, so that it compiles once
# Kept whatever the pilot says, for the parts of the event that it did not see.
_LEAST = {"nominal": 0.02, "rungs": 0.06, "gaussians": 0.015, "twins": 0.015, "intensities": 0.01}


def _shares(logits: jax.Array, least: jax.Array) -> jax.Array:
    return least + (1 - least.sum()) * jax.nn.softmax(logits)


def _log_second_moment(
    logits: jax.Array, progress: jax.Array, data: tuple[jax.Array, jax.Array, jax.Array]
) -> jax.Array:
    least, ratios, weights = data
    return jnp.log(jnp.sum(weights / matmul(_shares(logits, least), ratios)))


def tune_shares(
    sampler: MixtureSampler,
    footprint: Footprint,
    log_weights: Array,
    generator: np.random.Generator,
    optimizer: "Optimizer | None" = None,
    steps: int | None = None,
) -> tuple[Families, np.ndarray]:
    """The best shares found, and at each step the log of the second moment over the probability."""
    families = sampler.mixture.shares
    log_weights = log_weights - logsumexp(log_weights)
    log_ratios = component_log_ratios(sampler, footprint).astype(float)
    scale = logsumexp(log_ratios + np.log(np.concatenate(families))[:, None], axis=0)
    # Each path's part of the second moment now. Resampling by it gives the loop one shape.
    parts = log_weights - scale
    chance = (np.exp(parts - logsumexp(parts)) + np.exp(log_weights)) / 2
    paths = np.minimum(
        np.searchsorted(np.cumsum(chance), (np.arange(_PATHS) + generator.random()) / _PATHS), len(chance) - 1
    )
    weights = np.exp(parts - logsumexp(parts))[paths] / chance[paths] / _PATHS
    least = np.concatenate([np.full(len(own), _LEAST[name]) / len(own) for name, own in families._asdict().items()])
    floors, ratios, weights = canonical((least, np.exp((log_ratios - scale)[:, paths]), weights))
    start = canonical(np.log(np.concatenate(families)))
    if steps:
        optimizer = optimizer or default_optimizer(steps, 0.3)
        route, losses = jax.device_get(descend(_log_second_moment, optimizer, steps, start, (floors, ratios, weights)))
    else:
        route, losses = rescaled_shares(start, floors, ratios, weights, STEPS)
    logits = route[np.nanargmin(losses)].astype(float)
    return families.split(least + (1 - least.sum()) * np.exp(logits - logsumexp(logits))), losses + logsumexp(parts)
