"""Lists the states that a chain can reach, if they are few."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.pytree import canonical
from jaxrare.paths.stopped.dynamics import ChainDynamics

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_STATES = 50_000
MOST_DEPTH = 5000  # transitions from the start, since each layer of states takes a call
_MOST_NUMBERS = 2**23  # in all the neighbours that are looked up: about half a second's
_BATCHES = (16, 1024)  # states whose rates are worked out at once: two shapes to compile


class Listing(NamedTuple):
    """The start comes first. No transition leaves a state that decides the event."""

    rates: "csr_array"  # from each row's state to each column's
    inside: np.ndarray  # the target


def solved_reason(listing: Listing) -> str:
    return f"the chain's {len(listing.inside):,} states were listed, and solved exactly"


@kernel
def _look(dynamics: ChainDynamics, states: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    place = jnp.moveaxis(states, 0, -1)
    view = dynamics.view(place)
    return dynamics.rates(place).T, view.inside, view.lost


def listing_of(dynamics: ChainDynamics, *, stops: bool) -> Listing | None:
    """Lists the states, or gives None past the limits. With `stops`, the target and `before` end a path.

    A start that meets `before` is listed twice, since it ends only a path that comes back to it.
    """
    from scipy.sparse import csr_array  # slow to import

    chain = dynamics.chain
    on_device = jax.device_put(canonical(dynamics))
    key_type = np.dtype((np.void, chain.start.nbytes))
    numbers: dict[bytes, int] = {}
    frontier = chain.start[None]
    listed = 0
    edges = []
    insides = []
    for _ in range(MOST_DEPTH):
        check_deadline()
        size = _BATCHES[len(frontier) > _BATCHES[0]]
        batches = np.resize(frontier, (math.ceil(len(frontier) / size), size, *chain.start.shape))
        looks = [[np.asarray(part) for part in _look(on_device, batch)] for batch in batches]
        rates, inside, lost = (np.concatenate(parts)[: len(frontier)] for parts in zip(*looks, strict=True))
        if listed == 0:
            numbers = {} if lost[0] else {chain.start.tobytes(): 0}
            unnumbered = int(lost[0])
            lost[0] = False
        if stops:
            rates[inside | lost] = 0
        chain.check_rates(frontier, rates)

        rows, transitions = np.nonzero(rates)
        if len(rows) * chain.start.size > _MOST_NUMBERS:
            return None
        after = frontier[rows] + chain.changes[transitions]
        keys = after.reshape(len(rows), chain.start.size).view(key_type).ravel().tolist()
        known = len(numbers) + unnumbered
        columns = np.array([numbers.setdefault(key, len(numbers) + unnumbered) for key in keys], int)
        edges.append((rates[rows, transitions], listed + rows, columns))
        insides.append(inside)
        listed += len(frontier)
        if len(numbers) > MOST_STATES:
            return None

        new, places = np.unique(columns, return_index=True)
        frontier = after[places[new >= known]]
        if not len(frontier):
            values, rows, columns = map(np.concatenate, zip(*edges, strict=True))
            return Listing(
                csr_array((values.astype(float), (rows, columns)), (listed, listed)), np.concatenate(insides)
            )
    return None
