"""Importance weights on the host: their effective size, flattening and thinning."""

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
