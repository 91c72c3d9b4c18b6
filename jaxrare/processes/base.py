"""What a process is: a clock that supplies jumps, and what a jump does to a state."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.identity import code_of, overridden, parts_of, trace, user_code
from jaxrare.core.numerics import one_or_each
from jaxrare.core.pytree import Pytree, is_traced
from jaxrare.core.types import Array, Flags, Number, Shape, Sizes, State, Tally, Tree
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.properties import scalar_law
from jaxrare.distributions.vectors.multivariate import VectorLaw, assemble, increment_law, independent_parts


def _laws(laws: Distribution | Sequence[Distribution]) -> tuple[Distribution, ...]:
    return tuple(scalar_law("laws", law) for law in (laws if isinstance(laws, Sequence) else [laws]))


class Steps(Pytree):
    """A clock that draws once from each law at times 1, 2, ..., `steps`. A vector law's draw arrives as a vector.

    Args:
        laws: A law, or a list of laws that each draw once a step.
        steps: How many there are, or `math.inf`.

    Examples:
        >>> rare.Steps(rare.Pareto(2.0), 100).horizon
        100
    """

    def __init__(self, laws: object, steps: float) -> None:
        given = [increment_law("laws", law) for law in (laws if isinstance(laws, Sequence) else [laws])]
        self.laws = tuple(part for law in given for part in independent_parts(law))
        self.vectors = tuple(given) if any(isinstance(law, VectorLaw) for law in given) else None
        self.steps = checks.steps(steps)

    @property
    def horizon(self) -> float:
        return math.inf if self.steps is None else self.steps


def steps_of(clock: Steps) -> int:
    """The number of steps of a clock that must end."""
    if clock.steps is None:
        raise ValueError("this needs a finite horizon: give the process one")
    return clock.steps


class Arrivals(Pytree):
    """A clock on which jumps from each law arrive in a Poisson stream at its rate, until `horizon`.

    Args:
        laws: A law, or a list with one for each stream.
        rates: Jumps in unit time: one number, or one for each law.
        horizon: The time at which it ends, or `math.inf`.

    Examples:
        >>> rare.Arrivals(rare.Pareto(2.0), rates=3.0, horizon=10.0).horizon
        10.0
    """

    def __init__(
        self, laws: Distribution | Sequence[Distribution], rates: Number | Sequence[Number], horizon: Number
    ) -> None:
        self.laws = _laws(laws)
        given = one_or_each(rates, len(self.laws))
        if len(given) != len(self.laws):
            raise ValueError(f"rates must be one number, or one for each of the {len(self.laws)} laws")
        self.rates = tuple(checks.positive("rate", rate) for rate in given)
        self.horizon = checks.positive("horizon", horizon, infinite=True)
        if not is_traced((self.rates, self.horizon)) and checks.MAX_STEPS < self.expected_jumps < math.inf:
            raise ValueError(
                f"rate × horizon is {self.expected_jumps:.3g}, past the limit of {checks.MAX_STEPS:,} jumps a path: "
                "shorten the horizon"
            )

    @property
    def expected_jumps(self) -> Number:
        return sum(self.rates) * self.horizon


PATHS_AXIS = "batch"  # names the paths that take a tick together


class Point(NamedTuple):
    """What a statistic sees: the path's `value` at `time`, and the `jump` that has just happened, or zero."""

    time: Number
    value: Number
    jump: Number
    # Where the path is not linear between points: (weights, drift) -> sup of weights·X(t) + drift·t since the last.
    peak: Callable[[Number, Number], Array] | None = None


class Tick(NamedTuple):
    """One turn of the clock for one path: `duration` passes, then `sizes` arrive, unless the horizon came first."""

    time: Number
    duration: Any  # None on a clock of steps
    sizes: Any
    arrives: Flags | None  # None where it always does
    noise: Any  # this tick's row of what the process drew for itself


# (tally, point) -> tally: how a process shows its path to the statistics.
Visit = Callable[[Tally, Point], Tally]


def sizes_for(per_stream: Sequence[Number]) -> Sizes:
    return per_stream[0] if len(per_stream) == 1 else tuple(per_stream)


def jumped(process: "Process", state: State, sizes: Sizes) -> State:
    """`jump`, from one draw of each of the clock's scalar laws."""
    clock = process.clock()
    if isinstance(clock, Steps) and clock.vectors:
        drawn = iter(sizes if isinstance(sizes, tuple) else [sizes])
        sizes = sizes_for(
            [assemble(law, sizes_for([next(drawn) for _ in independent_parts(law)])) for law in clock.vectors]
        )
    return process.jump(state, sizes)


def weighted(weights: Number | None, value: Number) -> Number:
    return value if weights is None else jnp.sum(weights * value)


class Process(Pytree):
    """A model of a path. A subclass defines `clock`, `initial` and `jump`; `flow` and `observe` are optional.

    All describe a single path with `jax.numpy`. A state is an array or a tuple of arrays.

    Examples:
        >>> class Backlog(rare.Process):
        ...     def clock(self):
        ...         return rare.Steps(rare.Lomax(2.0), 50)
        ...     def initial(self):
        ...         return 0.0
        ...     def jump(self, state, size):
        ...         return jnp.maximum(state + size - 1.5, 0)
        >>> float(Backlog().jump(0.0, 4.0))
        2.5
    """

    def clock(self) -> Steps | Arrivals:
        """Which laws the jumps follow, and when they come."""
        raise NotImplementedError(f"{type(self).__name__} must define clock(), returning Steps or Arrivals")

    def initial(self) -> Any:
        """The state at time zero."""
        raise NotImplementedError(f"{type(self).__name__} must define initial()")

    def jump(self, state: Any, size: Any) -> Any:
        """The state after a jump. With several laws, `size` is a tuple, zero for streams that did not jump."""
        raise NotImplementedError(f"{type(self).__name__} must define jump(state, size)")

    def flow(self, state: Any, duration: Number) -> Any:
        """The state after `duration` without an arrival. `Max` and `Min` look only at the two ends."""
        return state

    def observe(self, state: Any) -> Number:
        """The number or vector that statistics see."""
        return state


def is_redefined(process: Process) -> bool:
    """Whether a user's class defines the path, so that nothing known of a built-in parent can be assumed."""
    return bool(overridden(process, "clock", "initial", "jump", "flow", "observe"))


def refuse_redefinition(process: Process, *names: str) -> None:
    if changed := overridden(process, *names):
        raise TypeError(
            f"{type(process).__name__} overrides {' and '.join(changed)}, which its parent's path does not go "
            "through: subclass rare.Process instead"
        )


@user_code.register
def process_code(process: Process, shape: Shape) -> list[str]:
    def tick(process: Process, size: jax.Array, duration: Number) -> Tree:
        clock = process.clock()
        state = jax.tree.map(jnp.asarray, process.initial())
        # A state of its own keeps code that the first state would not reach from being folded away.
        state = jax.tree.map(lambda leaf: leaf + (0 * size).astype(leaf.dtype), state)
        waited = process.flow(state, duration) if isinstance(clock, Arrivals) else state
        after = jumped(process, waited, sizes_for([size + place for place in range(len(clock.laws))]))
        return after, process.observe(after), jax.tree.leaves(clock)

    if not is_redefined(process):
        return []
    clock = process.clock()
    kinds = [type(part).__name__ for part in parts_of(clock) if not overridden(part, "__module__")]
    about = f"{kinds}{[law.tails for law in clock.laws]}{getattr(clock, 'steps', '')}{code_of(clock)}"
    return [trace(type(process).__name__, tick, process, 0.0, 0.0).digest, about]
