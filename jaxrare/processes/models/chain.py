"""Continuous-time Markov chains on integer vectors."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.identity import Trace, trace_array, user_code
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import select
from jaxrare.core.types import Array, Flags, Number, Shape, Sizes, Tally
from jaxrare.distributions.laws.light import Exponential
from jaxrare.processes.base import Point, Process, Steps, Tick, Visit, refuse_redefinition
from jaxrare.processes.capabilities import OpenEnded, Turns
from jaxrare.processes.helpers.reactions import mass_action

_FEWEST_TURNS = 16  # that a path is expected to take, whatever its first rates
_MOST_TURNS = 4096  # a path that takes more runs on, with scores of its own


class Position(NamedTuple):
    counts: jax.Array
    time: Number


def _whole_numbers(name: str, given: ArrayLike, *ndims: int) -> np.ndarray:
    values = checks.array(name, checks.concrete(name, given), *ndims)
    if np.any(values % 1) or np.abs(values).max() >= 2**31:
        raise ValueError(f"{name} must hold whole numbers, each below 2^31 in size")
    return values.astype(np.int32)


class MarkovChain(Process, OpenEnded):
    """A chain in continuous time, whose state changes by `changes[j]` at the rate `rates(state)[j]`.

    A state is a vector of 32-bit integers, or one integer. A state with no rate left stays put.

    Args:
        start: The state at time 0.
        changes: One row for each transition.
        rates: A JAX function from a state to the rate of each transition.
        horizon: The time at which it ends.

    Examples:
        >>> queue = rare.MarkovChain(1, [1, -1], lambda waiting: jnp.array([1.0, 2.0 * (waiting > 0)]))
        >>> overflow = rare.Reach(lambda waiting: waiting >= 100, before=lambda waiting: waiting == 0)
        >>> f"{rare.estimate(jax.random.key(0), queue, overflow).value:.3e}"
        '7.889e-31'
    """

    horizon: float

    def __init__(
        self, start: ArrayLike, changes: ArrayLike, rates: Callable[[jax.Array], Sizes], horizon: float = math.inf
    ) -> None:
        refuse_redefinition(self, "clock", "initial", "jump", "flow", "observe")
        self.start = _whole_numbers("start", start, 0, 1)
        self.changes = _whole_numbers("changes", changes, 1, 2)
        self.rates = rates
        self.horizon = checks.positive("horizon", checks.concrete("horizon", horizon), infinite=True)
        count = len(self.changes)
        if self.changes.shape[1:] != self.start.shape:
            raise ValueError(
                f"changes must have a row for each transition, of start's shape {self.start.shape}; "
                f"got shape {self.changes.shape}"
            )
        if not (moves := self.changes.reshape(count, -1).any(1)).all():
            raise ValueError(f"row {moves.argmin()} of changes is all zeros, and so changes nothing: remove it")
        if (shape := self.traced().shape) != (count,):
            raise ValueError(f"rates must return one rate for each of the {count} rows of changes, got shape {shape}")
        with jax.ensure_compile_time_eval():
            first_rates = np.asarray(broadcasting(self.rates_at)(jnp.asarray(self.start)))
        self.check_rates(self.start[None], first_rates[None])
        expected = first_rates.sum() * self.horizon if self.horizon < math.inf else 0
        self._turns = 2 ** math.ceil(math.log2(np.clip(expected, _FEWEST_TURNS, _MOST_TURNS)))

    @classmethod
    def from_reactions(
        cls, start: Mapping[str, int], reactions: Mapping[str, float], horizon: float = math.inf
    ) -> "MarkovChain":
        """A chain of mass-action reactions. Its state has the species in the order of `start`.

        A reaction's rate is its constant times the number of ways to pick its reactants: c × A(A - 1) / 2 for "2 A".

        Args:
            start: The first count of each species, by name.
            reactions: The constant of each reaction, written as "2 A + B -> C". Either side may be empty.
            horizon: The time at which it ends.

        Examples:
            >>> dimers = rare.MarkovChain.from_reactions({"A": 4, "B": 0}, {"2 A -> B": 1.0, "B -> 2 A": 0.5})
            >>> dimers.changes.tolist(), dimers.rates(dimers.start).tolist()
            ([[-2, 1], [2, -1]], [6.0, 0.0])
        """
        changes, rates = mass_action(list(start), reactions)
        return cls(list(start.values()), changes, rates, horizon)

    def traced(self) -> Trace:
        return trace_array("rates", self.rates, self.start)

    def rates_at(self, counts: jax.Array) -> jax.Array:
        return floats(self.rates(counts))

    def check_rates(self, states: Array, rates: Array) -> None:
        """Raises an error for the first rate that is negative or not finite. Both have a row for each state."""
        faulty = ~(np.isfinite(rates) & (rates >= 0))
        if faulty.any():
            row, transition = np.argwhere(faulty)[0]
            raise ValueError(
                f"rates gives {rates[row, transition]:g} for transition {transition}, whose change is "
                f"{self.changes[transition].tolist()}, in the state {states[row].tolist()}: every rate must be finite "
                "and not negative, and 0 where its transition cannot happen"
            )

    def shown(self, tally: Tally, before: Position, after: Position, visit: Visit) -> Tally:
        """Shows the statistics the wait that ends at `after`, and then its transition, if there is one."""
        jump = floats(after.counts - before.counts)
        waited = visit(tally, Point(after.time, before.counts, jnp.zeros_like(jump)))
        return select(jump.any(), visit(waited, Point(after.time, after.counts, jump)), waited)

    # For the methods that suit any process, each transition draws its own waiting time, and the first wins.

    def clock(self) -> Steps:
        return Turns([Exponential(1.0)] * len(self.changes), self._turns, timed=False)

    def initial(self) -> Position:
        return Position(jnp.asarray(self.start), 0.0)

    def observe(self, state: Position) -> Number:
        return state.counts

    def jump(self, state: Position, size: Sizes) -> Position:
        rates = self.rates_at(state.counts)
        waits = jnp.where(rates > 0, floats(size).ravel() / rates, jnp.inf)
        time = jnp.where(jnp.all(rates >= 0), state.time + waits.min(), jnp.nan)
        change = jnp.where(time < self.horizon, jnp.asarray(self.changes)[waits.argmin()], 0)
        return Position(state.counts + change, jnp.minimum(time, self.horizon))

    def finished(self, state: Position) -> Flags:
        return jnp.logical_not(state.time < self.horizon)

    def uses(self, state: Position) -> list[Flags]:
        return list(self.rates_at(state.counts) > 0)

    def turn(self, state: Position, tally: Tally, tick: Tick, visit: Visit) -> tuple[Position, Tally]:
        after = self.jump(state, tick.sizes)
        tally = select(self.finished(state), tally, self.shown(tally, state, after, visit))
        # A faulty rate must not pass for the horizon.
        return after, jax.tree.map(lambda leaf: _nan_where(jnp.isnan(after.time), leaf), tally)


def _nan_where(faulty: jax.Array, leaf: jax.Array) -> jax.Array:
    return jnp.where(faulty, jnp.nan, leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf


@user_code.register
def _(chain: MarkovChain, shape: Shape) -> list[str]:
    return [chain.traced().digest]
