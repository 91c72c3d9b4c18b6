"""SciPy's frozen laws and its newer random variables as jaxrare's own. SciPy is not imported unless one is given."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.core.pytree import Aside
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.capabilities import UP, Trusting
from jaxrare.distributions.discrete import MOST_ATOMS, Atoms, Discrete, NegativeBinomial, Poisson
from jaxrare.distributions.light import Exponential, Gamma, Normal, Uniform
from jaxrare.distributions.power import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrare.distributions.subexponential import LogNormal, Weibull
from jaxrare.distributions.tabulated import Functions, Tabulated
from jaxrare.distributions.two_sided import StudentT

# The families that jaxrare has, at a location of 0, from their shapes and scale.
_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "expon": Exponential,
    "gamma": Gamma,
    "erlang": Gamma,
    "chi2": lambda df, scale: Gamma(df / 2, 2 * scale),
    "lognorm": lambda sigma, scale: LogNormal(math.log(scale), sigma),
    "pareto": Pareto,
    "lomax": Lomax,
    "genpareto": GeneralizedPareto,
    "burr12": Burr,
    "fisk": lambda c, scale: Burr(c, 1.0, scale),
    "weibull_min": Weibull,
    "t": lambda df, scale: StudentT(df) * scale,
    "cauchy": lambda scale: StudentT(1.0) * scale,
    "poisson": lambda mean, scale: Poisson(mean),
    "nbinom": lambda size, p, scale: NegativeBinomial(size * (1 - p) / p, size * (1 - p) / p**2),
}
_LOCATED = {"norm": Normal, "uniform": lambda low, width: Uniform(low, low + width)}
_DEEPEST = -700.0


def is_scipys(law: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)


class Enumerated(Atoms, Trusting):
    """A discrete law, listed outwards from its median for as long as its probabilities last."""

    def __init__(self, law: Functions) -> None:
        median, reach = float(law.ppf(0.5)), 64
        while True:
            values = np.arange(max(median - reach, law.support[0]), min(median + reach, law.support[1]) + 1)
            log_masses = np.nan_to_num(law.logpdf(values), nan=-np.inf, neginf=-np.inf)
            cut = [values[end] != law.support[end] and log_masses[end] > _DEEPEST for end in (0, -1)]
            if not any(cut) or 4 * reach > MOST_ATOMS:
                break
            reach *= 4
        # What lies past a cut is lumped on the last atom, and is what cannot be trusted.
        lost = [law.logcdf(values[0] - 1) if cut[0] else -np.inf, law.logsf(values[-1]) if cut[1] else -np.inf]
        log_masses[[0, -1]] = np.logaddexp(log_masses[[0, -1]], lost)
        self._tabulate(values, np.where(log_masses > _DEEPEST, log_masses, -np.inf))
        self.values, self.probabilities = self._values, np.exp(self._log_masses)
        self._lost, self._name = np.where(cut, log_masses[[0, -1]], -np.inf), Aside(law.name)
        self._support = np.array(law.support, float)

    def support(self) -> tuple[float, float]:
        return float(self._support[0]), float(self._support[1])

    def log_trusted(self, side: str) -> float:
        return float(self._lost[int(side == UP)])

    def __repr__(self) -> str:
        return self._name.value


def _frozen(name: str, law: Any) -> Distribution:
    from scipy import stats

    family: Any = law.dist
    discrete = isinstance(law.dist, stats.rv_discrete)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds
    if np.ndim(law.support()[0]) or np.isnan(law.support()).any():
        raise ValueError(f"{name} must have valid parameters, each a single number; for several laws, give a list")
    *shapes, location, scale = (given[each] for each in names)
    stock = type(family) is type(getattr(stats, family.name, None))  # a subclass may change the law
    if stock:
        if family.name in _LOCATED:
            return _LOCATED[family.name](location, scale)
        # A parameter outside the range of jaxrare's own family leaves the law to the table.
        with contextlib.suppress(KeyError, ValueError, ZeroDivisionError):
            own = _FAMILIES[family.name](*shapes, scale)
            return own + location if location else own
    if hasattr(family, "xk"):
        return Discrete(family.xk + location, family.pk)
    label = f"scipy.stats.{family.name}({', '.join(f'{each}={value}' for each, value in given.items())})"
    functions = Functions(
        label, law.logsf, law.logcdf, law.logpmf if discrete else law.logpdf, law.ppf, law.support(), law.mean
    )
    return Enumerated(functions) if discrete else Tabulated(functions)


def _variable(name: str, law: Any) -> Distribution:
    if np.ndim(law.support()[0]) or np.isnan(law.support()).any():
        raise ValueError(f"{name} must have valid parameters, each a single number; for several laws, give a list")
    kind = type(law).__name__
    if kind in ("Normal", "StandardNormal"):
        return Normal(law.mean(), law.standard_deviation())
    if kind == "Uniform":
        return Uniform(*law.support())
    discrete = any(each.__name__ == "DiscreteDistribution" for each in type(law).__mro__)
    functions = Functions(
        str(law), law.logccdf, law.logcdf, law.logpmf if discrete else law.logpdf, law.icdf, law.support(), law.mean
    )
    return Enumerated(functions) if discrete else Tabulated(functions)


@functools.lru_cache(maxsize=256)
def from_scipy(name: str, law: Any) -> Distribution:
    """Remembered, since tabulating takes a moment and a law is often given many times."""
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        if hasattr(law, "dist") and hasattr(law, "kwds"):
            return _frozen(name, law)
        if hasattr(law, "iccdf") and not isinstance(law, type):
            return _variable(name, law)
        if (
            getattr(law, "numargs", None) == 0
        ):  # needs no parameters, as rv_histogram and rv_discrete(values=...) do not
            return _frozen(name, law())
    raise TypeError(f"{name} must be a frozen law of one number, with its parameters, such as scipy.stats.gamma(2.0)")
