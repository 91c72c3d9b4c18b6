"""Running moments of weighted replications: reduced on the device, added on the host in float64."""

import math
from dataclasses import dataclass, replace

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxrare.core.compile import kernel
from jaxrare.core.numerics import product
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array, Index
from jaxrare.paths.sampler import Draws

OUTSIDE = (1 - 0.95) / 2  # the chance of falling below a 95% interval, and that of passing it
Z = float(special.ndtri(1 - OUTSIDE))
_SKEW_ALLOWANCE = 0.3  # populations are skewed, so a low mean comes with a low spread. `bench/splitting.py` checks it
_PILOTS_WORTH = 20  # the populations that a pilot's forecast of their spread counts as
_HITS_A_POPULATION = 8  # in the rules for having enough, which then ask for a dozen populations
_NO_SCALE = -1e30  # the log scale of a column with no hits: -inf would make NaNs
_WEIGHTLESS = math.log(1e-6)  # beside the batch's largest weight


def _sums(log_weight: Array, indicator: Array, unfinished: Array | None, met_nan: Array | None, wanted: Index) -> Array:
    xp = numpy_for(log_weight, indicator)
    used = (xp.arange(len(indicator)) < wanted)[:, None]
    indicator, log_weight = (column.reshape(len(indicator), -1).astype(float) for column in (indicator, log_weight))
    # A sampler tries wild inputs, which may break a model. Beside the run's hits, such a path weighs nothing.
    largest = xp.max(
        xp.where(xp.isfinite(indicator) & (indicator != 0) & (log_weight < xp.inf), log_weight, -xp.inf), axis=0
    )
    indicator = xp.where(~xp.isfinite(indicator) & (log_weight < largest + _WEIGHTLESS), 0, indicator)
    invalid = used & (~xp.isfinite(indicator) | ((indicator != 0) & ~(log_weight < xp.inf)))
    hit = used & ~invalid & (indicator != 0) & (log_weight > -xp.inf)
    log_size = xp.where(hit, log_weight + xp.log(xp.abs(indicator)), _NO_SCALE)
    log_scale = xp.max(log_size, axis=0)
    scaled = xp.where(hit, xp.sign(indicator) * xp.exp(log_size - log_scale), 0)
    mean = xp.sum(scaled, axis=0) / wanted
    centred = xp.where(used, scaled - mean, 0)
    cut = used & (False if unfinished is None else unfinished.reshape(len(indicator), -1))
    invalid |= used & (False if met_nan is None else met_nan.reshape(len(indicator), -1))
    counts = [xp.sum(xp.broadcast_to(flags, indicator.shape), axis=0) for flags in (cut, invalid, hit)]
    return xp.concatenate([*counts, log_scale, mean, product(centred.T, centred).ravel()])


_sums_on_device = kernel(_sums)


def reduce_batch(draws: Draws, wanted: int, *, on_host: bool = False) -> tuple[int, Array]:
    """Sums a batch. The host saves a compilation, and the device a copy."""
    parts = draws.log_weight, draws.indicator, draws.unfinished, draws.met_nan
    if not on_host:
        return wanted, _sums_on_device(*parts, np.int32(wanted))
    with np.errstate(all="ignore"):
        log_weight, indicator, unfinished, met_nan = jax.device_get(parts)
        return wanted, _sums(log_weight, indicator, unfinished, met_nan, wanted)


@dataclass(frozen=True)
class Moments:
    """The sums of a run.

    One column an estimand. `mean` and `squares` are in units of exp(log_scale), the largest replication.
    """

    count: int
    unfinished: np.ndarray
    invalid: np.ndarray
    hits: np.ndarray
    log_scale: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # products of deviations from the mean, summed
    pooled: bool = False  # whether each replication is a whole population. Few of those then make an error bar
    forecast_cv2: float = 0.0  # of one population, by its pilot

    @classmethod
    def empty(cls, columns: int = 1) -> "Moments":
        zeros = np.zeros(columns)
        return cls(0, zeros, zeros, zeros, zeros + _NO_SCALE, zeros, np.zeros((columns, columns)))

    @classmethod
    def unpack(cls, count: int, packed: ArrayLike, pooled: bool = False) -> "Moments":
        packed = np.asarray(packed, np.float64)
        columns = round((math.sqrt(25 + 4 * len(packed)) - 5) / 2)  # five rows, then a square
        rows = packed.reshape(-1, columns)
        unfinished, invalid, hits, log_scale, mean, *squares = rows
        return cls(count, unfinished, invalid, hits, log_scale, mean, np.array(squares), pooled)

    def pack(self) -> np.ndarray:
        return np.vstack([self.unfinished, self.invalid, self.hits, self.log_scale, self.mean, self.squares]).ravel()

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        log_scale = np.maximum(self.log_scale, other.log_scale)
        mine = np.exp(self.log_scale - log_scale)
        theirs = np.exp(other.log_scale - log_scale)
        gap = other.mean * theirs - self.mean * mine
        squares = self.squares * np.outer(mine, mine) + other.squares * np.outer(theirs, theirs)
        return Moments(
            count,
            self.unfinished + other.unfinished,
            self.invalid + other.invalid,
            self.hits + other.hits,
            log_scale,
            self.mean * mine + gap * (other.count / count),
            squares + np.outer(gap, gap) * (self.count * other.count / count),
            self.pooled and other.pooled,
            (self.forecast_cv2 * self.count + other.forecast_cv2 * other.count) / count,
        )

    def take(self, columns: list[int]) -> "Moments":
        return Moments(
            self.count,
            self.unfinished[columns],
            self.invalid[columns],
            self.hits[columns],
            self.log_scale[columns],
            self.mean[columns],
            self.squares[np.ix_(columns, columns)],
            self.pooled,
            self.forecast_cv2,
        )

    def rescaled(self, log_factor: float) -> "Moments":
        return replace(self, log_scale=self.log_scale + log_factor)

    @property
    def values(self) -> np.ndarray:
        return self.mean * np.exp(self.log_scale)

    @property
    def log_values(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self.mean, 0)) + self.log_scale

    @property
    def caution(self) -> float:
        """What errors are multiplied by: the spread of a few populations is itself a guess, as in Student's law."""
        if not self.pooled or self.count < 2:
            return 1.0
        student = float(special.stdtrit(self.count - 1, 1 - OUTSIDE)) / Z
        return student * (1 + _SKEW_ALLOWANCE / math.sqrt(self.count)) * self._widening_to_forecast

    @property
    def _widening_to_forecast(self) -> float:
        """Populations that agree better than their pilot foresaw may do so by luck, so the two spreads are averaged."""
        is_hit = self.mean != 0
        shown = np.max(np.diag(self.squares)[is_hit] / self.mean[is_hit] ** 2, initial=0) / (self.count - 1)
        if not 0 < shown < self.forecast_cv2:
            return 1.0
        averaged = np.average([shown, self.forecast_cv2], weights=[self.count - 1, _PILOTS_WORTH])
        return math.sqrt(averaged / shown)

    def std_error(self, gradient: ArrayLike) -> float:
        """The standard error of gradient·values, which by the delta method is that of any smooth function."""
        if self.count < 2:
            return math.inf
        direction = np.asarray(gradient) * np.exp(self.log_scale)
        size = float(np.abs(direction).max()) or 1.0
        return (
            self.caution
            * size
            * math.sqrt(max(direction / size @ self.squares @ (direction / size), 0) / (self.count * (self.count - 1)))
        )

    @property
    def rel_errors(self) -> np.ndarray:
        spread = self.caution * np.sqrt(np.diag(self.squares) / max(self.count * (self.count - 1), 1))
        return np.divide(
            spread, np.abs(self.mean), out=np.full_like(spread, np.inf), where=(self.mean != 0) & (self.count > 1)
        )

    @property
    def cv2(self) -> np.ndarray:
        """The relative variance of one replication."""
        return max(self.count, 1) * self.rel_errors**2

    @property
    def broken(self) -> np.ndarray:
        """The columns in which most paths were NaN or were cut short."""
        return self.invalid * (not self.pooled) + self.unfinished > self.count / 2

    @property
    def effective_hits(self) -> np.ndarray:
        """How many equal weights would carry as much information."""
        return self.count / (1 + self.cv2) * (_HITS_A_POPULATION if self.pooled else 1)

    @property
    def top_variance_share(self) -> np.ndarray:
        """How much of the sample variance the largest replication accounts for."""
        if self.pooled:  # among so few, one always accounts for much, and `caution` allows for it
            return np.zeros_like(self.mean)
        return (1 - np.abs(self.mean)) ** 2 / np.maximum(np.diag(self.squares), 1e-9)
