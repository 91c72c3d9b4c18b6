"""A state-dependent mixture for ruin on an infinite horizon."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.doubt import wider_floats
from jaxrare.core.numerics import compensated, floats, smallest
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams, unit
from jaxrare.core.types import Carry
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.laws.light import Exponential
from jaxrare.distributions.properties import is_heavy
from jaxrare.distributions.tails import near
from jaxrare.methods.base import Method
from jaxrare.methods.ruin.bands import BANDS, GAPS, Landscape, Stage
from jaxrare.paths import fold
from jaxrare.paths.linear import Increments, single_passage
from jaxrare.paths.problem import Problem
from jaxrare.paths.refill import RefillSampler, tick_cap
from jaxrare.paths.sampler import Draws, Sampler, Unsuited
from jaxrare.processes.base import Tick


class LyapunovMixture(Method):
    """For `Max() > u` on a walk or compound Poisson process with negative drift and an infinite horizon.

    Each step is a mixture over bands of jump size, weighted by a Lyapunov function of the distance to the level, as
    in Example 8 of Blanchet and Lam, "State-dependent importance sampling for rare-event simulation". Their two bands
    suit only power tails; here there are 64, and the function is solved numerically, so any law will do.

    A path takes about level / |drift| steps. With a tail index near 2 or below, some take millions, meet the cap, and
    are reported.

    Examples:
        >>> walk = rare.RandomWalk(rare.Weibull(0.5) - 4, float("inf"))
        >>> rare.estimate(jax.random.key(0), walk, rare.Max() > 500).method
        LyapunovMixture()
    """

    def sampler(self, problem: Problem) -> Sampler:
        increments = Increments(problem)
        along = single_passage(problem)
        jumps = increments.single_law(along)
        slope = increments.slope(along)
        mean = increments.mean(along)
        if increments.horizon < math.inf or not -math.inf < mean < 0:
            raise Unsuited("it needs an infinite horizon, and jumps with a finite mean")
        law = increments.laws[0]
        load = float((along.normal @ increments.matrix)[0])
        if increments.rates is None:
            stages = [Stage(law, load, slope)]
        else:
            mean /= increments.rates[0]
            stages = [Stage(Exponential(1 / increments.rates[0]), slope, 0.0), Stage(law, load, 0.0)]
        landscape = Landscape(stages, along.level, mean)
        if is_heavy(jumps, UP) and landscape.log_chance(along.level) < max(math.log(smallest()), -200) + 12:
            cure = wider_floats("ask about a lower level")
            raise Unsuited(f"the jump that causes ruin is rarer than this float width can draw: {cure}")
        typical = (along.level + landscape.unit) / -mean + (landscape.unit / mean) ** 2
        return LyapunovSampler(problem, stages, landscape, typical, 1e5 if tail_index(jumps, UP) < math.inf else 1e3)


class Walker(NamedTuple):
    carry: Carry
    time: jax.Array
    log_weight: jax.Array
    lost: jax.Array  # by rounding, over millions of tiny terms


class LyapunovSampler(RefillSampler):
    def __init__(
        self, problem: Problem, stages: list[Stage], landscape: Landscape, typical: float, slack: float
    ) -> None:
        self.problem = problem
        self.laws = tuple(stage.law for stage in stages)
        self.tables = tuple(landscape.table(stage) for stage in range(len(stages)))
        self.unit = landscape.unit
        self.spacing = landscape.spacing
        self.typical = typical
        self.cap = tick_cap(typical, slack)

    def start(self, streams: Streams) -> Walker:
        zeros = jnp.zeros(streams.lanes)
        return Walker(fold.begin(self.problem, streams, jnp.zeros((0, streams.lanes))), zeros, zeros, zeros)

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> list[tuple[jax.Array, jax.Array]]:
        channels: np.ndarray = Channel.JUMPS + np.arange(2 * len(self.laws)).reshape(-1, 2)
        return [
            (streams.block(band, first, length), unit(streams.block(place, first, length))) for band, place in channels
        ]

    def _draw(self, stage: int, state: Walker, integers: jax.Array, uniform: jax.Array) -> tuple[jax.Array, Walker]:
        condition = self.problem.event.conditions()[0]
        law = self.laws[stage]
        height = jax.vmap(condition.statistic.height, in_axes=-1)(fold.points(self.problem, state.carry, state.time))
        gap = jnp.maximum(condition.sign * (condition.level - height), 0)
        row = jnp.minimum(jnp.arcsinh(gap / self.unit) / self.spacing, GAPS - 1).astype(np.int32)
        starts, log_tops, floors, log_ratios = (jnp.ravel(column) for column in self.tables[stage])
        cell = row * BANDS
        for stride in BANDS >> np.arange(1, BANDS.bit_length(), dtype=np.int32):
            cell = jnp.where(starts[cell + stride] <= integers, cell + stride, cell)
        log_tail = log_tops[cell] + jnp.log(floors[cell] + (1 - floors[cell]) * uniform)
        size = jnp.where(cell % BANDS >= BANDS // 2, near(law, UP, log_tail), near(law, DOWN, log_tail))
        log_weight, lost = compensated(state.log_weight, state.lost, log_ratios[cell])
        return size, state._replace(log_weight=log_weight, lost=lost)

    def step(self, state: Walker, randoms: list[tuple[jax.Array, jax.Array]], number: jax.Array) -> Walker:
        if len(self.laws) == 1:
            time = floats(number + 1)
            size, state = self._draw(0, state, *randoms[0])
        else:
            duration, state = self._draw(0, state, *randoms[0])
            time = state.time + duration
            state = state._replace(carry=fold.wait(self.problem, state.carry, time, duration), time=time)
            size, drawn = self._draw(1, state, *randoms[1])
            state = select(self.done(state), state, drawn)
        carry = fold.advance(self.problem, state.carry, Tick(time, None, size, None, None))
        return select(self.done(state), state, state._replace(carry=carry, time=time))

    def done(self, state: Walker) -> jax.Array:
        return fold.conclude(self.problem, state.carry, state.time).indicator != 0

    def finish(self, state: Walker) -> Draws:
        return fold.conclude(self.problem, state.carry, state.time).weighted(state.log_weight)

    def steps(self) -> float:
        return 20 * float(self.typical)  # a step costs about twenty of a plain walk's

    def floats_held(self) -> int:
        return 64 + fold.floats_carried(self.problem)
