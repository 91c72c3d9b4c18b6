"""Lists the states that a chain can reach: all of them if they are few, and otherwise those nearest its start."""

import functools
import itertools
import math
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.modes import float_width, is_float64, on_cpu
from jaxrare.core.pytree import canonical
from jaxrare.core.widening import widened
from jaxrare.paths.stopped.dynamics import ChainDynamics

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_STATES = 50_000
_MOST_NUMBERS = 2**23  # in the neighbours of one layer of states: about half a second's
_MOST_LOOKS = 5000  # calls to the device, which is a second's if guessing ahead does not help
_BATCH = 1024  # states whose rates are worked out at once


class Listing(NamedTuple):
    """The start comes first. No transition leaves a state that decides the event, or one on the edge."""

    rates: "csr_array"  # from each row's state to each column's
    inside: np.ndarray  # the target
    edge: np.ndarray  # the states at which a listing was cut, which are undecided and may lead further
    counts_steps: bool = False  # whether the rates are the chances of one step


class _Look(NamedTuple):
    """What some states are, and where they lead. One row a state."""

    rates: np.ndarray
    changes: np.ndarray
    inside: np.ndarray
    lost: np.ndarray


def _look(dynamics: ChainDynamics, states: jax.Array) -> tuple[jax.Array, ...]:
    place = jnp.moveaxis(states, 0, -1)
    view = dynamics.view(place)
    return dynamics.rates(place).T, jax.vmap(dynamics.chain.changes_at)(states), view.inside, view.lost


@functools.partial(kernel, static_argnums=(2,))
def _look_in_float64(dynamics: ChainDynamics, states: jax.Array, widen: bool) -> tuple[jax.Array, ...]:
    """A product of small rates would underflow in float32. Whether a state is in the target is left as it was."""
    if not widen:
        return _look(dynamics, states)
    rates, *_ = widened(_look, dynamics, states)(dynamics, states)
    with float_width(False):
        return rates, *_look(dynamics, states)[1:]


def _looked_at(dynamics: ChainDynamics, states: np.ndarray) -> _Look:
    check_deadline()
    batches = np.resize(states, (math.ceil(len(states) / _BATCH), _BATCH, *states.shape[1:]))
    widen = not is_float64()
    with float_width(True), on_cpu():
        looks = [jax.device_get(_look_in_float64(dynamics, batch, widen)) for batch in batches]
    return _Look(*(np.concatenate(parts)[: len(states)] for parts in zip(*looks, strict=True)))


class _Row(NamedTuple):
    """One state. Its neighbours are the bytes of their counts."""

    rates: list[float]
    neighbours: list[bytes]
    inside: bool
    lost: bool


class _Atlas:
    """The states that have been looked at, of which some were only guessed and may be out of reach."""

    def __init__(self, dynamics: ChainDynamics) -> None:
        self.dynamics = canonical(dynamics)
        self.start = dynamics.chain.start
        self.rows: dict[bytes, _Row] = {}
        self.looks = 0
        self.strides = np.zeros((0, *self.start.shape), np.int32)  # the changes that were last seen

    def states(self, keys: list[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(keys), np.int32).reshape(-1, *self.start.shape)

    def _keys(self, states: np.ndarray) -> list[bytes]:
        flat = np.ascontiguousarray(states.reshape(len(states), self.start.size))
        return cast(list[bytes], flat.view(np.dtype((np.void, self.start.nbytes))).ravel().tolist())

    def learn(self, keys: list[bytes]) -> None:
        """Looks at these states. Spare room goes to those straight ahead, so that a deep chain takes few calls."""
        states = self.states(keys)
        length = (_BATCH // len(states) - 1) // max(len(self.strides), 1)
        ahead = np.multiply.outer(np.arange(1, length + 1, dtype=np.int32), self.strides)[:, :, None] + states
        guesses = self._keys(ahead.reshape(-1, *self.start.shape))
        keys = [key for key in dict.fromkeys([*keys, *guesses]) if key not in self.rows]
        states = self.states(keys)
        look = _looked_at(self.dynamics, states)
        self.looks += 1
        self.strides = look.changes[0][look.rates[0] > 0]
        rows, transitions = np.nonzero(look.rates)
        rates = look.rates[rows, transitions].tolist()
        neighbours = self._keys(states[rows] + look.changes[rows, transitions])
        spans = itertools.pairwise(np.searchsorted(rows, np.arange(len(keys) + 1)).tolist())
        for key, (first, end), inside, lost in zip(keys, spans, look.inside.tolist(), look.lost.tolist(), strict=True):
            self.rows[key] = _Row(rates[first:end], neighbours[first:end], inside, lost)


def _explored(dynamics: ChainDynamics, *, stops: bool) -> Listing | None:
    """A start that meets `before` is listed twice, since it ends only a path that comes back to it."""
    from scipy.sparse import csr_array  # slow to import

    chain = dynamics.chain
    atlas = _Atlas(dynamics)
    keys = [chain.start.tobytes()]
    atlas.learn(keys)
    numbers = {} if atlas.rows[keys[0]].lost else {keys[0]: 0}
    rates: list[float] = []
    columns: list[int] = []
    ends = [0]  # of each listed state's transitions
    edge: list[bool] = []
    while layer := keys[len(edge) :]:
        if len(layer) * chain.transition_count * chain.start.size > _MOST_NUMBERS:
            return None
        if unknown := [key for key in layer if key not in atlas.rows]:
            atlas.learn(unknown)
        is_last = len(keys) > MOST_STATES or atlas.looks > _MOST_LOOKS
        for key in layer:
            row = atlas.rows[key]
            goes_on = not (stops and (row.inside or (row.lost and len(edge) > 0)))
            edge.append(goes_on and is_last)
            if goes_on and not is_last:
                rates += row.rates
                for neighbour in row.neighbours:
                    columns.append(numbers.setdefault(neighbour, len(keys)))
                    if columns[-1] == len(keys):
                        keys.append(neighbour)
            ends.append(len(columns))
        if len(keys) > 2 * MOST_STATES:
            return None
    matrix = csr_array((np.array(rates), columns, ends), (len(keys), len(keys)))
    if (is_faulty := ~(np.isfinite(matrix.data) & (matrix.data > 0))).any():
        states = atlas.states([keys[np.searchsorted(ends, is_faulty.argmax(), "right") - 1]])
        chain.check_rates(states, _looked_at(atlas.dynamics, states).rates)
    matrix.sum_duplicates()
    return Listing(matrix, np.array([atlas.rows[key].inside for key in keys]), np.array(edge))


def _from_matrix(dynamics: ChainDynamics, matrix: "csr_array", *, stops: bool) -> Listing:
    """The start is listed once more before the rest, since `before` ends only a path that comes back to it."""
    from scipy import sparse  # slow to import
    from scipy.sparse.csgraph import breadth_first_order

    start = int(dynamics.chain.start)
    states = np.append(start, np.arange(matrix.shape[0]))
    inside, lost = jax.device_get(_judged(canonical(dynamics), states.astype(np.int32)))
    lost = lost & (np.arange(len(states)) > 0)
    rates = sparse.hstack([sparse.csr_array((len(states), 1)), matrix[states]], format="csr")
    if stops:
        rates = sparse.diags_array(1.0 * ~(inside | lost), format="csr") @ rates
    reached = breadth_first_order(rates, 0, return_predecessors=False)
    edge = np.zeros(len(reached), bool)
    return Listing(rates[reached][:, reached], inside[reached], edge, dynamics.chain.counts_steps)


@kernel
def _judged(dynamics: ChainDynamics, states: jax.Array) -> tuple[jax.Array, jax.Array]:
    view = dynamics.view(states)
    return view.inside, view.lost


def listing_of(dynamics: ChainDynamics, *, stops: bool) -> Listing | None:
    """Lists the states, or gives None past the limits. With `stops`, the target and `before` end a path."""
    matrix = dynamics.chain.given_matrix
    return _explored(dynamics, stops=stops) if matrix is None else _from_matrix(dynamics, matrix, stops=stops)
