"""A mixture of normal laws that follows wherever an emulator thinks the event may be."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.tuning.weights import effective_size, tempered

_SPREADS = np.array([1.0, 2.0, 3.0])  # of the laws about the origin, which find what the others have not
_CENTRED_SHARE = 0.2  # of all the draws, for those together
_MOST_LAWS = 12  # that are fitted
_PATHS_A_LAW = 8  # effective ones, for each score, before another is added
_LEAST_FITTED = 64  # effective paths, to which the weights are flattened
_LEAST_VARIANCE = 0.1  # along any axis,
_WIDENING = 1.3  # and every fitted variance is so much larger, for safety
_EVEN_PART = 0.3  # of the fitted laws' shares
_FITTING_STEPS = 6


class Normal(NamedTuple):
    """A normal law that is standard but along a few axes."""

    mean: np.ndarray
    axes: np.ndarray  # one a column
    spreads: np.ndarray

    @classmethod
    def fitted(cls, scores: np.ndarray, weights: np.ndarray) -> "Normal":
        """It keeps only the variances that are further from 1 than chance would put them."""
        mean = weights @ scores
        variances, axes = np.linalg.eigh((scores - mean).T * weights @ (scores - mean))
        noise = math.sqrt(scores.shape[1] / effective_size(weights))
        is_clear = (variances > (1 + noise) ** 2) | (variances < max(1 - noise, 0) ** 2 / 2)
        return cls(mean, axes[:, is_clear], np.sqrt(_WIDENING * np.maximum(variances[is_clear], _LEAST_VARIANCE)))

    def drawn(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + noise + (noise @ self.axes * (self.spreads - 1)) @ self.axes.T

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Up to the constant that all such laws share."""
        gaps = scores - self.mean
        squares = np.einsum("ij,ij->i", gaps, gaps) + (gaps @ self.axes) ** 2 @ (self.spreads**-2 - 1)
        return -squares / 2 - np.log(self.spreads).sum()


class Pool(NamedTuple):
    scores: np.ndarray
    log_weights: np.ndarray  # against the nominal law


class Proposal(NamedTuple):
    size: int
    laws: tuple[Normal, ...] = ()
    shares: np.ndarray = np.zeros(0)

    def pool(self, count: int, generator: np.random.Generator) -> Pool:
        """Independent draws. They are rounded to float32, as a log keeps them."""
        centred = np.full(len(_SPREADS), (_CENTRED_SHARE if self.laws else 1) / len(_SPREADS))
        shares = np.append(centred, (1 - _CENTRED_SHARE) * self.shares)
        kinds = generator.choice(len(shares), count, p=shares)
        scores = generator.standard_normal((count, self.size))
        scores *= np.append(_SPREADS, np.ones(len(self.laws)))[kinds, None]
        for number, law in enumerate(self.laws, len(_SPREADS)):
            scores[kinds == number] = law.drawn(scores[kinds == number])
        scores = scores.astype(np.float32).astype(float)
        nominal = -(scores**2).sum(1) / 2
        log_densities = [*(nominal / each**2 - self.size * math.log(each) for each in _SPREADS)]
        log_densities += [law.log_density(scores) for law in self.laws]
        return Pool(scores, nominal - logsumexp(log_densities, 0, shares[:, None]))


def spread_out(scores: np.ndarray, weights: np.ndarray, count: int, generator: np.random.Generator) -> list[int]:
    """Rows that are likely and far from each other, as in Arthur and Vassilvitskii's k-means++."""
    rows: list[int] = []
    squares = np.ones(len(scores))
    while len(rows) < count and (total := weights @ squares) > 0:
        rows.append(int(generator.choice(len(scores), p=weights * squares / total)))
        latest = ((scores - scores[rows[-1]]) ** 2).sum(1)
        squares = np.minimum(squares, latest) if len(rows) > 1 else latest
    return rows


def fitted(scores: np.ndarray, log_masses: np.ndarray, generator: np.random.Generator) -> Proposal:
    """Weighted clusters, with a law for each."""
    weights = tempered(log_masses, _LEAST_FITTED)
    scores, weights = scores[weights > 1e-9], weights[weights > 1e-9]
    count = int(np.clip(effective_size(weights) / (_PATHS_A_LAW * scores.shape[1]), 2, _MOST_LAWS))
    means = scores[spread_out(scores, np.sqrt(weights), count, generator)]
    for _ in range(_FITTING_STEPS):
        parts = weights * special.softmax(means @ scores.T - (means**2).sum(1, keepdims=True) / 2, 0)
        parts = parts[parts.sum(1) > 1e-6]
        means = parts @ scores / parts.sum(1, keepdims=True)
    shares = parts.sum(1) / parts.sum()
    laws = tuple(Normal.fitted(scores, own / own.sum()) for own in parts)
    return Proposal(scores.shape[1], laws, (1 - _EVEN_PART) * shares + _EVEN_PART / len(shares))


def adapted(
    proposal: Proposal,
    log_chances: Callable[[np.ndarray], np.ndarray],
    sizes: tuple[int, int],
    generator: np.random.Generator,
) -> Proposal:
    """Refits to the nominal law times the chance of the event, until a pool shows a fair fit.

    `sizes` are those of a pool, and the most pools.
    """
    count, most = sizes
    for _ in range(most):
        scores, log_weights = proposal.pool(count, generator)
        log_masses = log_weights + log_chances(scores)
        proposal = fitted(scores, log_masses, generator)
        if effective_size(special.softmax(log_masses)) > count / 16:
            break
    return proposal
