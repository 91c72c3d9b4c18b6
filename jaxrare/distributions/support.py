"""Where a law's values lie, and the integral of its tail over part of that range."""

import math

import numpy as np
from scipy import special

from jaxrare.core.modes import has_wide_range
from jaxrare.distributions.capabilities import UP, Bounded, Integrable, Law, LogTails, Rescaled
from jaxrare.distributions.host import evaluate, tail_index, widest_for

_PANELS = 1024  # by quantile, and as many by distance
_NODES = 8  # of Gauss and Legendre's rule in each panel
_FARTHEST = 1e100  # past this a tail is taken as its power
_FARTHEST_IN_FLOAT32 = 1e15  # whose square is finite


def support_of(law: Law) -> tuple[float, float]:
    """Bounds on its values, as far as they are known."""
    if isinstance(law, Rescaled):
        low, high = sorted(float(law.scale * end + law.shift) for end in support_of(law.law))
        return low, high
    if isinstance(law, Bounded):
        return law.support()
    return 0.0 if isinstance(law, LogTails) and law.nonnegative else -math.inf, math.inf


def integral_of_sf(law: Law, low: float, high: float) -> float:
    """E[min(max(X, low), high)] - low."""
    least, most = support_of(law)
    sure = max(min(least, high) - low, 0)
    low = max(low, least)
    high = min(high, most)
    if low >= high:
        return sure
    if high == math.inf and tail_index(law, UP) <= 1:
        return math.inf
    if isinstance(law, Integrable):
        return sure + law.integral_of_sf(low, high)
    if isinstance(law, Rescaled) and not law.flipped:
        return sure + float(law.scale) * integral_of_sf(
            law.law, *(float((end - law.shift) / law.scale) for end in (low, high))
        )
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    with widest_for(law):
        end = min(high, _FARTHEST if has_wide_range() else _FARTHEST_IN_FLOAT32)
        # Panels follow the law's quantiles as well as the distance, so that neither its body nor its tail is missed.
        quantiles = evaluate(law, "isf", special.expit(np.linspace(-40, 40, _PANELS)))
        edges = np.sort(
            np.clip([low, *quantiles, *(low + np.geomspace(1e-12 * min(end - low, 1), end - low, _PANELS))], low, end)
        )
        halves = np.diff(edges)[:, None] / 2
        tails = evaluate(law, "sf", np.append(edges[:-1, None] + halves * (nodes + 1), end))
    beyond = tails[-1] * end / (tail_index(law, UP) - 1) if high == math.inf else 0.0
    return sure + float((halves * weights).ravel() @ tails[:-1] + beyond)
