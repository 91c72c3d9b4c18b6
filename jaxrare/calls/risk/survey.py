"""The quantiles of a statistic, from weighted paths."""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.pytree import take
from jaxrare.core.types import Seed
from jaxrare.engine.execute import collect_paths
from jaxrare.engine.moments import Z
from jaxrare.engine.quantity import Quantity
from jaxrare.paths.columns import finest
from jaxrare.paths.sampler import Draws, Sampler

FEWEST_BEYOND = 30  # paths past a level, for its chance to mean something


class Survey(NamedTuple):
    """A statistic's weighted values, largest first."""

    values: np.ndarray
    log_shares: np.ndarray  # each one's part of the whole probability
    log_tails: np.ndarray  # their running sum

    @classmethod
    def of(cls, sampler: Sampler, seed: Seed, count: int) -> "Survey":
        """Draws so many paths, and reads the last of their statistics."""
        draws = collect_paths(sampler, seed, count, lambda draws: Draws(*draws[:2], values=draws.values[-1]))
        count = len(draws.log_weight)
        log_weights, values = take((draws.log_weight, draws.values), draws.log_weight > -np.inf)
        order = np.argsort(-np.nan_to_num(finest(values), nan=-np.inf))
        log_weights = log_weights[order].astype(float)
        log_tails = np.logaddexp.accumulate(log_weights) - math.log(count)
        return cls(finest(values)[order].astype(float), np.asarray(log_weights - math.log(count)), log_tails)

    def quantile(self, log_tail: float) -> float:
        """The value with this log probability beyond it, or else the farthest that has enough paths beyond it."""
        place = np.searchsorted(self.log_tails, log_tail)
        return float(self.values[np.clip(place, FEWEST_BEYOND, len(self.values) - 1)])

    def log_tail(self, level: float) -> float:
        """The log probability of reaching a level."""
        reached = int(np.sum(self.values >= level))
        return float(self.log_tails[reached - 1]) if reached else -math.inf

    def level_passed(self, chance: float) -> Quantity:
        """The quantile between values, with an error from those at the ends of the chance's 95% interval."""
        shares = np.exp(self.log_shares)
        tails = np.exp(self.log_tails) - shares / 2
        variance = np.interp(chance, tails, np.cumsum(shares**2)) - chance**2 / len(shares)
        spread = Z * math.sqrt(max(variance, 0))
        high, level, low = np.interp([chance - spread, chance, chance + spread], tails, self.values)
        return Quantity(float(level), float(high - low) / (2 * Z))
