"""A time limit that reaches every loop on the host, however deep, and an account of where the time went."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_END = contextvars.ContextVar("end", default=math.inf)
_ACCOUNT: contextvars.ContextVar[dict[str, float] | None] = contextvars.ContextVar("account", default=None)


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


@contextlib.contextmanager
def accounting(account: dict[str, float]) -> Iterator[None]:
    """Adds the seconds of each piece of work in a block to the account, under its name."""
    token = _ACCOUNT.set(account)
    try:
        yield
    finally:
        _ACCOUNT.reset(token)


@contextlib.contextmanager
def charged_to(work: str) -> Iterator[None]:
    """Names what a block does. The time of a named block within it is charged to that one alone."""
    account = _ACCOUNT.get()
    if account is None:
        yield
        return
    began = time.perf_counter() - sum(account.values())
    try:
        yield
    finally:
        account[work] = account.get(work, 0.0) + time.perf_counter() - sum(account.values()) - began
