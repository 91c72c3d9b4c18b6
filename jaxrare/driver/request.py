"""What the driver is asked to choose a method for, and what it answers."""

import math
import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from jaxrare.core.deadline import OutOfTime
from jaxrare.core.types import Seed
from jaxrare.engine.moments import Moments
from jaxrare.engine.progress import progress_bar
from jaxrare.engine.run import STOPS, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.base import Fitted, Method
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.tuning.base import Tuning

Progress = TypeVar("Progress")

_LONG_ENOUGH = 2**15  # samples, past which stopping on the error biases a run little
TYPICAL_CV2 = 10.0  # assumed of a sampler before it is tuned
POOR_CV2 = 100.0  # past this, weights have a tail that the error bar may not show
TUNING_SHARE = 0.5  # of max_seconds
_QUICK_COMPILE_STEPS = 2**29  # about the second that a slower compilation would cost


class Choice(NamedTuple):
    method: Method
    sampler: Sampler
    reason: str
    tuning: Tuning | None = None
    quick_compile: bool = False  # whether the run will be short enough for the quicker compilation
    least_samples: float = 0
    stop: str | None = None  # what cut the choice short
    hurried: bool = False  # whether the clock ended the tuning
    kept_doubts: tuple[str, ...] = ()  # of a tuning that an earlier run did

    def tuning_doubts(self) -> tuple[str, ...]:
        return self.tuning.doubts() if self.tuning else self.kept_doubts

    def doubts(self, moments: Moments) -> tuple[str, ...]:
        """What the tuning and the run's variance show to be wrong.

        A tuned method whose variance stays high has missed how the event happens: its weights have a long tail.
        """
        found = self.tuning_doubts()
        if not isinstance(self.method, Fitted) or not moments.hits[0] or moments.cv2[0] <= POOR_CV2:
            return found
        cure = "raise max_seconds, which ended tuning" if self.hurried else "take many more samples, and compare keys"
        return (
            *found,
            f"the tuned sampler fits this event poorly (cv² is {moments.cv2[0]:.0f}), so its error bar may be too "
            f"narrow: {cure}",
        )


class Request(NamedTuple):
    problem: Problem
    seed: Seed
    stopping: Stopping
    whole_paths: bool = False  # rules out methods that integrate part of the path away
    finish: bool = True  # false where the tuning will go on
    progress: bool | None = None

    def given(self, method: Method, reason: str) -> Choice:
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
        seen = deque([next(later)], maxlen=1)
        try:
            with self.stopping.limit(share), progress_bar(self.progress, None) as show:
                for number, state in enumerate(later, 1):
                    seen.append(state)
                    cv2 = getattr(state, "cv2", math.inf)
                    show(number, f"{doing}, cv² {cv2:.3g}" if cv2 < math.inf else doing)
        except STOPS as error:
            return seen[0], None if isinstance(error, OutOfTime) else status_of(error)
        return seen[0], None

    def tuned(self, states: Iterable[Tuning], reason: str) -> Choice:
        tuning, stop = self.follow(states, "tuning")
        planned = self.planned_samples(tuning.cv2)
        quick_compile = planned * tuning.sampler(False).steps() < _QUICK_COMPILE_STEPS or not math.isfinite(tuning.cv2)
        # Stopping as soon as the error looks small favours runs that have yet to meet a large weight, and so biases
        # them low. Going well past that point lessens it, and costs little while the run is no longer than the pilot's.
        least_samples = 2 * min(math.inf if tuning.cv2 > POOR_CV2 / 2 else planned, max(tuning.samples, _LONG_ENOUGH))
        least_samples = max(least_samples, tuning.ample_samples)
        hurried = time.perf_counter() >= self.stopping.deadline(TUNING_SHARE)
        return Choice(
            tuning.method, tuning.sampler(quick_compile), reason, tuning, quick_compile, least_samples, stop, hurried
        )
