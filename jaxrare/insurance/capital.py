"""A year's capital figures from its claims, with the simulation's error and the fit's."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.calls.fit_uncertainty import carried
from jaxrare.core import checks
from jaxrare.core.doubt import EstimateWarning, announce
from jaxrare.core.modes import host_call
from jaxrare.core.streams import subseed
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.fitting.fitted import FittedTail, fit_tail
from jaxrare.distributions.fitting.refits import Refits
from jaxrare.distributions.laws.discrete import NegativeBinomial, Poisson
from jaxrare.driver.job import host_seed
from jaxrare.engine.quantity import Quantity, Result, plain
from jaxrare.engine.run import STOPS
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Final
from jaxrare.insurance.claims import Claims, read_claims
from jaxrare.insurance.periods import return_periods
from jaxrare.insurance.report import as_page, as_tables, as_text
from jaxrare.processes.models.compound import Compound


@dataclass(frozen=True, repr=False, eq=False)
class Capital(Result):
    """A year's capital figures.

    The year's `value_at_risk` and `expected_shortfall` at `probability`, each with the simulation's error.

    `parameter_interval` and `shortfall_interval` are their 95% intervals from the fit and the rate of claims.
    `return_periods` maps years to the total, with its error, and the largest claim that are passed once in so many.
    """

    claims: Claims
    years: float
    law: FittedTail
    model: str
    probability: float
    value_at_risk: Quantity
    parameter_interval: tuple[float, float]
    expected_shortfall: Quantity
    shortfall_interval: tuple[float, float]
    return_periods: dict[int, tuple[Quantity, float]]

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_tables(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON. An infinite number becomes None."""
        fit = ("threshold", "threshold_reason", "excesses", "shape", "shape_error", "scale", "scale_error", "limit")
        shared = ("years", "model", "probability", "parameter_interval", "shortfall_interval", "status", "warnings")
        return plain(
            {
                "claims": len(self.claims.amounts),
                "column": self.claims.column,
                "left_out": self.claims.left_out,
                "fit": {name: getattr(self.law, name) for name in fit},
                **{name: getattr(self, name) for name in shared},
                "value_at_risk": self.value_at_risk.value,
                "value_at_risk_error": self.value_at_risk.std_error,
                "expected_shortfall": self.expected_shortfall.value,
                "expected_shortfall_error": self.expected_shortfall.std_error,
                "return_periods": [
                    {"years": years, "total": total.value, "total_error": total.std_error, "largest_claim": largest}
                    for years, (total, largest) in self.return_periods.items()
                ],
            }
        )

    def to_html(self, title: str = "Capital") -> str:
        """One self-contained page, with plots. It needs matplotlib."""
        return as_page(self, title)


def _terms(
    layer: tuple[float, float] | None, net_of: tuple[float, float] | None
) -> tuple[Callable[[Distribution], Distribution], str]:
    if layer is not None and net_of is not None:
        raise ValueError("give layer or net_of, not both")
    name, pair = ("layer", layer) if net_of is None else ("net_of", net_of)
    if pair is None:
        return lambda claim: claim, ""
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be (limit, attachment), got {pair!r}")
    words = "only the layer" if net_of is None else "net of the layer"
    return lambda claim: getattr(claim, name)(*pair), f", {words} {pair[0]:,g} in excess of {pair[1]:,g} of each claim"


@host_call
def capital(
    key: jax.Array,
    claims: str | os.PathLike[str] | Claims | ArrayLike,
    *,
    years: float | None = None,
    threshold: float | None = None,
    probability: float = 0.005,
    limit: float | None = None,
    layer: tuple[float, float] | None = None,
    net_of: tuple[float, float] | None = None,
    count_variance: float | None = None,
    rel_error: float = 0.01,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Capital:
    """Reads, fits and simulates: the value at risk and shortfall of a year's total, and its return periods.

    The year's count is Poisson, unless a `count_variance` is given.

    Args:
        key: A JAX PRNG key.
        claims: A file, what `read_claims` returns, or the amounts.
        years: The period that they cover, if no dates say it.
        threshold: Where the fitted tail starts; by default one is chosen.
        probability: Of a year passing the value at risk.
        limit: A policy limit that capped the claims, and will cap those to come.
        layer: (limit, attachment): count only this layer of each claim.
        net_of: (limit, attachment): count all but this layer.
        count_variance: Of a year's number of claims, which is then negative binomial.
        rel_error: The relative standard error at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> amounts = rare.Lomax(3.0).sample(jax.random.key(0), 1000)
        >>> found = rare.capital(jax.random.key(1), amounts, years=100, threshold=1.0, rel_error=0.05)
        >>> found.parameter_interval[0] < found.value_at_risk.value < found.parameter_interval[1]
        True
    """
    seed = host_seed(key)
    stopping = Stopping(rel_error, None, max_seconds)
    terms, words = _terms(layer, net_of)
    if isinstance(claims, str | os.PathLike):
        claims = read_claims(claims)
    elif not isinstance(claims, Claims):
        claims = Claims(checks.array("claims", claims, 1), "amounts", None, "only amounts were given", {}, ())
    if years is None and claims.years is None:
        raise ValueError(f"the period that the claims cover is not known, since {claims.years_reason}: give `years`")
    period = checks.positive("years", claims.years if years is None else years)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimateWarning)
        law = fit_tail(claims.amounts, threshold, limit=limit)
    refits = Refits(law, further=1)
    rate = len(claims.amounts) / period
    spread = (
        1.0
        if count_variance is None
        else checks.number(f"count_variance, with {rate:.4g} claims a year,", count_variance, rate) / rate
    )

    def year(move: np.ndarray) -> Compound:
        mean = rate * math.exp(move[-1] * math.sqrt(spread / len(claims.amounts)))
        claim = refits.law_at(move) if move.any() else law
        count = Poisson(mean) if count_variance is None else NegativeBinomial(mean, spread * mean)
        return Compound(count, terms(claim if limit is None else claim.net_of(math.inf, limit)))

    found: Any
    found, job = carried(seed, lambda move: (year(move), Final()), refits, probability, stopping, progress)
    table = {}
    with contextlib.suppress(*STOPS), stopping.limit():
        if found.status != "interrupted":
            table = return_periods(year(np.zeros(refits.size)), subseed(seed, 2**10), rel_error, probability, job)
    doubts = tuple(str(each.message) for each in caught if issubclass(each.category, EstimateWarning))
    value_at_risk = found.estimate
    if not table:
        doubts += ("the run was stopped before it found the return periods: raise max_seconds, or let it finish",)
    elif own_period := next((years for years in table if math.isclose(years * probability, 1)), None):
        # One figure serves both: the run's own, or else the table's.
        total, largest = table[own_period]
        value_at_risk = total if math.isnan(value_at_risk.value) else value_at_risk
        table[own_period] = value_at_risk, largest
    announce(doubts)
    model = (
        f"{'a Poisson' if count_variance is None else 'a negative binomial'} count of {rate:,.4g} claims a year{words}"
    )
    figures = value_at_risk, found.parameter_interval, found.expected_shortfall, found.shortfall_interval
    about: dict[str, Any] = {
        "samples": found.samples,
        "status": found.status,
        "seconds": stopping.seconds,
        "warnings": (*doubts, *found.warnings),
    }
    return Capital(claims, period, law, model, float(probability), *figures, table, **about)
