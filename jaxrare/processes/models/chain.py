"""Markov chains on integer vectors."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.identity import Trace, loses_a_constant, trace_array, user_code
from jaxrare.core.modes import broadcasting, is_float64
from jaxrare.core.numerics import fits, floats
from jaxrare.core.pytree import Aside, select
from jaxrare.core.types import Array, Flags, Number, Shape, Sizes, Tally
from jaxrare.distributions.laws.light import Exponential
from jaxrare.processes.base import Point, Process, Steps, Tick, Visit, refuse_redefinition
from jaxrare.processes.capabilities import Doubting, Manner, OpenEnded, Turns
from jaxrare.processes.helpers.matrices import rows_of, transitions_in
from jaxrare.processes.helpers.reactions import mass_action

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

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


def _count_of(changes: np.ndarray | Callable[[Array], Sizes], start: np.ndarray) -> int:
    """How many transitions there are. An error says what is wrong with their changes."""
    shape = trace_array("changes", changes, start).shape if callable(changes) else changes.shape
    if not shape or shape[1:] != start.shape:
        raise ValueError(
            f"changes must have a row for each transition, of start's shape {start.shape}; got shape {shape}"
        )
    if callable(changes):
        if jax.eval_shape(broadcasting(lambda state: jnp.asarray(changes(state))), start).dtype.kind not in "iu":
            raise ValueError("changes must return integers: convert them with .astype(int)")
    elif not (moves := changes.reshape(len(changes), -1).any(1)).all():
        raise ValueError(f"row {moves.argmin()} of changes is all zeros, and so changes nothing: remove it")
    return shape[0]


class MarkovChain(Process, OpenEnded, Doubting):
    """A chain in continuous time, whose state changes by `changes[j]` at the rate `rates(state)[j]`.

    A state is a vector of 32-bit integers, or one integer. A state with no rate left stays put.

    Args:
        start: The state at time 0.
        changes: One row for each transition, or a JAX function from a state to those rows.
        rates: A JAX function from a state to the rate of each transition.
        horizon: The time at which it ends.

    Examples:
        >>> queue = rare.MarkovChain(1, [1, -1], lambda waiting: jnp.array([1.0, 2.0 * (waiting > 0)]))
        >>> overflow = rare.Reach(lambda waiting: waiting >= 100, before=lambda waiting: waiting == 0)
        >>> f"{rare.estimate(jax.random.key(0), queue, overflow).value:.3e}"
        '7.889e-31'
    """

    horizon: float
    changes: np.ndarray | Callable[[Array], Sizes]
    counts_steps = False  # whether its time is discrete. Its rates are then the chances of leaving a state in one step
    _matrix = Aside(None)

    def __init__(
        self,
        start: ArrayLike,
        changes: ArrayLike | Callable[[Array], Sizes],
        rates: Callable[[jax.Array], Sizes],
        horizon: float = math.inf,
    ) -> None:
        refuse_redefinition(self, "clock", "initial", "jump", "flow", "observe")
        self.start = _whole_numbers("start", start, 0, 1)
        self.changes = changes if callable(changes) else _whole_numbers("changes", changes, 1, 2)
        self.rates = rates
        self.horizon = checks.positive("horizon", checks.concrete("horizon", horizon), infinite=True)
        count = _count_of(self.changes, self.start)
        if callable(changes):
            self._transitions = count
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

    @classmethod
    def from_matrix(cls, start: int, matrix: "ArrayLike | sparray", horizon: float = math.inf) -> "MarkovChain":
        """A chain whose states are the row numbers of a matrix, dense or sparse. It is solved in float64.

        Rows that add to 0 hold rates in continuous time. Rows that add to 1 hold the chances of one step, and then the
        horizon and a mean time count steps.

        Args:
            start: The first state's row, from 0.
            matrix: A generator or a transition matrix.
            horizon: The time or the number of steps at which it ends.

        Examples:
            >>> weather = rare.MarkovChain.from_matrix(0, [[0.9, 0.1], [0.5, 0.5]])
            >>> round(rare.mean_time(jax.random.key(0), weather, lambda state: state == 1).value, 6)
            10.0
        """
        transitions, is_stepped = transitions_in(checks.concrete("matrix", matrix))
        start = checks.count("start", start, 0, transitions.shape[0] - 1)
        if is_stepped and horizon != math.inf:
            checks.count("horizon, which counts steps,", horizon, high=2**53)
        chain = cls(start, *rows_of(transitions), horizon)
        chain._matrix = Aside(transitions)
        if is_stepped:
            chain.counts_steps = True
        return chain

    @property
    def given_matrix(self) -> "csr_array | None":
        """The rates or chances between different states, if the chain was given as a matrix."""
        return self._matrix.value

    @property
    def transition_count(self) -> int:
        return self._transitions if callable(self.changes) else len(self.changes)

    def traced(self) -> Trace:
        return trace_array("rates", self.rates, self.start)

    def changes_at(self, counts: Array) -> jax.Array:
        return jnp.asarray(self.changes(counts) if callable(self.changes) else self.changes, np.int32)

    def rates_at(self, counts: jax.Array) -> jax.Array:
        rates = floats(self.rates(counts))
        is_idle = rates == 0  # a rate of -0.0 would give a wait of minus infinity
        if callable(self.changes):
            is_idle |= (rates > 0) & ~self.changes_at(counts).reshape(len(rates), -1).any(1)
        return jnp.where(is_idle, 0, rates)

    def time_in_state(self, wait: jax.Array, total: jax.Array) -> jax.Array:
        """The time in a state, from an exponential `wait` at its `total` rate. In discrete time it is geometric."""
        if not self.counts_steps:
            return wait
        steps = jnp.ceil(wait * total / -jnp.log1p(-jnp.minimum(total, 1)))
        return jnp.where(total > 0, jnp.maximum(steps, 1), jnp.inf)

    def model_doubts(self, manner: Manner) -> tuple[str, ...]:
        if self.given_matrix is None:
            is_flushed = loses_a_constant(self.rates, self.start) or not all(map(fits, jax.tree.leaves(self)))
        else:
            is_flushed = manner != "solved" and not fits(self.given_matrix.data)
        if not is_flushed or is_float64():
            return ()
        return (
            "a number in the chain's rates is beyond float32's range and became 0, so its transition is left out: "
            "use float64, with JAX_ENABLE_X64=1",
        )

    def check_rates(self, states: Array, rates: Array) -> None:
        """Raises an error for the first rate that is negative or not finite. Both have a row for each state."""
        faulty = ~(np.isfinite(np.asarray(rates)) & (rates >= 0))
        if faulty.any():
            row, transition = np.argwhere(faulty)[0]
            change = broadcasting(self.changes_at)(states[row])[transition].tolist()
            raise ValueError(
                f"rates gives {rates[row, transition]:g} for transition {transition}, whose change is "
                f"{change}, in the state {states[row].tolist()}: every rate must be finite "
                "and not negative, and 0 where its transition cannot happen"
            )

    def shown(self, tally: Tally, before: Position, after: Position, visit: Visit) -> Tally:
        """Shows the statistics the wait that ends at `after`, and then its transition, if there is one."""
        jump = floats(after.counts - before.counts)
        waited = visit(tally, Point(after.time, before.counts, jnp.zeros_like(jump)))
        return select(jump.any(), visit(waited, Point(after.time, after.counts, jump)), waited)

    # For the methods that suit any process, each transition draws its own waiting time, and the first wins.

    def clock(self) -> Steps:
        return Turns([Exponential(1.0)] * self.transition_count, self._turns, timed=False)

    def initial(self) -> Position:
        return Position(jnp.asarray(self.start), 0.0)

    def observe(self, state: Position) -> Number:
        return state.counts

    def jump(self, state: Position, size: Sizes) -> Position:
        rates = self.rates_at(state.counts)
        waits = jnp.where(rates > 0, floats(size).ravel() / rates, jnp.inf)
        time = jnp.where(jnp.all(rates >= 0), state.time + self.time_in_state(waits.min(), rates.sum()), jnp.nan)
        change = jnp.where(time <= self.horizon, self.changes_at(state.counts)[waits.argmin()], 0)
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
    of_changes = [trace_array("changes", chain.changes, chain.start).digest] if callable(chain.changes) else []
    return [chain.traced().digest, *of_changes]
