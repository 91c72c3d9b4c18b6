"""The year's total, and its largest claim, that are passed once in so many years."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrare.core.streams import subseed
from jaxrare.distributions.host import evaluate
from jaxrare.driver.job import Job
from jaxrare.engine.diagnostics import Z
from jaxrare.engine.execute import collect
from jaxrare.engine.quantity import Quantity
from jaxrare.events.statistics import Final
from jaxrare.methods.crude import Crude
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.processes.models.compound import Compound

_PERIODS = (10, 20, 50, 100, 200, 500, 1000)
_LEAST_BEYOND = 30  # years past a level, for its error to mean something
_MOST_YEARS = 2**20
_MOST_STEPS = 3e8
_ELASTICITY = 1 / 3  # of a year's total to the chance of passing it, for a typical heavy tail
_REACH = 10  # a sampler serves levels up to so many times rarer than its own


def _largest_claim(year: Compound, chance: float) -> float:
    """Exactly: the year's largest claim is below a level with the count's generating function of the claims' cdf."""
    from scipy.optimize import brentq  # slow to import

    counts, log_masses = year.count.atoms()

    def excess(log_tail: float) -> float:
        return float(np.exp(log_masses) @ -np.expm1(counts * math.log1p(-math.exp(log_tail))) - chance)

    return float(evaluate(year.jumps, "isf", math.exp(brentq(excess, -80, -1e-12)))) if excess(-1e-12) > 0 else 0.0


def _totals(sampler: Sampler, seed: np.ndarray, count: int, periods: Sequence[int]) -> list[Quantity]:
    """Each error is from the levels at the ends of the 95% interval for the chance."""
    log_weights, totals = collect(sampler, seed, count, lambda draws: (draws.log_weight, draws.values[-1]))
    order = np.argsort(-totals)
    shares = np.exp(log_weights[order], dtype=float) / count
    tails = np.cumsum(shares) - shares / 2
    squares = np.cumsum(shares**2)

    def passed(chance: float) -> Quantity:
        spread = Z * math.sqrt(max(np.interp(chance, tails, squares) - chance**2 / count, 0))
        high, level, low = np.interp(chance + spread * np.arange(-1, 2), tails, totals[order])
        return Quantity(float(level), float(high - low) / (2 * Z))

    return [passed(1 / years) for years in periods]


def return_periods(
    year: Compound, seed: np.ndarray, rel_error: float, probability: float, job: Job | None
) -> dict[int, tuple[Quantity, float]]:
    """The `job` that was tuned for `probability` serves the periods from there on, and plain years the others."""
    tuning = job.choice.tuning if job and job.hits and probability * _PERIODS[-1] <= _REACH else None
    near = [years for years in _PERIODS if not tuning or probability * years < 1]
    plain = Crude().sampler(Problem(year, Final() >= 0, [Final()]))
    beyond = max((_ELASTICITY / rel_error) ** 2, _LEAST_BEYOND)
    count = max(min(near[-1] * beyond, _MOST_YEARS, _MOST_STEPS / plain.steps()), _LEAST_BEYOND * _PERIODS[-1])
    totals = _totals(plain, seed, int(count), near)
    if job and tuning and (far := _PERIODS[len(near) :]):
        totals += _totals(job.sampler, subseed(seed, 0), int(min(_REACH * beyond * (1 + tuning.cv2), count)), far)
    return {years: (total, _largest_claim(year, 1 / years)) for years, total in zip(_PERIODS, totals, strict=True)}
