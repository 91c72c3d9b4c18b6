"""What every method builds, and the engine runs: a pure sampler of weighted replications."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import log_rounding
from jaxrare.core.pytree import Pytree, replaced
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, LogWeights, Number, Scores


class Draws(NamedTuple):
    """A batch of replications, along the first axis. Each estimates the probability by indicator × exp(log_weight).

    The indicator is 0 or 1, except under debiasing. It is NaN where the path was not a number.
    """

    log_weight: LogWeights
    indicator: Array
    unfinished: Array | None = None  # paths that met the cap on their length
    values: Any = None  # the problem's statistics, where whole paths were simulated
    correction: Array | None = None  # the weight of the finer values, under debiasing
    details: Any = None  # what the sampler's own tuner needs
    members: "Draws | None" = None  # of a population, along a second axis. Their weights are relative, and average 1
    met_nan: Array | None = None  # whether a population's moves found the model NaN often enough to matter

    @property
    def has_weight(self) -> np.ndarray:
        """On the host: which replications have a weight that is positive and finite."""
        return np.isfinite(np.asarray(self.log_weight))

    @property
    def is_hit(self) -> np.ndarray:
        """On the host: which replications are in the event, and have a weight."""
        return (np.asarray(self.indicator) > 0) & self.has_weight

    @property
    def is_nan(self) -> np.ndarray:
        """On the host: where the path was not a number."""
        return np.isnan(np.asarray(self.indicator))


class Scored(Protocol):
    @property
    def scores(self) -> Scores: ...

    @property
    def streams(self) -> Streams | None: ...


NO_DRAWS = Draws(np.zeros(0), np.zeros(0))


class Sampler(Pytree):
    """A method bound to a problem, with everything that the host had to work out."""

    block = 64  # ticks whose random numbers are drawn together
    paths = 1  # in one replication
    fewest = 4096  # replications that make an error bar worth trusting
    pooled = False  # whether a replication is a whole population, and so precise by itself
    forecast_cv2 = 0.0  # of such a replication, if a pilot has measured it
    unroll = 1  # ticks in one turn of the loop over a block
    fixes_loops = False  # whether a last, short block is compiled apart, so that no loop's length is left to the host

    def draw(self, streams: Streams) -> Draws:
        raise NotImplementedError

    def refuse_invalid(self, draws: Draws) -> None:
        """Raises an error that names the cause of these draws' NaNs, if it can tell that the model is at fault."""

    def replications_for(self, paths: int) -> int:
        """How many are worth so many paths."""
        return paths

    def showing_scores(self) -> "Sampler":
        """This sampler, with the scores and streams of its paths as a `Scored` in the details of its draws."""
        raise Unsuited("its paths have no scores")

    def effort(self, streams: Streams) -> jax.Array | None:
        """Ranks replications by cost, if that varies widely and is known beforehand."""
        return None

    def arranged(self, block: int, unroll: int, fixes_loops: bool = False) -> "Sampler":
        return replaced(self, block=block, unroll=unroll, fixes_loops=fixes_loops)

    def like(self, other: "Sampler") -> "Sampler":
        """This sampler in the form that `other`, for a nearby problem, has already compiled."""
        return self

    def for_cpu(self) -> tuple[int, int]:
        """The block and the unrolling that suit a CPU."""
        return self.block, self.unroll

    def steps(self) -> float:
        """Roughly how many steps a replication takes."""
        raise NotImplementedError

    def floats_held(self) -> int:
        """Roughly how much memory a replication needs."""
        return 64

    def weight_bound(self) -> float:
        """No replication exceeds this."""
        return math.inf

    def log_most(self) -> float:
        """The log of a bound on the probability, which the method has worked out without sampling."""
        return 0.0

    def rounding(self) -> float:
        """The relative error to which its log weights are computed."""
        return log_rounding()

    def relative_bias(self) -> float:
        """A bound on the share of the probability that the sampler leaves out."""
        return 0.0


class Known(Sampler):
    """An answer that needs no sampling."""

    def __init__(self, value: Number, why: str) -> None:
        self.value = float(value)
        self.why = why

    def draw(self, streams: Streams) -> Draws:
        return Draws(jnp.zeros(streams.lanes), jnp.full(streams.lanes, self.value))

    def steps(self) -> float:
        return 1.0


class Solved(Known):
    """A probability that was worked out, and varies smoothly with the model's numbers."""

    def __init__(self, value: float, why: str, lost: float = 0.0) -> None:
        super().__init__(value, why)
        self.log_value = math.log(value) if value else -math.inf
        self.lost = lost

    def relative_bias(self) -> float:
        return self.lost

    def draw(self, streams: Streams) -> Draws:
        return Draws(jnp.full(streams.lanes, self.log_value), jnp.ones(streams.lanes))


class Unsuited(ValueError):
    """A method does not apply to a problem."""
