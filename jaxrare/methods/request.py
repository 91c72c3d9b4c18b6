"""What a method is asked to be tuned for, and what it answers."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax

from jaxrare.core.deadline import OutOfTime, charged_to
from jaxrare.core.types import Seed
from jaxrare.engine.progress import progress_bar
from jaxrare.engine.result import Rough
from jaxrare.engine.run import STOPS, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.tuning import Sampling, Tuning
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler

ASKED_FOR = "it was asked for"
Progress = TypeVar("Progress")

TYPICAL_CV2 = 10.0  # assumed of a sampler before it is tuned
TUNING_SHARE = 0.5  # of max_seconds
_LONGEST_TUNING = 0.75
_QUICK_COMPILE_STEPS = 2**29  # about the second that a slower compilation would cost


class Choice(NamedTuple):
    method: Sampling
    sampler: Sampler
    reason: str
    tuning: Tuning | None = None
    quick_compile: bool = False  # whether the run will be short enough for the quicker compilation
    least_samples: float = 0
    stop: str | None = None  # what cut the choice short
    hurried: bool = False  # whether the clock ended the tuning
    doubts: tuple[str, ...] = ()  # beyond its tuning's
    is_common: bool = False  # whether the event is, so that nothing could do much better
    rough: Rough | None = None  # the search's figure

    def tuning_doubts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.doubts, *(self.tuning.doubts() if self.tuning else ())]))

    def with_doubts(self, *doubts: str) -> "Choice":
        return self._replace(doubts=(*self.doubts, *doubts))


class Request(NamedTuple):
    problem: Problem
    seed: Seed
    stopping: Stopping
    whole_paths: bool = False  # rules out methods that integrate part of the path away
    finish: bool = True  # false where the tuning will go on
    progress: bool | None = None
    thrifty: bool = False  # whether it is one of so many that their searches outweigh compiling
    neighbour: Tuning | None = None  # of a like problem, to start from

    def given(self, method: Sampling, reason: str) -> Choice:
        return Choice(method, method.sampler(self.problem), reason)

    def planned_samples(self, cv2: float) -> float:
        stopping = self.stopping
        return min(cv2 / stopping.rel_error**2 if stopping.rel_error else math.inf, stopping.samples or math.inf)

    def follow(
        self, states: Iterable[Progress], doing: str, share: float = TUNING_SHARE
    ) -> tuple[Progress, str | None]:
        """The last of a tuner's states that the clock and Ctrl-C allow, and "interrupted" if it was Ctrl-C.

        The first may take more than that `share` of the time, since without it the rest would be of no use.
        """
        later = iter(states)
        with charged_to(doing):
            seen = deque([next(later)], maxlen=1)
        try:
            with self.stopping.limit(share), charged_to(doing), progress_bar(self.progress, None) as show:
                for number, state in enumerate(later, 1):
                    seen.append(state)
                    cv2 = getattr(state, "cv2", math.inf)
                    show(number, f"{doing}, cv² {cv2:.3g}" if cv2 < math.inf else doing)
        except STOPS as error:
            return seen[0], None if isinstance(error, OutOfTime) else status_of(error)
        return seen[0], None

    def tuned(self, states: Iterable[Tuning], reason: str) -> Choice:
        def while_it_pays() -> Iterator[Tuning]:
            """Past its usual share of the time, tuning goes on only while it has nothing that is worth running."""
            for state in states:
                yield state
                is_late = jax.process_count() == 1 and time.perf_counter() >= self.stopping.deadline(TUNING_SHARE)
                if is_late and state.is_fit and not state.doubts():
                    return

        tuning, stop = self.follow(while_it_pays(), "tuning", _LONGEST_TUNING)
        planned = self.planned_samples(tuning.cv2)
        quick_compile = planned * tuning.sampler(False).steps() < _QUICK_COMPILE_STEPS or not math.isfinite(tuning.cv2)
        hurried = time.perf_counter() >= self.stopping.deadline(TUNING_SHARE)
        sampler = tuning.sampler(quick_compile)
        return Choice(
            tuning.method, sampler, reason, tuning, quick_compile, tuning.least_samples(planned), stop, hurried
        )

    def cost_of(self, choice: Choice) -> float:
        """The predicted work of a tuned choice's run, in steps of a plain walk."""
        planned = self.planned_samples(choice.tuning.cv2) if choice.tuning else math.inf
        return max(planned, choice.least_samples) * choice.sampler.steps()
