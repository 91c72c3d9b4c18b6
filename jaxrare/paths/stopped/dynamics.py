"""A process as a choice among a few options at each tick. Paths lie along the last axis.

A chain's options are its transitions. Any other process is offered a randomly shifted lattice of draws, weighted so
that a choice among them has the process's own law on average.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import stored
from jaxrare.core.numerics import epsilon, floats, matmul, smallest
from jaxrare.core.pytree import Pytree, canonical, replaced
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.core.types import Array, Carry, Number
from jaxrare.distributions.tails import at_score
from jaxrare.events.events import Condition
from jaxrare.events.reach import Reaching
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited
from jaxrare.paths.scores.runner import arrival_at, scores_a_tick
from jaxrare.paths.stopped.goal import Goal, View, goal_of
from jaxrare.processes.base import Arrivals, Tick, sizes_for
from jaxrare.processes.models.chain import MarkovChain, Position
from jaxrare.processes.properties import is_endless, is_plain

_OPTIONS_IN_ONE = 16  # draws of one score: half a deviation apart in the middle
_OPTIONS = 37  # draws of several
_MULTIPLIER = 14  # of Korobov's lattice: near 37 over the golden ratio squared, which is even in two dimensions
_WIDENING = 2.0  # one score is drawn so much wider than its law, and each of n scores 1 / n² of that
_UNROLLED = 12  # options: more take too long to compile one by one
_DRAW_COST = 10  # of one score and its law's quantile, in steps of a plain walk


class Dynamics(Pytree):
    """A `place` is all that the future depends on. `noise` is what a tick draws before the choice."""

    options: int
    leans: int  # ways in which an exploring path can prefer some options
    horizon = math.inf

    def __init__(self, problem: Problem, goal: Goal | None) -> None:
        self.problem = problem
        self.goal = goal

    @property
    def is_timed(self) -> bool:
        return False

    def start(self, streams: Streams) -> Any:
        raise NotImplementedError

    def noise(self, streams: Streams, first: jax.Array, length: int) -> jax.Array:
        return jnp.zeros((length, 0))

    def rates(self, place: Any, noise: jax.Array) -> jax.Array:
        """One row an option."""
        raise NotImplementedError

    def chances(self, rates: jax.Array) -> jax.Array:
        """Each option's part in the mean over one tick."""
        return rates

    def neighbours(self, place: Any, noise: jax.Array) -> Any:
        """The place after each option, with the options and the paths flattened into the last axis."""
        raise NotImplementedError

    def moved(self, place: Any, noise: jax.Array, choice: jax.Array) -> Any:
        raise NotImplementedError

    def view(self, place: Any) -> View:
        raise NotImplementedError

    def first_view(self) -> View:
        return self.view(self.start(Streams(*jnp.zeros((2, 1), np.uint32))))

    def coordinates(self) -> int:
        """How many numbers a view's state has."""
        return len(jax.eval_shape(type(self).first_view, canonical(self)).state)

    def leaning(self, noise: jax.Array, leans: Array) -> jax.Array:
        """The log preference for each option, from one row a lean."""
        raise NotImplementedError

    def wait(self, noise: jax.Array, choice: jax.Array, exponential: jax.Array, total: jax.Array) -> jax.Array:
        """How long the tick takes, given a standard exponential and the total of the rates."""
        raise NotImplementedError

    def followed(self, carry: Carry, after: Any, noise: jax.Array, choice: jax.Array, time: jax.Array) -> Carry:
        """The problem's own state and statistics, after the tick that ends at the place `after`."""
        raise NotImplementedError

    def option_cost(self) -> float:
        """In steps of a plain walk."""
        raise NotImplementedError


class ChainDynamics(Dynamics):
    """A place is the chain's state."""

    def __init__(self, problem: Problem, goal: Goal | None) -> None:
        super().__init__(problem, goal)
        self.options = self.leans = self.chain.transition_count
        self.horizon = self.chain.horizon
        self._is_timed = self.horizon < math.inf

    @property
    def chain(self) -> MarkovChain:
        assert isinstance(self.problem.process, MarkovChain)
        return self.problem.process

    @property
    def is_timed(self) -> bool:
        return self._is_timed

    def start(self, streams: Streams) -> jax.Array:
        start = jnp.asarray(self.chain.start)
        return jnp.broadcast_to(start[..., None], (*start.shape, streams.lanes))

    def rates(self, place: jax.Array, noise: jax.Array | None = None) -> jax.Array:
        return jax.vmap(self.chain.rates_at, -1, -1)(place)

    def chances(self, rates: jax.Array) -> jax.Array:
        return rates / jnp.maximum(total_of(rates), smallest())

    def neighbours(self, place: jax.Array, noise: jax.Array | None = None) -> jax.Array:
        after = place[..., None, :] + jnp.moveaxis(jax.vmap(self.chain.changes_at, -1, -1)(place), 0, -2)
        return after.reshape(*place.shape[:-1], -1)

    def moved(self, place: jax.Array, noise: jax.Array | None, choice: jax.Array) -> jax.Array:
        def change(counts: jax.Array, choice: jax.Array) -> jax.Array:
            return jnp.take(self.chain.changes_at(counts), choice, 0, mode="clip")

        return place + jax.vmap(change, -1, -1)(place, choice)

    def view(self, place: jax.Array) -> View:
        if self.goal is None:
            never = jnp.zeros(place.shape[-1], bool)
            return View(floats(place), floats(never), never, never)
        return jax.vmap(self.goal.view, -1, -1)(place)

    def leaning(self, noise: jax.Array, leans: Array) -> jax.Array:
        return jnp.asarray(leans)

    def wait(self, noise: jax.Array, choice: jax.Array, exponential: jax.Array, total: jax.Array) -> jax.Array:
        return self.chain.time_in_state(exponential / total, total)

    def followed(self, carry: Any, after: Any, noise: jax.Array, choice: jax.Array, time: jax.Array) -> Carry:
        def one(carry: Any, after: Position) -> Carry:
            before, tally = carry
            return fold.typed_like((after, self.chain.shown(tally, before, after, self.problem.visit)), carry)

        return jax.vmap(one, -1, -1)(carry, Position(after, time))

    def option_cost(self) -> float:
        return 1 + np.size(self.chain.start) / 2


class LatticeDynamics(Dynamics):
    """A place is the process's state with the tally of its `Reach`. With no `spread`, one plain draw is offered."""

    def __init__(self, problem: Problem, goal: Goal, *, spread: bool) -> None:
        super().__init__(problem, goal)
        clock = problem.process.clock()
        self.leans = scores_a_tick(clock)
        self.options = (_OPTIONS_IN_ONE if self.leans == 1 else _OPTIONS) if spread else 1
        self.spread = 1 + _WIDENING / self.leans**2 if spread else 1.0
        self._bare = replaced(problem, statistics=problem.statistics[:1])

    def start(self, streams: Streams) -> Carry:
        return fold.begin(self._bare, streams, jnp.zeros((0, streams.lanes)))

    def noise(self, streams: Streams, first: jax.Array, length: int) -> jax.Array:
        """The options' scores, as (ticks, scores, options, paths)."""
        shifts = jnp.stack(
            [unit(streams.block(Channel.JUMPS + score, first, length)) for score in range(self.leans)], 1
        )
        strides = np.array([pow(_MULTIPLIER, score, self.options) for score in range(self.leans)])
        points = np.outer(strides, np.arange(self.options)) % self.options / self.options

        def scores() -> jax.Array:
            shares = floats(points)[..., None] + shifts[:, :, None]
            shares = jnp.clip(jnp.where(shares < 1, shares, shares - 1), epsilon() / 2, 1 - epsilon() / 2)
            return self.spread * math.sqrt(2) * jax.lax.erf_inv(2 * shares - 1)

        return stored(scores, first[0])

    def _chosen(self, noise: jax.Array, choice: jax.Array) -> jax.Array:
        return jnp.take_along_axis(noise, choice[None, None], 1)[:, 0]

    def rates(self, place: Carry, noise: jax.Array) -> jax.Array:
        log_ratios = jnp.log(self.spread) - noise**2 / 2 * (1 - self.spread**-2)
        return jnp.exp(sum(log_ratios)) / self.options

    def _tick(self, scores: jax.Array, time: Number) -> Tick:
        clock = self.problem.process.clock()
        if isinstance(clock, Arrivals):
            sizes, gap = arrival_at(clock, scores)
            return Tick(time, gap, sizes_for(sizes), None, None)
        return Tick(
            time, None, sizes_for([at_score(*pair) for pair in zip(clock.laws, scores, strict=True)]), None, None
        )

    def neighbours(self, place: Carry, noise: jax.Array) -> Carry:
        copies = jax.tree.map(lambda leaf: jnp.tile(leaf, self.options), place)
        return fold.advance(self._bare, copies, self._tick(noise.reshape(self.leans, -1), 1.0))

    def moved(self, place: Carry, noise: jax.Array, choice: jax.Array) -> Carry:
        return fold.advance(self._bare, place, self._tick(self._chosen(noise, choice), 1.0))

    def view(self, place: Any) -> View:
        assert self.goal is not None
        state, (progress,) = place
        margin = jax.vmap(self.goal.view, -1, -1)(fold.points(self.problem, place, floats(0)).value).margin
        rows = [floats(leaf).reshape(-1, len(margin)) for leaf in jax.tree.leaves(state)]
        return View(jnp.concatenate(rows), margin, progress.reached, progress.stopped & ~progress.reached)

    def leaning(self, noise: jax.Array, leans: Array) -> jax.Array:
        return jnp.sum(noise * leans[:, None], 0)

    def wait(self, noise: jax.Array, choice: jax.Array, exponential: jax.Array, total: jax.Array) -> jax.Array:
        duration = self._tick(self._chosen(noise, choice), 1.0).duration
        return jnp.ones_like(total) if duration is None else duration

    def followed(self, carry: Carry, after: Any, noise: jax.Array, choice: jax.Array, time: jax.Array) -> Carry:
        return fold.advance(self.problem, carry, self._tick(self._chosen(noise, choice), time))

    def option_cost(self) -> float:
        return _DRAW_COST * self.leans


def total_of(rows: jax.Array) -> jax.Array:
    """The sum down the first axis, which a CPU does slowly unless it is unrolled or is a product."""
    if len(rows) <= _UNROLLED:
        return functools.reduce(jnp.add, rows)
    return matmul(np.ones((1, len(rows)), rows.dtype), rows)[0]


def are_valid(rates: jax.Array) -> jax.Array:
    """Whether all of a path's rates are finite and not negative."""
    return total_of(jnp.where(rates >= 0, rates, jnp.inf)) < jnp.inf


def choice_among(rates: jax.Array, uniform: jax.Array) -> jax.Array:
    """An option drawn in proportion to its rate. One whose rate is 0 is never drawn, unless all are."""
    uniform = jnp.minimum(uniform, 1 - epsilon())
    if len(rates) <= _UNROLLED:
        *totals, total = itertools.accumulate(rates)
        return sum(((each <= uniform * total).astype(np.int32) for each in totals), jnp.zeros(len(total), np.int32))

    def add_row(total: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return total + row, total + row

    # One row at a time, since a sum in another order can rise by rounding where a rate is 0.
    last, running = jax.lax.scan(add_row, jnp.zeros_like(rates[0]), rates)
    return total_of(floats(running[:-1] <= uniform * last)).astype(np.int32)


def runs_until_decided(problem: Problem) -> bool:
    """Whether a problem is a set to reach: for a chain, or for any plain process with no horizon."""
    if isinstance(problem.process, MarkovChain):
        # A steered chain waits in continuous time, so one in discrete time must have no horizon to wait for.
        is_timed_in_steps = problem.process.counts_steps and not is_endless(problem.process)
        return goal_of(problem.event) is not None and not is_timed_in_steps
    is_reach = isinstance(problem.event, Condition) and isinstance(problem.event.statistic, Reaching)
    return is_reach and is_endless(problem.process) and is_plain(problem.process)


def dynamics_of(problem: Problem, *, steered: bool) -> Dynamics:
    """Only plain paths of a chain with a horizon can do without a goal."""
    goal = goal_of(problem.event)
    if isinstance(problem.process, MarkovChain) and (goal or not (steered or is_endless(problem.process))):
        return ChainDynamics(problem, goal)
    if goal is None or not runs_until_decided(problem):
        raise Unsuited("it needs a finite horizon, or an event such as rare.Reach(target, before)")
    return LatticeDynamics(problem, goal, spread=steered)
