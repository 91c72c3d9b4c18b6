"""The committor's one-step equation at some states: its value is the mean of its values a tick later."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import canonical, take
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Flags, Number, Seed
from jaxrare.methods.committor.function import OCTAVES
from jaxrare.paths.stopped.dynamics import Dynamics
from jaxrare.paths.stopped.goal import View
from jaxrare.tuning.committor.traces import Visits

STATES = 3072  # at which the equation is posed: a fixed number, so that it compiles once
_CLOCK_STEP = 1 / 64  # of the time left. The clock counts as one more option, which takes this step at random


class Surroundings(NamedTuple):
    """Each state, the state after each of its options, and the state a moment later. States lie along the last axis."""

    view: View  # each part with an axis of those, before the last
    log_left: Array  # the share of the horizon that is left, likewise
    rates: Array  # of the options
    chances: Array  # of the options and then the clock

    @property
    def flat_view(self) -> View:
        state, *flags = self.view
        return View(state.reshape(len(state), -1), *(each.ravel() for each in flags))


@kernel
def _surroundings(dynamics: Dynamics, visits: Visits, seed: jax.Array) -> Surroundings:
    place = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), visits.place)
    numbers = jnp.arange(STATES, dtype=np.uint32)
    noise = take(dynamics.noise(Streams.numbered(seed, numbers, numbers), jnp.zeros(STATES, np.int32), 2), 0)
    rates = dynamics.rates(place, noise)

    here = dynamics.view(place)
    here = here._replace(lost=jnp.zeros(STATES, bool))  # `before` does not count at the start
    ahead = dynamics.view(dynamics.neighbours(place, noise))

    def around(own: jax.Array, others: jax.Array) -> jax.Array:
        own = own[..., None, :]
        return jnp.concatenate([own, others.reshape(*others.shape[:-1], -1, STATES), own], -2)

    log_left = jnp.zeros((dynamics.options + 2, STATES))
    chances = jnp.concatenate([dynamics.chances(rates), jnp.zeros((1, STATES))])
    if dynamics.is_timed:
        left = jnp.maximum(1 - visits.time / dynamics.horizon, 2.0 ** (1 - OCTAVES))
        log_left = (log_left + jnp.log(left)).at[-1].add(jnp.log1p(-_CLOCK_STEP))
        clock_rate = 1 / (_CLOCK_STEP * left * dynamics.horizon)
        chances = dynamics.chances(jnp.concatenate([rates, clock_rate[None]]))
    return Surroundings(jax.tree.map(around, here, ahead), log_left, rates, chances)


def surroundings_of(dynamics: Dynamics, visits: Visits, seed: Seed) -> Surroundings:
    return jax.device_get(_surroundings(*canonical((dynamics, visits, seed))))


def residuals(log_values: jax.Array, around: Surroundings, at_end: Flags, log_negligible: Number) -> jax.Array:
    """By how much the log of the mean a tick later is above the log of the value, from learned values everywhere.

    A path's log weight is the sum of these. They vanish where both sides are negligible.
    """
    known = jnp.where(around.view.inside & ~jnp.asarray(at_end), 0, log_values)
    is_open = ~around.view.lost[1:] & (around.chances > 0) & ~jnp.isnan(around.view.margin[1:])
    terms = jnp.log(jnp.where(is_open, around.chances, 1)) + jnp.where(is_open, known[1:], -1 / smallest())
    log_later = jnp.logaddexp(jax.nn.logsumexp(terms, 0), log_negligible)
    return log_later - jnp.logaddexp(log_values[0], log_negligible)
