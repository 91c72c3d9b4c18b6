"""The mean of a payoff on an event, and given it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.identity import trace_array
from jaxrare.core.modes import host_call
from jaxrare.core.types import Number, Values
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.host import tail_index
from jaxrare.driver.amounts import INFINITE_MEAN, for_amount
from jaxrare.driver.job import Measure, host_seed, prepare
from jaxrare.engine.moments import Moments
from jaxrare.engine.quantity import UNKNOWN, Quantity, RunResult
from jaxrare.engine.run import Settings, every_column
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.events.statistics import Statistic
from jaxrare.methods.ruin.lyapunov import LyapunovSampler
from jaxrare.paths.columns import Readout
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.processes.base import Process

_LEAST_SHARE = 0.1  # of the payoff's mean size: a smaller mean is held to this absolute error


@dataclass(frozen=True, repr=False, eq=False)
class Expectation(RunResult):
    """E[payoff; event], E[payoff | event] and P(event), each with `value` and `std_error`."""

    on_event: Quantity
    given_event: Quantity
    probability: Quantity


class Payoff(Readout):
    def __init__(self, payoff: Callable[..., Number] | None, count: int) -> None:
        if payoff is None and count != 1:
            raise ValueError(f"payoff is needed to make one number of {count} statistics")
        self.payoff = payoff
        self.count = count
        shape, self._code, _ = ((), "", 0) if payoff is None else trace_array("payoff", payoff, *[0.0] * count)
        if shape:
            raise ValueError(f"payoff must return one number, got shape {shape}")

    def amount(self, values: Values) -> jax.Array:
        return jnp.asarray(values[-1] if self.payoff is None else self.payoff(*values[-self.count :]), float)

    def __call__(self, hit: jax.Array, values: Values) -> jax.Array:
        amount = self.amount(values)
        return jnp.where(hit, jnp.array([1.0, amount, jnp.abs(amount)], float), 0)


def _quantities(moments: Moments) -> tuple[Quantity, Quantity, Quantity]:
    if not moments.hits[0]:
        return UNKNOWN, UNKNOWN, Quantity(0.0, math.inf)
    # The ratio is taken before the weights' scale is put back, which may underflow.
    relative = moments.rescaled(-moments.log_values[0])
    ratio = float(relative.values[1])
    return (
        Quantity(float(moments.values[1]), moments.std_error([0.0, 1.0, 0.0])),
        Quantity(ratio, relative.std_error([-ratio, 1.0, 0.0])),
        Quantity(float(moments.values[0]), moments.std_error([1.0, 0.0, 0.0])),
    )


def _focus(moments: Moments) -> tuple[Moments, float]:
    """The columns to watch, and their largest error.

    Errors are measured against the mean size of the payoff, so that one whose signs cancel can still finish.
    """
    if not moments.hits[-1]:
        return every_column(moments.take([0]))
    moments = moments.rescaled(-moments.log_values[0])
    on_event, given_event, probability = _quantities(moments)
    size = max(abs(on_event.value), _LEAST_SHARE * float(moments.values[-1]))
    return moments.take([0, 2]), max(on_event.std_error / size, given_event.std_error / size, probability.rel_error)


@host_call
def expectation(
    key: jax.Array,
    process: Process,
    event: Event,
    statistic: Statistic | Sequence[Statistic],
    *,
    payoff: Callable[..., Number] | None = None,
    rel_error: float | None = None,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Expectation:
    """The mean of `statistic`, or of `payoff(statistic)`, on the event and given it.

    With a list of statistics, `payoff` takes one argument for each. On an infinite horizon the path stops at the
    event, so `Final()` is its value then.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.
        statistic: A statistic, or a list of them.
        payoff: A JAX function with one argument for each.
        rel_error: The relative standard error at which to stop.
        samples: The number of replications at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> insurer = rare.CompoundPoisson(1.0, rare.Exponential(2.0), float("inf"), drift=-3.0)
        >>> ruin = rare.Max() > 100
        >>> round(rare.expectation(jax.random.key(0), insurer, ruin, rare.Overshoot(ruin)).given_event.value, 1)
        2.0
    """
    statistics = list(statistic) if isinstance(statistic, Sequence) else [statistic]
    for each in statistics:
        checks.instance("statistic", each, Statistic, "rare.Final()")
    seed = host_seed(key, process, event, statistics)
    problem = Problem(process, event, statistics)
    readout = Payoff(payoff, len(statistics))
    stopping = Stopping(rel_error, samples, max_seconds)
    job, infinite = for_amount(prepare(problem, seed, stopping, finish=False, progress=progress).needs_paths(), readout)
    focus = _focus if infinite is None else lambda moments: every_column(moments.take([0]))
    outcome = job.run(Settings(progress=progress), Measure(job.sampler, 3, focus, readout))
    on_event, given_event, probability = _quantities(outcome.moments)
    found = _unbounded_wait(job.sampler)
    if outcome.moments.hits[0] and not outcome.moments.hits[-1]:
        found += ("the payoff was 0 on every path that hit the event: if it can be more, make that part of the event",)
    if infinite is not None:
        on_event = given_event = Quantity(infinite, math.nan)
        found += (f"{INFINITE_MEAN}: cap the payoff",)
    return Expectation(on_event, given_event, probability, **job.report(outcome, focus, *found))


def _unbounded_wait(sampler: Sampler) -> tuple[str, ...]:
    if not isinstance(sampler, LyapunovSampler) or min(tail_index(sampler.laws[-1], side) for side in (DOWN, UP)) > 3:
        return ()
    return (
        "on an infinite horizon with a tail index of 3 or less, the time of ruin and the deficit have infinite "
        "variance, and at 2 or less an infinite mean: trust this error bar only for a bounded payoff",
    )
