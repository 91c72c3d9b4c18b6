"""The hits of every round of a pilot, weighted as if one mixture of all the rounds had drawn them."""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.pytree import canonical, joined, replaced, take
from jaxrare.methods.mixture.sampler import Footprint, MixtureSampler
from jaxrare.methods.tuning import Emphasis
from jaxrare.paths.sampler import NO_DRAWS, Draws
from jaxrare.tuning.weights import thin

_KEPT_PER_ROUND = 2048  # every later round weighs them again
_CHUNK = 2048  # paths whose densities fit in a cache


def component_log_ratios(sampler: MixtureSampler, footprint: Footprint) -> np.ndarray:
    mixture, tables, footprint = canonical((sampler.mixture, sampler.tables, footprint))
    sampler = replaced(sampler, mixture=mixture, tables=tables)
    starts = range(0, len(footprint.coordinates), _CHUNK)
    with np.errstate(all="ignore"):
        return np.hstack([sampler.log_ratios(take(footprint, slice(start, start + _CHUNK))) for start in starts])


def log_density(sampler: MixtureSampler, footprint: Footprint) -> np.ndarray:
    terms = (
        component_log_ratios(sampler, footprint)
        + np.log(np.concatenate(sampler.mixture.shares), dtype=np.float32)[:, None]
    )
    top = terms.max(0)
    return top + np.log(np.exp(terms - top).sum(0), dtype=float)


class Pool(NamedTuple):
    rounds: tuple[tuple[MixtureSampler, int], ...] = ()
    kept: Draws | None = None  # the hits' draws
    log_kept: np.ndarray = np.zeros(0)  # each one's chance to have been kept
    log_coverage: np.ndarray = np.zeros(0)  # the rounds' densities there, times their sizes

    @property
    def hits(self) -> Draws:
        return (self.kept or NO_DRAWS)._replace(log_weight=-self.log_kept - self.log_coverage)

    def add(
        self, sampler: MixtureSampler, draws: Draws, emphasis: Emphasis | None, generator: np.random.Generator
    ) -> "Pool":
        size = len(draws.indicator)
        pool = self._replace(rounds=(*self.rounds, (sampler, len(draws.indicator))))
        if self.kept:
            more = math.log(size) + log_density(sampler, self.kept.details.footprint)
            pool = pool._replace(log_coverage=np.logaddexp(self.log_coverage, more))
        hits = take(draws, draws.is_hit)
        if not len(hits.indicator):
            return pool
        priority = hits.log_weight + (emphasis(hits) if emphasis else 0)
        chosen, log_kept = thin(priority.astype(float), _KEPT_PER_ROUND, generator)
        hits = take(hits, chosen)
        coverage = math.log(size) - hits.log_weight.astype(float)
        for earlier, its_size in self.rounds:
            coverage = np.logaddexp(coverage, math.log(its_size) + log_density(earlier, hits.details.footprint))
        kept = joined(self.kept, hits) if self.kept else hits
        return Pool(pool.rounds, kept, np.append(self.log_kept, log_kept), np.append(pool.log_coverage, coverage))
