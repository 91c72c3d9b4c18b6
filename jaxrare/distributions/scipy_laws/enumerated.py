"""A discrete SciPy law as a list of its atoms."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import argument, log_complement
from jaxrare.core.pytree import Aside
from jaxrare.core.types import Number
from jaxrare.distributions.capabilities import UP, Trusting
from jaxrare.distributions.laws.discrete import MOST_ATOMS, Atoms
from jaxrare.distributions.scipy_laws.tabulating import Functions

_DEEPEST = -700.0  # of a log probability, near where float64 underflows
_SAME_POWER = 0.01  # two stretches of a tail whose indices agree to this share follow a power


def _power_index(values: np.ndarray, log_masses: np.ndarray) -> float:
    """The tail index at the end of the list, or infinity if the masses there do not fall like a power."""
    places = np.searchsorted(values, values[-1] / np.array([4, 2, 1]))
    if not 0 < values[places[0]] < values[places[1]]:
        return math.inf
    nearer, farther = -np.diff(log_masses[places]) / np.diff(np.log(values[places])) - 1
    return round(float(farther), 3) if abs(farther - nearer) < _SAME_POWER * farther else math.inf


class Enumerated(Atoms, Trusting):
    """Listed outwards from its median for as long as its probabilities last.

    An upper tail that outlasts the list goes on as a continuous power, if it falls like one. Any other is lumped on the
    last atom.
    """

    def __init__(self, law: Functions) -> None:
        median = float(law.ppf(0.5))
        reach = 64
        while True:
            values = np.arange(max(median - reach, law.support[0]), min(median + reach, law.support[1]) + 1)
            log_masses = np.nan_to_num(law.logpdf(values), nan=-np.inf, neginf=-np.inf)
            cut = [values[end] != law.support[end] and log_masses[end] > _DEEPEST for end in (0, -1)]
            if not any(cut) or 4 * reach > MOST_ATOMS:
                break
            reach *= 4
        self._index = _power_index(values, log_masses) if cut[1] else math.inf
        self._continues = self._index < math.inf
        self._whole = not any(cut)
        lost = np.array(
            [law.logcdf(values[0] - 1) if cut[0] else -np.inf, law.logsf(values[-1]) if cut[1] else -np.inf]
        )
        if self._continues:
            lost[1] = log_masses[-1] + math.log(values[-1] / self._index)  # SciPy's own is often lost to rounding
            self._mean = float(law.mean())
        log_masses[[0, -1]] = np.logaddexp(log_masses[[0, -1]], lost)
        self._tabulate(values, np.where(log_masses > _DEEPEST, log_masses, -np.inf))
        self.values = self._values
        self.probabilities = np.exp(self._log_masses)
        self._lost = np.where(cut, log_masses[[0, -1]], -np.inf)
        self._name = Aside(law.name)
        self._support = np.array(law.support, float)

    @property
    def is_whole(self) -> bool:
        return self._whole

    def _log_beyond_list(self, x: jax.Array) -> jax.Array:
        return self._lost[1] - self._index * jnp.log(jnp.maximum(x / self._values[-1], 1))

    def logsf(self, x: Number) -> jax.Array:
        listed = super().logsf(x)
        x = argument(x)
        return jnp.where(x >= self._values[-1], self._log_beyond_list(x), listed) if self._continues else listed

    def logcdf(self, x: Number) -> jax.Array:
        listed = super().logcdf(x)
        x = argument(x)
        if not self._continues:
            return listed
        return jnp.where(x >= self._values[-1], log_complement(self._log_beyond_list(x)), listed)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        listed = super().isf_of_log(log_q)
        return listed * jnp.exp(jnp.maximum(self._lost[1] - log_q, 0) / self._index) if self._continues else listed

    def mean(self) -> Number:
        return self._mean if self._continues else super().mean()

    def integral_of_sf(self, low: float, high: float) -> float:
        listed = super().integral_of_sf(low, high)
        last = self._values[-1]
        if not self._continues or high <= last:
            return listed
        log_start, log_end = np.log(np.array([max(low, last), high]) / last)
        power = 1 - self._index
        area = (np.exp(power * log_end) - np.exp(power * log_start)) / power if power else log_end - log_start
        return listed + float(np.exp(self._lost[1]) * last * area)

    def tail_index(self, side: str) -> float:
        return float(self._index) if side == UP else math.inf

    def support(self) -> tuple[float, float]:
        return float(self._support[0]), float(self._support[1])

    def log_trusted(self, side: str) -> float:
        return float(self._lost[int(side == UP)])

    def __repr__(self) -> str:
        return self._name.value
