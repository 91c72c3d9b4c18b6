"""The weights that turn paths in an event into an estimate of what happens at its boundary.

A probability's slope is the density of paths at the boundary, times how fast the parameters push them across it. Paths
inside the event are enough to estimate that. Each one's *depth* is its margin over the length of the margin's gradient,
which puts all causes on one scale. A fitted law makes depths nearly exponential, and a kernel extrapolates to depth 0.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array, Number

_FITTED_HAZARD = 0.5  # the law of depths passes through the quantiles at this and at twice this
_SHAPES = (-3.0, 3.0)  # of that law
_DECAY = 3.0  # of the kernel against the hazard. A higher one has less bias and more variance
_FARTHEST = 20.0  # hazard, at which the kernel is nothing
BIAS = 0.01  # of a slope: a floor on its error. `bench/gradients.py` finds a little less


class Boundary(NamedTuple):
    """A generalised Pareto law for depths."""

    scale: Number
    shape: Number

    @classmethod
    def fitted(cls, margins: np.ndarray, lengths: np.ndarray, weights: Array) -> "Boundary":
        """Where most paths have no depth, as with counts, the scale is infinite and the kernel is nothing."""
        with np.errstate(all="ignore"):
            depths = np.where(lengths > 0, margins / lengths, np.inf)
        shares = -np.expm1(-_FITTED_HAZARD * np.array([1, 2]))
        near, far = np.quantile(depths, shares, weights=weights, method="inverted_cdf").tolist()
        if not 0 < near < far < math.inf:
            return cls(math.inf, 0.0)
        shape = float(np.clip(math.log((far - near) / near) / _FITTED_HAZARD, *_SHAPES)) or 1e-6
        return cls(near * shape / math.expm1(shape * _FITTED_HAZARD), shape)

    def hazards(self, margins: Array, lengths: Array) -> tuple[Array, Array]:
        """Each path's depth as a standard exponential, and the slope of that in its margin."""
        xp = numpy_for(self, margins)
        units = xp.maximum(lengths, smallest()) * self.scale
        ratios = xp.clip(margins / units, 0, 1 / smallest())
        stretch = 1 + self.shape * ratios
        is_near = (lengths > 0) & (stretch > 0) & xp.isfinite(units) & xp.isfinite(margins)
        growth = xp.where(is_near, self.shape * ratios, 0)
        hazards = xp.where(xp.abs(growth) > 1e-4, xp.log1p(growth) / xp.where(self.shape == 0, 1, self.shape), ratios)
        return (
            xp.where(is_near, xp.minimum(hazards, _FARTHEST), _FARTHEST),
            xp.where(is_near & (hazards < _FARTHEST), 1 / (units * (1 + growth)), 0),
        )


def kernel_at(hazards: Array) -> Array:
    """Laguerre's: its mean times any quadratic in an exponential hazard is that quadratic's value at 0."""
    x = _DECAY * hazards
    return _DECAY * numpy_for(hazards).exp(hazards - x) * (3 - 3 * x + x * x / 2)
