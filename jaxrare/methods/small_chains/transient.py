"""The chance that a listed chain is in a set at a given time, by uniformisation.

A chain that would take too many steps, as a stiff one does, has its matrix for a short time squared again and again.
No term is negative either way, so small chances keep their digits.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxrare.core.deadline import check_deadline

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_WORK = 2e9  # entries of the matrix, over all the steps: a few seconds
_STEP_WORK = 10_000  # entries that a step's fixed cost is worth
_MOST_PRODUCTS = 6e11  # multiplications in all the squarings: some twenty seconds
_TOLERANCE = 1e-12  # of the answer, that later steps may leave out
_CHECKED_EVERY = 256  # steps
_SHORT_STEPS = 16.0  # on average, in the time whose matrix is squared
_TERMS = 160  # of its series, which leave out less than 1e-98
_LAST_PRODUCTS = 256  # with a vector, which are quicker than the eight squarings that they replace


def _stepped(step: "csr_array", chances: np.ndarray, mean: float, most: int) -> float | None:
    """After a Poisson number of steps with this mean."""
    total = 0.0
    for count in range(most):
        total += chances[0] * math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
        if count % _CHECKED_EVERY == 0:
            check_deadline()
            if special.pdtrc(count, mean) <= _TOLERANCE * total:
                return total
        chances = step @ chances
    return None


def _powered(step: "csr_array | np.ndarray", chances: np.ndarray, count: int, most: float) -> float:
    """After so many steps. The matrix is squared until at most `most` are left."""
    while count > most:
        check_deadline()
        step = step if isinstance(step, np.ndarray) else step.toarray()
        chances = step @ chances if count % 2 else chances
        step = step @ step
        step /= step.sum(1, keepdims=True)
        count //= 2
    for _ in range(count):
        check_deadline()
        chances = step @ chances
    return float(chances[0])


def _over_a_short_time(step: "csr_array", mean: float) -> np.ndarray:
    term = math.exp(-mean) * np.eye(step.shape[0])
    total = term.copy()
    for count in range(1, _TERMS):
        check_deadline()
        term = (step * (mean / count)) @ term
        total += term
    return total


def chance_at(rates: "csr_array", ends: np.ndarray, horizon: float, *, counts_steps: bool) -> float | None:
    """The chance of being in one of the `ends` at the horizon, from the first state. None if it would take too long."""
    from scipy.sparse import diags_array  # slow to import

    totals = rates.sum(1)
    pace = 1.0 if counts_steps else totals.max() or 1.0
    step = ((rates + diags_array(np.maximum(pace - totals, 0))) / pace).tocsr()
    chances = ends.astype(float)
    mean = pace * horizon
    most_steps = _MOST_WORK / (rates.nnz + _STEP_WORK)
    if mean <= most_steps:
        if counts_steps:
            return _powered(step, chances, int(horizon), math.inf)
        return _stepped(step, chances, mean, int(2 * most_steps))
    pieces = int(horizon) if counts_steps else 2 ** math.ceil(math.log2(mean / _SHORT_STEPS))
    if len(ends) ** 3 * max(math.log2(pieces / _LAST_PRODUCTS), 1) > _MOST_PRODUCTS:
        return None
    if counts_steps:
        return _powered(step, chances, pieces, _LAST_PRODUCTS)
    chance = _powered(_over_a_short_time(step, mean / pieces), chances, pieces, _LAST_PRODUCTS)
    return chance if pieces * special.pdtrc(_TERMS - 1, mean / pieces) <= _TOLERANCE * chance else None
