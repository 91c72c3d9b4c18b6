"""Importance weights on the host: their effective size, flattening, thinning, and the shares of a mixture."""

import numpy as np
from scipy.special import logsumexp, softmax

from jaxrare.core.types import Array


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def tempered(log_weights: Array, least: float) -> np.ndarray:
    """Weights that sum to one, flattened by a power just enough to have an effective size of `least`."""
    for power in 0.85 ** np.arange(40):
        weights = softmax(power * log_weights)
        if effective_size(weights) >= min(least, len(weights) / 2):
            break
    return weights


def thin(log_weights: Array, wanted: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Russian roulette that spares heavy and light paths alike: who stays, and the log of their chance to."""
    priority = np.exp(log_weights - logsumexp(log_weights)) + 1 / len(log_weights)
    chance = np.minimum(wanted * priority / 2, 1) if len(log_weights) > wanted else np.ones(len(log_weights))
    kept = np.flatnonzero(generator.random(len(chance)) < chance)
    return kept, np.log(chance[kept])


def rescaled_shares(
    logits: np.ndarray, least: np.ndarray, ratios: np.ndarray, weights: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Minimises a mixture's second moment over its shares.

    At the optimum every share that is in use has the same slope, so each is scaled by its own.
    """
    route = []
    losses = []
    for _ in range(steps):
        densities = (least + (1 - least.sum()) * softmax(logits)).astype(ratios.dtype) @ ratios
        route.append(logits)
        losses.append(np.log(np.sum(weights / densities)))
        logits = logits + 0.7 * np.log(ratios @ (weights / densities**2) + 1e-30)
        logits = logits - logits.max()
    return np.array(route), np.array(losses)
