"""Runs a few paths and keeps the states that they pass through, for the committor to be fitted at."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import canonical, joined, replaced, select, take
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Seed
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.paths.stopped.dynamics import ChainDynamics, Dynamics
from jaxrare.paths.stopped.walk import Randoms, Walk, Walker, refuse_faulty_rates

PATHS = 1024
_STRETCH = 64  # ticks in one call
_KEPT_STRETCHES = 16  # of a longer run, states are thinned to so many
_SLOWER = 3  # times the ticks of a typical hit
_RUNNING_AT_END = 0.01  # of the paths: the last few are not waited for


class Explorer(SteeredWalk):
    """Looks for the target with no committor. Each path has its own random preferences, which it keeps throughout.

    `powers` flatten the rates, `leans` favour some options, and `pulls` favour those that raise the margin. Paths with
    no pull find the ways in that the margin hides. Against a horizon, each runs faster by its `log_speeds`.
    """

    def __init__(self, dynamics: Dynamics, generator: np.random.Generator) -> None:
        is_chain = isinstance(dynamics, ChainDynamics)
        assert dynamics.goal is not None
        on_entry = replaced(dynamics.goal, at_end=False)
        self.dynamics = replaced(dynamics, goal=on_entry)
        self.free = 0.0
        self.powers = generator.choice([0.0, 0.5, 1.0], PATHS) if is_chain else np.ones(PATHS)
        self.leans = generator.standard_normal((dynamics.leans, PATHS)) * np.exp(generator.uniform(-1.5, 1.0, PATHS))
        self.pulls = np.exp(generator.uniform(-1.5, 1.5, PATHS)) * (np.arange(PATHS) % 2)
        self.log_speeds = generator.exponential(0.7, PATHS)

    def log_preferences(self, walker: Walker, rates: jax.Array, randoms: Randoms) -> tuple[jax.Array, jax.Array]:
        ahead = self.dynamics.view(self.dynamics.neighbours(walker.place, randoms.noise))
        rises = jnp.sign(jnp.nan_to_num(ahead.margin.reshape(rates.shape) - self.dynamics.view(walker.place).margin))
        flattening = (self.powers - 1) * jnp.log(jnp.maximum(rates, smallest()))
        log_preferences = flattening + self.dynamics.leaning(randoms.noise, self.leans) + self.pulls * rises
        return jnp.asarray(log_preferences), ~ahead.lost.reshape(rates.shape)

    def log_speed(self, walker: Walker, log_ahead: jax.Array) -> jax.Array:
        return jnp.asarray(self.log_speeds)

    def _roulette(self, log_prospect: jax.Array, randoms: Randoms, number: jax.Array) -> jax.Array:
        return jnp.zeros_like(log_prospect)


class Visits(NamedTuple):
    """States that paths passed through, along the first axis."""

    place: Any
    time: Array
    log_weight: Array  # of the path so far
    path: Array
    tick: Array


class Traces(NamedTuple):
    """Some paths, with one entry for each."""

    visits: Visits
    log_weights: np.ndarray  # -inf for a miss
    ticks: np.ndarray
    ended: np.ndarray

    @property
    def hits(self) -> np.ndarray:
        return self.log_weights > -np.inf

    @property
    def log_probability(self) -> float:
        return float(special.logsumexp(self.log_weights)) - math.log(PATHS)

    def along(self, paths: np.ndarray) -> Visits:
        """The states of the paths that are marked."""
        return take(self.visits, paths[self.visits.path])


def _streams(seed: Array) -> Streams:
    numbers = jnp.arange(PATHS, dtype=np.uint32)
    return Streams.numbered(seed, numbers, 0 * numbers)


@kernel
def _start(walk: Walk, seed: jax.Array) -> Walker:
    return walk.start(_streams(seed))


@kernel
def _stretch(walk: Walk, walker: Walker, seed: jax.Array, first: jax.Array) -> tuple[Walker, Visits, jax.Array]:
    """Runs some ticks. It gives the state before each, one row a tick, and whether the path had ended."""

    def tick(walker: Walker, given: tuple[Randoms, jax.Array]) -> tuple[Walker, tuple[Visits, jax.Array]]:
        place = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), walker.place)
        visits = Visits(place, walker.time, walker.log_weight, jnp.arange(PATHS), jnp.full(PATHS, given[1]))
        return select(walker.ended, walker, walk.step(walker, *given)), (visits, walker.ended)

    randoms = walk.randoms(_streams(seed), jnp.full(PATHS, first), _STRETCH)
    walker, seen = jax.lax.scan(tick, walker, (randoms, first + jnp.arange(_STRETCH)))
    return walker, *seen


def traces_of(walk: Walk, seed: Seed, most_ticks: float, enough_hits: int = PATHS) -> Traces:
    """Runs paths until nearly all have ended, or for so many ticks. A faulty rate on the way raises its error.

    It also stops once there are `enough_hits`, if slower paths have had time to follow them.
    """
    on_device = jax.device_put(canonical(walk))
    walker = _start(on_device, seed)
    generator = np.random.default_rng(seed)
    ticks = np.zeros(PATHS)
    kept: list[Visits] = []
    keeping = 1.0
    for first in range(0, math.ceil(most_ticks), _STRETCH):
        check_deadline()
        walker, visits, ended = _stretch(on_device, walker, seed, np.int32(first))
        running = ~np.asarray(ended)
        ticks += running.sum(0)
        kept.append(take(jax.device_get(visits), running & (generator.random(running.shape) < keeping)))
        if sum(len(each.path) for each in kept) > _KEPT_STRETCHES * _STRETCH * PATHS:
            kept = [take(each, generator.random(len(each.path)) < 0.5) for each in kept]
            keeping /= 2
        hits = np.asarray(walker.hit & walker.ended)
        has_enough = hits.sum() >= enough_hits and first + _STRETCH >= _SLOWER * np.median(ticks[hits])
        if has_enough or np.mean(~np.asarray(walker.ended)) <= _RUNNING_AT_END:
            break

    last = jax.device_get(walker)
    if isinstance(walk.dynamics, ChainDynamics):
        refuse_faulty_rates(walk.dynamics.chain, np.moveaxis(last.place, -1, 0)[last.faulty])
    log_weights = np.where(last.hit & last.ended & ~last.faulty, last.log_weight.astype(float), -np.inf)
    return Traces(joined(*kept), log_weights, ticks, last.ended)
