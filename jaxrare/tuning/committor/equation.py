"""The committor's one-step equation at some states: its value is the mean of its values a tick later."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import canonical, take
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Number, Seed
from jaxrare.methods.committor.function import OCTAVES
from jaxrare.methods.committor.sampler import HELD_FOR
from jaxrare.paths.stopped.dynamics import Dynamics, total_of
from jaxrare.paths.stopped.goal import View
from jaxrare.tuning.committor.traces import Visits

STATES = 2048  # at which the equation is posed: a fixed number, so that it compiles once
_LAST_MOMENT = 2.0 ** (1 - OCTAVES)  # of the horizon: from there, the clock's next step ends the path
_CLOCK_STEP = 1 / 64  # of the time left. The clock counts as one more option, which takes this step at random


class Surroundings(NamedTuple):
    """Each state, the state after each of its options, and the state a moment later. States lie along the last axis."""

    view: View  # each part with an axis of those, before the last
    log_left: Array  # the share of the horizon that is left, likewise
    rates: Array  # of the options
    chances: Array  # of the options and then the clock
    won: Array  # where the committor is 1
    steps: Array  # of the equation, in one tick of the sampler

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

    view = jax.tree.map(around, here, ahead)
    log_left = jnp.zeros(view.margin.shape)
    if not dynamics.is_timed:
        chances = jnp.concatenate([dynamics.chances(rates), jnp.zeros((1, STATES))])
        return Surroundings(view, log_left, rates, chances, view.inside, jnp.ones(STATES))

    assert dynamics.goal is not None
    left = jnp.maximum(1 - visits.time / dynamics.horizon, _LAST_MOMENT)
    is_last = left == _LAST_MOMENT
    log_left = (log_left + jnp.log(left)).at[-1].add(jnp.log1p(-_CLOCK_STEP))
    clock_rate = 1 / (jnp.where(is_last, 1, _CLOCK_STEP) * left * dynamics.horizon)
    chances = dynamics.chances(jnp.concatenate([rates, clock_rate[None]]))
    steps = (total_of(rates) + clock_rate) / (total_of(rates) + 1 / (HELD_FOR * left * dynamics.horizon))

    at_horizon = jnp.zeros_like(view.lost).at[-1].set(is_last)
    won = view.inside & at_horizon if dynamics.goal.at_end else view.inside
    return Surroundings(view._replace(lost=view.lost | (at_horizon & ~won)), log_left, rates, chances, won, steps)


def surroundings_of(dynamics: Dynamics, visits: Visits, seed: Seed) -> Surroundings:
    return jax.device_get(_surroundings(*canonical((dynamics, visits, seed))))


def residuals(log_values: Array, around: Surroundings, log_negligible: Number) -> Array:
    """By how much the log of the mean a tick later is above the log of the value, from learned values everywhere.

    A path's log weight is the sum of these. They vanish where both sides are negligible.
    """
    known = jnp.where(around.won, 0, log_values)
    is_open = ~around.view.lost[1:] & (around.chances > 0) & ~jnp.isnan(around.view.margin[1:])
    terms = jnp.log(jnp.where(is_open, around.chances, 1)) + jnp.where(is_open, known[1:], -1 / smallest())
    log_later = jnp.logaddexp(jax.nn.logsumexp(terms, 0), log_negligible)
    return around.steps * (log_later - jnp.logaddexp(log_values[0], log_negligible))
