"""Events: a statistic against a level, and their unions and intersections."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.pytree import Number, Pytree


class Event(Pytree):
    def conditions(self) -> list["Condition"]:
        raise NotImplementedError

    def judge(self, values: Iterator[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Whether it happened, and by what signed margin, from its conditions' statistics in order."""
        raise NotImplementedError

    def __and__(self, other: Any) -> "Event":
        return AllOf(self, other)

    def __or__(self, other: Any) -> "Event":
        return AnyOf(self, other)

    def __bool__(self) -> bool:
        raise TypeError("join events with & and |, each in brackets: `and`, `or` and a < x < b do not work on them")


class Condition(Event):
    def __init__(self, statistic: Any, relation: str, level: Number) -> None:
        self.statistic = statistic
        self.relation = relation
        self.level = checks.number("level", level)

    @property
    def sign(self) -> int:
        return 1 if ">" in self.relation else -1

    @property
    def lasting(self) -> bool:
        """Whether, once it holds on part of a path, it holds on the whole."""
        return self.statistic._trend == self.sign

    def conditions(self) -> list["Condition"]:
        return [self]

    def judge(self, values: Iterator[jax.Array]) -> tuple[jax.Array, jax.Array]:
        margin = self.sign * (next(values) - self.level)
        return margin >= 0 if "=" in self.relation else margin > 0, margin

    def __repr__(self) -> str:
        return f"({self.statistic} {self.relation} {self.level})"


class _Joined(Event):
    _symbol: str
    _combine: Any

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

    def __repr__(self) -> str:
        return f"({f' {self._symbol} '.join(map(repr, self.parts))})"


class AllOf(_Joined):
    _symbol = "&"
    _combine = staticmethod(jnp.minimum)


class AnyOf(_Joined):
    _symbol = "|"
    _combine = staticmethod(jnp.maximum)
