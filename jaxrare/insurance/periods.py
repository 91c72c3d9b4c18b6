"""The year's total, and its largest claim, that are passed once in so many years."""

import math

import numpy as np

from jaxrare.calls.risk.survey import FEWEST_BEYOND, Survey
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.distributions.host import evaluate
from jaxrare.driver.job import Job
from jaxrare.engine.quantity import Quantity
from jaxrare.events.statistics import Final
from jaxrare.methods.crude import Crude
from jaxrare.paths.problem import Problem
from jaxrare.processes.models.compound import Compound

_PERIODS = (10, 20, 50, 100, 200, 500, 1000)
_MOST_YEARS = 2**20  # their totals are all held in memory
_MOST_STEPS = 3e8  # about a second's work
_ELASTICITY = 1 / 3  # of a year's total to the chance of passing it, for a typical heavy tail
_REACH = 10  # a sampler serves levels up to so many times rarer than its own


def _largest_claim(year: Compound, chance: float) -> float:
    """The claim that is passed with this chance in a year, exactly, from the count's generating function."""
    from scipy.optimize import brentq  # slow to import

    counts, log_masses = year.count.atoms()

    def excess(log_tail: float) -> float:
        return float(np.exp(log_masses) @ -np.expm1(counts * math.log1p(-math.exp(log_tail))) - chance)

    return float(evaluate(year.jumps, "isf", math.exp(brentq(excess, -80, -1e-12)))) if excess(-1e-12) > 0 else 0.0


def return_periods(
    year: Compound, seed: Seed, rel_error: float, probability: float, job: Job | None
) -> dict[int, tuple[Quantity, float]]:
    """The `job` that was tuned for `probability` serves the periods from there on, and plain years the others."""
    tuning = job.choice.tuning if job and job.hits and probability * _PERIODS[-1] <= _REACH else None
    near = [years for years in _PERIODS if not tuning or probability * years < 1]
    plain = Crude().sampler(Problem(year, Final() >= 0, [Final()]))
    beyond = max((_ELASTICITY / rel_error) ** 2, FEWEST_BEYOND)
    count = max(min(near[-1] * beyond, _MOST_YEARS, _MOST_STEPS / plain.steps()), FEWEST_BEYOND * _PERIODS[-1])
    survey = Survey.of(plain, seed, int(count))
    totals = [survey.level_passed(1 / years) for years in near]
    if job and tuning and (far := _PERIODS[len(near) :]):
        survey = Survey.of(job.sampler, subseed(seed, 0), int(min(_REACH * beyond * (1 + tuning.cv2), count)))
        totals += [survey.level_passed(1 / years) for years in far]
    return {years: (total, _largest_claim(year, 1 / years)) for years, total in zip(_PERIODS, totals, strict=True)}
