"""The loop over batches."""

import contextlib
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.deadline import OutOfTime, deadline, seconds_left
from jaxrare.core.devices import Batches
from jaxrare.core.doubt import percent
from jaxrare.engine.hosts import exchange
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.base import Sampler

_QUIET_SECONDS = 3.0
_HISTORY_GROWTH = 1.1  # history is kept at sample counts this far apart, so it stays short


@dataclass(frozen=True)
class Settings:
    batch_size: int | None = None
    block_size: int | None = None
    progress: bool | None = None
    brief: bool = False

    def __post_init__(self) -> None:
        for name, most in (("batch_size", 2**24), ("block_size", 2**16)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name), high=most))


def status_of(stop: BaseException) -> str:
    return "max_seconds" if isinstance(stop, OutOfTime) else "interrupted"


class Run(NamedTuple):
    moments: Moments
    status: str
    history: list[Moments]

    @classmethod
    def stopped(cls, stop: BaseException, columns: int = 1) -> "Run":
        return cls(Moments.empty(columns), status_of(stop), [])

    def column(self, index: int) -> "Run":
        return Run(self.moments.take([index]), self.status, [each.take([index]) for each in self.history])


def every_column(moments: Moments) -> tuple[Moments, float]:
    return moments, float(moments.rel_errors.max())


def _ranges(size: int, samples: float) -> Iterator[tuple[int, int]]:
    """This host's share of each turn; hosts take consecutive ranges."""
    for turn in itertools.count(0, size * jax.process_count()):
        if turn >= samples:
            return
        first = turn + size * jax.process_index()
        yield first, int(max(min(size, samples - first), 0))


@contextlib.contextmanager
def _progress_bar(progress: bool | None) -> Iterator[Callable[[float, str], None]]:
    attended = sys.stderr.isatty() or "ipykernel" in sys.modules  # otherwise the bar would litter a log
    if not (attended if progress is None else progress) or jax.process_index():
        yield lambda share, text: None
        return
    from tqdm.auto import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=1.0, delay=0 if progress else _QUIET_SECONDS, leave=False, bar_format=layout, miniters=0) as bar:

        def show(share: float, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(max(share - bar.n, 0))

        yield show


def run(
    sampler: Sampler,
    seed: np.ndarray,
    stopping: Stopping,
    settings: Settings,
    *,
    columns: int = 1,
    focus: Callable[[Moments], tuple[Moments, float]] = every_column,
    callback: Callable[[Moments], Any] | None = None,
) -> Run:
    """Adds batches, in order, until there is a reason to stop. Ctrl-C is one.

    `focus` picks the columns that need enough hits, and gives the error to hold to the target.
    """
    nothing = total = Moments.empty(columns)
    history: list[Moments] = []
    status, reason = None, None
    try:
        batches, steps = (
            Batches(sampler, seed, settings.batch_size, settings.block_size, brief=settings.brief),
            sampler.steps(),
        )
        results = batches.stream(_ranges(batches.size, stopping.samples or math.inf), reduce_batch)
        with deadline(stopping.deadline()), contextlib.closing(results), _progress_bar(settings.progress) as show:
            for parts in results:
                reason = reason or ("max_seconds" if seconds_left() <= 0 else None)
                added, reason = exchange(sum((Moments.unpack(*part) for part in parts), nothing), reason)
                total += added
                watched, error = focus(total)
                if not history or total.count >= _HISTORY_GROWTH * history[-1].count:
                    history.append(total)
                if status := stopping.verdict(watched, error, steps) or reason:
                    break
                show(stopping.share_done(watched, error), f"{total.count:,} samples, error {percent(error)}")
                if callback is not None and callback(total):
                    reason = "callback"
                    if jax.process_count() == 1:  # otherwise the other hosts must hear of it first
                        break
    except (KeyboardInterrupt, OutOfTime) as stop:
        added, reason = exchange(nothing, status_of(stop))
        total += added
    return Run(total, status or reason or "samples", history)
