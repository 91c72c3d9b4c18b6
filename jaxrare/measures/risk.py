"""Value at risk and expected shortfall."""

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.choice import Choice, choose
from jaxrare.core import checks
from jaxrare.core.deadline import OutOfTime, deadline
from jaxrare.core.devices import Batches
from jaxrare.core.doubt import announce
from jaxrare.core.modes import host_call
from jaxrare.core.numerics import epsilon, smallest
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import subseed
from jaxrare.engine.diagnostics import Z, doubts
from jaxrare.engine.moments import Moments
from jaxrare.engine.run import Settings, run, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Statistic
from jaxrare.measures.columns import Exceedances, finest, steer
from jaxrare.measures.expectation import INFINITE_MEAN
from jaxrare.measures.quantity import UNKNOWN, Quantity, Result
from jaxrare.measures.ultimate import Risk, ultimate_risk
from jaxrare.methods.base import Known, Problem, Sampler
from jaxrare.methods.crude import Crude
from jaxrare.processes.base import Process
from jaxrare.report import SAMPLING, TUNING, host_seed

_GRID = 24
_SURVEY, _FEWEST_BEYOND = 32_768, 30
_MOST_SURVEYS = 40


@dataclass(frozen=True, repr=False, eq=False)
class TailRisk(Result):
    """The level exceeded with `probability`, and the mean of the worst outcomes that make up that probability."""

    value_at_risk: Quantity
    expected_shortfall: Quantity
    probability: float


class Survey(NamedTuple):
    """A statistic's weighted values, largest first."""

    values: np.ndarray
    log_tails: np.ndarray

    @classmethod
    def of(cls, sampler: Sampler, seed: np.ndarray) -> "Survey":
        log_weights, values = Batches(sampler, seed, brief=True).collect(
            _SURVEY, lambda draws: (draws.log_weight, draws.values[-1])
        )
        order = np.argsort(-np.nan_to_num(finest(values), nan=-np.inf))
        return cls(
            finest(values)[order].astype(float),
            np.logaddexp.accumulate(log_weights[order].astype(float)) - math.log(_SURVEY),
        )

    def quantile(self, log_tail: float) -> float:
        """Or the farthest level with enough paths beyond it."""
        return float(self.values[np.clip(np.searchsorted(self.log_tails, log_tail), _FEWEST_BEYOND, _SURVEY - 1)])

    def log_tail(self, level: float) -> float:
        reached = int(np.sum(self.values >= level))
        return float(self.log_tails[reached - 1]) if reached else -math.inf


def _approach(
    process: Process, statistic: Statistic, probability: float, seed: np.ndarray, stopping: Stopping
) -> tuple[Choice, Survey]:
    """Tunes at a level, surveys the tail beyond it and moves out, until the level is just short of the quantile."""
    log_aim = math.log(min(2 * probability, (1 + probability) / 2))
    crude = Crude()._sampler(Problem(process, statistic >= 0, [statistic]))
    survey = Survey.of(crude, subseed(seed, 0))
    short, level = survey.quantile(max(log_aim + 1, math.log(0.5))), survey.quantile(log_aim)
    if not math.isfinite(level):
        raise ValueError("statistic is infinite or NaN on too many paths to have a quantile there")
    for number in range(1, _MOST_SURVEYS):
        choice = choose(
            Problem(process, statistic >= level, [statistic]), subseed(seed, number), stopping, with_shares=False
        )
        if isinstance(choice.sampler, Known):  # the level is where the path starts, so plain paths will do
            return Choice(Crude(), crude, "the quantile is not rare"), survey
        survey = Survey.of(choice.sampler, subseed(seed, number, 2**20))
        excess = survey.log_tail(level) - log_aim
        if excess < (math.log(probability) - log_aim) / 2:
            level = (short + level) / 2
        elif (
            excess < 1
            or survey.quantile(log_aim) <= level
            or (jax.process_count() == 1 and time.perf_counter() > stopping.deadline(0.4))
        ):
            break
        else:
            short, level = level, survey.quantile(log_aim)
    return choice, survey


def _just_below(levels: Any) -> Any:
    levels = canonical(levels)
    return np.minimum(np.nextafter(levels, -np.inf, dtype=levels.dtype), levels - levels.dtype.type(smallest()))


def _grid(survey: Survey, probability: float) -> np.ndarray:
    """Levels around the quantile. Where values repeat, each has a twin just below it, so that the step shows."""
    width = math.log(min(1.4, (1 + probability) / 2 / probability))
    levels = np.array([survey.quantile(math.log(probability) + shift) for shift in np.linspace(width, -width, _GRID)])
    if np.isin(survey.values, levels).sum() > 4 * _GRID or len(np.unique(levels)) == 1:
        atoms = canonical(np.unique(levels[::2]))
        levels = np.pad(np.sort(np.concatenate([atoms, _just_below(atoms)])), (0, _GRID - 2 * len(atoms)), mode="edge")
    return canonical(levels).astype(float)


def _from_sums(moments: Moments, grid: np.ndarray, base: float, probability: float) -> tuple[Quantity, Quantity]:
    moments = moments.rescaled(-math.log(probability))
    tails, unit = moments.values[:-1], np.eye(_GRID + 1)
    if not tails[0] >= 1 >= tails[-1]:
        return UNKNOWN, UNKNOWN

    def quantile(tail: float) -> float:
        above = min(int(np.searchsorted(-tails, -tail)), _GRID - 1)
        on_atom = grid[above - 1] == _just_below(grid[above])
        return float(grid[above] if on_atom else np.interp(-tail, -tails, grid))

    level, spread = quantile(1), Z * moments.std_error(unit[np.abs(tails - 1).argmin()])
    # Rockafellar and Uryasev's formula: an error in the level changes it only at second order.
    between = np.linspace(level, base, 257)
    shortfall = level + moments.values[-1] + np.trapezoid(np.interp(between, grid, tails), between)
    return (
        Quantity(level, (quantile(1 - spread) - quantile(1 + spread)) / (2 * Z)),
        Quantity(float(shortfall), max(moments.std_error(unit[-1]), epsilon() * abs(shortfall))),
    )


def _finite_risk(
    process: Process, statistic: Statistic, probability: float, seed: np.ndarray, stopping: Stopping, settings: Settings
) -> Risk:
    choice, survey = _approach(process, statistic, probability, subseed(seed, TUNING), stopping)
    grid, base = _grid(survey, probability), survey.quantile(math.log(probability))
    sampler, infinite, found = steer(choice, Exceedances(grid, base), stopping)

    def focus(moments: Moments) -> tuple[Moments, float]:
        level, shortfall = _from_sums(moments, grid, base, probability)
        if level is UNKNOWN:  # no number of samples brings the quantile inside the grid
            return moments.take([0]), 0.0 if moments.count >= 8 * _SURVEY else math.inf
        if infinite is not None or not moments.hits[-1]:
            return moments.take([0]), level.rel_error
        return moments.take([0, _GRID]), max(level.rel_error, shortfall.rel_error)

    outcome = run(sampler, subseed(seed, SAMPLING), stopping, settings, columns=_GRID + 1, focus=focus)
    level, shortfall = _from_sums(outcome.moments, grid, base, probability)
    watched, error = focus(outcome.moments)
    found += (*choice.doubts(outcome.moments), *doubts(watched, outcome.status, error, stopping.rel_error))
    if level is UNKNOWN:
        found += ("the quantile was not found where the pilot put it: try another key, or look at rare.tail_curve",)
    return Risk(
        level,
        shortfall if infinite is None else Quantity(math.inf, math.nan),
        outcome.moments.count,
        outcome.status,
        found,
    )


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

    >>> year = rare.CompoundPoisson(10.0, rare.Pareto(2.0), horizon=1.0)
    >>> round(rare.tail_risk(jax.random.key(0), year, rare.Final(), 1e-5).value_at_risk.value, -2)
    1000.0
    """
    seed, stopping = host_seed(key, process, statistic), Stopping(rel_error, None, max_seconds)
    checks.instance("statistic", statistic, Statistic, "rare.Final()")
    probability = checks.number("probability (of exceeding the level, such as 0.005)", probability, 0.0, 0.9)
    solve = ultimate_risk if Problem(process, statistic > 0).process._endless() else _finite_risk
    try:
        with deadline(stopping.deadline() if jax.process_count() == 1 else math.inf):
            risk = solve(process, statistic, probability, seed, stopping, Settings(progress=progress))
    except (KeyboardInterrupt, OutOfTime) as stop:
        risk = Risk(UNKNOWN, UNKNOWN, 0, status_of(stop), ("the run was stopped before it found the quantile",))
    warnings = risk.warnings
    if risk.shortfall.value == math.inf:
        warnings += (f"for the expected shortfall, {INFINITE_MEAN}: use the value at risk",)
    announce(warnings)
    return TailRisk(
        risk.level,
        risk.shortfall,
        probability,
        samples=risk.samples,
        status=risk.status,
        seconds=stopping.seconds,
        warnings=warnings,
    )
