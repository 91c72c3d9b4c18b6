"""Moves a level off the sums of a law's atoms, so that rounding decides no tie.

Sums of discrete laws live on a lattice, and the level moves half a step. Where the laws have values between their
atoms too, as a layer does, it moves only as far as rounding could.
"""

import math
from fractions import Fraction

import numpy as np

from jaxrare.core.numerics import epsilon
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Array
from jaxrare.distributions.base import Affine, Distribution, Terms
from jaxrare.distributions.laws.discrete import Atoms
from jaxrare.events.capabilities import is_stock
from jaxrare.events.events import Condition
from jaxrare.events.statistics import Linear
from jaxrare.processes.base import Process
from jaxrare.processes.properties import is_continuous, linear_map

_FINEST = 10**6  # denominator
_ON_IT = 1e-4  # of a step
_OTHER_ROUNDINGS = 4  # of the atom, the level and their scales, beside those of the sum
_MOST_SHIFT = 1e-4  # of the level: more would itself change the probability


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


def _atoms(law: Distribution) -> Array | None:
    """The values that a law is built to take with a probability of their own."""
    if isinstance(law, Atoms):
        return law.atoms()[0]
    if isinstance(law, Affine):
        inner = _atoms(law.law)
        return None if inner is None else law.scale * inner + law.shift
    if isinstance(law, Terms):
        inner = _atoms(law.law)
        claims = np.array([law.attachment, law.attachment + law.limit, *([] if inner is None else inner)], float)
        return law.of_claim(claims[np.isfinite(claims)], np)
    return None


def off_the_lattice(condition: Condition, process: Process) -> Condition:
    statistic = condition.statistic
    linear = linear_map(process)
    if linear is None or not is_stock(statistic, Linear) or abs(condition.level) == math.inf:
        return condition
    clock = process.clock()
    weights = np.ones(1) if statistic.weights is None else statistic.weights
    loads = weights @ linear.matrix
    slope = weights @ linear.drift + statistic.drift
    moving = [(load, law) for load, law in zip(loads, clock.laws, strict=True) if load]
    atoms = [_atoms(law) for _, law in moving]
    if any(each is None for each in atoms) or (slope and is_continuous(process)):
        return condition
    step = _step(np.hstack([slope, *(load * own for (load, _), own in zip(moving, atoms, strict=True))]))
    if not step or abs(condition.level / step - round(condition.level / step)) > _ON_IT:
        return condition
    shift = step / 2
    if not all(isinstance(law, Atoms) for _, law in moving):
        additions = abs(condition.level) / step + _OTHER_ROUNDINGS
        shift = min(shift, min(additions * epsilon(), _MOST_SHIFT) * abs(condition.level))
    outwards = -1 if "=" in condition.relation else 1
    return replaced(condition, level=condition.level + condition.sign * outwards * shift)
