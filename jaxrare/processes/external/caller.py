"""Calls a user's Python function on the host, and keeps account of every call."""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from typing import NamedTuple

import numpy as np

from jaxrare.core.deadline import check_deadline
from jaxrare.core.types import Shape
from jaxrare.processes.external.log import Log, Row

_PIECES = 64  # into which a vectorised batch is cut for an executor, at most
_POLL_SECONDS = 0.2  # between looks at the clock, while calls run elsewhere
_LONGEST_FAILURE = 200  # characters


class Answer(NamedTuple):
    """What one call gave, with a row for each of its points."""

    values: np.ndarray | None
    names: tuple[str, ...] | None
    is_number: bool
    error: Exception | None
    seconds: float


def answer_of(function: Callable[..., object], arguments: Sequence[np.ndarray], points: int | None) -> Answer:
    """Runs wherever an executor sends it. `points` is None unless the function is vectorised."""
    began = time.perf_counter()
    try:
        result = function(*arguments)
        parts = {"": result} if not isinstance(result, Mapping) else result
        if any(each is None or np.iscomplexobj(np.asarray(each)) for each in parts.values()):
            raise TypeError(f"function must return a real number, a vector, or a dictionary of them; got {result!r}")
        arrays = [np.asarray(each, float) for each in parts.values()]
        arrays = [each[None] for each in arrays] if points is None else arrays
        if any(each.shape[:1] != (points or 1,) or each.ndim > 2 for each in arrays):
            raise ValueError("function must return a number or a vector, and with vectorized=True one for each point")
    except Exception as error:
        return Answer(None, None, False, error, time.perf_counter() - began)
    names = [
        f"{name}[{place}]" if each.ndim > 1 else str(name)
        for name, each in zip(parts, arrays, strict=True)
        for place in range(each[0].size)
    ]
    is_named = isinstance(result, Mapping)
    is_number = not is_named and arrays[0].ndim == 1
    return Answer(
        np.column_stack(arrays), tuple(names) if is_named else None, is_number, None, time.perf_counter() - began
    )


def _key(scores: np.ndarray) -> bytes:
    return np.asarray(scores, np.float32).tobytes()


class Caller:
    """With a log, a point that has been called before is looked up and not called again."""

    def __init__(
        self,
        function: Callable[..., object],
        shapes: Sequence[Shape],
        vectorized: bool,
        executor: Executor | None,
        log: Log | None,
    ) -> None:
        self.function = function
        self._shapes = shapes
        self.vectorized = vectorized
        self._executor = executor
        self._log = log
        self._lock = threading.RLock()  # kernels call from several threads, and a user's solver may not allow that
        self.calls = 0  # points asked for, whether called or looked up
        self.failures = 0
        self.first_failure = ""
        self.least_seconds = math.inf  # that a point has taken
        self.shape: Shape | None = None  # of a value, once there has been one
        self.names: tuple[str, ...] | None = None
        self.remembered: dict[bytes, Row] = {_key(row.scores): row for row in (log.rows if log else ())}
        self.remembers = log is not None
        self.on_call: Callable[[], None] = lambda: None
        self._unlogged: list[Row] = []  # failures from before the shape was known
        if log and log.value_headings:
            names = [each.removeprefix("value").strip() for each in log.value_headings]
            self.shape = () if names == [""] else (len(names),)
            self.names = None if names[0] in ("", "[0]") else tuple(names)

    @property
    def _headings(self) -> list[str]:
        names = self.names or [f"[{place}]" for place in range(math.prod(self.shape or ()))]
        return [f"value {name}" for name in names] if self.shape else ["value"]

    def _answers(self, inputs: np.ndarray, pieces: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, Answer]]:
        """Each piece of the rows with its answer, as they arrive."""

        def call_for(rows: np.ndarray) -> Callable[[], Answer]:
            columns = np.split(inputs[rows], np.cumsum([math.prod(shape) for shape in self._shapes])[:-1], axis=1)
            arguments = [each.reshape(len(rows), *shape) for each, shape in zip(columns, self._shapes, strict=True)]
            if self.vectorized:
                return functools.partial(answer_of, self.function, arguments, len(rows))
            return functools.partial(answer_of, self.function, [each[0] for each in arguments], None)

        if self._executor is None:
            for rows in pieces:
                check_deadline()
                yield rows, call_for(rows)()
            return
        running = {self._executor.submit(call_for(rows)): rows for rows in pieces}
        try:
            while running:
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
                check_deadline()
        finally:
            for future in running:
                future.cancel()

    def _recorded(self, answer: Answer, inputs: np.ndarray, scores: np.ndarray) -> np.ndarray | float:
        """The values of one answer, after it has been counted and logged."""
        values, failure = answer.values, "NaN"
        if values is not None and self.shape is None:
            self.shape, self.names = () if answer.is_number else values.shape[1:], answer.names
        size = math.prod(self.shape or ())
        if values is None or values.shape[1] != size or answer.names != self.names:
            error = answer.error or ValueError("function returned a value of another shape, or with other names")
            failure = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_FAILURE]
            values = np.full((len(inputs), size), np.nan)
        has_failed = np.isnan(values).any(1)
        self.least_seconds = min(self.least_seconds, math.inf if answer.error else answer.seconds / len(inputs))
        self._count(len(inputs), int(has_failed.sum()), failure)
        if self.remembers:
            rows = [
                Row(*each[:3], failure * bool(each[3])) for each in zip(inputs, values, scores, has_failed, strict=True)
            ]
            self.remembered |= {_key(row.scores): row for row in rows}
            self._unlogged += rows if self._log else []
        if self._log and self.shape is not None:
            self._log.add([row._replace(values=np.resize(row.values, size)) for row in self._unlogged], self._headings)
            self._unlogged = []
        return values

    def _count(self, calls: int, failures: int, failure: str) -> None:
        self.calls += calls
        self.failures += failures
        self.first_failure = self.first_failure or failure * bool(failures)
        self.on_call()

    def open(self, scores: np.ndarray, inputs: np.ndarray) -> None:
        """Tries these points in turn until one gives a value. If none does, it raises the function's own error."""
        errors = []
        with self._lock:
            for place in range(len(scores)):
                if self.shape is None:
                    for rows, answer in self._answers(inputs, [np.array([place])]):
                        self._recorded(answer, inputs[rows], scores[rows])
                        errors.append(answer.error)
            if self.shape is None:
                self._unlogged, self.remembered = [], {}
                raise errors[0] or RuntimeError("function gave no value")

    def values_at(self, scores: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One row a point, which is NaN where the call failed."""
        with self._lock:
            values = np.full((len(scores), math.prod(self.shape or ())), np.nan)
            is_new = np.ones(len(scores), bool)
            for place, own in enumerate(scores if self.remembers else ()):
                if row := self.remembered.get(_key(own)):
                    values[place], is_new[place] = row.values, False
                    self._count(1, bool(row.failure), row.failure)
            rows = np.flatnonzero(is_new)
            most = len(rows) if not self.vectorized else _PIECES if self._executor else 1
            pieces = np.array_split(rows, min(most, len(rows))) if len(rows) else []
            while pieces:
                halves = []
                for own, answer in self._answers(inputs, pieces):
                    if answer.error and len(own) > 1:  # to find the points that it fails at
                        halves += np.array_split(own, 2)
                    else:
                        values[own] = self._recorded(answer, inputs[own], scores[own])
                pieces = halves
            return values
