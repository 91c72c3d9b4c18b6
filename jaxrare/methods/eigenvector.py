"""The eigenvector tilt for Markov-modulated fluids."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from jaxrare.core import checks
from jaxrare.core.elementary import larger, smaller
from jaxrare.core.numerics import floats
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array
from jaxrare.events.events import Condition
from jaxrare.events.joint import JointMax
from jaxrare.methods.base import Trusted
from jaxrare.paths import fold
from jaxrare.paths.linear import single_passage
from jaxrare.paths.problem import Problem
from jaxrare.paths.refill import RefillSampler, tick_cap
from jaxrare.paths.sampler import Draws, Known, Sampler, Unsuited
from jaxrare.processes.base import Point
from jaxrare.processes.helpers.spectrum import Spectrum
from jaxrare.processes.models.markov_fluid import MarkovFluid


class EigenvectorTilt(Trusted):
    """For `JointMax`, `Max` or `Min` against a level on a `MarkovFluid`: the chain tilted by θ*, until first entry.

    The chain starts in proportion to the stationary law times the eigenvector, so its start adds no variance.

    Examples:
        >>> fluid = rare.MarkovFluid([[-1, 1], [1, -1]], [[1, -2], [2, -5]])
        >>> rare.estimate(jax.random.key(0), fluid, rare.JointMax() > 50).method
        EigenvectorTilt()
    """

    def sampler(self, problem: Problem) -> Sampler:
        fluid = checks.concrete("for this method, the process and the event", problem).process
        event = problem.event
        if not isinstance(fluid, MarkovFluid):
            raise Unsuited("it needs a MarkovFluid")
        if isinstance(event, Condition) and isinstance(event.statistic, JointMax) and event.lasting:
            levels = (
                np.zeros(len(fluid.rates))
                + event.level
                + (0 if event.statistic.levels is None else event.statistic.levels)
            )
        else:
            along = single_passage(problem)
            fluid = MarkovFluid(fluid.generator, along.normal @ fluid.rates + along.drift)
            levels = np.array([along.level])
        if levels.max() < 0 or (levels.max() == 0 and "=" in event.conditions()[0].relation):
            return Known(1.0, "the event is certain: the fluid starts in it")
        if not fluid.reachable(levels):
            return Known(0.0, "the event cannot happen: no mix of the states raises every coordinate far enough")
        if fluid.never_falls():
            return Known(1.0, "the event is certain: no coordinate drifts down")
        # Where no level is positive, any tilt that leads into the set will do.
        towards = levels if levels.max() > 0 else np.ones(len(levels))
        theta = fluid.optimal_tilt(towards) if fluid.reachable(towards) else np.zeros(len(levels))
        if not theta.any() and fluid.reachable():
            theta = fluid.optimal_tilt()
        return EigenvectorSampler(problem, fluid, levels, theta)


def _alias_table(probabilities: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Walker's method: column k gives k with its own share, and otherwise its alias."""
    shares = np.pad(probabilities, (0, width - len(probabilities))) * width
    aliases = np.arange(width)
    short = list(np.flatnonzero(shares < 1))
    tall = list(np.flatnonzero(shares >= 1))
    while short and tall:
        column = short.pop()
        aliases[column] = tall[-1]
        shares[tall[-1]] -= 1 - shares[column]
        if shares[tall[-1]] < 1:
            short.append(tall.pop())
    return np.minimum(shares, 1), aliases


class Flowing(NamedTuple):
    chain: jax.Array  # the state; its bitwise complement once the fluid is in the set
    gaps: tuple[jax.Array, ...]  # below each level
    followed: Any  # time, position and statistics, only when the problem has extras


class EigenvectorSampler(RefillSampler):
    def __init__(self, problem: Problem, fluid: MarkovFluid, levels: np.ndarray, theta: np.ndarray) -> None:
        growth, velocity, log_vector, tilted = Spectrum(fluid.generator, fluid.rates).mode(theta)
        exits = tilted.sum(1)
        log_start = np.log(np.maximum(fluid.stationary, 1e-320)) + log_vector
        if not abs(growth) < 1e-8 * exits.max():  # only with no growth is the weight a function of the end alone
            raise Unsuited("the optimal tilt could not be found accurately: use rates that are closer in size")
        self.width = 1 << (len(exits) - 1).bit_length()
        shares, aliases = np.array([_alias_table(row, self.width) for row in tilted / exits[:, None]]).swapaxes(0, 1)
        # One look-up gives both: the share in the high bits, and the alias in the low.
        cuts = np.minimum(np.round(shares * (2**31 // self.width)), 2**31 // self.width - 1).astype(np.int64)
        self.table = (
            (cuts * self.width + np.where(shares < 1, aliases, np.arange(self.width)).astype(np.int64))
            .astype(np.int32)
            .ravel()
        )
        self.strides = tuple(fluid.rates / exits)
        self.stays = 1 / exits
        self.starts = softmax(log_start)
        self.levels = levels
        self.theta = theta
        self.log_scales = logsumexp(log_start) - log_vector - theta @ levels
        self.problem = problem if problem.extras else None
        climb = max(float(theta @ velocity), 1e-3 * float(np.abs(theta @ fluid.rates).max()), 1e-300)
        self.typical = float(min((max(theta @ levels, 0) + 10) / climb * exits.max(), 1e4 * (1 + 1e3 * theta.any())))
        self.cap = tick_cap(self.typical, 1e3 if theta.any() else 1.0)

    def start(self, streams: Streams) -> Flowing:
        zeros = jnp.zeros(streams.lanes)
        followed = (
            () if self.problem is None else (zeros, fold.begin(self.problem, streams, jnp.zeros((0, streams.lanes))))
        )
        chain = streams.choice(Channel.PROPOSAL, self.starts).astype(np.int32)
        return Flowing(chain, tuple(zeros + level for level in self.levels), followed)

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
        waits = streams.exponential_block(Channel.CLOCK, first, length)
        return waits, streams.block(Channel.CHOICE, first, length)

    def step(self, state: Flowing, randoms: tuple[jax.Array, jax.Array], number: jax.Array) -> Flowing:
        """Time runs in units of the mean stay, so a stay lasts a standard exponential."""
        wait, integers = randoms
        strides = [_look_up(row, state.chain) for row in self.strides]
        # Each coordinate is above its level during an interval of the stay; the fluid enters where those overlap.
        reached = [gap / stride for gap, stride in zip(state.gaps, strides, strict=True)]
        enters = [
            jnp.where(s > 0, at, jnp.where(gap < 0, 0, jnp.inf))
            for s, at, gap in zip(strides, reached, state.gaps, strict=True)
        ]
        leaves = [jnp.where(stride < 0, at, jnp.inf) for stride, at in zip(strides, reached, strict=True)]
        entry = functools.reduce(larger, enters, floats(0))
        inside = entry < functools.reduce(smaller, leaves, wait)
        spent = jnp.where(inside, entry, wait)
        column = integers & (self.width - 1)
        mask = self.width - 1
        cell = _look_up(self.table, state.chain * self.width + column)
        chain = jnp.where(inside, ~state.chain, jnp.where((integers | mask) < (cell & ~mask), column, cell & mask))
        gaps = tuple(gap - stride * spent for gap, stride in zip(state.gaps, strides, strict=True))
        return Flowing(chain, gaps, state.followed and self._follow(state, spent * _look_up(self.stays, state.chain)))

    def _follow(self, state: Flowing, duration: jax.Array) -> Any:
        problem: Any = self.problem
        time = state.followed[0] + duration
        position, tally = state.followed[1]
        position = position + (floats(problem.process.rates)[:, state.chain] * duration).reshape(position.shape)
        return time, (position, jax.vmap(problem.visit, -1, -1)(tally, Point(time, position, jnp.zeros_like(position))))

    def done(self, state: Flowing) -> jax.Array:
        return state.chain < 0

    def finish(self, state: Flowing) -> Draws:
        log_weight = _look_up(self.log_scales, ~state.chain) + sum(
            t * gap for t, gap in zip(self.theta, state.gaps, strict=True)
        )
        values = None
        if self.problem is not None:
            time, carry = state.followed
            values = fold.conclude(self.problem, carry, time).values
        return Draws(log_weight, jnp.ones_like(log_weight), values=values)

    def steps(self) -> float:
        return float(self.typical)

    def rounding(self) -> float:
        return max(super().rounding(), 1e-9)  # the tilt is a numerical root

    def floats_held(self) -> int:
        return 64 + (0 if self.problem is None else fold.floats_carried(self.problem))


def _look_up(table: Array, index: jax.Array) -> jax.Array:
    return jnp.take(table, index, mode="clip")
