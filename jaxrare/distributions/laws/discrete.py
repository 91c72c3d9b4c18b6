"""Laws on separate values, as tables of log probabilities made in float64."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from jaxrare.core import checks
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import argument, epsilon, floats
from jaxrare.core.pytree import is_traced, numpy_for
from jaxrare.core.types import Array, Number
from jaxrare.distributions.base import Distribution, Layer, LogTailed, Net, Terms
from jaxrare.distributions.capabilities import Bounded, HasAtoms, Integrable

MOST_ATOMS = 2**21  # each table then takes 16 MB
_DEPTH = 700.0  # an infinite support is cut where the log probability falls below this, as float64's would underflow
_FEW = 16  # atoms, which are quicker compared than searched


def _log_tails(log_masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log P(X ≤ value) and log P(X > value), each summed from its own end."""
    below = np.logaddexp.accumulate(log_masses)
    above = np.append(np.logaddexp.accumulate(log_masses[:0:-1])[::-1], -np.inf)
    with np.errstate(all="ignore"):
        log_below = np.where(below < above, below, np.log1p(-np.exp(above)))
        log_above = np.where(above < below, above, np.log1p(-np.exp(below)))
    return log_below, log_above


class Atoms(LogTailed, HasAtoms, Bounded, Integrable):
    """A law on separate values. Tables are padded with empty atoms, so that similar laws share a compilation."""

    def _tabulate(self, values: np.ndarray, log_masses: np.ndarray) -> None:
        kept = log_masses > -np.inf
        values = values[kept]
        log_masses = log_masses[kept] - logsumexp(log_masses)
        padding = (0, (1 << (len(values) - 1).bit_length()) - len(values))
        self._values = np.pad(values, padding, mode="edge")
        self._log_masses = np.pad(log_masses, padding, constant_values=-np.inf)
        self._log_below, self._log_above = _log_tails(self._log_masses)

    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The values in order, and their log probabilities."""
        kept = np.asarray(self._log_masses) > -np.inf
        return np.asarray(self._values, float)[kept], np.asarray(self._log_masses, float)[kept]

    def _place(self, table: Array, x: jax.Array, side: str) -> jax.Array:
        method = "compare_all" if len(table) <= _FEW else "scan_unrolled"
        return jnp.searchsorted(floats(table), x, side, method=method)

    def _at_most(self, table: Array, first: float, x: Number) -> jax.Array:
        x = argument(x)
        return jnp.where(
            jnp.isnan(x), jnp.nan, jnp.append(floats(first), floats(table))[self._place(self._values, x, "right")]
        )

    @broadcasting
    def logsf(self, x: Number) -> jax.Array:
        return self._at_most(self._log_above, 0.0, x)

    @broadcasting
    def logcdf(self, x: Number) -> jax.Array:
        return self._at_most(self._log_below, -np.inf, x)

    @broadcasting
    def logpmf(self, x: Number) -> jax.Array:
        """log P(X = x)."""
        place = jnp.minimum(self._place(self._values, argument(x), "left"), len(self._values) - 1)
        return jnp.where(floats(self._values)[place] == argument(x), floats(self._log_masses)[place], -jnp.inf)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        # A probability within rounding of a step is on it.
        return floats(self._values)[self._place(-floats(self._log_above), -log_q * (1 - 2 * epsilon()), "left")]

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return floats(self._values)[self._place(self._log_below, log_p * (1 + 2 * epsilon()), "left")]

    def mean(self) -> Number:
        xp = numpy_for(self)
        return xp.sum(self._values * xp.exp(self._log_masses))

    def support(self) -> tuple[float, float]:
        return float(self._values[0]), float(self._values[-1])

    def integral_of_sf(self, low: float, high: float) -> float:
        return float((np.clip(self._values, low, high) - low) @ np.exp(self._log_masses))

    @property
    def is_whole(self) -> bool:
        """Whether the table holds all of the law."""
        return True

    def _can_map(self, *numbers: object) -> bool:
        return self.is_whole and not is_traced((self, numbers))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> Distribution:
        """The law of a function of this one, worked out in float64 and once, so that atoms stay exact."""
        values, log_masses = self.atoms()
        return Discrete(change(values), np.exp(log_masses))

    def layer(self, limit: float, attachment: float) -> Distribution:
        return self._with_terms(Layer(self, limit, attachment))

    def net_of(self, limit: float, attachment: float) -> Distribution:
        return self._with_terms(Net(self, limit, attachment))

    def _with_terms(self, terms: Terms) -> Distribution:
        return self.mapped(lambda values: terms.of_claim(values, np)) if self._can_map(terms) else terms

    def __add__(self, shift: Number) -> Distribution:
        if not self._can_map(shift):
            return super().__add__(shift)
        return self.mapped(lambda values: values + checks.number("a law's shift", shift))

    def __mul__(self, scale: Number) -> Distribution:
        if not self._can_map(scale):
            return super().__mul__(scale)
        return self.mapped(lambda values: values * checks.number("a law's multiplier", scale))

    def __truediv__(self, scale: Number) -> Distribution:
        return self.mapped(lambda values: values / scale) if self._can_map(scale) else super().__truediv__(scale)

    __radd__ = __add__
    __rmul__ = __mul__


class Discrete(Atoms):
    """Each of `values` with its probability. They are equal by default, so `Discrete(data)` is the empirical law.

    Args:
        values: The values that it takes.
        probabilities: One for each, summing to 1.

    Examples:
        >>> round(float(rare.Discrete([0, 1, 5], [0.5, 0.3, 0.2]).sf(1)), 3)
        0.2
    """

    def __init__(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        values = checks.array("values", checks.concrete("values", values), 1)
        masses = np.full(len(values), 1 / len(values))
        if probabilities is not None:
            masses = checks.array("probabilities", checks.concrete("probabilities", probabilities), 1)
        if len(masses) != len(values):
            raise ValueError(
                f"probabilities has {len(masses)} entries, but values has {len(values)}: give one for each"
            )
        if masses.min() < 0 or abs(masses.sum() - 1) > 1e-5:
            raise ValueError(f"probabilities must not be negative and must sum to 1, got a sum of {masses.sum():.6g}")
        distinct, places = np.unique(values, return_inverse=True)
        with np.errstate(divide="ignore"):
            self._tabulate(distinct, np.log(np.bincount(places, masses)))
        self.values = self._values
        self.probabilities = np.exp(self._log_masses)

    def __repr__(self) -> str:
        return f"Discrete({len(self.atoms()[0])} values from {self.support()[0]:g} to {self.support()[1]:g})"


def _counts(name: str, mean: float, deviation: float, reach: float) -> np.ndarray:
    """The counts whose probability can be above exp(-700). `reach` is how far the far tail's own decay goes."""
    low = max(math.floor(mean - 38 * deviation), 0)
    high = math.ceil(mean + 38 * deviation + reach)
    if high - low > MOST_ATOMS:
        raise ValueError(f"{name} spreads the count over more than {MOST_ATOMS:,} values: use a continuous law")
    return np.arange(low, high + 1.0)


class _Count(Atoms):
    nonnegative = True
    average: Number

    def _keep(self, counts: np.ndarray, log_masses: np.ndarray) -> None:
        self._tabulate(counts, np.where(log_masses > -_DEPTH, log_masses, -np.inf))

    def mean(self) -> Number:
        return self.average

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


class Poisson(_Count):
    """The Poisson law with this mean.

    Args:
        mean: The mean count.

    Examples:
        >>> round(float(rare.Poisson(3.0).sf(2)), 4)
        0.5768
    """

    def __init__(self, mean: float) -> None:
        self.average = checks.positive("mean", checks.concrete("mean", mean))
        counts = _counts("mean", self.average, math.sqrt(self.average), _DEPTH / 2)
        self._keep(counts, counts * math.log(self.average) - self.average - gammaln(counts + 1))


class NegativeBinomial(_Count):
    """A count that is more spread than Poisson's: its `variance` is above its `mean`.

    Args:
        mean: The mean count.
        variance: Its variance.

    Examples:
        >>> round(float(rare.NegativeBinomial(2.0, 6.0).sf(0)), 4)
        0.6667
    """

    def __init__(self, mean: float, variance: float) -> None:
        self.average = checks.positive("mean", checks.concrete("mean", mean))
        self.variance = checks.number("variance", checks.concrete("variance", variance))
        if self.variance <= self.average:
            raise ValueError(f"variance must be above the mean, {mean:g}, got {variance:g}: for equal ones use Poisson")
        log_failure = math.log1p(-self.average / self.variance)
        size = self.average**2 / (self.variance - self.average)
        counts = _counts("variance", self.average, math.sqrt(self.variance), _DEPTH / min(-log_failure, 2))
        # By the ratios of neighbours, which stay accurate when the size is huge.
        log_masses = np.cumsum(np.append(0, np.log((size + counts[:-1]) / counts[1:]) + log_failure))
        self._keep(counts, log_masses - logsumexp(log_masses))
