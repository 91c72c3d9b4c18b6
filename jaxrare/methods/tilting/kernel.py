"""Paths whose every draw comes from a mixture of exponential tilts, chosen by the state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxrare.core import checks
from jaxrare.core.numerics import floats, pick
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams, halves, unit
from jaxrare.core.types import Array, Carry, State
from jaxrare.distributions.tails import value_at
from jaxrare.distributions.tilts import tilts_of
from jaxrare.methods.tilting.chernoff import Piece
from jaxrare.paths import fold, motion
from jaxrare.paths.linear import tilt_ranges
from jaxrare.paths.problem import Problem
from jaxrare.paths.refill import RefillSampler, tick_cap
from jaxrare.paths.sampler import Draws, Unsuited
from jaxrare.processes.base import Arrivals, Point, Process, Tick, jumped, sizes_for
from jaxrare.processes.properties import horizon_of, is_endless, is_plain

_INSIDE = 1 - 1e-4  # of the range of tilts


class Tilted(NamedTuple):
    carry: Carry
    time: jax.Array
    log_weight: jax.Array
    scores: jax.Array  # each piece's prior and log likelihood ratio so far


def loadings(process: Process, state: State) -> jax.Array:
    """How each coordinate responds to each law's draw. It turns a tilt of the path into tilts of the laws."""

    def moved(sizes: jax.Array) -> jax.Array:
        return jnp.atleast_1d(process.observe(jumped(process, state, sizes_for(list(sizes)))))

    return jax.jacfwd(moved)(jnp.zeros(len(process.clock().laws)))


def _drawn(log_weights: Array, uniform: jax.Array) -> jax.Array:
    totals = jnp.cumsum(jax.nn.softmax(log_weights))
    return jnp.sum(uniform * totals[-1] > totals[:-1])


class TiltSampler(RefillSampler):
    """Draws each tick from a mixture of tilts.

    With `offsets`, tilt j has weight exp(tilt_j·x - offset_j). Without, it has its piece's posterior weight.
    """

    def __init__(self, problem: Problem, pieces: list[Piece], offsets: np.ndarray | None = None) -> None:
        process = checks.concrete("for this method, the process and the event", problem).process
        if not is_plain(process):
            raise Unsuited(f"a {type(process).__name__} cannot be tilted")
        self.ranges = _INSIDE * tilt_ranges(process.clock().laws)
        costs, self.before, self.after, barriers, times = (np.array(part) for part in zip(*pieces, strict=True))
        self.problem = problem
        self.offsets = offsets
        self.priors = costs.min() - costs
        self.log_chernoff = float(np.logaddexp.reduce(-costs)) if offsets is None else 0.0
        self.barriers = barriers.astype(np.int32)
        self.finite = not is_endless(process)
        if not self.finite and not all(condition.lasting for condition in problem.event.conditions()):
            raise Unsuited("on an infinite horizon the event must be a crossing, such as Max() > level")
        per_time = self._ticks_in_unit_time()
        self.typical = float(times[costs.argmin()] * per_time)
        self.cap = tick_cap(float(times[costs < costs.min() + 30].max() * per_time))
        # A single tilt that stops at the barrier never weighs more than Lundberg's bound.
        self.bound = math.exp(-costs[0]) if offsets is None and len(pieces) == 1 and not self.finite else math.inf

    @property
    def _rates(self) -> tuple[float, ...]:
        clock = self.problem.process.clock()
        assert isinstance(clock, Arrivals)
        return clock.rates

    def _ticks_in_unit_time(self) -> float:
        process = self.problem.process
        if not isinstance(process.clock(), Arrivals):
            return 1.0
        tilts = np.clip(
            np.vstack([self.before, self.after])
            @ np.asarray(loadings(process, jax.tree.map(floats, process.initial()))),
            *self.ranges,
        )
        return max(float(jnp.exp(self._log_rates(tilts)).sum(1).max()), sum(self._rates))

    def _cgfs(self, tilts: Array) -> jax.Array:
        return jnp.stack(
            [tilts_of(law).cgf(tilts[:, s]) for s, law in enumerate(self.problem.process.clock().laws)], axis=1
        )

    def _log_rates(self, tilts: Array) -> jax.Array:
        return jnp.log(floats(self._rates)) + self._cgfs(tilts)

    def _met(self, path: Tilted) -> tuple[jax.Array, jax.Array]:
        """Which conditions now hold for good, and whether that makes the event certain."""
        value = self.problem.process.observe(path.carry[0])
        point = Point(path.time, value, jnp.zeros_like(value))
        conditions = self.problem.event.conditions()
        values = [
            statistic.finish(tally, point) if condition.lasting else -condition.sign * math.inf
            for condition, statistic, tally in zip(conditions, self.problem.statistics, path.carry[1], strict=False)
        ]
        met = [condition.judge(iter([floats(value)]))[0] for condition, value in zip(conditions, values, strict=True)]
        return jnp.stack(met), self.problem.judge(values)[0]

    def _mixture(self, path: Tilted) -> tuple[jax.Array, jax.Array]:
        """The pieces' log weights, and their tilts of each law."""
        process = self.problem.process
        met, certain = self._met(path)
        thetas = jnp.where(certain, 0, jnp.where(met[self.barriers, None], self.after, self.before))
        position = jnp.atleast_1d(process.observe(path.carry[0]))
        scores = path.scores if self.offsets is None else jnp.sum(self.before * position, axis=1) - self.offsets
        tilts = jnp.sum(thetas[:, :, None] * loadings(process, path.carry[0]), axis=1)
        return jax.nn.log_softmax(scores), jnp.clip(tilts, *self.ranges)

    def _weighed(self, path: Tilted, log_weights: jax.Array, log_ratios: jax.Array) -> Tilted:
        return path._replace(
            log_weight=path.log_weight - logsumexp(log_weights + log_ratios), scores=log_weights + log_ratios
        )

    def _wait(self, path: Tilted, clock: Arrivals, choice: jax.Array, uniform: jax.Array) -> Tilted:
        log_weights, tilts = self._mixture(path)
        log_rates = logsumexp(self._log_rates(tilts), axis=1)
        nominal = sum(clock.rates)
        wait = -jnp.log(uniform) / jnp.exp(pick(_drawn(log_weights, choice), log_rates))
        arrives = path.time + wait < clock.horizon
        time = jnp.where(arrives, path.time + wait, clock.horizon)
        duration = jnp.minimum(wait, clock.horizon - path.time)
        log_ratios = jnp.where(arrives, log_rates - jnp.log(nominal), 0) - (jnp.exp(log_rates) - nominal) * duration
        carry = motion.wait(self.problem, path.carry, Tick(time, duration, None, False, None))
        return self._weighed(path._replace(carry=carry, time=time), log_weights, log_ratios)

    def _jump(self, path: Tilted, choice: jax.Array, uniform: jax.Array, nominal: list[jax.Array]) -> Tilted:
        process = self.problem.process
        log_weights, tilts = self._mixture(path)
        clock = process.clock()
        piece = _drawn(log_weights, choice)
        sizes = jnp.stack(
            [tilts_of(law).tilt(pick(piece, tilts[:, s]), nominal[s]) for s, law in enumerate(clock.laws)]
        )
        if isinstance(clock, Arrivals):
            log_rates = self._log_rates(tilts)
            sizes = jnp.where(jnp.arange(len(sizes)) == _drawn(pick(piece, log_rates), uniform), sizes, 0)
            time = path.time
            log_means = logsumexp(log_rates, axis=1) - jnp.log(sum(clock.rates))
        else:
            time = path.time + 1
            log_means = self._cgfs(tilts).sum(1)
        carry = motion.arrive(self.problem, path.carry, Tick(time, None, sizes_for(list(sizes)), None, None))
        return self._weighed(
            path._replace(carry=carry, time=time), log_weights, jnp.sum(tilts * sizes, axis=1) - log_means
        )

    def _stopped(self, path: Tilted) -> jax.Array:
        broken = jnp.isnan(path.log_weight) | jnp.isnan(self.problem.process.observe(path.carry[0])).any()
        ended = broken | (path.time >= horizon_of(self.problem.process))
        return ended if self.finite and self.problem.extras else ended | self._met(path)[1]

    def start(self, streams: Streams) -> Tilted:
        zeros = jnp.zeros(streams.lanes)
        carry = fold.begin(self.problem, streams, jnp.zeros((0, streams.lanes)))
        return Tilted(carry, zeros, zeros, self.priors[:, None] + zeros)

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> tuple[list[jax.Array], list[jax.Array]]:
        clock = self.problem.process.clock()
        channels = [Channel.CHOICE]
        if isinstance(clock, Arrivals):
            channels += [Channel.COUNT, Channel.PROPOSAL, Channel.CLOCK]
        uniforms = [unit(streams.block(each, first, length)) for each in channels]
        return uniforms, [
            value_at(law, *halves(streams.block(Channel.JUMPS + s, first, length))) for s, law in enumerate(clock.laws)
        ]

    def step(self, state: Tilted, randoms: tuple[list[jax.Array], list[jax.Array]], number: jax.Array) -> Tilted:
        def one(path: Tilted, uniforms: list[jax.Array], nominal: list[jax.Array]) -> Tilted:
            clock = self.problem.process.clock()
            if not isinstance(clock, Arrivals):
                return fold.typed_like(self._jump(path, uniforms[0], uniforms[0], nominal), path)
            # The tilts are chosen again after the wait, in which a barrier can be crossed.
            piece, stream, waiting_piece, wait = uniforms
            waited = self._wait(path, clock, waiting_piece, wait)
            return fold.typed_like(
                select(self._stopped(waited), waited, self._jump(waited, piece, stream, nominal)), path
            )

        return jax.vmap(one, in_axes=-1, out_axes=-1)(state, *randoms)

    def done(self, state: Tilted) -> jax.Array:
        return jax.vmap(self._stopped, in_axes=-1)(state)

    def finish(self, state: Tilted) -> Draws:
        return fold.conclude(self.problem, state.carry, state.time).weighted(state.log_weight)

    def steps(self) -> float:
        return 20 * min(float(self.typical), float(self.cap))  # a step costs about twenty of a plain walk's

    def floats_held(self) -> int:
        return 128 + fold.floats_carried(self.problem)

    def log_most(self) -> float:
        return self.log_chernoff

    def weight_bound(self) -> float:
        return float(self.bound)
