"""Statistics and events restated for a process that has had its trend taken out, in float64 on the host."""

from typing import Any

import numpy as np

from jaxrare.core.pytree import replaced
from jaxrare.core.types import Number
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition
from jaxrare.events.statistics import Combined, Extreme, Final, LargestJump, Statistic
from jaxrare.processes.base import Point, Process
from jaxrare.processes.properties import horizon_of, is_continuous


class Retrended(Statistic):
    """Shows a statistic the path with its trend put back, which rounds each point once, not once a step."""

    def __init__(self, statistic: Statistic, slope: Number, in_jumps: bool) -> None:
        self.statistic = statistic
        self.slope = np.asarray(slope)
        self.in_jumps = in_jumps

    def _seen(self, point: Point, jumped: bool) -> Point:
        jump = point.jump + self.slope if jumped and self.in_jumps else point.jump
        return Point(point.time, point.value + self.slope * point.time, jump)

    def start(self, point: Point) -> Any:
        return self.statistic.start(self._seen(point, False))

    def update(self, state: Any, point: Point) -> Any:
        return self.statistic.update(state, self._seen(point, True))

    def finish(self, state: Any, point: Point) -> Number:
        return self.statistic.finish(state, self._seen(point, False))


def _along(statistic: Any, slope: Number) -> float:
    return float(np.sum(slope * (1.0 if statistic.weights is None else statistic.weights)))


def restated(statistic: Any, process: Process, slope: Number) -> Statistic:
    """The same number, read off the process less its trend."""
    if isinstance(statistic, Combined):
        return statistic.mapped(lambda each: restated(each, process, slope))
    if is_stock(statistic, Extreme):
        return replaced(statistic, drift=statistic.drift + _along(statistic, slope))
    return Retrended(statistic, slope, not is_continuous(process))


def restated_condition(condition: Condition, process: Process, slope: Number) -> Condition:
    """The same condition on the process less its trend. Where the trend can move into the level, nothing is rounded."""
    statistic = condition.statistic
    if is_stock(statistic, Final):
        return replaced(condition, level=condition.level - _along(statistic, slope) * horizon_of(process))
    if is_stock(statistic, LargestJump) and (is_continuous(process) or not np.ptp(slope)):
        return replaced(condition, level=condition.level - (0.0 if is_continuous(process) else float(np.max(slope))))
    return replaced(condition, statistic=restated(statistic, process, slope))
