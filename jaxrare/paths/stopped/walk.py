"""Runs paths until their event is decided. A subclass says how each tick's option is chosen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import compensated, floats
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.core.types import Array, Carry, Number
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.paths.refill import RefillSampler, tick_cap
from jaxrare.paths.sampler import Draws
from jaxrare.paths.stopped.dynamics import ChainDynamics, Dynamics, are_valid, choice_among, total_of
from jaxrare.processes.base import Steps, steps_of
from jaxrare.processes.models.chain import MarkovChain

_PLAIN_TICKS = 200.0  # assumed of a path with no horizon


class Walker(NamedTuple):
    """A batch of paths, part of the way along."""

    place: Any
    time: jax.Array
    lost_time: jax.Array  # to rounding
    log_weight: jax.Array
    hit: jax.Array
    ended: jax.Array
    faulty: jax.Array  # whether it met a rate or a state that is no number. It then stays where that was
    followed: Carry | None  # the problem's own state and statistics, where they are needed


class Randoms(NamedTuple):
    noise: jax.Array
    choice: jax.Array
    wait: jax.Array  # a standard exponential
    survival: jax.Array | None = None


class Move(NamedTuple):
    """What one tick does."""

    choice: jax.Array
    happens: jax.Array  # otherwise only time passes
    duration: jax.Array
    log_ratio: Number  # of its nominal chance over the sampler's


class Walk(RefillSampler):
    """Plain paths, with no steering."""

    starts: jax.Array | None = None  # a place for each replication, in place of the process's own

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        if not dynamics.is_timed:  # a horizon ends every path, unless the rates explode
            self.cap = tick_cap(_PLAIN_TICKS)

    @property
    def problem(self) -> Problem:
        return self.dynamics.problem

    @property
    def _follows(self) -> bool:
        return self.dynamics.goal is None or bool(self.problem.extras)

    @property
    def at_end(self) -> bool:
        return self.dynamics.goal is not None and self.dynamics.goal.at_end

    @property
    def stops_on_entry(self) -> bool:
        """Otherwise a path runs on to the horizon, for the sake of its statistics."""
        return not (self.at_end or (self.dynamics.is_timed and self._follows))

    def start(self, streams: Streams) -> Walker:
        place = self.dynamics.start(streams) if self.starts is None else self.starts
        zeros = jnp.zeros(streams.lanes)
        never = jnp.zeros(streams.lanes, bool)
        hit = self.dynamics.view(place).inside
        followed = fold.begin(self.problem, streams, jnp.zeros((0, streams.lanes))) if self._follows else None
        return Walker(place, zeros, zeros, zeros, hit, hit & self.stops_on_entry, never, followed)

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> Randoms:
        choice = unit(streams.block(Channel.CHOICE, first, length))
        return Randoms(
            self.dynamics.noise(streams, first, length), choice, streams.exponential_block(Channel.CLOCK, first, length)
        )

    def move(self, walker: Walker, rates: jax.Array, randoms: Randoms, number: jax.Array) -> Move:
        choice = choice_among(rates, randoms.choice)
        wait = self.dynamics.wait(randoms.noise, choice, randoms.wait, total_of(rates))
        left = self.dynamics.horizon - walker.time
        return Move(choice, (wait <= left) & (wait < jnp.inf), jnp.minimum(wait, left), 0.0)

    def step(self, state: Walker, randoms: Randoms, number: jax.Array) -> Walker:
        dynamics = self.dynamics
        rates = dynamics.rates(state.place, randoms.noise)
        faulty = ~are_valid(rates)
        move = self.move(state, rates, randoms, number)
        place = select(move.happens & ~faulty, dynamics.moved(state.place, randoms.noise, move.choice), state.place)

        is_over = ~(move.duration < dynamics.horizon - state.time)
        time, lost_time = compensated(state.time, state.lost_time, move.duration)
        time = jnp.where(is_over, dynamics.horizon, time)
        log_weight = state.log_weight + move.log_ratio

        view = dynamics.view(place)
        faulty |= jnp.isnan(view.margin)
        hit = view.inside if self.at_end else state.hit | view.inside
        decided = jnp.where(hit, self.stops_on_entry, move.happens & view.lost)
        ended = decided | is_over | faulty | (log_weight == -jnp.inf)

        followed = state.followed
        if followed is not None:
            shown_time = jnp.where(time < jnp.inf, time, state.time)  # a path can be stuck for ever
            followed = dynamics.followed(followed, place, randoms.noise, move.choice, shown_time)
        return Walker(place, time, lost_time, log_weight, hit, ended, faulty, followed)

    def done(self, state: Walker) -> jax.Array:
        return state.ended

    def finish(self, state: Walker) -> Draws:
        indicator = floats(state.hit)
        values = None
        if state.followed is not None:
            outcome = fold.conclude(self.problem, state.followed, state.time)
            indicator = outcome.indicator if self.dynamics.goal is None else indicator
            values = outcome.values
        ends = jnp.moveaxis(state.place, -1, 0) if isinstance(self.dynamics, ChainDynamics) else None
        log_weight = jnp.where(state.faulty, 0, state.log_weight)
        return Draws(log_weight, jnp.where(state.faulty, jnp.nan, indicator), values=values, details=ends)

    def refuse_invalid(self, draws: Draws) -> None:
        if isinstance(self.dynamics, ChainDynamics):
            refuse_faulty_rates(self.dynamics.chain, draws.details[draws.is_nan])

    def steps(self) -> float:
        clock = self.problem.process.clock()
        ticks = steps_of(clock) if self.dynamics.is_timed and isinstance(clock, Steps) else _PLAIN_TICKS
        return ticks * self.dynamics.options * self.dynamics.option_cost()

    def floats_held(self) -> int:
        return 16 + self.dynamics.options + fold.floats_carried(self.problem)

    def weight_bound(self) -> float:
        return 1.0

    def rounding(self) -> float:
        return 0.0


def refuse_faulty_rates(chain: MarkovChain, states: Array) -> None:
    """Raises the error that names a faulty rate, if one of these states has it. They are one a row."""
    if len(states):
        chain.check_rates(states, np.asarray(jax.vmap(chain.rates_at)(jnp.asarray(states))))
