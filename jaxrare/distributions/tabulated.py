"""A continuous SciPy law as two tables, made once on the host and checked against its own density."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import LOG_HALF, argument, log_complement
from jaxrare.core.pytree import Aside, Number, Pytree
from jaxrare.distributions.base import LogTailed
from jaxrare.distributions.capabilities import DOWN, UP, Bounded, Trusting
from jaxrare.distributions.host import index_from_quantiles
from jaxrare.distributions.special import TABLE_DEPTH, TailTable

_KNOTS = 768
_AGREEMENT = 0.02  # between the fall of the tail from knot to knot and the density there
_CHECKED = 7.0  # in logs: nearer the middle, a kink or a gap would look like a fault
_AT_THE_END = 1e-11  # of a bounded side, as a share of its size: float64 can tell little more


class Functions(NamedTuple):
    """What both of SciPy's interfaces offer, under other names."""

    name: str
    logsf: Any
    logcdf: Any
    logpdf: Any
    ppf: Any
    support: tuple[float, float]
    mean: Any


class Side(Pytree):
    """Distance from the median is unit × sinh(u) towards infinity, and unit × (1 - e^-u) towards an end."""

    def __init__(self, law: Functions, sign: int, median: float, spread: float) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import

        end = law.support[sign > 0]
        self.sign, self.bounded, self.median = sign, math.isfinite(end), median
        self.end, self.unit = (end, abs(end - median)) if self.bounded else (0.0, spread)
        log_tail = law.logsf if sign > 0 else law.logcdf
        coarse = np.append(0, np.geomspace(1e-3, 680.0, 96))
        coarse, depths = self._rising(coarse, LOG_HALF - log_tail(self.value(coarse, np)))
        places = np.interp(np.linspace(0, np.log1p(min(depths[-1], TABLE_DEPTH)), _KNOTS), np.log1p(depths), coarse)
        places, depths = self._rising(places, LOG_HALF - log_tail(self.value(places, np)))
        log_slopes = -places if self.bounded else np.logaddexp(places, -places) + LOG_HALF
        hazards = np.exp(law.logpdf(self.value(places, np)) + math.log(self.unit) + log_slopes + depths - LOG_HALF)
        agrees = np.abs(np.diff(places) * np.sqrt(hazards[1:] * hazards[:-1]) / np.diff(depths) - 1) < _AGREEMENT
        # One stray knot is a kink; two in a row are a tail that cannot be trusted.
        faulty = ~agrees[1:] & ~agrees[:-1] & (depths[1:-1] > _CHECKED)
        count = faulty.argmax() + 1 if faulty.any() else len(places)
        places, depths = places[:count], depths[:count]
        if count < 32:
            raise ValueError(
                f"{law.name} could not be tabulated from SciPy's values: subclass rare.Distribution instead"
            )
        whole = self.bounded and math.exp(-places[-1]) * self.unit < _AT_THE_END * (abs(end) + self.unit)
        self.log_trusted = -math.inf if whole else LOG_HALF - float(depths[-1])
        curve, slope = PchipInterpolator(depths, places), (places[-1] - places[-16]) / (depths[-1] - depths[-16])

        def place_at(tails: np.ndarray) -> np.ndarray:
            wanted = LOG_HALF - np.log(tails)
            return curve(np.minimum(wanted, depths[-1])) + slope * np.maximum(wanted - depths[-1], 0)

        self.table = TailTable(place_at)

    @staticmethod
    def _rising(places: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        depths = np.append(0, depths[1:])
        kept = np.logical_and.accumulate(np.isfinite(depths)) & (
            np.diff(np.fmax.accumulate(depths), prepend=-1) > 1e-12
        )
        return places[kept], depths[kept]

    def value(self, place: Any, xp: Any = jnp) -> Any:
        if self.bounded:
            return self.end - self.sign * self.unit * xp.exp(-place)
        return self.median + self.sign * self.unit * xp.sinh(place)

    def log_tail(self, x: jax.Array) -> jax.Array:
        if self.bounded:
            return self.table.log_tail(-jnp.log(jnp.maximum(self.sign * (self.end - x), 0) / self.unit))
        return self.table.log_tail(jnp.arcsinh(self.sign * (x - self.median) / self.unit))


class Tabulated(LogTailed, Bounded, Trusting):
    def __init__(self, law: Functions) -> None:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy's own doubts about its far tails: the check settles them
            low, self.median, high = map(float, law.ppf(np.array([0.25, 0.5, 0.75])))
            if not low < high:
                raise ValueError(f"{law.name} has no valid quartiles: give its parameters as single valid numbers")
            self.spread, self._mean = high - low, float(law.mean())
            self._sides = tuple(Side(law, sign, self.median, self.spread) for sign in (-1, 1))
        # Told apart by its values, since a name would make every set of parameters a new compilation.
        self.quantiles = np.array([low, high, *law.ppf(np.array([1e-4, 0.01, 0.1, 0.9, 0.99, 1 - 1e-4]))], float)
        self._name = Aside(law.name)

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return (UP,) if self._sides[0].bounded else (DOWN, UP)

    def _log_tails(self, x: Number) -> tuple[jax.Array, jax.Array]:
        below, above = (side.log_tail(argument(x)) for side in self._sides)
        upper = argument(x) > self.median
        return jnp.where(upper, log_complement(above), below), jnp.where(upper, above, log_complement(below))

    def logsf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[1]

    def logcdf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[0]

    def _near(self, upper: bool, log_tail: jax.Array) -> jax.Array:
        return self._sides[upper].value(self._sides[upper].table.value(log_tail))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return jnp.where(log_q <= LOG_HALF, self._near(True, log_q), self._near(False, log_complement(log_q)))

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return jnp.where(log_p <= LOG_HALF, self._near(False, log_p), self._near(True, log_complement(log_p)))

    def mean(self) -> Number:
        return self._mean

    def support(self) -> tuple[float, float]:
        low, high = (float(side.end) if side.bounded else side.sign * math.inf for side in self._sides)
        return low, high

    def tail_index(self, side: str) -> float:
        return (
            math.inf
            if self._sides[side == UP].bounded
            else index_from_quantiles(self, side, min(-self.log_trusted(side), 32.0))
        )

    def log_trusted(self, side: str) -> float:
        return float(self._sides[side == UP].log_trusted)

    def __repr__(self) -> str:
        return self._name.value
