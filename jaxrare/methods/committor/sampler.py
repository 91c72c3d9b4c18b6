"""Takes each option in proportion to its rate times the committor after it.

With the true committor this is Doob's transform, under which every path hits and all weigh the same.
"""

import math

import jax
import jax.numpy as jnp

from jaxrare.core.network import HIDDEN
from jaxrare.core.numerics import epsilon, floats, smallest
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.core.types import Number
from jaxrare.methods.committor.function import OCTAVES, Committor
from jaxrare.paths.problem import Problem
from jaxrare.paths.refill import tick_cap
from jaxrare.paths.stopped.dynamics import Dynamics, choice_among, dynamics_of, total_of
from jaxrare.paths.stopped.goal import View
from jaxrare.paths.stopped.walk import Move, Randoms, Walk, Walker

FREE_CHOICES = 0.01  # in a path: these are even among the options, so that none is ever shut out
HELD_FOR = 0.25  # of the time left, after which rates are worked out afresh: they grow as the horizon nears
_MOST_LOG_FACTOR = 60.0  # by which a rate is changed, so that float32 holds it
_OVERDUE = 4.0  # times the typical ticks, past which a path may be stopped at random
_FADED = 7.0  # in logs: by so much its weight times its committor must have fallen
_SLACK = 1000.0  # times the typical ticks, for the cap: lengths have a long tail
_CHOICE_COST = 8  # of an option's committor from the table and its chance, in steps of a plain walk
_NETWORK_COST = 40  # more, from the network


class SteeredWalk(Walk):
    """`free` is the chance of a free choice at each tick."""

    block = 8

    def __init__(self, dynamics: Dynamics, committor: Committor) -> None:
        self.dynamics = dynamics
        self.committor = committor
        self.free: Number = FREE_CHOICES / committor.ticks
        self.cap = tick_cap(float(committor.ticks), _SLACK)

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> Randoms:
        survival = unit(streams.block(Channel.PROPOSAL, first, length))
        return super().randoms(streams, first, length)._replace(survival=survival)

    def _log_left(self, time: jax.Array) -> jax.Array:
        if not self.dynamics.is_timed:
            return jnp.zeros_like(time)
        return jnp.log(jnp.maximum(1 - time / self.dynamics.horizon, 2.0**-OCTAVES))

    def log_committors(self, ahead: View, log_left: jax.Array) -> jax.Array:
        """The committor after each option: one row an option."""
        learned = self.committor.log_values(ahead, jnp.tile(log_left, self.dynamics.options))
        known = learned if self.at_end else jnp.where(ahead.inside, 0, learned)
        return jnp.where(ahead.lost, -jnp.inf, known).reshape(self.dynamics.options, -1)

    def log_preferences(self, walker: Walker, rates: jax.Array, randoms: Randoms) -> tuple[jax.Array, jax.Array]:
        """What each option's rate is multiplied by, up to a common factor, and whether the event is possible after."""
        ahead = self.dynamics.view(self.dynamics.neighbours(walker.place, randoms.noise))
        log_committors = self.log_committors(ahead, self._log_left(walker.time))
        # A state that is no number must be met and reported, not steered round.
        return jnp.nan_to_num(log_committors, nan=0.0), ~ahead.lost.reshape(rates.shape)

    def move(self, walker: Walker, rates: jax.Array, randoms: Randoms, number: jax.Array) -> Move:
        log_preferences, is_open = self.log_preferences(walker, rates, randoms)
        is_open &= rates > 0
        log_rates = jnp.where(is_open, jnp.log(rates) + log_preferences, -jnp.inf)
        top = jnp.maximum(log_rates.max(0), -1 / smallest())
        shares = jnp.exp(log_rates - top)
        total = total_of(shares)
        opened = total_of(floats(is_open))
        chances = (1 - self.free) * shares / jnp.maximum(total, 1) + self.free * is_open / jnp.maximum(opened, 1)
        choice = choice_among(chances, randoms.choice)

        def chosen(rows: jax.Array) -> jax.Array:
            return jnp.take_along_axis(rows, choice[None], 0)[0]

        log_ratio = jnp.log(chosen(self.dynamics.chances(rates))) - jnp.log(chosen(chances) / total_of(chances))
        if self.dynamics.is_timed:
            steered = self._timed(walker, rates, randoms, choice, log_ratio, top + jnp.log(total))
            plain = super().move(walker, rates, randoms, number)
            return steered if self.at_end or self.stops_on_entry else select(walker.hit, plain, steered)

        log_ratio += self._roulette(walker.log_weight + log_ratio + chosen(log_preferences), randoms, number)
        wait = self.dynamics.wait(randoms.noise, choice, randoms.wait, total_of(rates))
        return Move(choice, opened > 0, wait, jnp.where(opened > 0, log_ratio, -jnp.inf))

    def log_speed(self, walker: Walker, log_ahead: jax.Array) -> jax.Array:
        """What the total rate is multiplied by, given the mean of the committor after a nominal transition."""
        log_here = self.committor.log_values(self.dynamics.view(walker.place), self._log_left(walker.time))
        least = jnp.where(self.committor.may_slow, jnp.log(self.free), 0)
        return jnp.clip(log_ahead - log_here, least, _MOST_LOG_FACTOR)

    def _timed(
        self,
        walker: Walker,
        rates: jax.Array,
        randoms: Randoms,
        choice: jax.Array,
        log_ratio: jax.Array,
        log_flow: jax.Array,
    ) -> Move:
        """Steers the wait too. `log_flow` is the sum of the rates times the committors that they lead to."""
        horizon = self.dynamics.horizon
        nominal = total_of(rates)
        log_factor = self.log_speed(walker, log_flow - jnp.log(nominal))
        total = jnp.where(log_flow > -jnp.inf, nominal * jnp.exp(log_factor), 0)

        left = horizon - walker.time
        held = jnp.where((left > horizon * 2.0**-OCTAVES) & (total > 0), HELD_FOR * left, left)
        wait = randoms.wait / total
        happens = wait < held
        duration = jnp.minimum(wait, held)
        log_ratio = jnp.where(happens, log_ratio - log_factor, 0) + (total - nominal) * duration
        return Move(choice, happens, duration, log_ratio)

    def _roulette(self, log_prospect: jax.Array, randoms: Randoms, number: jax.Array) -> jax.Array:
        """Stops half of the long paths that have come to matter little, and doubles the others, which is unbiased."""
        assert randoms.survival is not None
        log_first = self.committor.log_values(self.dynamics.first_view(), jnp.zeros(1))
        at_risk = (number > _OVERDUE * self.committor.ticks) & (log_prospect < log_first - _FADED)
        return jnp.where(at_risk, jnp.where(randoms.survival < 0.5, math.log(2), -jnp.inf), 0)

    def steps(self) -> float:
        cost = self.dynamics.option_cost() + _CHOICE_COST + (0 if self.committor.layers is None else _NETWORK_COST)
        return float(self.committor.ticks) * self.dynamics.options * cost

    def floats_held(self) -> int:
        return super().floats_held() + self.dynamics.options * HIDDEN // 4  # an eighth of the paths run at a time

    def weight_bound(self) -> float:
        return math.inf

    def rounding(self) -> float:
        return epsilon() * (4 + float(self.committor.ticks) / 16)


def steered_walk(problem: Problem, committor: Committor) -> SteeredWalk:
    """The sampler for a problem, from a committor that may have been learned on another."""
    dynamics = dynamics_of(problem, steered=True)
    has_times = committor.table.log_values.shape[1] > 1
    fits_state = committor.scaling is None or len(committor.scaling.edges) == dynamics.coordinates()
    if has_times != dynamics.is_timed or not fits_state:
        raise ValueError("method was tuned for another kind of process or event: call tune on this one")
    return SteeredWalk(dynamics, committor)
