"""What a fitted law's own uncertainty does to a probability or a value at risk."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxrare.calls.risk.contributions import parts_of_statistic
from jaxrare.calls.risk.tail_risk import risk_of
from jaxrare.calls.risk.ultimate import Risk
from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.distributions.fitted import FittedTail
from jaxrare.distributions.refits import Refits
from jaxrare.driver.amounts import INFINITE_MEAN
from jaxrare.driver.job import Job, Measure, effort, host_seed, prepare, run_jobs
from jaxrare.engine.quantity import UNKNOWN, Quantity, Result
from jaxrare.engine.run import STOPS, Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Statistic
from jaxrare.methods.exact import bind
from jaxrare.paths.problem import Problem

_NUDGE = 0.5  # standard errors
_SLOPE_SAMPLES = 2**14
_ENDS_COARSER = 2.0  # times the error that is asked of the estimate itself


@dataclass(frozen=True, repr=False, eq=False)
class FitUncertainty(Result):
    """`estimate` is at the fitted parameters, with the simulation's error. `parameter_interval` is the fit's, at 95%.

    For a value at risk, `expected_shortfall` and `shortfall_interval` are the same for the shortfall.
    """

    estimate: Quantity
    parameter_interval: tuple[float, float]
    expected_shortfall: Quantity | None = None
    shortfall_interval: tuple[float, float] | None = None

    def _rows(self) -> dict[str, Any]:
        intervals = {"its 95% from the fit:": self.parameter_interval, "the shortfall's:": self.shortfall_interval}
        return super()._rows() | {name: "{:.4g} to {:.4g}".format(*ends) for name, ends in intervals.items() if ends}


def _slopes(job: Job, problem_at: Callable[[np.ndarray], Problem], size: int, stopping: Stopping) -> np.ndarray:
    """Of the log probability, in each entry of a move, on common random numbers."""
    moves = _NUDGE * np.vstack([np.eye(size), -np.eye(size)])
    samplers = [bind(job.choice.method, problem_at(move)) for move in moves]
    trial, quiet = Stopping(None, _SLOPE_SAMPLES, stopping.max_seconds, stopping.started), Settings(progress=False)
    runs = [run_jobs([job], trial, quiet, Measure(sampler.like(job.sampler), 1)).whole() for sampler in samplers]
    above, below = np.reshape([each.moments.log_values[0] for each in runs], (2, size))
    return np.nan_to_num(above - below, posinf=1.0, neginf=-1.0)


def carried(
    seed: np.ndarray,
    build: Callable[[np.ndarray], Any],
    refits: Refits,
    probability: float | None,
    stopping: Stopping,
    progress: bool | None,
) -> tuple[FitUncertainty, Job | None]:
    """`build(move)` gives the process, and the event or the statistic. The job is the estimate's, if sound."""

    def solve(move: np.ndarray, own: Stopping) -> Risk:
        if probability is not None:
            return risk_of(*build(move), probability, seed, own, progress)  # type: ignore[call-arg]
        job = prepare(Problem(*build(move)), seed, own, progress=progress)
        found = job.estimate(job.run(Settings(progress=progress)))
        return Risk(
            Quantity(found.value, found.std_error), UNKNOWN, found.samples, found.status, found.warnings, None, job
        )

    centre, ends = solve(np.zeros(refits.size), stopping.share(0.5)), []
    status, warnings, job = centre.status, centre.warnings, centre.job

    def problem_at(move: np.ndarray) -> Problem:
        process, asked = build(move)
        if probability is None:
            return Problem(process, asked)
        # With the statistics that the tuned method was compiled for.
        return Problem(process, asked >= centre.level.value, [*parts_of_statistic(asked), asked] if centre.job else [])

    with contextlib.suppress(*STOPS):
        if status != "interrupted" and math.isfinite(centre.level.value):
            job = job or prepare(problem_at(np.zeros(refits.size)), seed, stopping)
            slopes = _slopes(job, problem_at, refits.size, stopping)
            for sign, share in ((-1, 0.5), (1, 1.0)):
                own = dataclasses.replace(
                    stopping.share(share), rel_error=min(_ENDS_COARSER * (stopping.rel_error or 0), 0.5)
                )
                ends.append(solve(refits.farthest(sign * slopes), own))
                if ends[-1].status == "interrupted":
                    break
    if len(ends) < 2 or not all(end.samples or end.status == "exact" for end in ends):
        ends = [Risk(UNKNOWN, UNKNOWN, 0, "", ())] * 2
        warnings += ("the run was stopped before it found the fit's interval",)
    # That the interval reaches an infinite shortfall is its answer, and no fault.
    doubts = dict.fromkeys(doubt for end in ends for doubt in end.warnings if INFINITE_MEAN not in doubt)
    about = effort(
        stopping,
        centre.samples + sum(end.samples for end in ends),
        status,
        *warnings,
        *(f"at an end of the fit's interval, {doubt}" for doubt in doubts),
    )
    levels, shortfalls = (
        (float(np.min(values)), float(np.max(values)))
        for values in np.array([(each.level.value, each.shortfall.value) for each in (centre, *ends)]).T
    )
    for_shortfall: Any = () if probability is None else (centre.shortfall, shortfalls)
    return FitUncertainty(centre.level, levels, *for_shortfall, **about), None if centre.warnings else centre.job


@host_call
def fit_uncertainty(
    key: jax.Array,
    build: Callable[[Any], tuple[Any, Any]],
    law: FittedTail,
    probability: float | None = None,
    *,
    rel_error: float = 0.01,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> FitUncertainty:
    """An estimate, with the 95% interval that the data behind `law`, from `fit_tail`, leave for it.

    `build(law)` returns (process, event) for a probability. With a `probability` it returns (process, statistic), for
    the value at risk there. The interval's ends are estimates at the two least favourable laws within the profile
    likelihood's region. It does not cover the choice of threshold, or of a generalised Pareto tail.

    >>> claims = rare.fit_tail(rare.Lomax(2.0).sample(jax.random.key(0), 2000), threshold=2.0)
    >>> def total(law):
    ...     return rare.RandomWalk(law, 5), rare.Final() > 100
    >>> found = rare.fit_uncertainty(jax.random.key(1), total, claims)
    >>> found.parameter_interval[0] < 5.3e-4 < found.parameter_interval[1]
    True
    """
    seed, refits = host_seed(key), Refits(checks.instance("law", law, FittedTail, "what fit_tail returns"))
    parts = build(law) if callable(build) else None
    if not isinstance(parts, tuple) or len(parts) != 2 or isinstance(parts[1], Statistic) == (probability is None):
        raise TypeError("build must return (process, event) from a law; or with a probability, (process, statistic)")
    stopping = Stopping(rel_error, None, max_seconds)
    return carried(
        seed, lambda move: build(refits.law_at(move) if move.any() else law), refits, probability, stopping, progress
    )[0]
