"""What the tuners of weighted paths share."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.doubt import wider_floats
from jaxrare.engine.diagnostics import NAN_CURE
from jaxrare.methods.tuning import Tuning
from jaxrare.paths.sampler import Draws

NOT_RARE_REASON = "the event is not rare, so plain sampling is quickest"
MATTERING_NAN = math.log(1e-3)  # of the answer: a tenth of the default error
NOT_RARE = 0.1  # above this, plain sampling beats any tuning


class WeightSums(NamedTuple):
    """Sums of weights over every path of a tuner's rounds, hit or not.

    Their mean must be 1, which checks the whole sampler.
    """

    paths: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    log_of_nan: float = -math.inf  # the total over the paths that were NaN

    @property
    def log_nan(self) -> float:
        """Of the chance that the model is NaN."""
        return self.log_of_nan - math.log(self.paths or 1)

    def add(self, draws: Draws) -> "WeightSums":
        paths, total, squares = self[:3] + np.nansum(np.exp(np.outer([0, 1, 2], draws.log_weight)), axis=1)
        of_nan = draws.log_weight[draws.is_nan & draws.has_weight]
        return WeightSums(paths, total, squares, float(logsumexp([self.log_of_nan, *of_nan])))

    def doubts(self, bound: float) -> tuple[str, ...]:
        """Weights up to `bound` can hide from the sample variance, so it allows for them."""
        if abs(self.total - self.paths) <= 6 * math.sqrt(max(self.squares, self.paths * bound)):
            return ()
        return (
            f"the sampler's weights average {self.total / self.paths:.3g} where they must average 1, so the estimate "
            "cannot be trusted: check that each law's isf inverts its sf",
        )


@dataclass(frozen=True)
class Weighing(Tuning):
    """A tuner whose rounds draw weighted paths."""

    weights: WeightSums = field(default=WeightSums(), kw_only=True)

    @property
    def samples(self) -> int:
        return int(self.weights.paths)

    @property
    def log_nan(self) -> float:
        return self.weights.log_nan


def cv2_of(draws: Draws) -> float:
    log_hits = draws.log_weight[draws.indicator > 0].astype(float)
    if not len(log_hits):
        return math.inf
    return len(draws.indicator) * math.exp(logsumexp(2 * log_hits) - 2 * logsumexp(log_hits)) - 1


def too_rare() -> str:
    return (
        "the jumps that cause the event are nearly as rare as this float width can draw, so the estimate may be off: "
        + wider_floats("ask about a less extreme level")
    )


def nan_doubts(log_nan: float, log_probability: float) -> tuple[str, ...]:
    """Warns if the model is NaN often enough to matter beside the answer."""
    if log_nan == -math.inf or log_nan < log_probability + MATTERING_NAN:
        return ()
    times = math.exp(min(log_nan - log_probability, 700))
    beside = f", which is {times:.2g} times the answer" if log_probability > -math.inf else ""
    return (
        f"the model gives NaN with a chance of roughly {math.exp(log_nan):.1g}{beside}. Such paths are counted as "
        f"misses: {NAN_CURE}",
    )
