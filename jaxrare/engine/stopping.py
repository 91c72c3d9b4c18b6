"""When a run has done enough."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax

from jaxrare.core import checks
from jaxrare.core.deadline import accounting, deadline
from jaxrare.engine.moments import Moments

DEFAULT_REL_ERROR = 0.01
MIN_EFFECTIVE_HITS = 100  # for the error bar itself to be good to about a tenth
MIN_SAMPLES = 4096  # so that a rare large weight has had some chance to show
# With no other limit, a run gives up after this many steps without a hit: about a minute on two cores.
_PATIENCE_STEPS = 1e10
_PATIENCE_SAMPLES = 1e8  # or after this many, if paths are short
_LOPSIDED = 0.25  # the share of the variance that one replication may make


@dataclass
class Stopping:
    rel_error: float | None = None
    samples: int | None = None
    max_seconds: float | None = None
    started: float = field(default_factory=time.perf_counter)
    least_samples: float = MIN_SAMPLES  # before the error alone can stop a run
    account: dict[str, float] = field(default_factory=dict)  # the seconds that each kind of work has taken
    _first_precise: float = math.inf

    def __post_init__(self) -> None:
        if self.rel_error is not None:
            self.rel_error = checks.number("rel_error", self.rel_error, 0.0, 1.0)
        elif self.samples is None:
            self.rel_error = DEFAULT_REL_ERROR
        if self.samples is not None:
            self.samples = checks.count("samples", self.samples, high=2**62)
        if self.max_seconds is not None:
            self.max_seconds = checks.positive("max_seconds", self.max_seconds, infinite=True)
        if self.max_seconds == math.inf:
            self.max_seconds = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def share(self, part: float) -> "Stopping":
        """The same targets, for a piece of the work that may take this part of the time that is left."""
        return Stopping(
            self.rel_error, self.samples, self.max_seconds and max(part * (self.max_seconds - self.seconds), 1e-9)
        )

    def deadline(self, share: float = 1.0) -> float:
        return self.started + share * (self.max_seconds or math.inf)

    @contextlib.contextmanager
    def limit(self, share: float = 1.0) -> Iterator[None]:
        """A deadline for work before sampling. Hosts must do that alike, so with several it ignores the clock."""
        with deadline(self.deadline(share) if jax.process_count() == 1 else math.inf), accounting(self.account):
            yield

    def spending(self) -> str:
        """Where the time went, in words."""
        ranked = sorted(self.account.items(), key=lambda pair: -pair[1])
        parts = [f"{seconds:.2g} s on {work}" for work, seconds in ranked if seconds > self.seconds / 20]
        return f"of its {self.seconds:.2g} s it spent {', '.join(parts)}" if parts else f"it took {self.seconds:.2g} s"

    def verdict(self, moments: Moments, error: float, steps: float) -> str | None:
        """A reason to stop that depends only on the sums, so that every host sees it at once."""
        enough = moments.count >= self.least_samples and moments.effective_hits.min() >= MIN_EFFECTIVE_HITS
        if self.rel_error is not None and enough and error <= self.rel_error:
            # While one replication makes much of the variance, the variance is itself a guess: look a while longer.
            self._first_precise = min(self._first_precise, moments.count)
            if moments.top_variance_share.max() < _LOPSIDED or moments.count >= 4 * self._first_precise:
                return "rel_error"
        if self.samples is not None:
            return "samples" if moments.count >= self.samples else None
        return self.given_up(moments, steps)

    def given_up(self, moments: Moments, steps: float) -> str | None:
        if moments.broken.any():
            return "invalid" if moments.invalid.max() > moments.unfinished.max() else "unfinished"
        hopeless = moments.hits.min() == 0 and moments.count >= min(_PATIENCE_STEPS / steps, _PATIENCE_SAMPLES)
        return "no_hits" if hopeless and self.max_seconds is None else None

    def samples_needed(self, moments: Moments, error: float) -> float:
        """A forecast of the count at which the run will stop, but for the clock."""
        needed = self.samples or math.inf
        if self.rel_error is None or not 0 < error < math.inf:
            return needed
        for_hits = MIN_EFFECTIVE_HITS / moments.effective_hits.min()
        return min(needed, max(moments.count * max((error / self.rel_error) ** 2, for_hits), self.least_samples))
