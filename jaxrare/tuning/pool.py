"""The hits of every round of a pilot, weighted as if one mixture of all the rounds had drawn them."""

import math
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import canonical
from jaxrare.methods.base import Draws
from jaxrare.methods.mixture import Details, Footprint, MixtureSampler

_KEPT_PER_ROUND = 2048
_CHUNK = 1024

_log_ratios = kernel(MixtureSampler.log_ratios)


def take(tree: Any, paths: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[paths], tree)


def component_log_ratios(sampler: MixtureSampler, footprint: Footprint) -> np.ndarray:
    """In chunks of one shape, so that it compiles once."""
    paths, sampler = len(footprint.coordinates), jax.device_put(canonical(sampler))
    chunks = np.arange(-(-paths // _CHUNK) * _CHUNK).reshape(-1, _CHUNK) % paths
    return np.hstack(jax.device_get([_log_ratios(sampler, take(footprint, chunk)) for chunk in chunks]))[:, :paths]


def log_density(sampler: MixtureSampler, footprint: Footprint) -> np.ndarray:
    terms = component_log_ratios(sampler, footprint) + np.log(sampler.mixture.shares, dtype=np.float32)[:, None]
    top = terms.max(0)
    return top + np.log(np.exp(terms - top).sum(0), dtype=float)


def thin(log_weights: np.ndarray, wanted: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Russian roulette that spares heavy and light paths alike: who stays, and the log of their chance to."""
    priority = np.exp(log_weights - logsumexp(log_weights)) + 1 / len(log_weights)
    chance = np.minimum(wanted * priority / 2, 1) if len(log_weights) > wanted else np.ones(len(log_weights))
    kept = np.flatnonzero(generator.random(len(chance)) < chance)
    return kept, np.log(chance[kept])


class Pool:
    def __init__(self, generator: np.random.Generator) -> None:
        self.generator = generator
        self.rounds: list[tuple[MixtureSampler, int]] = []
        self.details: Any = None
        self.values: Any = None
        self._log_kept = self._log_coverage = np.zeros(0)

    def __len__(self) -> int:
        return len(self._log_kept)

    @property
    def samples(self) -> int:
        return sum(size for _, size in self.rounds)

    @property
    def log_weights(self) -> np.ndarray:
        """Their exponentials sum to the probability of the event."""
        return -self._log_kept - self._log_coverage

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self.log_weights)) if len(self) else -math.inf

    def add(self, sampler: MixtureSampler, draws: Draws, emphasis: Any = None) -> None:
        size = len(draws.score)
        if len(self):
            self._log_coverage = np.logaddexp(
                self._log_coverage, math.log(size) + log_density(sampler, self.details.footprint)
            )
        hits = np.flatnonzero((draws.score > 0) & np.isfinite(draws.log_weight))
        if len(hits):
            priority = draws.log_weight[hits] + (
                emphasis(take(draws.details, hits), take(draws.values, hits)) if emphasis else 0
            )
            kept, log_kept = thin(priority.astype(float), _KEPT_PER_ROUND, self.generator)
            new: Details = take(draws.details, hits[kept])
            coverage = math.log(size) - draws.log_weight[hits[kept]].astype(float)
            for earlier, its_size in self.rounds:
                coverage = np.logaddexp(coverage, math.log(its_size) + log_density(earlier, new.footprint))
            fresh = (new, take(draws.values, hits[kept]))
            joined = (
                jax.tree.map(lambda *parts: np.concatenate(parts), (self.details, self.values), fresh)
                if len(self)
                else fresh
            )
            self.details, self.values = joined
            self._log_kept = np.concatenate([self._log_kept, log_kept])
            self._log_coverage = np.concatenate([self._log_coverage, coverage])
        self.rounds.append((sampler, size))
