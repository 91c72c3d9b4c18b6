"""What a statistic can offer beyond its three methods."""

from types import UnionType
from typing import Any

from jaxrare.core.identity import overridden
from jaxrare.core.types import Number
from jaxrare.processes.base import Point, Process


class Binding:
    def bound_to(self, process: Process) -> Any:
        """Checks that it makes sense on this process, and takes from it any shape that it needs."""
        raise NotImplementedError


class Monotone:
    trend: int  # 1 if it can only rise as the path goes on, and -1 if it can only fall


class Height:
    """A statistic of one number that is read off each point."""

    def height(self, point: Point) -> Number:
        raise NotImplementedError


class Provisional:
    def preview(self, state: Any, point: Point) -> Number:
        """Its value if the path stayed at this point to the end, where `finish` would not say that."""
        raise NotImplementedError


def preview(statistic: Any, state: Any, point: Point) -> Number:
    return statistic.preview(state, point) if is_stock(statistic, Provisional) else statistic.finish(state, point)


def bound_to(statistic: object, process: Process) -> Any:
    return statistic.bound_to(process) if isinstance(statistic, Binding) else statistic


def is_stock(statistic: object, kind: type | UnionType = object) -> bool:
    """Whether it is a built-in of this kind, and still computes what the built-in does."""
    return isinstance(statistic, kind) and not overridden(statistic, "start", "update", "finish")
