"""The tail of a statistic over many levels."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from jaxrare.calls.analyze import big_jumps
from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.core.streams import subseed
from jaxrare.driver.job import Job, Measure, effort, host_seed, prepare
from jaxrare.engine.quantity import RunResult
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Combined, Statistic
from jaxrare.methods.ruin.pollaczek_khinchine import PollaczekKhinchine
from jaxrare.methods.sums.base import terms_of
from jaxrare.paths.columns import Exceedances, finest
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited
from jaxrare.processes.base import Process
from jaxrare.processes.properties import detrended, is_endless

_AT_ONCE = 16  # levels read from one run: a fixed number, so that it compiles once


@dataclass(frozen=True, repr=False, eq=False)
class TailCurve(RunResult):
    """P(statistic > level) at each of `levels`, as arrays. The band from `lower` to `upper` is 95% at each level."""

    levels: np.ndarray
    values: np.ndarray
    std_errors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _asked: tuple[jax.Array, Process, Statistic]

    def _rows(self) -> dict[str, object]:
        shown = np.unique(np.linspace(0, len(self.levels) - 1, 5).round().astype(int))
        return {f"above {self.levels[i]:.5g}:": f"{self.values[i]:.4g} ± {self.std_errors[i]:.2g}" for i in shown}

    def asymptote(self) -> np.ndarray:
        """The big-jump approximation at each level; NaN where no few big jumps cause the event."""
        key, process, statistic = self._asked
        if not is_endless(process):
            found = [big_jumps(host_seed(key), process, statistic > level) for level in self.levels]
            return np.array([each.approximation if each.exponent else np.nan for each in found])
        try:
            terms = terms_of(PollaczekKhinchine().sampler(Problem(process, statistic > self.levels[0])))
        except Unsuited:
            return np.full(len(self.levels), np.nan)
        return terms.count.mean * np.asarray(terms.law.sf(self.levels), float)


def _next_estimates(job: Job, levels: np.ndarray, settings: Settings) -> list[Estimate]:
    """Estimates the first of the levels, and as many more as a tuned method can be retuned to serve."""
    if (hits := job.hits) is None or job.choice.tuning is None:
        return [job.estimate(job.run(settings))]
    tails = logsumexp(np.where(finest(hits.values[-1]) > levels[:_AT_ONCE, None], hits.log_weight, -np.inf), axis=1)
    served = levels[: max(int(np.sum(tails > tails[0] - job.choice.tuning.log_span)), 1)]
    if len(served) > 1:
        job = job.aimed(
            lambda hits: (tails[0] - tails)[np.maximum(np.searchsorted(served, finest(hits.values[-1])) - 1, 0)]
        )
    readout = Exceedances(np.pad(served, (0, _AT_ONCE - len(served)), mode="edge"))
    outcome = job.run(settings, Measure(job.sampler, _AT_ONCE, readout=readout))
    # What the tuning expects is the first level's probability, so it cannot judge the others.
    beyond = replace(job, choice=job.choice._replace(tuning=None, rough=None))
    return [(beyond if place else job).estimate(outcome.column(place)) for place in range(len(served))]


@host_call
def tail_curve(
    key: jax.Array,
    process: Process,
    statistic: Statistic,
    levels: ArrayLike,
    *,
    rel_error: float = 0.02,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> TailCurve:
    """P(statistic > level) for each of `levels`, each to `rel_error`. The levels come back sorted.

    Args:
        key: A JAX PRNG key.
        process: The model.
        statistic: The number that is read off each path.
        levels: A list of them, in any order.
        rel_error: The relative standard error at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> total = rare.RandomWalk(rare.Lomax(2.0), 5)
        >>> curve = rare.tail_curve(jax.random.key(0), total, rare.Final(), [100, 1000])
        >>> [f"{value:.0e}" for value in curve.values]
        ['5e-04', '5e-06']
    """
    seed = host_seed(key, process, statistic)
    whole = Stopping(rel_error, None, max_seconds)
    checks.instance("statistic", statistic, Statistic, "rare.Final()")
    levels = np.sort(checks.array("levels", levels, 1))
    found: list[Estimate] = []
    # Where the event restates the statistic, the statistic itself must be recorded too.
    shifted = not is_endless(process) and (isinstance(statistic, Combined) or bool(np.any(detrended(process)[1])))
    while len(found) < len(levels) and not (found and found[-1].status == "interrupted"):
        rest = levels[len(found) :]
        job = prepare(
            Problem(process, statistic > rest[0], [statistic] if shifted else []),
            subseed(seed, len(found)),
            whole.share(min(4 / len(rest), 1)),
            progress=progress,
        )
        found += _next_estimates(job, rest, Settings(progress=progress))
    warnings = tuple(
        f"at level {level:g}, {doubt}" for level, each in zip(levels, found, strict=False) for doubt in each.warnings
    )
    rows = [(each.value, each.std_error, *each.interval) for each in found]
    rows += [(np.nan, np.inf, 0, 1)] * (len(levels) - len(found))
    status = next((each.status for each in reversed(found) if each.status not in ("rel_error", "exact")), "rel_error")
    samples = sum(each.samples for each in {each.evidence.seeds: each for each in found}.values())
    values, std_errors, lower, upper = np.array(rows).T
    about = effort(whole, samples, status, *warnings)
    return TailCurve(levels, values, std_errors, lower, upper, (key, process, statistic), **about)
