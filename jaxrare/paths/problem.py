"""A process and an event, made ready to run."""

from collections.abc import Iterable, Sequence
from types import UnionType

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.identity import Identity, code_of, exact_numbers, parts_of
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Aside, Pytree, is_traced, replaced
from jaxrare.core.types import Number, Tally, Values
from jaxrare.distributions.vectors.multivariate import VectorLaw
from jaxrare.events.capabilities import bound_to, is_stock
from jaxrare.events.events import Event, with_conditions, without_infinite_levels
from jaxrare.events.statistics import Final, LargestJump, Linear, Statistic, demands_of, with_tie
from jaxrare.events.trend import restated, restated_condition
from jaxrare.paths.lattice import off_the_lattice
from jaxrare.processes.base import Point, Process, is_redefined
from jaxrare.processes.capabilities import Pathless
from jaxrare.processes.models.compound_poisson import CompoundPoisson
from jaxrare.processes.models.independent import Independent
from jaxrare.processes.models.random_walk import RandomWalk
from jaxrare.processes.properties import detrended, horizon_of, is_endless, jumps_are_exact, shape_of, specialised


class Problem(Pytree):
    """A process, an event, and any further statistics to record beside it."""

    def __init__(self, process: Process, event: Event, extras: Sequence[Statistic] = ()) -> None:
        checks.instance("process", process, Process, "rare.RandomWalk(rare.Pareto(2.0), 100)")
        checks.instance("event", event, Event, "rare.Max() > 100")
        if is_endless(process) and any(isinstance(part, Final) for part in parts_of(event)):
            raise ValueError("event uses Final, but the process has no end: give it a finite horizon, or use Max")
        asked = event = with_conditions(event, lambda each: replaced(each, statistic=bound_to(each.statistic, process)))
        extras = [bound_to(statistic, process) for statistic in extras]
        shape = shape_of(process)
        self._code = Aside(code_of([process, event, *extras], shape))
        self._slack = Aside(None)
        self.asked = Aside((process, asked))
        decided = without_infinite_levels(
            event, lambda each: is_stock(each, Linear | LargestJump) and not is_endless(process)
        )
        self.certain = decided if isinstance(decided, bool) else None
        event = event if isinstance(decided, bool) else decided
        process = specialised(process, demands_of([*(each.statistic for each in event.conditions()), *extras]))
        if not is_traced((process, event, extras)):
            event = with_conditions(event, lambda each: off_the_lattice(each, process))
            level, slope = detrended(process)
            if np.any(slope):
                event = with_conditions(event, lambda each: restated_condition(each, process, slope))
                extras = [restated(statistic, process, slope) for statistic in extras]
                process = specialised(level, demands_of([*(each.statistic for each in event.conditions()), *extras]))
        self.event = event if jumps_are_exact(process) else with_conditions(event, with_tie)
        self.statistics = (*(condition.statistic for condition in self.event.conditions()), *extras)
        self.process = process
        # This tells compilations apart. Arrays that have been taken out of the user's code are leaves, and need not.
        self.compiled_code = code_of([process, asked, *extras], shape) if isinstance(process, Pathless) else self.code

    @property
    def code(self) -> str:
        """A digest of the user's code, which is empty if there is none."""
        return self._code.value

    @property
    def identity(self) -> Identity:
        process, event = self.asked.value
        code = code_of([process, event], shape_of(process)) if self.extras and self.code else self.code
        return Identity.of([process, horizon_of(process), event], code, getattr(process, "digest_basis", ""))

    @property
    def exact_numbers(self) -> str:
        """A digest of the problem's numbers. Unlike `identity`, it tells apart numbers that float32 cannot."""
        process, event = self.asked.value
        return exact_numbers([process, horizon_of(process), event])

    @property
    def extras(self) -> tuple[Statistic, ...]:
        return self.statistics[len(self.event.conditions()) :]

    def with_slack(self, slack: np.ndarray) -> "Problem":
        """The problem with each condition eased by so much, in its statistic's units."""
        amounts = iter(slack)
        event = with_conditions(self.event, lambda each: replaced(each, level=each.level - each.sign * next(amounts)))
        return replaced(self, event=event, _slack=Aside(slack))

    @property
    def slack(self) -> np.ndarray | None:
        return self._slack.value

    def start(self, point: Point) -> Tally:
        return tuple(statistic.start(point) for statistic in self.statistics)

    def visit(self, tally: Tally, point: Point) -> Tally:
        return tuple(statistic.update(state, point) for statistic, state in zip(self.statistics, tally, strict=True))

    def finish(self, tally: Tally, point: Point) -> Values:
        return tuple(statistic.finish(state, point) for statistic, state in zip(self.statistics, tally, strict=True))

    def judge(self, values: Iterable[Number]) -> tuple[jax.Array, jax.Array]:
        return self.event.judge(jnp.asarray(value, float) for value in values)

    def judge_static(self, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The same for the one value of a model with no path."""
        end = Point(floats(0), value, jnp.zeros_like(value))
        return self.judge(self.finish(self.start(end), end))


def is_plain_sum(problem: Problem, statistics: type | UnionType) -> bool:
    """Whether the path only adds up scalar jumps and a drift, and only built-in `statistics` look at it."""
    parts = list(parts_of(problem.process))
    sums = all(
        isinstance(part, RandomWalk | CompoundPoisson | Independent) and not is_redefined(part)
        for part in parts
        if isinstance(part, Process)
    )
    scalar = not any(isinstance(part, VectorLaw) for part in parts)
    return sums and scalar and all(is_stock(each, statistics) for each in problem.statistics)
