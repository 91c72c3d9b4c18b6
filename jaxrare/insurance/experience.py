"""A file's claims as if they had come in the target year."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrare.core import checks
from jaxrare.insurance.claims import Claims

FEWEST_YEARS = 4  # that can show a trend and the spread about it
_TRENDS = (None, "counts", "sizes", "both")
_GROWTHS = np.geomspace(1e-4, 0.5, 40)  # a year, in logs, among which a fitted one is bracketed
_SAME_AMOUNT = 1 - 1e-9


class Basis(NamedTuple):
    """The options of `capital` that say how to read the past. Each has its name there."""

    years: float
    threshold: float | None = None
    limit: float | None = None
    count_variance: float | None = None
    poisson: bool = False
    inflation: float | Mapping[int, float] | None = None
    exposure: Mapping[int, float] | None = None
    trend: str | None = None
    target_year: int | None = None
    last_year: int | None = None
    reporting_threshold: float | None = None

    def fits(self, what: str) -> bool:
        return self.trend in (what, "both")


class Experience(NamedTuple):
    """Claims in the target year's money. Without dates there are no `years`, and `exposures` has only their sum."""

    amounts: np.ndarray
    claim_years: np.ndarray  # NaN for a claim with no date
    years: np.ndarray
    parts: np.ndarray  # of each year, that the file covers
    exposures: np.ndarray  # of those parts, where the target year has 1
    target_year: int | None
    least: float | None = None  # the reporting threshold, if it has moved past some claims
    lost_share: float = 0.0  # of the last year's total, that those made up
    inflation: float | None = None  # the yearly rate, if it was fitted
    scale_error: float = 0.0  # that such a rate leaves in the log of the amounts

    def by_year(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Each year's count of claims, or its sum of their weights."""
        return (self.claim_years == self.years[:, None]) @ (np.ones(len(self.amounts)) if weights is None else weights)

    @property
    def dated_share(self) -> float:
        return float(np.mean(~np.isnan(self.claim_years)))


def _relative(name: str, given: Mapping[int, float], years: np.ndarray, target: int) -> np.ndarray:
    """A table's value for each year, over that for the target year."""
    if not hasattr(given, "items"):
        raise TypeError(f"`{name}` must map each year to a number, as in {{{target}: 120.0}}; got {given!r}")
    table = dict(given.items())
    if missing := [year for year in dict.fromkeys([*years.tolist(), target]) if year not in table]:
        raise ValueError(
            f"`{name}` has no value for {', '.join(map(str, missing))}: it needs each of the file's years, and the "
            f"`target_year`, {target}"
        )
    *values, at_target = (checks.positive(f"`{name}` in {year}", table[year]) for year in [*years.tolist(), target])
    return np.array(values) / at_target


def centred_ranks(amounts: np.ndarray) -> np.ndarray:
    """Ranks less their mean. Equal amounts share theirs."""
    _, places, ties = np.unique(amounts, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - ties / 2 - len(amounts) / 2)[places]


def trend_score(amounts: np.ndarray, claim_years: np.ndarray) -> float:
    """Spearman's correlation of the amounts with their years, in standard errors."""
    is_dated = ~np.isnan(claim_years)
    ranks = centred_ranks(amounts[is_dated])
    if not ranks.any() or not np.ptp(claim_years[is_dated]):
        return 0.0
    return float(np.corrcoef(ranks, claim_years[is_dated])[0, 1] * math.sqrt(len(ranks) - 1))


def _inflated(past: Experience, factors: np.ndarray, reporting_threshold: float) -> Experience:
    """Keeps the claims that would have been reported in any year, once each year's amounts have their factor."""
    amounts = past.amounts * factors[np.searchsorted(past.years, past.claim_years)]
    if reporting_threshold <= 0:
        return past._replace(amounts=amounts)
    least = reporting_threshold * factors.max()
    is_kept = amounts >= least * _SAME_AMOUNT
    if is_kept.all():
        return past._replace(amounts=amounts)
    is_last = past.claim_years == past.claim_years.max()
    lost_share = amounts[is_last & ~is_kept].sum() / amounts[is_last].sum()
    return past._replace(
        amounts=amounts[is_kept], claim_years=past.claim_years[is_kept], least=least, lost_share=lost_share
    )


def _with_fitted_inflation(past: Experience, target: int, reporting_threshold: float) -> Experience:
    """Takes the rate nearest to zero that leaves the amounts no trend."""
    from scipy.optimize import brentq  # slow to import

    def at(growth: float) -> Experience:
        return _inflated(past, np.exp(growth * (target - past.years)), reporting_threshold)

    def growth_leaving(trend: float) -> float:
        def excess(growth: float) -> float:
            return trend_score(*at(growth)[:2]) - trend

        sign = np.sign(excess(0))
        far = next((each for each in sign * _GROWTHS if sign * excess(each) <= 0), math.nan)
        return brentq(excess, 0, far, xtol=1e-6) if math.isfinite(far) and far else far

    growth, slower, faster = map(growth_leaving, (0, 1, -1))
    if math.isnan(growth + slower + faster):
        raise ValueError("the amounts do not settle a `trend` in their sizes: give `inflation` in its place")
    carried = at(growth)
    error = abs((faster - slower) / 2 * (target - carried.claim_years.mean()))
    return carried._replace(inflation=math.expm1(growth), scale_error=error)


def _in_target_money(past: Experience, basis: Basis, target: int) -> Experience:
    least = past.amounts.min()
    if basis.reporting_threshold is not None:
        least = checks.number("`reporting_threshold`", basis.reporting_threshold)
    if basis.inflation is None:
        found = _with_fitted_inflation(past, target, least)
        factors = (1 + (found.inflation or 0)) ** (target - past.years)
    else:
        if hasattr(basis.inflation, "items"):
            factors = 1 / _relative("inflation", basis.inflation, past.years, target)  # type: ignore[arg-type]
        else:
            factors = (1 + checks.number("`inflation` (such as 0.03)", basis.inflation, -1, 1)) ** (target - past.years)
        found = _inflated(past, factors, least)
    if basis.limit is not None and past.by_year(past.amounts >= basis.limit)[factors < 1].any():
        raise ValueError(
            "a claim that reached the `limit` falls below it in the target year's money, where its size is unknown: "
            "choose a `target_year` in which claims are at their dearest"
        )
    return found


def _refuse_conflicts(claims: Claims, basis: Basis) -> None:
    if basis.trend not in _TRENDS:
        raise ValueError(f"`trend` must be 'counts', 'sizes' or 'both', got {basis.trend!r}")
    if basis.fits("sizes") and basis.inflation is not None:
        raise ValueError("give `inflation` or a `trend` in the sizes, not both")
    if basis.poisson and basis.count_variance is not None:
        raise ValueError("give `poisson` or `count_variance`, not both")
    if basis.reporting_threshold is not None and basis.inflation is None and not basis.fits("sizes"):
        raise ValueError("`reporting_threshold` moves with `inflation` or a `trend` in the sizes: give one of them")
    for name in ("inflation", "exposure", "trend", "target_year", "last_year"):
        if getattr(basis, name) is None:
            continue
        if claims.claim_years is None:
            raise ValueError(f"`{name}` needs each claim's year, but {claims.years_reason}")
        if undated := np.isnan(claims.claim_years).sum():
            raise ValueError(f"`{name}` needs each claim's year, but {undated:,} have no date: give them one")


def experience_of(claims: Claims, basis: Basis) -> Experience:
    _refuse_conflicts(claims, basis)
    if claims.claim_years is None:
        undated = np.full(len(claims.amounts), np.nan)
        return Experience(claims.amounts, undated, np.zeros(0, int), np.zeros(0), np.array([basis.years]), None)

    years: np.ndarray = np.array(list(claims.year_parts))
    parts: np.ndarray = np.array(list(claims.year_parts.values()))
    exposures = parts * basis.years / parts.sum()
    target = int(years[-1]) + 1
    if basis.target_year is not None:
        target = checks.count("`target_year`", basis.target_year, years[0])
    last = years[-1] if basis.last_year is None else checks.count("`last_year`", basis.last_year, years[0])
    years, parts, exposures = (each[years <= last] for each in (years, parts, exposures))
    if basis.trend and len(years) < FEWEST_YEARS:
        raise ValueError(
            f"a `trend` needs {FEWEST_YEARS} years, and there are {len(years)}: give `inflation` or `exposure`"
        )
    if basis.exposure is not None:
        exposures = exposures * _relative("exposure", basis.exposure, years, target)
    is_kept = ~(claims.claim_years > last)
    past = Experience(claims.amounts[is_kept], claims.claim_years[is_kept], years, parts, exposures, target)
    return past if basis.inflation is None and not basis.fits("sizes") else _in_target_money(past, basis, target)
