"""What a tuner gives the driver. Tuners are generators of these, so the driver can stop one after any round."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.doubt import wider_floats
from jaxrare.core.types import Seed
from jaxrare.methods.base import Method
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.tuning.causes.search import Findings

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


# (sampler, seed, count) -> that many replications, on the host. The driver supplies it.
Collect = Callable[[Sampler, np.ndarray, int], Draws]
# Extra log weight for hits, from their draws, to pull a tuner towards part of the event.
Emphasis = Callable[[Draws], np.ndarray]

NOT_RARE = 0.1  # above this, plain sampling beats any tuning


class WeightSums(NamedTuple):
    """Sums of weights over every path of a tuner's rounds, hit or not.

    Their mean must be 1, which checks the whole sampler.
    """

    paths: float = 0.0
    total: float = 0.0
    squares: float = 0.0

    def add(self, draws: Draws) -> "WeightSums":
        return WeightSums(*(self + np.nansum(np.exp(np.outer([0, 1, 2], draws.log_weight)), axis=1)))

    def doubts(self, bound: float) -> tuple[str, ...]:
        """Weights up to `bound` can hide from the sample variance, so it allows for them."""
        if abs(self.total - self.paths) <= 6 * math.sqrt(max(self.squares, self.paths * bound)):
            return ()
        return (
            f"the sampler's weights average {self.total / self.paths:.3g} where they must average 1, so the estimate "
            "cannot be trusted: check that each law's isf inverts its sf",
        )


@dataclass(frozen=True)
class Tuning:
    """An immutable state of a tuner."""

    problem: Problem
    findings: Findings
    collect: Collect
    seed: Seed  # each round leaves a new one
    weights: WeightSums = field(default=WeightSums(), kw_only=True)
    cv2: float = field(default=math.inf, kw_only=True)  # that it predicts
    usual_steps: ClassVar[int]  # of its optax loop

    @property
    def ample_samples(self) -> float:
        """How many samples the final run should take, whatever its target."""
        return 0.0

    @property
    def method(self) -> Method:
        raise NotImplementedError

    @property
    def hits(self) -> Draws:
        """Paths in the event, whose weights sum to its probability."""
        raise NotImplementedError

    @property
    def samples(self) -> int:
        return int(self.weights.paths)

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self.hits.log_weight)) if len(self.hits.log_weight) else -math.inf

    def sampler(self, quick_compile: bool) -> Sampler:
        """The final run's sampler. With `quick_compile`, the one that the rounds have already compiled."""
        return self.method.sampler(self.problem)

    def doubts(self) -> tuple[str, ...]:
        """What its own rounds show to be wrong."""
        raise NotImplementedError

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator["Tuning"]:
        """Retunes for the mean of an amount. `growths` says how fast that grows with each source's largest jump."""
        raise NotImplementedError

    def finished(self, optimizer: "Optimizer | None" = None, steps: int | None = None) -> tuple["Tuning", np.ndarray]:
        """The state after its last descent, with the cv² that it predicts along the way."""
        raise NotImplementedError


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
