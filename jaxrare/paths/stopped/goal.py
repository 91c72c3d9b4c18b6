"""Events that the current state alone decides: a set to reach, or one to be in at the horizon."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Pytree, is_traced
from jaxrare.core.types import Number
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition, Event, conjunctions
from jaxrare.events.joint import JointMax
from jaxrare.events.reach import Reaching
from jaxrare.events.statistics import Extreme, Final, Linear
from jaxrare.processes.base import Point


class View(NamedTuple):
    """What a sampler knows of some states, which lie along the last axis."""

    state: jax.Array  # (coordinates, states), as floats
    margin: jax.Array
    inside: jax.Array  # the target
    lost: jax.Array  # whether it ends a path as a miss


class Goal(Pytree):
    """An event as a set of states. It is met on first entry, or with `at_end` only at the horizon."""

    def __init__(self, event: Event, at_end: bool) -> None:
        self.event = event
        self.at_end = at_end

    def view(self, value: Number) -> View:
        """Judges one observed state."""
        heights = []
        lost = jnp.array(False)
        for condition in self.event.conditions():
            statistic = condition.statistic
            if isinstance(statistic, Reaching):
                heights.append(statistic.height(value))
                lost |= statistic.stops(value)
            else:
                heights.append(floats(statistic.height(Point(0.0, value, 0.0))))
        inside, margin = self.event.judge(iter(heights))
        return View(floats(value).ravel(), margin, inside, lost & ~inside)


def goal_of(event: Event) -> Goal | None:
    """The event as a set of states, if it is one: a `Reach`, a union of crossings, or conditions on `Final`."""
    conditions = event.conditions()
    if all(is_stock(each.statistic, Final) for each in conditions):
        return Goal(event, at_end=True)

    def is_entry(condition: Condition) -> bool:
        statistic = condition.statistic
        if isinstance(statistic, Reaching):
            return statistic.before is None or len(conditions) == 1
        has_drift = isinstance(statistic, Linear) and (is_traced(statistic.drift) or statistic.drift != 0)
        return condition.lasting and isinstance(statistic, Extreme | JointMax) and not has_drift

    is_union = len(conjunctions(event)) == len(conditions) and all(len(way) == 1 for way in conjunctions(event))
    return Goal(event, at_end=False) if is_union and all(map(is_entry, conditions)) else None
