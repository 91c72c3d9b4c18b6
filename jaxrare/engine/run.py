"""The loop over batches."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax

from jaxrare.core import checks
from jaxrare.core.deadline import OutOfTime, accounting, charged_to, deadline, seconds_left
from jaxrare.core.doubt import percent
from jaxrare.core.types import Seed
from jaxrare.engine.execute import Batches
from jaxrare.engine.hosts import exchange
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.progress import Forecast, progress_bar
from jaxrare.engine.stopping import Stopping
from jaxrare.paths.sampler import Draws, Sampler

_HISTORY_GROWTH = 1.1  # history is kept at sample counts this far apart, so it stays short
_STEPS_A_COLUMN = 500  # beside so many, NumPy's slower sums cost less than waiting for a kernel's turn


@dataclass(frozen=True)
class Settings:
    batch_size: int | None = None
    block_size: int | None = None
    progress: bool | None = None
    quick_compile: bool = False

    def __post_init__(self) -> None:
        for name, most in (("batch_size", 2**24), ("block_size", 2**16)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name), high=most))


STOPS = (KeyboardInterrupt, OutOfTime)


def status_of(stop: BaseException) -> str:
    return "max_seconds" if isinstance(stop, OutOfTime) else "interrupted"


class Run(NamedTuple):
    moments: Moments
    status: str
    history: list[Moments]

    def whole(self) -> "Run":
        """This run, if it was not cut short. Otherwise what stopped it is raised, to stop the longer task too."""
        if self.status in ("interrupted", "max_seconds"):
            raise KeyboardInterrupt if self.status == "interrupted" else OutOfTime
        return self

    def column(self, index: int) -> "Run":
        return Run(self.moments.take([index]), self.status, [each.take([index]) for each in self.history])


def every_column(moments: Moments) -> tuple[Moments, float]:
    return moments, float(moments.rel_errors.max())


Focus = Callable[[Moments], tuple[Moments, float]]


def _ranges(size: int, samples: float) -> Iterator[tuple[int, int]]:
    """This host's share of each turn; hosts take consecutive ranges."""
    for turn in itertools.count(0, size * jax.process_count()):
        if turn >= samples:
            return
        first = turn + size * jax.process_index()
        yield first, int(max(min(size, samples - first), 0))


def _batches(sampler: Sampler, seed: Seed, stopping: Stopping, settings: Settings) -> Batches:
    sizes = settings.batch_size, settings.block_size
    return Batches(sampler, seed, *sizes, quick_compile=settings.quick_compile, wanted=stopping.samples or math.inf)


@contextlib.contextmanager
def head_start(
    sampler: Sampler, seed: Seed, stopping: Stopping, settings: Settings, samples: float
) -> Iterator[Batches]:
    """Gives `run` its batches, with as many of the first `samples` as idle cores can draw during the block."""
    batches = _batches(sampler, seed, stopping, settings)
    with batches.head_start(first for first, _ in _ranges(batches.size, samples)):
        yield batches


def run(
    sampler: Sampler,
    seed: Seed,
    stopping: Stopping,
    settings: Settings,
    *,
    columns: int = 1,
    focus: Focus = every_column,
    callback: Callable[[Moments], object] | None = None,
    read: Callable[[Draws], Draws] = lambda draws: draws,
    earlier: Moments | None = None,
    first: int = 0,
    batches: Batches | None = None,
) -> Run:
    """Adds batches, in order, until there is a reason to stop. Ctrl-C is one.

    `focus` picks the columns that need enough hits, and gives the error to hold to the target. `read` turns
    draws into columns. A run that continues has its `earlier` sums, and the number of its `first` new replication.
    """
    nothing = Moments.empty(columns)
    total = earlier or nothing
    history: list[Moments] = []
    status = None
    reason = None
    if total.count >= (stopping.samples or math.inf):
        return Run(total, "samples", [])
    try:
        batches = batches or _batches(sampler, seed, stopping, settings)
        steps = sampler.steps()
        ranges = (
            (first + start, size) for start, size in _ranges(batches.size, (stopping.samples or math.inf) - total.count)
        )
        # A single CPU's batches are the host's already.
        on_host = batches.workers > 0 and (settings.quick_compile or steps > _STEPS_A_COLUMN * columns)
        results = batches.stream(ranges, lambda draws, wanted: reduce_batch(read(draws), wanted, on_host=on_host))
        forecast = Forecast(stopping.deadline())
        with (
            deadline(stopping.deadline()),
            accounting(stopping.account),
            charged_to("sampling"),
            contextlib.closing(results),
            progress_bar(settings.progress) as show,
        ):
            for parts in results:
                reason = reason or ("max_seconds" if seconds_left() <= 0 else None)
                added, reason = exchange(
                    sum((Moments.unpack(*part, sampler.pooled) for part in parts), nothing), reason
                )
                total += replace(added, forecast_cv2=float(sampler.forecast_cv2))
                watched, error = focus(total)
                if not history or total.count >= _HISTORY_GROWTH * history[-1].count:
                    history.append(total)
                if status := stopping.verdict(watched, error, steps) or reason:
                    break
                share, left = forecast.update(total.count, stopping.samples_needed(watched, error))
                show(share, f"{total.count:,} samples, error {percent(error)}{left}")
                if callback is not None and callback(total):
                    reason = "callback"
                    if jax.process_count() == 1:  # otherwise the other hosts must hear of it first
                        break
    except STOPS as stop:
        added, reason = exchange(nothing, status_of(stop))
        total += added
    return Run(total, status or reason or "samples", history)
