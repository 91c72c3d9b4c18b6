"""Mean times and long-run shares of a chain, as ratios over its cycles.

Each replication has a plain part, which measures a cycle's length, and a steered part, which measures the rare thing
that can happen in one. Times are sums of mean stays, which has less variance than drawing them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.margins import margin_of
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Pytree, replaced, select
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.core.types import Index, Number
from jaxrare.events.reach import Predicate
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.paths.refill import RefillSampler, tick_cap
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.stopped.dynamics import ChainDynamics, are_valid, choice_among, total_of
from jaxrare.paths.stopped.walk import Walk, refuse_faulty_rates

_PARTS = 3  # of a replication, each with streams of its own
_SLACK = 1000.0  # times the typical ticks, for the cap


class Home(Pytree):
    """Where cycles begin and end: one `state`, or all those whose margin for `condition` is at most `level`."""

    def __init__(self, condition: Predicate, state: np.ndarray | None = None, level: float | None = None) -> None:
        self.condition = condition
        self.state = state
        self.level = level

    def __call__(self, counts: jax.Array) -> jax.Array:
        if self.state is not None:
            return jnp.all(counts == self.state)
        assert self.level is not None
        return (margin_of(self.condition, counts) <= self.level) & ~jnp.asarray(self.condition(counts))


class Journey(NamedTuple):
    place: jax.Array
    time: jax.Array
    time_inside: jax.Array  # the target
    is_home: jax.Array
    ended: jax.Array


def _stepped(dynamics: ChainDynamics, place: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The state after one plain transition, and the mean stay before it: NaN at a faulty rate, and inf with none."""
    rates = dynamics.rates(place)
    stay = jnp.where(are_valid(rates), 1 / jnp.abs(total_of(rates)), jnp.nan)
    return select(stay < jnp.inf, dynamics.moved(place, None, choice_among(rates, uniform)), place), stay


class Return(RefillSampler):
    """Plain paths from `starts` until they come home, or with `stops_inside` until they meet the target if sooner."""

    starts: jax.Array

    def __init__(self, dynamics: ChainDynamics, ticks: float, *, stops_inside: bool) -> None:
        self.dynamics = dynamics
        self.stops_inside = stops_inside
        self.cap = tick_cap(ticks, _SLACK)

    def start(self, streams: Streams) -> Journey:
        zeros = jnp.zeros(streams.lanes)
        return Journey(self.starts, zeros, zeros, zeros > 0, self.dynamics.view(self.starts).inside & self.stops_inside)

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> jax.Array:
        return unit(streams.block(Channel.CHOICE, first, length))

    def step(self, state: Journey, uniform: jax.Array, number: jax.Array) -> Journey:
        place, stay = _stepped(self.dynamics, state.place, uniform)
        time_inside = state.time_inside + jnp.where(self.dynamics.view(state.place).inside, stay, 0)
        view = self.dynamics.view(place)
        ended = view.lost | (view.inside & self.stops_inside) | ~(stay < jnp.inf)
        return Journey(place, state.time + stay, time_inside, view.lost, ended)

    def done(self, state: Journey) -> jax.Array:
        return state.ended

    def finish(self, state: Journey) -> Draws:
        return Draws(jnp.zeros_like(state.time), state.time, details=state)

    def journeys(self, starts: jax.Array, streams: Streams) -> Journey:
        """Those that are stuck, or that met the cap, have not `ended`."""
        journey = replaced(self, starts=starts).draw(streams).details
        return journey._replace(ended=journey.ended & (journey.time != jnp.inf))


class Window(NamedTuple):
    """A stretch of each plain path."""

    place: jax.Array  # at its end
    time: jax.Array
    time_inside: jax.Array
    exits: jax.Array  # how often it left home
    exit_place: jax.Array  # just after one of those, drawn evenly


def window(dynamics: ChainDynamics, place: jax.Array, streams: Streams, ticks: Index) -> Window:
    def tick(number: jax.Array, seen: Window) -> Window:
        choice, keeping = map(unit, streams.stored_pair(Channel.CHOICE, number))
        place, stay = _stepped(dynamics, seen.place, choice)
        before = dynamics.view(seen.place)
        leaves = before.lost & ~dynamics.view(place).lost
        exits = seen.exits + leaves
        exit_place = select(leaves & (keeping * exits <= 1), place, seen.exit_place)
        return Window(place, seen.time + stay, seen.time_inside + jnp.where(before.inside, stay, 0), exits, exit_place)

    zeros = jnp.zeros(streams.lanes)
    return jax.lax.fori_loop(0, ticks, tick, Window(place, zeros, zeros, zeros, place))


class Columns(NamedTuple):
    """What a replication measures. The answer is `lead + arrives × length / rare` or `rare / length`."""

    rare: Number  # the chance that a cycle meets the target, or the time that it spends there
    length: Number  # of a cycle
    lead: Number  # the time from the start until home or the target
    arrives: Number  # whether home came first


class Cycles(Sampler):
    """Replications of `Columns`. With no `walk`, the target is common, and plain paths measure it too.

    With a `burn_in`, home is a set. The cycles are then those of a plain `window` after so many transitions.
    """

    def __init__(
        self, dynamics: ChainDynamics, home: Home, walk: SteeredWalk | None, ticks: float, burn_in: int, *, dwells: bool
    ) -> None:
        self.dynamics = dynamics
        self.home = home
        self.walk = walk
        self.ticks = ticks
        self.burn_in = burn_in
        self.dwells = dwells
        self.plain = Return(dynamics, ticks, stops_inside=not dwells)

    def _rare(self, starts: jax.Array, streams: Streams) -> tuple[Draws, jax.Array]:
        """The steered part, and the state in which it ends."""
        assert self.walk is not None
        draws = replaced(self.walk, starts=starts).draw(streams)
        ends = jnp.moveaxis(draws.details, 0, -1)
        if not self.dwells:
            return draws, ends
        stay = self.plain.journeys(ends, streams.split(Channel.COUNT, 0))
        is_hit = draws.indicator > 0
        amount = jnp.where(is_hit, stay.time_inside, draws.indicator)
        unfinished = jnp.asarray(draws.unfinished) | (is_hit & ~stay.ended)
        return Draws(draws.log_weight, amount, unfinished), select(is_hit, stay.place, ends)

    def draw(self, streams: Streams) -> Draws:
        leading, cycling, steering = (streams.split(Channel.SKELETON, part) for part in range(_PARTS))
        start = self.dynamics.start(streams)
        zeros = jnp.zeros(streams.lanes)
        lead = Journey(start, zeros, zeros, zeros == 0, zeros == 0)
        if self.burn_in:
            settled = window(self.dynamics, start, leading, self.burn_in).place
            seen = window(self.dynamics, settled, cycling, self.burn_in)
            cycle = Journey(seen.place, seen.time, seen.time_inside, zeros == 0, seen.time != jnp.inf)
            count, starts = seen.exits, seen.exit_place
        else:
            assert self.home.state is not None
            count, starts = zeros + 1, jnp.broadcast_to(jnp.asarray(self.home.state)[..., None], start.shape)
            cycle = self.plain.journeys(starts, cycling)
            if not self.dwells:
                lead = self.plain.journeys(start, leading)

        rare = Draws(zeros, cycle.time_inside if self.dwells else floats(~cycle.is_home), zeros > 0)
        ends = cycle.place
        if self.walk is not None:
            rare, ends = self._rare(starts, steering)
            rare = rare._replace(indicator=count * rare.indicator)

        columns = jnp.stack(Columns(rare.indicator, cycle.time, lead.time, floats(lead.is_home)), 1)
        log_weights = jnp.stack(Columns(rare.log_weight, zeros, zeros, zeros), 1)
        unfinished = (jnp.asarray(rare.unfinished) | ~cycle.ended | ~lead.ended)[:, None]
        ends = select(jnp.isnan(lead.time), lead.place, select(jnp.isnan(cycle.time), cycle.place, ends))
        return Draws(log_weights, jnp.where(unfinished, 0, columns), unfinished, details=jnp.moveaxis(ends, -1, 0))

    def log_most(self) -> float:
        """Its first column is a time, or a count of entries."""
        return math.inf

    def refuse_invalid(self, draws: Draws) -> None:
        refuse_faulty_rates(self.dynamics.chain, draws.details[draws.is_nan.any(1)])

    def steps(self) -> float:
        plain = 2 * (self.burn_in or self.ticks) * self.dynamics.options * self.dynamics.option_cost()
        return float(plain) + (self.walk.steps() if self.walk else 0)

    def floats_held(self) -> int:
        return (self.walk or Walk(self.dynamics)).floats_held()
