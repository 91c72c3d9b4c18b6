"""Slopes from differences on common random numbers, for parameters that a gradient does not serve."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.driver.job import Job, Measure, prepare, run_jobs
from jaxrare.engine.moments import Moments
from jaxrare.engine.run import Run, Settings
from jaxrare.engine.stopping import MIN_SAMPLES, Stopping
from jaxrare.gradients.family import Family
from jaxrare.methods.base import Method
from jaxrare.methods.exact import bind
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.paths.together import Together

# The five-point formula, applied to the log of the probability.
_OFFSETS = np.array([-2, -1, 1, 2])
_STENCIL = np.array([1, -8, 8, -1]) / 12  # each offset's weight
_AIM = 0.15  # the change in the log probability over one step
LARGEST_STEP = 0.03  # as a share of the parameter
_FIRST_STEP_FROM_ZERO = 1e-3  # such a parameter shows no scale of its own
_MOST_TRIALS = 8  # each changes a step by up to ten times
FLAT = 0.01  # a smaller change than this over a step is held to an absolute error


class Differences(NamedTuple):
    """For each number that was moved: the slope of log P, its error, and the step. A slope is NaN if it is unknown."""

    slopes: np.ndarray
    errors: np.ndarray
    steps: np.ndarray
    outcome: Run  # whose first column is the probability


def job_for(problem: Problem, seed: Seed, stopping: Stopping, method: Method | None, settings: Settings) -> Job:
    """Chooses a method as for a smaller error, since a difference is a small share of the probability."""
    finer = dataclasses.replace(stopping, rel_error=stopping.rel_error and _AIM * stopping.rel_error)
    job = prepare(problem, seed, finer, method, progress=settings.progress)
    return dataclasses.replace(job, request=job.request._replace(stopping=stopping))


def _changes(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """For each number, the change in log P over a step, and the error of P times that, as a share of P."""
    count = len(moments.mean) // len(_OFFSETS)
    changes, errors = np.full(count, np.nan), np.full(count, np.inf)
    for place in range(count):
        own = moments.take([0, *range(1 + len(_OFFSETS) * place, 1 + len(_OFFSETS) * (place + 1))])
        if np.all(own.mean > 0):
            own = own.rescaled(-own.log_values[0])
            changes[place] = _STENCIL @ own.log_values[1:]
            errors[place] = own.std_error(np.append(changes[place], _STENCIL) / own.values)
    return changes, errors


def focus(moments: Moments) -> tuple[Moments, float]:
    """A number with no hits on one side neither stops the others nor holds them."""
    changes, errors = _changes(moments)
    is_known = ~np.isnan(changes)
    if not is_known.any():
        return moments, math.inf
    watched = [0, *(1 + np.flatnonzero(np.repeat(is_known, len(_OFFSETS))))]
    return moments.take(watched), float(np.max((errors / np.fmax(np.abs(changes), FLAT))[is_known]))


def _around(job: Job, family: Family, vector: np.ndarray, places: np.ndarray, steps: np.ndarray) -> Together:
    """The samplers at the vector and on each side of these places. A step out of the model's range is shortened."""

    def moved(place: int, by: float) -> Sampler:
        return bind(job.choice.method, family.built(vector + by * (np.arange(len(vector)) == place))[0])

    samplers = [moved(0, 0.0)]
    for number, place in enumerate(places):
        for tries_left in reversed(range(_MOST_TRIALS)):
            try:
                samplers += [moved(place, offset * steps[number]) for offset in _OFFSETS]
                break
            except (ValueError, TypeError) as error:
                if not tries_left:
                    name = next(name for name, own in family.names.places.items() if place < own.stop)
                    raise ValueError(
                        f"{name} must be free to move a little on both sides of {vector[place]:g}, but {error}"
                    ) from None
                steps[number] /= 4
    return Together(samplers)


def differences(job: Job, family: Family, vector: np.ndarray, places: np.ndarray, settings: Settings) -> Differences:
    """Runs the job's method on each side of these places of the vector, after short trials that size the steps."""
    stopping = job.request.stopping
    sizes = np.abs(vector[places])
    steps = np.where(sizes > 0, LARGEST_STEP * sizes / 4, _FIRST_STEP_FROM_ZERO)
    trial = Stopping(None, job.sampler.replications_for(2 * MIN_SAMPLES), stopping.max_seconds, stopping.started)

    def measure() -> Measure:
        sampler = job.sampler if job.choice.stop else _around(job, family, vector, places, steps)
        return Measure(sampler, 1 + len(_OFFSETS) * len(places), focus)

    for number in range(_MOST_TRIALS):
        outcome = run_jobs([dataclasses.replace(job, seed=subseed(job.seed, 2 + number))], trial, settings, measure())
        if outcome.status != "samples":
            break
        changes, errors = _changes(outcome.moments)
        wanted = steps * np.clip(np.nan_to_num(_AIM / (np.abs(changes) + errors + 1e-9), nan=0), 0.1, 4)
        wanted = np.where(sizes > 0, np.minimum(wanted, LARGEST_STEP * sizes), wanted)
        is_settled = np.all(np.abs(np.log(wanted / steps)) < 0.7)
        steps = wanted
        if is_settled or number + 1 == _MOST_TRIALS:
            outcome = job.run(settings, measure())
            break
    changes, errors = _changes(outcome.moments)
    return Differences(changes / steps, errors / steps, steps, outcome)
