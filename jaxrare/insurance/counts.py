"""A model of the yearly counts of claims: their mean, with or without a trend, and their spread about it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_STEEPEST = 5.0  # growth a year, in logs, that brackets any trend
_MOST_CONTAGION = 10.0  # a yearly rate's variance over its squared mean: three standard deviations' worth of the mean


class Counts(NamedTuple):
    """Each year's count has the mean rate · exposure · exp(growth · time), and the variance mean + contagion · mean².

    Times are years from the target year. Poisson's likelihood fits the means, and Pearson's statistic the contagion.
    """

    observed: np.ndarray
    exposures: np.ndarray
    times: np.ndarray
    has_trend: bool
    growth: float

    @classmethod
    def fit(cls, observed: np.ndarray, exposures: np.ndarray, times: np.ndarray, has_trend: bool) -> "Counts":
        from scipy.optimize import brentq  # slow to import

        def lateness(growth: float) -> float:
            return float(
                special.softmax(np.log(exposures) + growth * times) @ times - observed @ times / observed.sum()
            )

        if has_trend and not lateness(-_STEEPEST) < 0 < lateness(_STEEPEST):
            raise ValueError("nearly all the claims lie in one year, so no `trend` can be fitted: check their dates")
        return cls(observed, exposures, times, has_trend, brentq(lateness, -_STEEPEST, _STEEPEST) if has_trend else 0.0)

    @property
    def rate(self) -> float:
        """The target year's mean."""
        return float(self.observed.sum() / (self.exposures @ np.exp(self.growth * self.times)))

    @property
    def means(self) -> np.ndarray:
        return self.rate * self.exposures * np.exp(self.growth * self.times)

    @property
    def freedom(self) -> int:
        return len(self.observed) - 1 - self.has_trend

    def pearson(self, contagion: float) -> float:
        means = self.means
        return float(np.sum((self.observed - means) ** 2 / (means + contagion * means**2)))

    def chance_of_spread(self, contagion: float) -> float:
        """Of counts that vary as much as these do."""
        return float(special.chdtrc(self.freedom, self.pearson(contagion)))

    def contagion(self, score: float | None = None) -> float:
        """The estimate; or with a normal `score`, the end of its interval there."""
        from scipy.optimize import brentq  # slow to import

        wanted = self.freedom if score is None else special.chdtri(self.freedom, special.ndtr(score))
        if self.freedom < 1 or self.pearson(0) <= wanted:
            return 0.0
        if self.pearson(_MOST_CONTAGION) >= wanted:
            return _MOST_CONTAGION
        return brentq(lambda contagion: self.pearson(contagion) - wanted, 0, _MOST_CONTAGION)

    def covariance(self, contagion: float) -> np.ndarray:
        """Of the log of the rate and, with a trend, the growth."""
        design = np.vander(self.times, 1 + self.has_trend, increasing=True)
        means = self.means
        inverse = np.linalg.inv(design.T * means @ design)
        return inverse @ (design.T * (means + contagion * means**2) @ design) @ inverse

    def log_mean_error(self, contagion: float, time: float = 0.0) -> float:
        row = np.array([1.0, time])[: 1 + self.has_trend]
        return math.sqrt(row @ self.covariance(contagion) @ row)

    def chance_of_trend(self) -> float:
        """Of so steep a fitted growth, either way, if there were none."""
        error = math.sqrt(self.covariance(self.contagion())[1, 1])
        return float(2 * special.stdtr(self.freedom, -abs(self.growth) / error))


def chance_of_at_most(counts: np.ndarray | float, mean: float, contagion: float) -> np.ndarray:
    if not contagion:
        return special.pdtr(counts, mean)
    return special.betainc(1 / contagion, np.add(counts, 1), 1 / (1 + contagion * mean))
