"""What the host needs to know of a law."""

import math

import numpy as np

from jaxrare.core import checks
from jaxrare.core.identity import overridden, parts_of
from jaxrare.core.numerics import epsilon, smallest
from jaxrare.core.pytree import is_traced, replaced
from jaxrare.distributions.base import Affine, Distribution, LogTailed, Redefined, Terms, as_defined
from jaxrare.distributions.capabilities import DOWN, UP, HasAtoms, LogTails
from jaxrare.distributions.host import FAR_LOG_TAILS, evaluate, quadrature, tail_index
from jaxrare.distributions.laws.discrete import Atoms
from jaxrare.distributions.laws.light import Normal, Uniform
from jaxrare.distributions.scipy_laws.from_scipy import from_scipy, is_scipys
from jaxrare.distributions.tails import opposite
from jaxrare.distributions.tilts import tiltable


def typical_value(law: Distribution, draws: float) -> float:
    """The mean or, where there is none, the average that `draws` draws typically show."""
    if math.isfinite(mean := float(law.mean())):
        return mean
    values, masses = quadrature(law, math.log(max(draws, 4.0)))
    return float(np.average(values, weights=masses))


def is_heavy(law: Distribution, side: str) -> bool:
    """Whether a tail is heavier than exponential: its far quantiles then spread further and further apart."""
    if isinstance(law, Affine):
        return is_heavy(law.law, opposite(side) if law.flipped else side)
    if side not in law.tails or tiltable(law) or isinstance(law, Uniform):
        return False
    if isinstance(law, Atoms):
        return tail_index(law, side) < math.inf
    if isinstance(law, Terms):  # a limit can lie beyond any jump that matters
        return is_heavy(law.law, side)
    if tail_index(law, side) < math.inf:
        return True
    nearer, farther = np.abs(np.diff(evaluate(law, side, FAR_LOG_TAILS)))
    return not farther <= 1.05 * nearer


def is_nonnegative(law: Distribution, unknown: bool = False) -> bool:
    """Whether a law is never below zero. `unknown` is the answer for a traced law."""
    known = isinstance(law, LogTails) and law.nonnegative
    return known or (unknown if is_traced(law) else bool(evaluate(law, "cdf", -smallest()) == 0))


def has_atoms(laws: object) -> bool:
    return any(isinstance(part, HasAtoms) for part in parts_of(laws))


def scalar_law(name: str, law: object) -> Distribution:
    """Checks an argument, and that a user's law has declared a lower tail if it has one."""
    law = from_scipy(name, law) if is_scipys(law) else law
    law = as_defined(checks.instance(name, law, Distribution, "rare.Pareto(2.0), or a frozen scipy.stats law"))
    if isinstance(law, Redefined) and not overridden(law.law, "sf", "logsf", "cdf") and not is_traced(law):
        tails = np.array([0.9, 0.5, 0.1, 1e-3, 1e-6])
        levels = [evaluate(law, "isf", tails), evaluate(law, "ppf", 1 - tails)]
        if not np.allclose(evaluate(law, "sf", levels), tails, rtol=0.05, atol=0):
            raise ValueError(f"{type(law.law).__name__} changes its quantiles but not its parent's sf: define sf too")
    if not isinstance(law, LogTailed) and not is_traced(law):
        if law.tails not in ((UP,), (DOWN, UP)):
            raise ValueError(f'{type(law).__name__}.tails must be ("up",) or ("down", "up"), got {law.tails!r}')
        if DOWN not in law.tails and evaluate(law, "ppf", 0.0) == -np.inf and evaluate(law, "cdf", -1.0) > 0:
            raise ValueError(f'{name} is unbounded below: set tails = ("down", "up") on {type(law).__name__}')
    return law


def centre_and_spread(law: Distribution) -> tuple[float, float]:
    """The median, and the distance between the quartiles."""
    law, location = without_location(law)
    low, middle, high = evaluate(law, "isf", [0.75, 0.5, 0.25])
    return float(location + middle), float(high - low)


def without_location(law: Distribution) -> tuple[Distribution, float]:
    """The law less the shift that its parameters state, and that shift. Nothing is rounded."""
    if isinstance(law, Normal):
        return replaced(law, loc=0.0), float(law.loc)
    if isinstance(law, Affine):
        inner, location = without_location(law.law)
        return replaced(law, law=inner, shift=0.0), float(law.scale * location + law.shift)
    return law, 0.0


def rounding_shows(size: float, spread: float) -> bool:
    """Whether steps of this spread lose a thousandth of it beside a total of this size."""
    return epsilon() * abs(size) > 1e-3 * spread > 0
