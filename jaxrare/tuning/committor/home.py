"""Watches plain paths of a chain, to find where its cycles should begin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams, subseed
from jaxrare.core.types import Seed
from jaxrare.methods.committor.cycles import window
from jaxrare.paths.stopped.dynamics import ChainDynamics
from jaxrare.paths.stopped.goal import View

_PATHS = 1024
_FIRST_TICKS = 60  # a multiple of the usual periods, as every later length then is
_MOST_TICKS = 2**16  # in a last stretch, which then takes some seconds
_LONGEST_CYCLE = 200  # transitions, on average, for a single state to be home
_REMEMBERED = 0.15  # a correlation across a stretch, or a shift in deviations, that a settled chain stays under
_MARGIN = 2  # stretches in the burn-in, after which about 2% of the start's effect is left, and in the window


class Habits(NamedTuple):
    """How a chain behaves once it has forgotten its start."""

    states: np.ndarray  # one for each path
    margins: np.ndarray
    inside: np.ndarray  # the target
    ticks: int  # in which it forgets
    has_settled: bool
    unused: np.ndarray  # the transitions that could happen in those states, but too seldom to show in so many ticks

    @property
    def burn_in(self) -> int:
        return _MARGIN * self.ticks

    def recurring(self) -> tuple[np.ndarray, float] | None:
        """The commonest state outside the target and the transitions between its visits, if they are few."""
        states, counts = np.unique(self.states[~self.inside], axis=0, return_counts=True)
        if not len(counts) or counts.max() * _LONGEST_CYCLE < _PATHS:
            return None
        return states[counts.argmax()], _PATHS / counts.max()


@kernel
def _stretch(
    dynamics: ChainDynamics, place: jax.Array, seed: jax.Array, ticks: jax.Array
) -> tuple[jax.Array, View, jax.Array]:
    numbers = jnp.arange(_PATHS, dtype=np.uint32)
    place = window(dynamics, place, Streams.numbered(seed, numbers, 0 * numbers), ticks).place
    return place, dynamics.view(place), dynamics.rates(place)


def _has_forgotten(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether each coordinate, one a row, has the same mean at two times and little correlation between them."""
    variances = np.maximum(before.var(1), after.var(1))
    shifts = after.mean(1) - before.mean(1)
    covariances = np.mean(before * after, axis=1) - before.mean(1) * after.mean(1)
    return bool(np.all((shifts**2 <= _REMEMBERED**2 * variances) & (covariances <= _REMEMBERED * variances)))


def habits_of(dynamics: ChainDynamics, seed: Seed) -> Habits:
    """Runs stretches of doubling length until the end of one tells nothing of the end of the next."""
    chain = dynamics.chain
    on_device = jax.device_put(canonical(dynamics))
    place = np.broadcast_to(chain.start[..., None], (*chain.start.shape, _PATHS))
    before = None
    ticks = _FIRST_TICKS
    while True:
        check_deadline()
        place, view, rates = jax.device_get(_stretch(on_device, place, subseed(seed, ticks), np.int32(ticks)))
        states = np.moveaxis(place, -1, 0)
        chain.check_rates(states, rates.T)
        after = np.vstack([view.state, np.nan_to_num(view.margin, posinf=0, neginf=0)]).astype(float)
        has_settled = before is not None and _has_forgotten(before, after)
        if has_settled or ticks > _MOST_TICKS:
            break
        before = after
        ticks *= 2
    chances = np.mean(rates / np.maximum(rates.sum(0), smallest()), axis=1)
    unused = np.flatnonzero((chances > 0) & (chances * ticks * _PATHS < 1))
    return Habits(states, np.asarray(view.margin), np.asarray(view.inside), ticks, has_settled, unused)
