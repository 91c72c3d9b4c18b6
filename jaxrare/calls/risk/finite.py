"""Risk measures on a finite horizon: the chances of passing a grid of levels around the quantile, from one run."""

import math
import time

import jax
import numpy as np

from jaxrare.calls.risk.contributions import WithParts, contributions, gap_doubts, parts_of_statistic
from jaxrare.calls.risk.survey import Survey
from jaxrare.calls.risk.ultimate import Risk
from jaxrare.core.numerics import epsilon, just_below
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.driver.amounts import for_amount
from jaxrare.driver.job import Job, Measure, prepare
from jaxrare.engine.moments import Moments, Z
from jaxrare.engine.quantity import UNKNOWN, Quantity
from jaxrare.engine.run import Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.events.statistics import Statistic
from jaxrare.methods.crude import Crude
from jaxrare.paths.columns import Exceedances
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Known
from jaxrare.processes.base import Process
from jaxrare.tuning.base import NOT_RARE
from jaxrare.tuning.mixture.choice import surveyor

_GRID = 24  # levels about the quantile, close enough to interpolate between
_SURVEY = 32_768  # paths, which show a tail three decades beyond where they are aimed
_MOST_SURVEYS = 40  # each moves the level some decades further out
_APPROACH_SHARE = 0.4  # of max_seconds, after which the level is moved no further
_NEAR_ZERO = 0.01  # of the shortfall: a smaller quantile is held to this absolute error


def _event_to_tune(statistic: Statistic, level: float, survey: Survey, probability: float) -> Event:
    """The event at this level. Where the quantile is a common atom, as a high layer's 0 is, it is what lies beyond."""
    is_common = survey.log_tail(level) > math.log(NOT_RARE)
    is_quantile = survey.log_tail(np.nextafter(level, np.inf)) < math.log(probability)
    return statistic > level if is_common and is_quantile else statistic >= level


def _approach(
    process: Process,
    extras: list[Statistic],
    probability: float,
    seed: Seed,
    stopping: Stopping,
    progress: bool | None,
) -> tuple[Job, Survey]:
    """Tunes at a level, surveys the tail beyond it and moves out, until the level is just short of the quantile."""
    log_aim = math.log(min(2 * probability, (1 + probability) / 2))
    statistic = extras[-1]
    plain = Problem(process, statistic >= 0, extras)
    survey = Survey.of(surveyor(plain, seed), subseed(seed, 0), _SURVEY)
    short = survey.quantile(max(log_aim + 1, math.log(0.5)))
    level = survey.quantile(log_aim)
    if not math.isfinite(level):
        raise ValueError("statistic is infinite or NaN on too many paths to have a quantile there")
    for number in range(1, _MOST_SURVEYS):
        job = prepare(
            Problem(process, _event_to_tune(statistic, level, survey, probability), extras),
            subseed(seed, number),
            stopping,
            finish=False,
            progress=progress,
        )
        if isinstance(job.sampler, Known):  # the level is at an end of the statistic's range, so plain paths will do
            return prepare(plain, job.seed, stopping, Crude()), survey
        if job.choice.stop:
            break
        survey = Survey.of(job.sampler, subseed(seed, number, 2**20), _SURVEY)
        excess = survey.log_tail(level) - log_aim
        if excess < (math.log(probability) - log_aim) / 2:
            level = (short + level) / 2
        elif (
            excess < 1
            or survey.quantile(log_aim) <= level
            or (jax.process_count() == 1 and time.perf_counter() > stopping.deadline(_APPROACH_SHARE))
        ):
            break
        else:
            short = level
            level = survey.quantile(log_aim)
    return job, survey


def _grid(survey: Survey, probability: float) -> np.ndarray:
    """Levels around the quantile. Where values repeat, each has a twin just below it, so that the step shows."""
    width = math.log(min(1.4, (1 + probability) / 2 / probability))
    levels = np.array([survey.quantile(math.log(probability) + shift) for shift in np.linspace(width, -width, _GRID)])
    if np.isin(survey.values, levels).sum() > 4 * _GRID or len(np.unique(levels)) == 1:
        atoms = canonical(np.unique(levels[::2]))
        levels = np.pad(np.sort(np.concatenate([atoms, just_below(atoms)])), (0, _GRID - 2 * len(atoms)), mode="edge")
    return canonical(levels).astype(float)


def _from_sums(moments: Moments, grid: np.ndarray, base: float, probability: float) -> tuple[Quantity, Quantity]:
    moments = moments.take(list(range(_GRID + 1))).rescaled(-math.log(probability))
    tails = moments.values[:-1]
    unit = np.eye(_GRID + 1)
    if not tails[0] >= 1 >= tails[-1]:
        return UNKNOWN, UNKNOWN

    def quantile(tail: float) -> float:
        above = min(int(np.searchsorted(-tails, -tail)), _GRID - 1)
        on_atom = grid[above - 1] == just_below(grid[above])
        return float(grid[above] if on_atom else np.interp(-tail, -tails, grid))

    level = quantile(1)
    spread = Z * moments.std_error(unit[np.abs(tails - 1).argmin()])
    # Rockafellar and Uryasev's formula: an error in the level changes it only at second order.
    between = np.linspace(level, base, 257)
    shortfall = level + moments.values[-1] + np.trapezoid(np.interp(between, grid, tails), between)
    return (
        Quantity(level, (quantile(1 - spread) - quantile(1 + spread)) / (2 * Z)),
        Quantity(float(shortfall), max(moments.std_error(unit[-1]), epsilon() * abs(shortfall))),
    )


def finite_risk(
    process: Process, statistic: Statistic, probability: float, seed: Seed, stopping: Stopping, settings: Settings
) -> Risk:
    parts = parts_of_statistic(statistic)
    job, survey = _approach(process, [*parts, statistic], probability, seed, stopping, settings.progress)
    grid = _grid(survey, probability)
    base = survey.quantile(math.log(probability))
    readout = (WithParts if parts else Exceedances)(grid, base)
    columns = _GRID + 1
    columns += sum(part.columns for part in parts)
    job, infinite = for_amount(job, readout)

    def focus(moments: Moments) -> tuple[Moments, float]:
        level, shortfall = _from_sums(moments, grid, base, probability)
        if level is UNKNOWN:  # no number of samples brings the quantile inside the grid
            return moments.take([0]), 0.0 if moments.count >= job.sampler.replications_for(8 * _SURVEY) else math.inf
        # A quantile that happens to be near zero is measured against the shortfall instead.
        level_error = level.std_error / (
            max(abs(level.value), _NEAR_ZERO * abs(shortfall.value) * (infinite is None)) or 1
        )
        if infinite is not None or not moments.hits[_GRID]:
            return moments.take([0]), level_error
        return moments.take([0, _GRID]), max(level_error, shortfall.rel_error)

    outcome = job.run(settings, Measure(job.sampler, columns, focus, readout))
    level, shortfall = _from_sums(outcome.moments, grid, base, probability)
    found = job.doubts(outcome, focus)
    shares = None
    if level is UNKNOWN and outcome.moments.count:
        short_of_time = stopping.seconds > _APPROACH_SHARE * (stopping.max_seconds or math.inf)
        cure = "raise max_seconds" if short_of_time else "try another key, or look at rare.tail_curve"
        found += (f"the quantile was not found where the pilot put it: {cure}",)
    if infinite is not None:
        shortfall = Quantity(math.inf, math.nan)
    elif parts and level is not UNKNOWN:
        own = outcome.moments.take([0, _GRID - 1, *range(_GRID + 1, columns)])
        shares = contributions(own, base, probability)
        found += gap_doubts(shares, shortfall)
    return Risk(level, shortfall, outcome.moments.count, outcome.status, found, shares, job)
