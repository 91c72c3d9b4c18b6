"""Events: a statistic against a level, and their unions and intersections."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.pytree import Pytree, is_traced, numpy_for, replaced
from jaxrare.core.types import Number
from jaxrare.events.capabilities import Monotone, is_stock

_RELATIONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


_MOST_PIECES = 64  # their number can double with each condition


class Event(Pytree):
    def conditions(self) -> list["Condition"]:
        raise NotImplementedError

    def judge(self, values: Iterator[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Whether it happened, and by what signed margin, from its conditions' statistics in order."""
        raise NotImplementedError

    def combine(self, parts: Iterator[jax.Array]) -> jax.Array:
        """The event's truth or margin from each condition's: the least under & and the greatest under |."""
        return next(parts)

    def __and__(self, other: "Event") -> "Event":
        return AllOf(self, other)

    def __or__(self, other: "Event") -> "Event":
        return AnyOf(self, other)

    def __bool__(self) -> bool:
        raise TypeError("join events with & and |, each in brackets: `and`, `or` and a < x < b do not work on them")


class Condition(Event):
    def __init__(self, statistic: Any, relation: str, level: Number) -> None:
        self.statistic = statistic
        self.relation = relation
        infinite = not is_traced(level) and np.ndim(level) == 0 and level in (-math.inf, math.inf)
        self.level = float(level) if infinite else checks.number("level", level)

    @property
    def sign(self) -> int:
        return 1 if ">" in self.relation else -1

    @property
    def lasting(self) -> bool:
        """Whether, once it holds on part of a path, it holds on the whole."""
        return is_stock(self.statistic, Monotone) and self.statistic.trend == self.sign

    @property
    def fragile(self) -> bool:
        """Whether, once it fails on part of a path, it fails on the whole."""
        return is_stock(self.statistic, Monotone) and self.statistic.trend == -self.sign

    def conditions(self) -> list["Condition"]:
        return [self]

    def judge(self, values: Iterator[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value = next(values)
        margin = numpy_for(value, self.level).where(value == self.level, 0, self.sign * (value - self.level))
        return _RELATIONS[self.relation](value, self.level), margin

    def __repr__(self) -> str:
        return f"({self.statistic} {self.relation} {self.level})"


class _Joined(Event):
    _symbol: str
    _combine: Callable[[jax.Array, jax.Array], jax.Array]

    def __init__(self, *parts: Event) -> None:
        for part in parts:
            checks.instance(f"each side of {self._symbol}", part, Event, "(rare.Max() > 10), in brackets")
        self.parts: tuple[Event, ...] = tuple(
            inner for part in parts for inner in (part.parts if isinstance(part, type(self)) else [part])
        )

    def conditions(self) -> list[Condition]:
        return [condition for part in self.parts for condition in part.conditions()]

    def judge(self, values: Iterator[jax.Array]) -> tuple[jax.Array, jax.Array]:
        hits, margins = zip(*(part.judge(values) for part in self.parts), strict=True)
        return functools.reduce(self._combine, hits), functools.reduce(self._combine, margins)

    def combine(self, parts: Iterator[jax.Array]) -> jax.Array:
        return functools.reduce(self._combine, [part.combine(parts) for part in self.parts])

    def __repr__(self) -> str:
        return f"({f' {self._symbol} '.join(map(repr, self.parts))})"


class AllOf(_Joined):
    _symbol = "&"
    _combine = staticmethod(jnp.minimum)


class AnyOf(_Joined):
    _symbol = "|"
    _combine = staticmethod(jnp.maximum)


def without_infinite_levels(event: Event, finite: Callable[[object], bool]) -> Event | bool:
    """Drops the conditions that an infinite level decides. `finite(statistic)` says that it is never infinite."""
    if isinstance(event, Condition):
        if is_traced(event.level) or math.isfinite(event.level):
            return event
        holds = event.sign * event.level < 0
        return holds if finite(event.statistic) or holds == ("=" in event.relation) else event
    assert isinstance(event, _Joined)
    parts = [without_infinite_levels(part, finite) for part in event.parts]
    decisive = isinstance(event, AnyOf)
    if any(part is decisive for part in parts):
        return decisive
    left = [part for part in parts if isinstance(part, Event)]
    if not left:
        return not decisive
    return type(event)(*left) if len(left) > 1 else left[0]


def with_conditions(event: Event, change: Callable[[Condition], Condition]) -> Event:
    if isinstance(event, Condition):
        return change(event)
    assert isinstance(event, _Joined)
    return replaced(event, parts=tuple(with_conditions(part, change) for part in event.parts))


def conjunctions(event: Event, first: int = 0) -> list[tuple[int, ...]]:
    """The event as a union of intersections of its conditions, by number. Empty if there are too many."""
    if isinstance(event, Condition):
        return [(first,)]
    assert isinstance(event, _Joined)
    parts = []
    for part in event.parts:
        parts.append(conjunctions(part, first))
        first += len(part.conditions())
    if not all(parts):
        return []
    if isinstance(event, AnyOf):
        return list(itertools.chain(*parts)) if sum(map(len, parts)) <= _MOST_PIECES else []
    if math.prod(map(len, parts)) > _MOST_PIECES:
        return []
    return [sum(ways, ()) for ways in itertools.product(*parts)]
