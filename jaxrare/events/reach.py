"""Reaching one set of states before another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core.identity import trace_array, user_code
from jaxrare.core.margins import margin_of
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Flags, Number, Shape
from jaxrare.events.capabilities import Binding, Monotone
from jaxrare.events.events import AllOf, Condition, Event
from jaxrare.events.statistics import Extreme, Statistic
from jaxrare.processes.base import Point, Process
from jaxrare.processes.capabilities import Bending
from jaxrare.processes.models.brownian import BrownianMotion
from jaxrare.processes.properties import is_continuous

Predicate = Callable[[jax.Array], Flags]


class Standing(NamedTuple):
    """How a path stands. Once it has met `before`, nothing changes."""

    reached: jax.Array
    stopped: jax.Array
    nearest: jax.Array  # the highest margin so far
    origin: jax.Array  # the value at time 0
    has_moved: jax.Array


class Reaching(Statistic, Binding, Monotone):
    """The highest margin of `target` until `before` holds. It is above 0 exactly if the target was met."""

    trend = 1
    _waits = False  # whether the path shows its first value again at later times

    def __init__(self, target: Predicate, before: Predicate | None) -> None:
        self.target = target
        self.before = before

    def _predicates(self) -> dict[str, Predicate]:
        return {"target": self.target} | ({} if self.before is None else {"before": self.before})

    def bound_to(self, process: Process) -> Statistic:
        if isinstance(process, Bending | BrownianMotion):
            raise ValueError(f"Reach cannot see between the jumps of a {type(process).__name__}: use Max or Min")
        value = jax.eval_shape(lambda: jnp.asarray(process.observe(process.initial())))
        digests = []
        for name, predicate in self._predicates().items():
            digests.append(check_predicate(name, predicate, value))
        return replaced(self, _waits=is_continuous(process), _digests=tuple(digests))

    def stops(self, value: Number) -> jax.Array:
        return jnp.asarray(False if self.before is None else self.before(jnp.asarray(value)), bool)

    def height(self, value: Number) -> jax.Array:
        """The target's margin, moved to be above 0 exactly where the target holds."""
        margin = margin_of(self.target, value)
        holds = self.target(jnp.asarray(value))
        height = jnp.where(holds, jnp.fmax(margin, smallest()), jnp.fmin(margin, 0))
        return jnp.where(jnp.isnan(value).any(), jnp.nan, height)

    def start(self, point: Point) -> Standing:
        height = self.height(point.value)
        return Standing(height > 0, jnp.array(False), height, jnp.asarray(point.value), jnp.array(not self._waits))

    def update(self, state: Standing, point: Point) -> Standing:
        nearest = jnp.where(state.stopped, state.nearest, jnp.maximum(state.nearest, self.height(point.value)))
        has_moved = state.has_moved | jnp.any(point.value != state.origin)
        stopped = state.stopped | (has_moved & self.stops(point.value))
        return Standing(nearest > 0, stopped, nearest, state.origin, has_moved)

    def finish(self, state: Standing, point: Point) -> Number:
        return state.nearest


def check_predicate(name: str, predicate: Predicate, value: jax.ShapeDtypeStruct) -> str:
    """Checks that a function gives one truth for such a value, and returns the digest of its code."""
    digest = trace_array(name, predicate, value).digest
    result = jax.eval_shape(lambda value: jnp.asarray(predicate(value)), value)
    if result.shape or result.dtype != bool:
        raise ValueError(
            f"{name} must return one truth, such as `x.sum() >= 30` or `jnp.any(x >= 5)`, "
            f"but returns {result.dtype} of shape {result.shape}"
        )
    return digest


@user_code.register
def _(statistic: Reaching, shape: Shape) -> list[str]:
    return list(vars(statistic).get("_digests", ()))


class Reach(Condition):
    """The event that the observed state meets `target` before it meets `before`, on any horizon.

    Both are tested after each step, or on each side of each jump. `before` is not tested until the path has left its
    start, and a state that meets both counts as reached. Write `target` as comparisons, joined by `&`, `|`, `any` and
    `all`: the distance from their levels then helps to steer.

    Args:
        target: A JAX function from the observed state to one truth.
        before: Another, which ends the path as a miss.

    Examples:
        >>> walk = rare.RandomWalk(rare.Discrete([-1.0, 1.0], [0.7, 0.3]), float("inf"))
        >>> wins = rare.Reach(lambda x: x >= 20, before=lambda x: x <= -1)
        >>> f"{rare.estimate(jax.random.key(0), walk, wins).value:.0e}"
        '2e-08'
    """

    statistic: Reaching

    def __init__(self, target: Predicate, before: Predicate | None = None) -> None:
        for name, predicate in (("target", target), ("before", before or target)):
            if not callable(predicate):
                raise TypeError(f"{name} must be a function of the state, such as lambda x: x >= 10; got {predicate!r}")
        super().__init__(Reaching(target, before), ">", 0.0)

    def __repr__(self) -> str:
        return repr(self.statistic).replace("Reaching", "Reach", 1)


def may_mean_reach(event: Event) -> bool:
    """Whether it asks for one extreme to pass a level while another never does, as a race to two levels is misread."""
    extremes = [each for each in event.conditions() if isinstance(each.statistic, Extreme)]
    return (
        isinstance(event, AllOf) and any(each.lasting for each in extremes) and any(each.fragile for each in extremes)
    )


MEANT_REACH = (
    "on an infinite horizon, Max and Min cover the whole path, also after one level is passed: for passing one "
    "level before the other, use rare.Reach(lambda x: x >= high, before=lambda x: x <= low)"
)
