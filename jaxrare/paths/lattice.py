"""Sums of discrete laws live on a lattice. A level on it moves half a step, so that rounding decides no tie."""

import math
from fractions import Fraction

import numpy as np

from jaxrare.core.pytree import replaced
from jaxrare.distributions.discrete import Atoms
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition
from jaxrare.events.statistics import Linear
from jaxrare.processes.base import Process
from jaxrare.processes.properties import is_continuous, linear_map

_FINEST = 10**6  # denominator
_ON_IT = 1e-4  # of a step


def _step(numbers: np.ndarray) -> float:
    """The largest number that all are whole multiples of, or 0."""
    numbers = np.unique(np.abs(numbers[numbers != 0]))
    if not len(numbers):
        return 0.0
    step = numbers[0]
    while len(off := numbers[np.abs(numbers / step - np.round(numbers / step)) > 1e-7]):
        step /= Fraction(off[0] / step).limit_denominator(_FINEST).denominator
        if numbers[0] / step > _FINEST or abs(off[0] / step - round(off[0] / step)) > 1e-7:
            return 0.0
    return float(step)


def off_the_lattice(condition: Condition, process: Process) -> Condition:
    statistic, linear = condition.statistic, linear_map(process)
    if linear is None or not is_stock(statistic, Linear) or abs(condition.level) == math.inf:
        return condition
    clock, weights = process.clock(), np.ones(1) if statistic.weights is None else statistic.weights
    loads, slope = weights @ linear.matrix, weights @ linear.drift + statistic.drift
    moving = [(load, law) for load, law in zip(loads, clock.laws, strict=True) if load]
    if not all(isinstance(law, Atoms) for _, law in moving) or (slope and is_continuous(process)):
        return condition
    step = _step(np.hstack([slope, *(load * law.atoms()[0] for load, law in moving)]))  # type: ignore[attr-defined]
    if not step or abs(condition.level / step - round(condition.level / step)) > _ON_IT:
        return condition
    return replaced(
        condition, level=condition.level + condition.sign * step * (-0.5 if "=" in condition.relation else 0.5)
    )
