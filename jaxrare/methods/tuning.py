"""What a tuner gives the driver, and the loop of rounds that every tuner runs.

A tuner is a generator of immutable states, so the driver can stop one after any round.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.types import Seed
from jaxrare.engine.diagnostics import POOR_CV2
from jaxrare.paths.columns import Readout
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import NO_DRAWS, Draws, Sampler

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer

Sampling = Any  # a `Method`, which is defined in terms of these
Emphasis = Callable[[Draws], np.ndarray]  # extra log weight for hits, to pull a tuner towards part of the event

BORROWING_LOSS = 1.6  # in cv², that a neighbour's method may have on another problem before that is tuned itself
_LONG_ENOUGH = 2**15  # samples, past which stopping on the error biases a run little
_LOG_AGREEMENT = 0.1  # two figures for one probability may differ by this,
_ERRORS_APART = 5  # and by so many standard errors,
_MOST_COUNTED = 4096  # of at most so many paths, since early rounds fit less well than the last
_IMPROVING = 0.8  # a round that leaves more than this share of the least misfit has not improved


class Growth(NamedTuple):
    """For each kind of giant draw, the power of 1 / rarity at which an amount grows, and its sign out there."""

    powers: np.ndarray
    signs: np.ndarray


@dataclass(frozen=True)
class Tuning:
    """An immutable state of a tuner."""

    problem: Problem
    seed: Seed  # each round leaves a new one
    cv2: float = field(default=math.inf, kw_only=True)  # that it predicts
    is_borrowed: bool = field(default=False, kw_only=True)  # whether a neighbour's method was found to fit as it was
    usual_steps: ClassVar[int] = 0  # of its optax loop
    log_span: ClassVar[float] = math.log(100)  # of the probabilities that it can be retuned to serve at once

    @property
    def method(self) -> Sampling:
        raise NotImplementedError

    @property
    def hits(self) -> Draws:
        """Paths in the event, whose weights sum to its probability; or none, if it cannot be retuned for an amount."""
        return NO_DRAWS

    @property
    def samples(self) -> int:
        """That its rounds have drawn."""
        return 0

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self.hits.log_weight)) if len(self.hits.log_weight) else -math.inf

    @property
    def log_nan(self) -> float:
        """Of the chance that the model is NaN, as far as its rounds show."""
        return -math.inf

    @property
    def is_fit(self) -> bool:
        """Whether nothing shows its value to be too low, or its error bar too narrow."""
        return self.cv2 <= POOR_CV2

    @property
    def covers_the_search(self) -> bool:
        """Whether it is shown to draw all that the search found, so that its figure is the better one."""
        return False

    @property
    def log_error(self) -> float:
        return math.sqrt(self.cv2 / min(self.samples or 1, _MOST_COUNTED))

    @property
    def misfit(self) -> float:
        """What its rounds try to lower."""
        return self.cv2

    def least_samples(self, planned: float) -> float:
        """That the final run should take, if its target seems to need the `planned` number.

        Stopping as soon as the error looks small favours runs that have yet to meet a large weight, and so biases them
        low. Going well past that point lessens it, and costs little while the run is no longer than the rounds were.
        """
        return 2 * min(math.inf if self.cv2 > POOR_CV2 / 2 else planned, max(self.samples, _LONG_ENOUGH))

    def sampler(self, quick_compile: bool) -> Sampler:
        """The final run's sampler. With `quick_compile`, the one that the rounds have already compiled."""
        return self.method.sampler(self.problem)

    def doubts(self) -> tuple[str, ...]:
        """What its own rounds show to be wrong."""
        return ()

    def growth(self, readout: Readout) -> Growth:
        return Growth(np.zeros(1), np.zeros(1))

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator["Tuning"]:
        """Retunes for the mean of an amount. `growths` says how fast that grows with each source's largest jump."""
        yield self

    def finished(self, optimizer: "Optimizer | None" = None, steps: int | None = None) -> tuple["Tuning", np.ndarray]:
        """The state after its last descent, with the cv² that it predicts along the way."""
        return self, np.zeros(0)

    def keeping_account_of(self, latest: Self) -> Self:
        """This state, with whatever must carry on from a later one that was no better."""
        return self


State = TypeVar("State", bound=Tuning)


def finds_more(one: Tuning, other: Tuning) -> bool:
    """Whether one puts the probability clearly higher. A sampler that misses a part looks the better for it."""
    if one.log_probability == -math.inf or other.log_probability == -math.inf:
        return one.log_probability > other.log_probability
    error = math.hypot(one.log_error, other.log_error)
    return one.log_probability - other.log_probability > _LOG_AGREEMENT + _ERRORS_APART * error


def better(earlier: State, later: State, rank: Callable[[State], tuple]) -> State:
    """The one that finds more of the event; or, where they agree, the one of lower rank. A tie goes to the later."""
    if finds_more(earlier, later) or finds_more(later, earlier):
        return max(earlier, later, key=lambda each: each.log_probability)
    return min(later, earlier, key=rank)


class Round(NamedTuple, Generic[State]):
    number: int  # from 0
    latest: State
    best: State
    stale: int  # rounds in a row that have not improved


def rounds(
    first: State,
    step: Callable[[Round[State]], State],
    is_done: Callable[[Round[State]], bool],
    most: int,
    rank: Callable[[Round[State], State], tuple] | None = None,
) -> Iterator[Round[State]]:
    """Takes at most so many steps from a first state. Without a `rank`, the latest state is always the best."""
    now = Round(0, first, first, 0)
    least = first.misfit
    yield now
    while now.number < most and not is_done(now):
        latest = step(now)
        best = latest if rank is None else better(now.best, latest, functools.partial(rank, now))
        now = Round(
            now.number + 1,
            latest,
            best.keeping_account_of(latest),
            0 if latest.misfit < _IMPROVING * least else now.stale + 1,
        )
        least = min(least, latest.misfit)
        yield now
