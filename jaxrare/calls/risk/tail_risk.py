"""Value at risk and expected shortfall."""

import math
from dataclasses import dataclass

import jax

from jaxrare.calls.risk.finite import finite_risk
from jaxrare.calls.risk.ultimate import Risk, ultimate_risk
from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.core.types import Seed
from jaxrare.driver.amounts import INFINITE_MEAN
from jaxrare.driver.job import effort, host_seed
from jaxrare.engine.quantity import UNKNOWN, Quantity, RunResult
from jaxrare.engine.run import STOPS, Settings, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.events.capabilities import bound_to
from jaxrare.events.statistics import Statistic
from jaxrare.paths.problem import Problem
from jaxrare.processes.base import Process
from jaxrare.processes.properties import is_endless, names_of

_SHOWN_PARTS = 8  # the largest contributions


@dataclass(frozen=True, repr=False, eq=False)
class TailRisk(RunResult):
    """The level exceeded with `probability`, and the mean of the worst outcomes that make up that probability.

    For a weighted `Final` of up to 128 coordinates, `contributions` has each one's part of a finite shortfall, and
    they add up to it within their errors. It is keyed by name where the coordinates have names. For any other statistic
    it is None.
    """

    value_at_risk: Quantity
    expected_shortfall: Quantity
    probability: float
    contributions: tuple[Quantity, ...] | dict[str, Quantity] | None = None

    def _rows(self) -> dict[str, object]:
        parts = self.contributions or ()
        named = parts if isinstance(parts, dict) else {f"coordinate {place}": part for place, part in enumerate(parts)}
        largest = sorted(named, key=lambda name: -abs(named[name].value))[:_SHOWN_PARTS]
        return super()._rows() | {f"from {name}": named[name] for name in largest}


@host_call
def tail_risk(
    key: jax.Array,
    process: Process,
    statistic: Statistic,
    probability: float,
    *,
    rel_error: float = 0.01,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> TailRisk:
    """The value at risk and the expected shortfall of `statistic` at the tail `probability`, both to `rel_error`.

    The shortfall keeps an honest error for tail indices down to 1. Where its mean is infinite, it is `inf`, with a
    warning. On an infinite horizon, the value at risk of `Max()` is the capital for that probability of ruin.

    Args:
        key: A JAX PRNG key.
        process: The model.
        statistic: The number that is read off each path.
        probability: Of passing the value at risk, such as 0.005.
        rel_error: The relative standard error at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> year = rare.CompoundPoisson(10.0, rare.Pareto(2.0), horizon=1.0)
        >>> round(rare.tail_risk(jax.random.key(0), year, rare.Final(), 1e-5).value_at_risk.value, -2)
        1000.0
    """
    seed = host_seed(key, process, statistic)
    stopping = Stopping(rel_error, None, max_seconds)
    risk = risk_of(process, statistic, probability, seed, stopping, progress)
    about = effort(stopping, risk.samples, risk.status, *risk.warnings)
    names, parts = names_of(process), risk.contributions
    named = dict(zip(names, parts, strict=True)) if names and parts else None
    return TailRisk(risk.level, risk.shortfall, float(probability), named or parts, **about)


def risk_of(
    process: Process,
    statistic: Statistic,
    probability: float,
    seed: Seed,
    stopping: Stopping,
    progress: bool | None,
) -> Risk:
    checks.instance("statistic", statistic, Statistic, "rare.Final()")
    probability = checks.number("probability (of exceeding the level, such as 0.005)", probability, 0.0, 0.9)
    statistic = bound_to(statistic, process) if isinstance(process, Process) else statistic
    solve = ultimate_risk if is_endless(Problem(process, statistic > 0).process) else finite_risk
    try:
        with stopping.limit():
            risk = solve(process, statistic, probability, seed, stopping, Settings(progress=progress))
    except STOPS as stop:
        return Risk(UNKNOWN, UNKNOWN, 0, status_of(stop), ("the run was stopped before it found the quantile",))
    if risk.shortfall.value == math.inf:
        doubt = f"for the expected shortfall, {INFINITE_MEAN}: use the value at risk"
        return risk._replace(warnings=(*risk.warnings, doubt))
    return risk
