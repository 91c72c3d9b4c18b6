"""A law from data: the data themselves in the body, a generalised Pareto in the tail."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxrare.core import checks
from jaxrare.core.doubt import announce
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import argument, floats, log_complement
from jaxrare.core.pytree import Aside
from jaxrare.core.types import Number
from jaxrare.distributions.base import LogTailed
from jaxrare.distributions.capabilities import DOWN, UP, Bounded, HasAtoms, Integrable
from jaxrare.distributions.fitting.excesses import Excesses, chosen_threshold, piles
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.support import integral_of_sf

GIVEN = "it was given"  # the reason for a threshold that was not chosen from the data


def fit_tail(
    data: ArrayLike, threshold: float | None = None, *, lower: float | None = None, limit: float | None = None
) -> "FittedTail":
    """The empirical law up to `threshold`, and the maximum-likelihood generalised Pareto above it.

    Values at or above a policy `limit` count only as having reached it, and the law is that of claims before the
    limit. Without a `threshold` one is chosen, and `threshold_reason` says how.

    The result has `shape`, `scale`, `shape_error`, `scale_error` and `excesses` for its upper tail, and each fit as a
    law: `upper_tail` and `lower_tail`.

    Args:
        data: A list, a masked or plain array, a Series or a one-column frame.
        threshold: Where the upper tail starts.
        lower: Where a lower tail starts, if one is to be fitted.
        limit: A policy limit that capped the data.

    Examples:
        >>> losses = rare.Pareto(2.0).sample(jax.random.key(0), 20_000)
        >>> round(rare.fit_tail(losses, threshold=3.0).shape, 1)
        0.5
    """
    law, doubts = fitted_quietly(data, threshold, lower, limit)
    announce(doubts)
    return law


def fitted_quietly(
    data: ArrayLike, threshold: float | None, lower: float | None, limit: float | None
) -> tuple["FittedTail", tuple[str, ...]]:
    """The law, and the warnings that are still to be raised."""
    if isinstance(data, np.ma.MaskedArray) and data.shape[1:] in ((), (1,)):
        data = data.compressed()
    data = checks.array("data", checks.concrete("data", data), 1, 2)
    if data.shape[1:] not in ((), (1,)):
        raise ValueError(f"data has {data.shape[1]} columns: give the one that holds the amounts")
    cap = math.inf if limit is None else checks.number("limit", limit, infinite=True)
    level, reason = chosen_threshold(data.ravel(), cap) if threshold is None else (threshold, GIVEN)
    law = FittedTail(data.ravel(), checks.number("threshold", level, high=cap), lower, cap, reason)
    doubts = piles(law.data[(law.data > level) & (law.data < cap)])
    doubts += [] if lower is None else piles(law.data[law.data < lower][::-1])
    return law, tuple(doubts)


class FittedTail(LogTailed, HasAtoms, Bounded, Integrable):
    def __init__(self, data: np.ndarray, threshold: float, lower: float | None, limit: float, reason: str) -> None:
        self._limit = limit
        self._reason = Aside(reason)
        self.data = np.sort(data)
        self.threshold = checks.number("threshold", threshold)
        self.upper_tail = Excesses.over(data, threshold, limit).fit()
        self._upper_count = float(np.sum(data > threshold))
        self.lower = None if lower is None else checks.number("lower", lower, high=threshold)
        self.lower_tail = None if lower is None else Excesses.over(-data, -lower).fit("below lower", "raise it")
        self._lower_count = 0.0 if lower is None else float(np.sum(data < lower))

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return (UP,) if self.lower is None else (DOWN, UP)

    @property
    def shape(self) -> float:
        return self.upper_tail.shape

    @property
    def scale(self) -> float:
        return self.upper_tail.scale

    @property
    def shape_error(self) -> float:
        """Its standard error. NaN for a shape below -1/2, where the usual theory fails."""
        return math.sqrt(self.tail_data(UP).covariance(self.upper_tail)[0, 0])

    @property
    def scale_error(self) -> float:
        return self.scale * math.sqrt(self.tail_data(UP).covariance(self.upper_tail)[1, 1])

    @property
    def limit(self) -> float:
        return self._limit

    @property
    def threshold_reason(self) -> str:
        return self._reason.value

    def tail_data(self, side: str) -> Excesses:
        if side == DOWN and self.lower is not None:
            return Excesses.over(-self.data, -self.lower)
        return Excesses.over(self.data, self.threshold, self._limit)

    @property
    def excesses(self) -> int:
        return int(self._upper_count)

    @broadcasting
    def _log_tails(self, x: Number) -> tuple[jax.Array, jax.Array]:
        x = argument(x)
        size = len(self.data)
        rank = jnp.searchsorted(floats(self.data), x, side="right")
        below = jnp.log(rank / size)
        above = jnp.log((size - rank) / size)
        if self.lower is not None and self.lower_tail:
            tail = jnp.log(self._lower_count / size) + self.lower_tail.logsf(self.lower - x)
            below = jnp.where(x < self.lower, tail, below)
            above = jnp.where(x < self.lower, log_complement(tail), above)
        tail = jnp.log(self._upper_count / size) + self.upper_tail.logsf(x - self.threshold)
        inside = x < self.threshold
        return jnp.where(inside, below, log_complement(tail)), jnp.where(inside, above, tail)

    def logsf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[1]

    def logcdf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[0]

    def _with_tails(self, log_below: jax.Array, log_above: jax.Array, rank: jax.Array) -> jax.Array:
        size = len(self.data)
        value = floats(self.data)[jnp.clip(rank, self._lower_count, size - self._upper_count - 1).astype(np.int32)]
        if self.lower is not None and self.lower_tail:
            depth = log_below - jnp.log(self._lower_count / size)
            value = jnp.where(depth <= 0, self.lower - self.lower_tail.isf_of_log(jnp.minimum(depth, 0)), value)
        depth = log_above - jnp.log(self._upper_count / size)
        return jnp.where(depth <= 0, self.threshold + self.upper_tail.isf_of_log(jnp.minimum(depth, 0)), value)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        size = len(self.data)
        return self._with_tails(log_complement(log_q), log_q, size - 1 - jnp.floor(size * jnp.exp(log_q)))

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self._with_tails(log_p, log_complement(log_p), jnp.floor(len(self.data) * jnp.exp(log_p)))

    def mean(self) -> Number:
        rank = np.arange(len(self.data))
        body = (rank >= self._lower_count) & (rank < len(self.data) - self._upper_count)
        total = (self.data * body).sum() + self._upper_count * (self.threshold + self.upper_tail.mean())
        if self.lower is not None and self.lower_tail:
            with np.errstate(invalid="ignore"):
                total += self._lower_count * (self.lower - self.lower_tail.mean())
        return total / len(self.data)

    def passed_in_tail(self, chance: ArrayLike) -> np.ndarray:
        """The level that a value above the threshold passes with this chance, in float64."""
        hazard = -np.log(np.asarray(chance))
        return self.threshold + self.scale * hazard * special.exprel(self.shape * hazard)

    def support(self) -> tuple[float, float]:
        least = self.data[0]
        if self.lower is not None and self.lower_tail:
            least = self.lower - self.lower_tail.support()[1]
        return float(min(least, self.threshold)), self.threshold + self.upper_tail.support()[1]

    def integral_of_sf(self, low: float, high: float) -> float:
        body = self.data[int(self._lower_count) : len(self.data) - self.excesses]
        total = (np.clip(body, low, high) - low).sum()
        total += self._upper_count * integral_of_sf(self.upper_tail + self.threshold, low, high)
        if self.lower is not None and self.lower_tail and low < self.lower:
            top = min(high, self.lower)
            total += self._lower_count * (
                top - low - integral_of_sf(self.lower_tail, self.lower - top, self.lower - low)
            )
        return float(total / len(self.data))

    def tail_index(self, side: str) -> float:
        tail = self.upper_tail if side == UP else self.lower_tail
        return math.inf if tail is None else tail_index(tail, UP)
