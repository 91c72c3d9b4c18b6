"""The paths that splitting and the search found, kept to see whether a guide still draws their like.

A part of the event with a hundredth of its probability can be lost in a fit. The guide's own rounds would then never
show it, and nor would the error bar.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import canonical, take
from jaxrare.methods.guided.sampler import Guide, Trail
from jaxrare.paths.scores.record import Record
from jaxrare.tuning.guided.training import tick_log_ratios

_NEGLECTED = math.log(50)  # a weight of so many times the probability is one that rounds seldom meet
_MOST_COUNTED = 500.0  # times the probability, so that one stray path of a thousand adds under a half to cv²


class Neglected(NamedTuple):
    trail: Trail
    masses: np.ndarray  # shares of the event
    weights: np.ndarray  # over the probability

    @property
    def cv2(self) -> float:
        """What they add to it."""
        return float(self.masses @ self.weights)


@kernel
def _log_ratios(network: Any, frame: Any, record: Record, scores: Any) -> jax.Array:
    """Of whole paths."""
    rows = record.rows.reshape(-1, record.rows.shape[-1]).T
    by_tick = tick_log_ratios(network, frame, rows, scores).sum(0).reshape(record.totals.shape)
    return jnp.where(record.totals > 0, by_tick, 0).sum(1)


class Witnesses(NamedTuple):
    record: Record  # with every tick of every path
    masses: np.ndarray
    scores: float  # in a path

    def neglected_by(self, guide: Guide, log_probability: float) -> Neglected:
        fits = [take((guide.networks, guide.frames), route) for route in range(len(guide.shares))]
        log_ratios = np.stack([_log_ratios(*canonical((*fit, self.record, self.scores))) for fit in fits], 1)
        log_weights = -logsumexp(log_ratios + np.log(guide.shares), axis=1) - log_probability
        chosen = log_weights > _NEGLECTED
        weights = np.exp(np.minimum(log_weights[chosen], math.log(_MOST_COUNTED)))
        return Neglected(take(Trail(self.record, log_ratios), chosen), self.masses[chosen], weights)
