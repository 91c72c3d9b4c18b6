"""When a level is first crossed, and by how much."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxrare.core.numerics import epsilon, floats
from jaxrare.core.pytree import replaced, select
from jaxrare.core.types import Flags, Number
from jaxrare.distributions.laws.discrete import Poisson
from jaxrare.events.capabilities import Binding, Height, bound_to
from jaxrare.events.events import Condition, Event
from jaxrare.events.statistics import Extreme, Statistic
from jaxrare.processes.base import Point, Process
from jaxrare.processes.capabilities import Bending
from jaxrare.processes.models.compound import Compound
from jaxrare.processes.properties import is_continuous, is_endless


class Passage(NamedTuple):
    crossed: Flags
    time: Number  # of the crossing, or else of the last point
    excess: Number


class _FirstPassage(Statistic, Binding):
    _between = _stopped = False

    def __init__(self, crossing: Event) -> None:
        if not (isinstance(crossing, Condition) and crossing.lasting and isinstance(crossing.statistic, Height)):
            raise ValueError(
                f"crossing must be an event such as rare.Max() > level or rare.Min() < level, got {crossing}"
            )
        self.crossing = crossing

    def bound_to(self, process: Process) -> Statistic:
        bound_to(self.crossing.statistic, process)
        between = is_continuous(process)
        stopped = is_endless(process)
        if isinstance(process, Compound) and not isinstance(process.count, Poisson) and isinstance(self, HittingTime):
            raise ValueError("only a Poisson count gives its jumps times, so HittingTime has no meaning here")
        if isinstance(process, Bending) or (
            between and not stopped and not isinstance(self.crossing.statistic, Extreme)
        ):
            raise ValueError(
                f"{type(self).__name__} cannot place this crossing between the jumps of a {type(process).__name__}"
            )
        return replaced(self, _between=between, _stopped=stopped)

    def start(self, point: Point) -> Passage:
        crossed, excess = self.crossing.judge(iter([floats(self.crossing.statistic.height(point))]))
        return Passage(crossed, point.time, excess)

    def update(self, state: Passage, point: Point) -> Passage:
        now = self.start(point)
        if self._between:
            crept = Passage(
                now.crossed, now.time - (now.time - state.time) * now.excess / (now.excess - state.excess), 0.0
            )
            now = select(now.crossed & jnp.all(point.jump == 0), crept, now)
        return select(state.crossed, state, now)

    def _happened(self, state: Passage, point: Point) -> Flags:
        """A path that was stopped exactly on the level can fall a rounding error short of it."""
        return state.crossed | (self._stopped & (state.excess >= -1e3 * epsilon() * jnp.max(jnp.abs(point.value))))


class HittingTime(_FirstPassage):
    """The time at which `crossing` first holds, such as the time of ruin. It is infinite if that never happens.

    Args:
        crossing: An event such as `Max() > level` or `Min() < level`.

    Examples:
        >>> time_of_ruin = rare.HittingTime(rare.Max(drift=-0.05) >= 160)
    """

    def finish(self, state: Passage, point: Point) -> Number:
        return jnp.where(self._happened(state, point), state.time, math.inf)


class Overshoot(_FirstPassage):
    """How far past its level the path is when `crossing` first holds, such as the deficit at ruin; otherwise zero.

    Args:
        crossing: An event such as `Max() > level` or `Min() < level`.

    Examples:
        >>> deficit = rare.Overshoot(rare.Max(drift=-0.05) >= 160)
    """

    def finish(self, state: Passage, point: Point) -> Number:
        return jnp.where(state.crossed, state.excess, 0.0)
