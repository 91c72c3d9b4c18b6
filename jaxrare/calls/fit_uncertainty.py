"""What a fitted law's own uncertainty does to a probability or a value at risk."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.calls.risk.contributions import parts_of_statistic
from jaxrare.calls.risk.tail_risk import risk_of
from jaxrare.calls.risk.ultimate import Risk
from jaxrare.core import checks
from jaxrare.core.deadline import OutOfTime
from jaxrare.core.modes import host_call
from jaxrare.core.types import Seed
from jaxrare.distributions.fitting.fitted import FittedTail
from jaxrare.distributions.fitting.refits import Refits, at_other_thresholds
from jaxrare.driver.amounts import INFINITE_MEAN
from jaxrare.driver.job import Measure, effort, host_seed, prepare, run_jobs
from jaxrare.engine.quantity import UNKNOWN, Quantity, RunResult
from jaxrare.engine.run import STOPS, Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Statistic
from jaxrare.methods.exact import bind
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Known
from jaxrare.processes.base import Process

_NUDGE = 0.5  # standard errors
_SLOPE_SAMPLES = 2**14  # a slope only points the way, so it can be rough
_STEEP = 1.5  # the change of a log probability in one standard error, past which it is far from linear
_SIDES = ((-1, 0.5), (1, 1.0))  # each end's sign, and its share of the time that is left
_ENDS_COARSER = 2.0  # times the error that is asked of the estimate itself


Question = tuple[Process, Any]  # with an event, or with a statistic


@dataclass(frozen=True, repr=False, eq=False)
class FitUncertainty(RunResult):
    """An estimate, and how far the data behind a fitted law leave it open.

    `estimate` is at the fitted parameters, with the simulation's error. `parameter_interval` is the fit's, at 95%.

    For a value at risk, `expected_shortfall` and `shortfall_interval` are the same for the shortfall.
    """

    estimate: Quantity
    parameter_interval: tuple[float, float]
    expected_shortfall: Quantity | None = None
    shortfall_interval: tuple[float, float] | None = None

    def _rows(self) -> dict[str, object]:
        intervals = {"its 95% from the fit:": self.parameter_interval, "the shortfall's:": self.shortfall_interval}
        return super()._rows() | {name: "{:.4g} to {:.4g}".format(*ends) for name, ends in intervals.items() if ends}


class Visit(NamedTuple):
    """The answer at one law of the likelihood region."""

    move: np.ndarray
    risk: Risk

    @property
    def figures(self) -> tuple[float, float]:
        """The value at risk and then the shortfall, which ranks laws where the first is flat."""
        return self.risk.level.value, float(np.nan_to_num(self.risk.shortfall.value, posinf=np.inf))


@dataclass
class RegionSearch:
    """Looks through the 95% likelihood region for the laws with the lowest and the highest answer."""

    seed: Seed
    build: Callable[[FittedTail], Question]
    refits: Refits
    probability: float | None
    stopping: Stopping
    progress: bool | None
    visits: list[Visit]  # to this region and to earlier ones

    def _question(self, move: np.ndarray) -> Question:
        return self.build(self.refits.law_at(move) if move.any() else self.refits.law)

    def visit(self, move: np.ndarray, stopping: Stopping) -> Visit:
        process, asked = self._question(move)
        if self.probability is not None:
            risk = risk_of(process, asked, self.probability, self.seed, stopping, self.progress)
        else:
            job = prepare(Problem(process, asked), self.seed, stopping, progress=self.progress)
            found = job.estimate(job.run(Settings(progress=self.progress)))
            chance = Quantity(found.value, found.std_error)
            risk = Risk(chance, UNKNOWN, found.samples, found.status, found.warnings, None, job)
        self.visits.append(Visit(move, risk))
        return self.visits[-1]

    def _visit_edge(self, move: np.ndarray, share: float) -> Visit:
        rel_error = min(_ENDS_COARSER * (self.stopping.rel_error or 0), 0.5)
        visit = self.visit(move, dataclasses.replace(self.stopping.share(share), rel_error=rel_error))
        if visit.risk.status == "interrupted":
            raise KeyboardInterrupt
        if math.isnan(visit.risk.level.value) or not (visit.risk.samples or visit.risk.status == "exact"):
            raise OutOfTime
        return visit

    def _slopes(self, at: Visit) -> np.ndarray:
        """The slopes of the log probability, in each entry of a move, on common random numbers.

        Zeros where it is flat.
        """
        size = self.refits.size
        job = at.risk.job

        def problem_at(move: np.ndarray) -> Problem:
            process, asked = self._question(at.move + move)
            if self.probability is None:
                return Problem(process, asked)
            # With the statistics that the tuned method was compiled for, and an event that an atom cannot make certain.
            extras = [*parts_of_statistic(asked), asked] if at.risk.job else []
            on_atom = at.risk.level.std_error == 0 and at.risk.shortfall.value > at.risk.level.value
            return Problem(process, asked > at.risk.level.value if on_atom else asked >= at.risk.level.value, extras)

        job = job or prepare(problem_at(np.zeros(size)), self.seed, self.stopping)
        if isinstance(job.sampler, Known):
            return np.zeros(size)
        trial = Stopping(None, _SLOPE_SAMPLES, self.stopping.max_seconds, self.stopping.started)

        def log_probability(move: np.ndarray) -> float:
            sampler = bind(job.choice.method, problem_at(move)).like(job.sampler)
            return run_jobs([job], trial, Settings(progress=False), Measure(sampler, 1)).whole().moments.log_values[0]

        above, below = ([log_probability(sign * move) for move in _NUDGE * np.eye(size)] for sign in (1, -1))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.subtract(above, below), posinf=_STEEP, neginf=-_STEEP)

    def find_ends(self, centre: Visit) -> None:
        """Visits the laws at the interval's ends. `centre` is the last visit, and was to the region's own fit."""
        first = len(self.visits) - 1
        slopes = self._slopes(centre)
        ends = [self._visit_edge(self.refits.farthest(sign * slopes), share) for sign, share in _SIDES if slopes.any()]
        is_flat = not ends or any(end.risk.level.value == centre.risk.level.value for end in ends)
        if not is_flat and np.linalg.norm(slopes) < _STEEP:
            return
        # The slopes at the fit say little of the region's edge. Look there, and follow the slopes that it has.
        for move in self.refits.extremes() if is_flat else ():
            self._visit_edge(move, 1 / 4)
        for sign, share in _SIDES:
            best = (max if sign > 0 else min)(self.visits[first:], key=lambda visit: visit.figures)
            if best is not centre and math.isfinite(best.risk.level.value) and (slopes := self._slopes(best)).any():
                self._visit_edge(self.refits.farthest(sign * slopes), share)


def _carried(
    seed: Seed,
    build: Callable[[FittedTail], Question],
    law: FittedTail,
    probability: float | None,
    stopping: Stopping,
    progress: bool | None,
) -> FitUncertainty:
    """Searches the law's own region, and then those at the other thresholds that could have been chosen."""
    visits: list[Visit] = []
    regions = [Refits(each) for each in (law, *at_other_thresholds(law))]
    searches = [RegionSearch(seed, build, refits, probability, stopping, progress, visits) for refits in regions]
    fit = np.zeros(regions[0].size)
    centre = searches[0].visit(fit, stopping.share(0.5)).risk
    is_complete = False
    with contextlib.suppress(*STOPS):
        for place, search in enumerate(searches):
            search.stopping = stopping.share(1 / (len(searches) - place))
            start = search.visit(fit, search.stopping.share(0.5)) if place else visits[0]
            if start.risk.status == "interrupted" or not math.isfinite(start.risk.level.value):
                break
            search.find_ends(start)
        else:
            is_complete = True
    risks = [visit.risk for visit in visits]
    levels = shortfalls = (math.nan, math.nan)
    warnings = list(centre.warnings)
    if is_complete:
        levels, shortfalls = (
            (float(np.min(values)), float(np.max(values)))
            for values in np.array([(each.level.value, each.shortfall.value) for each in risks]).T
        )
        ends = [each for each in risks[1:] if each.level.value in levels or each.shortfall.value in shortfalls]
        # That the interval reaches an infinite shortfall is its answer, and no fault.
        doubts = dict.fromkeys(doubt for end in ends for doubt in end.warnings if INFINITE_MEAN not in doubt)
        warnings += [f"at an end of the fit's interval, {doubt}" for doubt in doubts]
    else:
        last = risks[-1]
        if len(risks) > 1 and math.isnan(last.level.value) and last.status not in ("interrupted", "max_seconds"):
            warnings += [f"the fit's interval was not found, since at one end {doubt}" for doubt in last.warnings]
        else:
            warnings.append("the run was stopped before it found the fit's interval")
    about = effort(stopping, sum(each.samples for each in risks), centre.status, *warnings)
    for_shortfall: Any = () if probability is None else (centre.shortfall, shortfalls)
    return FitUncertainty(centre.level, levels, *for_shortfall, **about)


@host_call
def fit_uncertainty(
    key: jax.Array,
    build: Callable[[FittedTail], Question],
    law: FittedTail,
    probability: float | None = None,
    *,
    rel_error: float = 0.01,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> FitUncertainty:
    """An estimate, with the 95% interval that the data behind `law`, from `fit_tail`, leave for it.

    `build(law)` returns (process, event) for a probability. With a `probability` it returns (process, statistic), for
    the value at risk there. The interval's ends are estimates at the two least favourable laws found within the profile
    likelihood's region. Where `fit_tail` chose the threshold, it also spans the regions at two others that it tried.

    Args:
        key: A JAX PRNG key.
        build: From a law to (process, event), or to (process, statistic).
        law: What `fit_tail` returned.
        probability: Of passing the value at risk, where `build` gives a statistic.
        rel_error: The relative standard error at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> claims = rare.fit_tail(rare.Lomax(2.0).sample(jax.random.key(0), 2000), threshold=2.0)
        >>> def total(law):
        ...     return rare.RandomWalk(law, 5), rare.Final() > 100
        >>> found = rare.fit_uncertainty(jax.random.key(1), total, claims)
        >>> found.parameter_interval[0] < 5.3e-4 < found.parameter_interval[1]
        True
    """
    seed = host_seed(key)
    checks.instance("law", law, FittedTail, "what fit_tail returns")
    parts = build(law) if callable(build) else None
    if not isinstance(parts, tuple) or len(parts) != 2 or isinstance(parts[1], Statistic) == (probability is None):
        raise TypeError("build must return (process, event) from a law; or with a probability, (process, statistic)")
    stopping = Stopping(rel_error, None, max_seconds)
    return _carried(seed, build, law, probability, stopping, progress)
