"""SciPy's frozen laws and its newer random variables as jaxrare's own. SciPy is not imported unless one is given."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrare.distributions.base import Distribution
from jaxrare.distributions.laws.discrete import Discrete, NegativeBinomial, Poisson
from jaxrare.distributions.laws.light import Exponential, Gamma, Normal, Uniform
from jaxrare.distributions.laws.power import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrare.distributions.laws.subexponential import LogNormal, Weibull
from jaxrare.distributions.laws.two_sided import StudentT
from jaxrare.distributions.scipy_laws.enumerated import Enumerated
from jaxrare.distributions.scipy_laws.tabulated import Tabulated
from jaxrare.distributions.scipy_laws.tabulating import Functions, HostFunction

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


def is_scipys(law: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)


def _log_tail(law: Any, name: str) -> HostFunction:
    """The family's own formula if it has one. SciPy's default solves for the median again at every point."""
    from scipy import stats

    hook = f"_log{name}"
    if getattr(type(law.dist), hook) is getattr(stats.rv_continuous, hook):
        return lambda values: np.log(getattr(law, name)(values))
    return getattr(law, f"log{name}")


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
    logsf, logcdf = (_log_tail(law, name) for name in ("sf", "cdf"))
    functions = Functions(
        label, logsf, logcdf, law.logpmf if discrete else law.logpdf, law.ppf, law.support(), law.mean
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
    if kind == "Mixture":
        parts = [from_scipy(name, each) for each in law.components]
        return Tabulated(functions, list(zip(law.weights.tolist(), parts, strict=True)))
    return Enumerated(functions) if discrete else Tabulated(functions)


@functools.lru_cache(maxsize=256)
def from_scipy(name: str, law: Any) -> Distribution:
    """Converts a SciPy law. It is remembered, since tabulating takes a moment and a law is often given many times."""
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        if hasattr(law, "dist") and hasattr(law, "kwds"):
            return _frozen(name, law)
        if hasattr(law, "iccdf") and not isinstance(law, type):
            return _variable(name, law)
        # One that needs no parameters, as rv_histogram and rv_discrete(values=...) do not.
        if getattr(law, "numargs", None) == 0:
            return _frozen(name, law())
    raise TypeError(f"{name} must be a frozen law of one number, with its parameters, such as scipy.stats.gamma(2.0)")
