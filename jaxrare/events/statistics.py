"""Numbers read off a path as it goes by."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.identity import parts_of, trace, trace_array, user_code
from jaxrare.core.numerics import epsilon
from jaxrare.core.pytree import Pytree, is_traced, replaced
from jaxrare.core.types import Number, Shape, Tree
from jaxrare.events.capabilities import Binding, Height, Monotone, Provisional, bound_to, is_stock, preview
from jaxrare.events.events import AllOf, AnyOf, Condition, Event
from jaxrare.processes.base import Point, Process, Steps, weighted
from jaxrare.processes.capabilities import Demands
from jaxrare.processes.properties import is_continuous, names_of, shape_of

_OPERATIONS: dict[str, Callable[..., Number]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "max": jnp.maximum,
}
_INVERSES = dict(zip("+-*/", "-+/*", strict=True))
_FLIP = str.maketrans("<>", "><")


class Statistic(Pytree):
    """A number folded from a path, point by point. Comparing it with a level gives an event.

    Statistics take arithmetic, as in `-Final()`, `abs(Final())` and `Max() - Min()`.

    A subclass defines `start` and `update`, and may define `finish`. Each gets a point with the fields `time`,
    `value` and `jump`. A walk shows one point a step; in continuous time there is one on each side of every jump,
    and one at the horizon.

    Examples:
        >>> class Drawdown(rare.Statistic):
        ...     def start(self, point):
        ...         return point.value, 0.0
        ...     def update(self, state, point):
        ...         high = jnp.maximum(state[0], point.value)
        ...         return high, jnp.maximum(state[1], high - point.value)
        ...     def finish(self, state, point):
        ...         return state[1]
        >>> Drawdown() > 50
        (Drawdown() > 50.0)
    """

    __array_ufunc__ = None  # so that `np.float64(1) < statistic` comes here

    def start(self, point: Point) -> Any:
        """The state after the point at time zero."""
        raise NotImplementedError(f"{type(self).__name__} must define start(point)")

    def update(self, state: Any, point: Point) -> Any:
        """The state after one more point."""
        raise NotImplementedError(f"{type(self).__name__} must define update(state, point)")

    def finish(self, state: Any, point: Point) -> Number:
        """The statistic, from the last state. `point` is the last point again."""
        return state

    def __gt__(self, level: float) -> Event:
        return compared(self, ">", level)

    def __ge__(self, level: float) -> Event:
        return compared(self, ">=", level)

    def __lt__(self, level: float) -> Event:
        return compared(self, "<", level)

    def __le__(self, level: float) -> Event:
        return compared(self, "<=", level)

    def __rand__(self, other: "Statistic | Number") -> Event:
        raise TypeError("put each comparison in brackets, as in (rare.Max() > 1) & (rare.Final() < 0)")

    __ror__ = __and__ = __or__ = __rand__

    def __add__(self, other: "Statistic | Number") -> "Statistic":
        return Combined("+", self, other)

    def __sub__(self, other: "Statistic | Number") -> "Statistic":
        return Combined("-", self, other)

    def __rsub__(self, other: "Statistic | Number") -> "Statistic":
        return Combined("-", other, self)

    def __mul__(self, other: "Statistic | Number") -> "Statistic":
        return Combined("*", self, other)

    def __truediv__(self, other: "Statistic | Number") -> "Statistic":
        return Combined("/", self, other)

    def __rtruediv__(self, other: "Statistic | Number") -> "Statistic":
        return Combined("/", other, self)

    def __neg__(self) -> "Statistic":
        return self * -1.0

    def __abs__(self) -> "Statistic":
        return Combined("max", self, -self)

    __radd__ = __add__
    __rmul__ = __mul__


class Combined(Statistic, Binding, Provisional):
    """Arithmetic on two statistics, or on one and a number."""

    def __init__(self, operation: str, *operands: "Statistic | Number") -> None:
        self.operation = operation
        self.operands = tuple(
            each if isinstance(each, Statistic) else checks.number("a statistic's operand", each) for each in operands
        )

    def mapped(self, change: Callable[[Statistic], Statistic]) -> Statistic:
        return replaced(
            self, operands=tuple(change(each) if isinstance(each, Statistic) else each for each in self.operands)
        )

    def _each(self, read: Callable[[Statistic, Any], Any], state: Any) -> list[Any]:
        return [
            read(each, own) if isinstance(each, Statistic) else each
            for each, own in zip(self.operands, state, strict=True)
        ]

    def bound_to(self, process: Process) -> Statistic:
        return self.mapped(lambda each: bound_to(each, process))

    def start(self, point: Point) -> Any:
        return tuple(each.start(point) if isinstance(each, Statistic) else () for each in self.operands)

    def update(self, state: Any, point: Point) -> Any:
        pairs = zip(self.operands, state, strict=True)
        return tuple(each.update(own, point) if isinstance(each, Statistic) else () for each, own in pairs)

    def finish(self, state: Any, point: Point) -> Number:
        return _OPERATIONS[self.operation](*self._each(lambda each, own: each.finish(own, point), state))

    def preview(self, state: Any, point: Point) -> Number:
        return _OPERATIONS[self.operation](*self._each(lambda each, own: preview(each, own, point), state))

    def __repr__(self) -> str:
        if self.operation == "max":
            return f"max{self.operands}"
        left, right = self.operands
        return f"({left!r} {self.operation} {right!r})"


def compared(statistic: Statistic, relation: str, level: Number) -> Event:
    """The event that a statistic passes a level.

    Numbers move to the level's side, so that `-Final() > 5` keeps the methods that `Final() < -5` has.
    """
    if not isinstance(statistic, Combined) or is_traced((statistic, level)) or isinstance(level, Statistic):
        return Condition(statistic, relation, level)
    left, right = statistic.operands
    operation = statistic.operation
    flipped = relation.translate(_FLIP)
    level = Condition(statistic, relation, level).level
    if operation == "max":
        assert isinstance(left, Statistic) and isinstance(right, Statistic)
        join = AnyOf if ">" in relation else AllOf
        return join(compared(left, relation, level), compared(right, relation, level))
    if isinstance(left, float) and isinstance(right, Statistic) and operation == "-":
        return compared(right, flipped, left - level)
    if isinstance(left, Statistic) and isinstance(right, float) and right:
        turns = right < 0 and operation in "*/"
        return compared(left, flipped if turns else relation, _OPERATIONS[_INVERSES[operation]](level, right))
    return Condition(statistic, relation, level)


class Linear(Statistic, Binding, Height):
    """A statistic of weights·X(t) + drift × t."""

    drift: Number
    weights: np.ndarray | None

    def __init__(self, drift: Number = 0.0, weights: ArrayLike | None = None) -> None:
        self.drift = checks.number("drift", drift)
        self.weights = None if weights is None else checks.array("weights", weights, 1)

    def height(self, point: Point) -> Number:
        return weighted(self.weights, point.value) + self.drift * point.time

    def bound_to(self, process: Process) -> Statistic:
        shape = shape_of(process)
        name = type(self).__name__
        if self.weights is None and shape:
            raise ValueError(
                f"{name}() reads one number, but the process has {shape[0]} coordinates: "
                f"give weights, as in {name}(weights={np.eye(shape[0])[0].tolist()})"
            )
        if self.weights is not None and len(self.weights) != math.prod(shape):
            raise ValueError(f"weights has {len(self.weights)} entries, but the process has {math.prod(shape)}")
        return self


class Final(Linear):
    """weights·X at the horizon.

    Args:
        weights: One for each coordinate, for a process of vectors. Where the coordinates have names, it may be one
            name, or a dictionary from names to weights.

    Examples:
        >>> rare.Final() > 1000
        (Final(weights=None) > 1000.0)
        >>> desks = rare.StaticModel(lambda a, b: {"rates": a, "credit": 2 * b}, rare.Normal(0, 1), rare.Normal(0, 1))
        >>> round(rare.estimate(jax.random.key(0), desks, rare.Final("credit") > 2).value, 2)
        0.16
    """

    drift = 0.0
    names: tuple[str, ...] | None = None  # that the weights are for, until it is bound to a process

    def __init__(self, weights: ArrayLike | str | Mapping[str, Number] | None = None) -> None:
        weights = {weights: 1.0} if isinstance(weights, str) else weights
        if isinstance(weights, Mapping):
            self.names = tuple(map(str, weights))
        numbers = list(weights.values()) if isinstance(weights, Mapping) else weights
        self.weights = None if numbers is None else checks.array("weights", numbers, 1)

    def bound_to(self, process: Process) -> Statistic:
        known = names_of(process)
        if self.names is None and self.weights is None and known:
            if len(known) > 1:
                raise ValueError(
                    f"Final() reads one number, but there are {len(known)}: name one, as in Final({known[0]!r})"
                )
            return replaced(self, weights=np.ones(1))
        if self.names is None:
            return super().bound_to(process)
        if known is None:
            raise ValueError("weights has names, but the model's value has none: return a dictionary from the model")
        assert self.weights is not None
        # A vector's name stands for all of its entries.
        matches = np.array([[name in (each, each.rpartition("[")[0]) for each in known] for name in self.names])
        if not matches.any(1).all():
            missing = self.names[matches.any(1).argmin()]
            raise ValueError(f"weights names {missing!r}, which the model does not return: use {', '.join(known[:12])}")
        bound = replaced(self, weights=self.weights @ matches.astype(float))
        del vars(bound)["names"]
        return bound

    def start(self, point: Point) -> Any:
        return ()

    def update(self, state: Any, point: Point) -> Any:
        return state

    def finish(self, state: Any, point: Point) -> Number:
        return weighted(self.weights, point.value)


class Extreme(Linear, Monotone):
    sign: int

    def peak_asked(self) -> tuple[Number, Number]:
        return self.sign * (1.0 if self.weights is None else self.weights[0]), self.sign * self.drift

    def start(self, point: Point) -> Number:
        if point.peak is None:
            return self.sign * self.height(point)
        return point.peak(self.sign * (1.0 if self.weights is None else self.weights), self.sign * self.drift)

    def update(self, state: Number, point: Point) -> Number:
        return jnp.maximum(state, self.start(point))

    def finish(self, state: Number, point: Point) -> Number:
        return self.sign * state


class Max(Extreme):
    """The supremum of weights·X(t) + drift × t, from t = 0.

    Args:
        drift: The slope of the line that is added to the path.
        weights: One for each coordinate, for a process of vectors.

    Examples:
        >>> rare.Max(drift=-0.05) >= 160
        (Max(drift=-0.05, weights=None) >= 160.0)
    """

    sign = trend = 1


class Min(Extreme):
    """The infimum of weights·X(t) + drift × t, from t = 0.

    Args:
        drift: The slope of the line that is added to the path.
        weights: One for each coordinate, for a process of vectors.

    Examples:
        >>> rare.Min() <= -500
        (Min(drift=0, weights=None) <= -500.0)
    """

    sign = trend = -1


class LargestJump(Statistic, Monotone):
    """The largest upward jump of the path, in any coordinate. In continuous time it is at least zero.

    Examples:
        >>> rare.LargestJump() <= 96
        (LargestJump() <= 96.0)
    """

    trend = 1
    # Where a jump is known only as a difference of two states, one within rounding of this level is at it.
    _tie: Number | None = None

    def start(self, point: Point) -> Number:
        return -math.inf

    def update(self, state: Number, point: Point) -> Number:
        jump = point.jump
        if self._tie is not None:
            rounding = epsilon() * (jnp.abs(point.value) + jnp.abs(jump))
            jump = jnp.where(jnp.abs(jump - self._tie) <= rounding, self._tie, jump)
        return jnp.maximum(state, jnp.max(jump))


class PathFunction(Statistic, Binding, Provisional):
    """Any JAX function from a whole discrete path, start included, to one number.

    It keeps the path in memory, so a streaming statistic is faster where one will do. Tuning works best when the
    number varies smoothly as the path nears the event.

    Args:
        f: A function of an array with one row a time.

    Examples:
        >>> average = rare.PathFunction(jnp.mean)
        >>> average > 40
        (PathFunction(f=mean) > 40.0)
    """

    _length = 0

    def __init__(self, f: Callable[[jax.Array], Number]) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of the path, got {f!r}")
        self.f = f

    def bound_to(self, process: Process) -> Statistic:
        clock = process.clock()
        if not isinstance(clock, Steps) or is_continuous(process) or clock.steps is None:
            raise ValueError("PathFunction needs a fixed number of steps: here, subclass Statistic instead")
        path = jax.ShapeDtypeStruct((clock.steps + 1, *shape_of(process)), jnp.result_type(float))
        if shape := trace_array("the function given to PathFunction", self.f, path).shape:
            raise ValueError(f"the function given to PathFunction must return one number, got shape {shape}")
        return replaced(self, _length=clock.steps + 1)

    def of_last_point(self) -> "PathFunction":
        """The same statistic, with a state that holds only the latest point."""
        return replaced(self, _length=1)

    def start(self, point: Point) -> jax.Array:
        return jnp.broadcast_to(point.value, (self._length, *jnp.shape(point.value)))

    def update(self, state: jax.Array, point: Point) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(state, point.value, jnp.asarray(point.time, np.int32), 0)

    def finish(self, state: jax.Array, point: Point) -> Number:
        return self.f(state)

    def preview(self, state: jax.Array, point: Point) -> Number:
        to_come = np.arange(len(state)).reshape(-1, *[1] * (state.ndim - 1)) > point.time
        return self.f(jnp.where(to_come, point.value, state))

    peek = preview  # its name in earlier releases


@user_code.register
def _(statistic: Statistic, shape: Shape) -> list[str]:
    def fold(statistic: Statistic, time: Number, value: Number, jump: Number) -> Tree:
        point = Point(time, value, jump)
        first = jax.tree.map(jnp.asarray, statistic.start(point))
        return first, statistic.finish(statistic.update(first, point), point)

    if is_stock(statistic) and isinstance(statistic, PathFunction):
        return [
            trace_array(
                "f", statistic.f, jax.eval_shape(lambda: statistic.start(Point(0.0, np.zeros(shape), 0.0)))
            ).digest
        ]
    zeros = np.zeros(shape)
    return [] if is_stock(statistic) else [trace(type(statistic).__name__, fold, statistic, 0.0, zeros, zeros).digest]


def with_tie(condition: Condition) -> Condition:
    if not isinstance(condition.statistic, LargestJump):
        return condition
    return replaced(condition, statistic=replaced(condition.statistic, _tie=condition.level))


def demands_of(statistics: Sequence[Statistic]) -> Demands:
    parts = [
        each for each in parts_of(list(statistics)) if isinstance(each, Statistic) and not isinstance(each, Combined)
    ]
    peaks = [(each.sign, *each.peak_asked()) for each in parts if isinstance(each, Extreme)]
    return Demands(not all(is_stock(each, Final) for each in parts), peaks)
