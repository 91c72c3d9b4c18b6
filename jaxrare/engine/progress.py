"""The progress bar, and the forecast of how long a run will take."""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import jax

from jaxrare.core.doubt import users_line

_QUIET_SECONDS = 3.0  # a shorter call shows no bar
_LONG_SECONDS = 3600.0  # a run with so much still to do says so,
_WATCHED_SECONDS = 10.0  # once its pace has been measured for so long


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: float | None = 1.0) -> Iterator[Callable[[float, str], None]]:
    """Without a `total` it counts rounds."""
    attended = sys.stderr.isatty() or "ipykernel" in sys.modules  # otherwise the bar would litter a log
    if not (attended if progress is None else progress) or jax.process_index():
        yield lambda share, text: None
        return
    from tqdm.auto import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}" if total else "{elapsed}, round {n}{postfix}"
    with tqdm(total=total, delay=0 if progress else _QUIET_SECONDS, leave=False, bar_format=layout, miniters=0) as bar:

        def show(share: float, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(share - bar.n)  # backwards too, when a large weight shows that there is more to do

        yield show


def in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class Forecast:
    """The time that a run has left, at its pace since the first batch. That leaves out the compiling."""

    def __init__(self, end: float, watched_seconds: float = _WATCHED_SECONDS) -> None:
        self._end = end
        self._watched_seconds = watched_seconds
        self._first: tuple[float, int] | None = None
        self._has_spoken = False

    def update(self, count: int, needed: float) -> tuple[float, str]:
        """The share that is done, and the time that is left in words. A run that will take hours says so, once."""
        now = time.perf_counter()
        began, first_count = self._first = self._first or (now, count)
        left = (needed - count) * (now - began) / (count - first_count) if count > first_count else math.inf
        left = max(min(left, self._end - now), 0)
        if left == math.inf:
            return 0.0, ""
        if left > _LONG_SECONDS and now - began >= self._watched_seconds and not self._has_spoken:
            self._has_spoken = True
            message = (
                f"this run will need about {in_words(left)} more: raise rel_error, set max_seconds, or press Ctrl-C "
                "for the estimate so far"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=users_line())
        return (now - began) / (now - began + left or 1), f", about {in_words(left)} left"
