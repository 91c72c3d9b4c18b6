"""The tail of a statistic over many levels."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxrare.analysis import analyze
from jaxrare.core import checks
from jaxrare.core.deadline import OutOfTime, until_out_of_time
from jaxrare.core.doubt import announce
from jaxrare.core.modes import host_call
from jaxrare.core.streams import subseed
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import Run, Settings, run
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Statistic
from jaxrare.measures.columns import Exceedances, Scored, finest
from jaxrare.measures.quantity import Result
from jaxrare.methods.base import Problem, Unsuited
from jaxrare.methods.ruin.pollaczek_khinchine import PollaczekKhinchine
from jaxrare.processes.base import Process
from jaxrare.report import SAMPLING, Report, host_seed
from jaxrare.tuning.pilot import Pilot

_AT_ONCE = 16
_SPAN = math.log(100)  # of the probabilities that one tuned mixture serves
_ROUNDS = 2


@dataclass(frozen=True, repr=False, eq=False)
class TailCurve(Result):
    """P(statistic > level) at each of `levels`, as arrays. The band from `lower` to `upper` is 95% at each level."""

    levels: np.ndarray
    values: np.ndarray
    std_errors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _asked: Any

    def _rows(self) -> dict[str, Any]:
        shown = np.unique(np.linspace(0, len(self.levels) - 1, 5).round().astype(int))
        return {f"above {self.levels[i]:.5g}:": f"{self.values[i]:.4g} ± {self.std_errors[i]:.2g}" for i in shown}

    def asymptote(self) -> np.ndarray:
        """The big-jump approximation at each level; NaN where no few big jumps cause the event."""
        key, process, statistic = self._asked
        if not process._endless():
            found = [analyze(key, process, statistic > level) for level in self.levels]
            return np.array([each.approximation if each.exponent else np.nan for each in found])
        try:
            terms = PollaczekKhinchine()._sampler(Problem(process, statistic > self.levels[0])).terms  # type: ignore[attr-defined]
        except Unsuited:
            return np.full(len(self.levels), np.nan)
        return terms.count.mean * np.asarray(terms.law.sf(self.levels), float)


def _spread_over(pilot: Pilot, levels: np.ndarray) -> np.ndarray:
    """Retunes a pilot to serve as many of the levels as it can, from the first on, and returns those."""

    def log_tails() -> np.ndarray:
        above = finest(pilot.pool.values[-1]) > levels[:, None]
        return logsumexp(np.where(above, pilot.pool.log_weights, -np.inf), axis=1)

    tails = log_tails()
    served = max(int(np.sum(tails > tails[0] - _SPAN)), 1)

    def emphasis(details: Any, values: Any) -> np.ndarray:
        return (tails[0] - tails[:served])[np.maximum(np.searchsorted(levels[:served], finest(values[-1])) - 1, 0)]

    if served > 1:
        with until_out_of_time():
            for _ in range(_ROUNDS):
                pilot.round(emphasis)
        pilot.finish(emphasis)
    return levels[:served]


def _next_estimates(
    problem: Problem, levels: np.ndarray, seed: np.ndarray, stopping: Stopping, settings: Settings
) -> list[Estimate]:
    """For the first of the levels and, where a mixture is tuned, for those that it can serve as well."""
    report = Report(problem, seed, stopping)
    try:
        report.prepare(None, audit=False)
        pilot = report.choice.pilot
        if pilot is None or not len(pilot.pool):
            return [report.of(report.run(settings))]
        with stopping.tuning():
            served = _spread_over(pilot, levels[:_AT_ONCE])
    except (KeyboardInterrupt, OutOfTime) as stop:
        return [report.of(Run.stopped(stop))]
    report.choice = report.choice._replace(method=pilot.mixture, sampler=pilot.sampler)
    sampler = Scored(pilot.sampler, Exceedances(np.pad(served, (0, _AT_ONCE - len(served)), mode="edge")))
    outcome = run(sampler, subseed(seed, SAMPLING), stopping, settings, columns=_AT_ONCE)
    return [report.of(outcome.column(place)) for place in range(len(served))]


@host_call
def tail_curve(
    key: jax.Array,
    process: Process,
    statistic: Statistic,
    levels: Any,
    *,
    rel_error: float = 0.02,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> TailCurve:
    """P(statistic > level) for each of `levels`, each to `rel_error`. The levels come back sorted.

    >>> total = rare.RandomWalk(rare.Lomax(2.0), 5)
    >>> curve = rare.tail_curve(jax.random.key(0), total, rare.Final(), [100, 1000])
    >>> [f"{value:.0e}" for value in curve.values]
    ['5e-04', '5e-06']
    """
    seed, whole = host_seed(key, process, statistic), Stopping(rel_error, None, max_seconds)
    checks.instance("statistic", statistic, Statistic, "rare.Final()")
    levels = np.sort(checks.array("levels", levels, 1))
    found: list[Estimate] = []
    while len(found) < len(levels) and not (found and found[-1].status == "interrupted"):
        rest = levels[len(found) :]
        stopping = whole.share(min(4 / len(rest), 1))
        found += _next_estimates(
            Problem(process, statistic > rest[0]),
            rest,
            subseed(seed, len(found)),
            stopping,
            Settings(progress=progress),
        )
    warnings = tuple(
        f"at level {level:g}, {doubt}" for level, each in zip(levels, found, strict=False) for doubt in each.warnings
    )
    announce(warnings)
    rows = [(each.value, each.std_error, *each.interval) for each in found] + [(np.nan, np.inf, 0, 1)] * (
        len(levels) - len(found)
    )
    status = next((each.status for each in reversed(found) if each.status not in ("rel_error", "exact")), "rel_error")
    samples = sum(each.samples for each in {each._evidence.seeds: each for each in found}.values())
    values, std_errors, lower, upper = np.array(rows).T
    asked = (key, process, statistic)
    return TailCurve(
        levels,
        values,
        std_errors,
        lower,
        upper,
        asked,
        samples=samples,
        status=status,
        seconds=whole.seconds,
        warnings=warnings,
    )
