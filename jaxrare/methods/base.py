"""What a method is: given a problem, it builds a pure sampler of weighted replications."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.identity import Identity, code_of
from jaxrare.core.numerics import epsilon
from jaxrare.core.pytree import Aside, Number, Pytree, is_traced
from jaxrare.core.streams import Streams
from jaxrare.events.events import Event, with_conditions, without_infinite_levels
from jaxrare.events.statistics import LargestJump, Linear, Statistic, is_stock, with_tie
from jaxrare.events.trend import restated, restated_condition
from jaxrare.processes.base import Point, Process, detrended, jumps_are_exact


class Problem(Pytree):
    """A process, an event, and any further statistics to record beside it."""

    def __init__(self, process: Process, event: Event, extras: Sequence[Statistic] = ()) -> None:
        checks.instance("process", process, Process, "rare.RandomWalk(rare.Pareto(2.0), 100)")
        checks.instance("event", event, Event, "rare.Max() > 100")
        if process._endless() and any(not condition.statistic._needs_path for condition in event.conditions()):
            raise ValueError("event uses Final, but the process has no end: give it a finite horizon, or use Max")
        asked = event = with_conditions(event, lambda each: each._replace(statistic=each.statistic._bound_to(process)))
        extras = [statistic._bound_to(process) for statistic in extras]
        self.code = code_of([process, event, *extras], process._shape())
        self.asked = Aside((process, asked))
        decided = without_infinite_levels(
            event, lambda each: is_stock(each, Linear | LargestJump) and not process._endless()
        )
        self.certain = decided if isinstance(decided, bool) else None
        event = event if isinstance(decided, bool) else decided
        if not is_traced((process, event, extras)):
            level, slope = detrended(process)
            if np.any(slope):
                event = with_conditions(event, lambda each: restated_condition(each, process, slope))
                process, extras = level, [restated(statistic, process, slope) for statistic in extras]
        self.event = event if jumps_are_exact(process) else with_conditions(event, with_tie)
        self.statistics = (*(condition.statistic for condition in self.event.conditions()), *extras)
        self.process = process._watched_by(self.statistics)

    @property
    def identity(self) -> Identity:
        process, event = self.asked.value
        code = code_of([process, event], process._shape()) if self.extras else self.code
        return Identity.of([process, process._horizon(), event], code)

    @property
    def extras(self) -> tuple[Statistic, ...]:
        return self.statistics[len(self.event.conditions()) :]

    def start(self, point: Point) -> Any:
        return tuple(statistic.start(point) for statistic in self.statistics)

    def visit(self, tally: Any, point: Point) -> Any:
        return tuple(statistic.update(state, point) for statistic, state in zip(self.statistics, tally, strict=True))

    def finish(self, tally: Any, point: Point) -> Any:
        return tuple(statistic.finish(state, point) for statistic, state in zip(self.statistics, tally, strict=True))

    def judge(self, values: Any) -> tuple[jax.Array, jax.Array]:
        return self.event.judge(jnp.asarray(value, float) for value in values)


class Draws(NamedTuple):
    """A batch of replications, along the first axis. Each estimates the probability by score × exp(log_weight).

    The score is the event's indicator, except under debiasing; it is NaN where the path was not a number.
    """

    log_weight: Any
    score: Any
    unfinished: Any = None  # paths that met the cap on their length
    values: Any = None  # the problem's statistics, where whole paths were simulated
    correction: Any = None  # the weight of the finer values, under debiasing
    details: Any = None  # what the sampler's own tuner needs


class Sampler(Pytree):
    """A method bound to a problem, with everything that the host had to work out."""

    block = 64  # ticks whose random numbers are drawn together
    unroll = 1  # ticks in one turn of the loop over a block

    def draw(self, streams: Streams) -> Draws:
        raise NotImplementedError

    def effort(self, streams: Streams) -> jax.Array | None:
        """Ranks replications by cost, if that varies widely and is known beforehand."""
        return None

    def arranged(self, block: int, unroll: int) -> "Sampler":
        return self._replace(block=block, unroll=unroll)

    def for_cpu(self) -> tuple[int, int]:
        """The block and the unrolling that suit a CPU."""
        return self.block, self.unroll

    def steps(self) -> float:
        """Roughly how many steps a replication takes."""
        raise NotImplementedError

    def floats_held(self) -> int:
        """Roughly how much memory a replication needs."""
        return 64

    def weight_bound(self) -> float:
        """No replication exceeds this."""
        return math.inf

    def rounding(self) -> float:
        """The relative error to which its log weights are computed."""
        return 4 * epsilon()

    def relative_bias(self) -> float:
        """A bound on the share of the probability that the sampler leaves out."""
        return 0.0


class Known(Sampler):
    """An answer that needs no sampling."""

    def __init__(self, value: Number, why: str) -> None:
        self.value = float(value)
        self.why = why

    def draw(self, streams: Streams) -> Draws:
        return Draws(jnp.zeros(streams.lanes), jnp.full(streams.lanes, self.value))

    def steps(self) -> float:
        return 1.0


class Unsuited(ValueError):
    """A method does not apply to a problem."""


class Method(Pytree):
    _audited = True  # whether it can mislead, so that `estimate` should check it when a user picks it

    def _audited_on(self, problem: Problem) -> bool:
        return self._audited

    def _sampler(self, problem: Problem) -> Sampler:
        """Raises `Unsuited`, saying why, if the method does not apply."""
        raise NotImplementedError
