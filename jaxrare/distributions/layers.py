"""What a layer of insurance or reinsurance pays on a claim, and what it leaves."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core import checks
from jaxrare.core.modes import is_float64
from jaxrare.core.numerics import argument
from jaxrare.core.pytree import Number
from jaxrare.distributions.base import Affine, Distribution, LogTailed, as_defined, support_of
from jaxrare.distributions.capabilities import DOWN, UP, Bounded, HasAtoms, Integrable
from jaxrare.distributions.host import evaluate, tail_index, widest_for
from jaxrare.distributions.tails import log_cdf, near, quantile

_PANELS, _NODES = 1024, 8
_FARTHEST = 1e100  # past this a tail is taken as its power
_FARTHEST_IN_FLOAT32 = 1e15  # whose square is finite


def integral_of_sf(law: Distribution, low: float, high: float) -> float:
    """E[min(max(X, low), high)] - low."""
    least, most = support_of(law)
    sure, low, high = max(min(least, high) - low, 0), max(low, least), min(high, most)
    if low >= high:
        return sure
    if high == math.inf and tail_index(law, UP) <= 1:
        return math.inf
    if isinstance(law, Integrable):
        return sure + law.integral_of_sf(low, high)
    if isinstance(law, Affine) and not law.flipped:
        return sure + law.scale * integral_of_sf(law.law, *((end - law.shift) / law.scale for end in (low, high)))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    with widest_for(law):
        end = min(high, _FARTHEST if is_float64() else _FARTHEST_IN_FLOAT32)
        # Panels follow the law's quantiles as well as the distance, so that neither its body nor its tail is missed.
        quantiles = evaluate(law, "isf", special.expit(np.linspace(-40, 40, _PANELS)))
        edges = np.sort(
            np.clip([low, *quantiles, *(low + np.geomspace(1e-12 * min(end - low, 1), end - low, _PANELS))], low, end)
        )
        halves = np.diff(edges)[:, None] / 2
        tails = evaluate(law, "sf", np.append(edges[:-1, None] + halves * (nodes + 1), end))
    beyond = tails[-1] * end / (tail_index(law, UP) - 1) if high == math.inf else 0.0
    return sure + float((halves * weights).ravel() @ tails[:-1] + beyond)


class Terms(LogTailed, HasAtoms, Bounded, Integrable):
    def __init__(self, law: Distribution, limit: Number, attachment: Number) -> None:
        self.law = as_defined(law)
        self.limit = checks.positive("limit", limit, infinite=True)
        self.attachment = checks.number("attachment", attachment)

    def of_claim(self, claim: Any, xp: Any) -> Any:
        raise NotImplementedError

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self.of_claim((near if self.law.tails == (UP,) else quantile)(self.law, UP, log_q), jnp)

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self.of_claim(near(self.law, DOWN, log_p), jnp)

    def support(self) -> tuple[float, float]:
        low, high = self.of_claim(np.array(support_of(self.law)), np)
        return float(low), float(high)

    def _layers_mean(self) -> float:
        law, attachment, limit = checks.concrete("a layer's mean", (self.law, self.attachment, self.limit))
        return integral_of_sf(law, float(attachment), float(attachment + limit))


class Layer(Terms):
    nonnegative = True

    def of_claim(self, claim: Any, xp: Any) -> Any:
        return xp.clip(claim - self.attachment, 0, self.limit)

    def logsf(self, x: Number) -> jax.Array:
        x = argument(x)
        return jnp.where(x < 0, 0, jnp.where(x >= self.limit, -jnp.inf, self.law.logsf(x + self.attachment)))

    def mean(self) -> Number:
        return self._layers_mean()

    def integral_of_sf(self, low: float, high: float) -> float:
        return integral_of_sf(self.law, low + self.attachment, high + self.attachment)

    def tail_index(self, side: str) -> float:
        return tail_index(self.law, UP) if side == UP and self.limit == math.inf else math.inf


class Net(Terms):
    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return (DOWN, UP) if DOWN in self.law.tails else (UP,)

    def of_claim(self, claim: Any, xp: Any) -> Any:
        top = self.attachment + self.limit
        return xp.where(claim > top, claim - xp.where(claim > top, self.limit, 0), xp.minimum(claim, self.attachment))

    def _claim(self, x: Number) -> jax.Array:
        return jnp.where(argument(x) < self.attachment, argument(x), argument(x) + self.limit)

    def logsf(self, x: Number) -> jax.Array:
        return self.law.logsf(self._claim(x))

    def logcdf(self, x: Number) -> jax.Array:
        return log_cdf(self.law, self._claim(x))

    def mean(self) -> Number:
        paid, least = self._layers_mean(), min(support_of(self.law)[0], self.attachment)
        return self.law.mean() - paid if least == -math.inf else least + integral_of_sf(self, least, math.inf)

    def integral_of_sf(self, low: float, high: float) -> float:
        below = integral_of_sf(self.law, min(low, self.attachment), min(high, self.attachment))
        ends = (max(end, self.attachment) + self.limit for end in (low, high))
        return below + (integral_of_sf(self.law, *ends) if self.limit < math.inf else 0.0)

    def tail_index(self, side: str) -> float:
        return math.inf if side == UP and self.limit == math.inf else tail_index(self.law, side)
