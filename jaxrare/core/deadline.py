"""A time limit that reaches every loop on the host, however deep."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_END = contextvars.ContextVar("end", default=math.inf)


class OutOfTime(Exception):
    """Raised between two pieces of device work. Whoever has a partial result catches it."""


@contextlib.contextmanager
def deadline(end: float) -> Iterator[None]:
    """Sets a time limit for a block. `end` is on the clock of `time.perf_counter`."""
    token = _END.set(min(end, _END.get()))
    try:
        yield
    finally:
        _END.reset(token)


def check_deadline() -> None:
    if seconds_left() <= 0:
        raise OutOfTime


def seconds_left() -> float:
    return _END.get() - time.perf_counter()


def until_out_of_time() -> contextlib.AbstractContextManager[None]:
    """Ends a block quietly at the deadline, where its work so far is worth keeping."""
    return contextlib.suppress(OutOfTime)
