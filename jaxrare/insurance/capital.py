"""A year's capital figures from its claims, checked against the file's own years."""

import contextlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.calls.risk.ultimate import Risk
from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.driver.amounts import INFINITE_MEAN
from jaxrare.driver.job import effort, host_seed
from jaxrare.engine.quantity import Quantity, plain
from jaxrare.engine.stopping import Stopping
from jaxrare.insurance.claims import Claims, read_claims
from jaxrare.insurance.experience import Basis
from jaxrare.insurance.figures import Solver, Terms, TowerRow, tower_rows
from jaxrare.insurance.history import checks_of, past_years
from jaxrare.insurance.model import Model, model_of, years_at_the_ends
from jaxrare.insurance.report import as_page, as_tables, as_text
from jaxrare.insurance.summary import CapitalFigures
from jaxrare.insurance.tower import ExcessLayer
from jaxrare.insurance.wording import model_in_words, money
from jaxrare.insurance.year import SMALLEST_CHANCE


@dataclass(frozen=True, repr=False, eq=False)
class Capital(CapitalFigures):
    """A year's capital figures.

    The year's `value_at_risk` and `expected_shortfall` at `probability`, each with its numerical error.
    `parameter_interval` and `shortfall_interval` are the 95% intervals that the data leave for them.
    `return_periods` maps years to the total, with its error, and the largest claim that are passed once in so many.

    `checks` tests the model against the file's years, which `by_year` sets beside the model's bands. `tower` has a row
    for the gross year, for each layer, and for the net year.
    """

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
                "target_year": self.target_year,
                **{name: [row._asdict() for row in getattr(self, name)] for name in ("checks", "by_year", "tower")},
            }
        )

    def to_html(self, title: str = "Capital") -> str:
        """One self-contained page, with plots. It needs matplotlib."""
        return as_page(self, title)


def _terms(
    layer: tuple[float, float] | None, net_of: tuple[float, float] | None, tower: Sequence[ExcessLayer] | None
) -> tuple[Terms, str]:
    if sum(each is not None for each in (layer, net_of, tower)) > 1:
        raise ValueError("give one of `layer`, `net_of` and `tower`, not both")
    if tower is not None:
        layers = checks.instance("tower", tower, Sequence, "[rare.ExcessLayer(10, 5)]")  # type: ignore[type-abstract]
        return Terms(
            [checks.instance("each layer", each, ExcessLayer, "rare.ExcessLayer(10, 5)") for each in layers]
        ), ""
    name, pair = ("layer", layer) if net_of is None else ("net_of", net_of)
    if pair is None:
        return Terms(), ""
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be (limit, attachment), got {pair!r}")
    one = ExcessLayer(*pair)
    terms, words = (Terms(only=one), "only the layer") if net_of is None else (Terms([one]), "net of the layer")
    return terms, f", {words} {one} of each claim"


def _claims_of(claims: str | os.PathLike[str] | Claims | ArrayLike) -> Claims:
    if isinstance(claims, str | os.PathLike):
        return read_claims(claims)
    if isinstance(claims, Claims):
        return claims
    return Claims(checks.array("claims", claims, 1), "amounts", None, "only amounts were given", {}, ())


def _unseen_layers(model: Model, terms: Terms) -> list[str]:
    least = model.experience.least
    return [
        f"the layer {layer} attaches below {money(least)}, where the reporting threshold has moved to, so claims that "
        "the file cannot show would reach it: give a lower `reporting_threshold` if the file is complete below that"
        for layer in [*terms.tower, *([terms.only] if terms.only else [])]
        if least is not None and layer.attachment < least
    ]


def _ends(model: Model, solver: Solver, centre: Risk) -> list[Risk]:
    """The figures at the ends of the fit's interval, or none if the run is stopped before it has them all."""
    if centre.status == "interrupted" or math.isnan(centre.level.value):
        return []
    ends = []
    with contextlib.suppress(KeyboardInterrupt):
        years = years_at_the_ends(model, solver.terms.payment, max(solver.probability, SMALLEST_CHANCE))
        years = years[:2] if centre.samples else years  # the value at risk's ends serve a simulated shortfall too
        for place, year in enumerate(years):
            ends.append(solver.risk(year, 1 / (len(years) + 1 - place)))
            if ends[-1].status == "interrupted" or math.isnan(ends[-1].level.value):
                return []
        return ends
    return []


def _interval_doubts(ends: Sequence[Risk]) -> list[str]:
    if not ends:
        return ["the run was stopped before it found the fit's interval"]
    # That the interval reaches an infinite shortfall is its answer, and no fault.
    doubts = dict.fromkeys(doubt for end in ends for doubt in end.warnings if INFINITE_MEAN not in doubt)
    return [f"at an end of the fit's interval, {doubt}" for doubt in doubts]


def _span(centre: Quantity, ends: Sequence[Quantity]) -> tuple[float, float]:
    values = [each.value for each in (centre, *ends)]
    return (min(values), max(values)) if ends else (math.nan, math.nan)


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
    tower: Sequence[ExcessLayer] | None = None,
    count_variance: float | None = None,
    poisson: bool = False,
    inflation: float | Mapping[int, float] | None = None,
    exposure: Mapping[int, float] | None = None,
    trend: str | None = None,
    target_year: int | None = None,
    last_year: int | None = None,
    reporting_threshold: float | None = None,
    rel_error: float = 0.01,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Capital:
    """The value at risk and shortfall of a year's total, and its return periods, from past claims.

    The model is checked against the file's own years, and a check that fails is a warning. The year's count is
    Poisson, or negative binomial if the file's counts vary more than a Poisson's.

    Args:
        key: A JAX PRNG key.
        claims: A file, what `read_claims` returns, or the amounts.
        years: The period that they cover, if no dates say it.
        threshold: Where the fitted tail starts; by default one is chosen.
        probability: Of a year passing the value at risk.
        limit: A policy limit that capped the claims, and will cap those to come.
        layer: (limit, attachment): count only this layer of each claim.
        net_of: (limit, attachment): count all but this layer.
        tower: Layers of reinsurance. The figures are then net of them.
        count_variance: Of a year's number of claims, which is then negative binomial.
        poisson: Keeps a Poisson count, whatever the years show.
        inflation: Of the claims' sizes: a yearly rate such as 0.03, or an index by year, the target year included.
        exposure: By year, the target year included. Counts are in proportion to it.
        trend: "counts", "sizes" or "both": fits that trend, and carries it on.
        target_year: The year that the figures are for; by default, the one after the file's last.
        last_year: Leaves out later years, whose claims may not all have been reported.
        reporting_threshold: Below which claims were left out of the file; by default, the smallest claim.
        rel_error: The relative error that is asked of the figures.
        max_seconds: The time at which to stop a simulation, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> amounts = rare.Lomax(3.0).sample(jax.random.key(0), 1000)
        >>> found = rare.capital(jax.random.key(1), amounts, years=100, threshold=1.0, rel_error=0.05)
        >>> found.parameter_interval[0] < found.value_at_risk.value < found.parameter_interval[1]
        True
    """
    seed = host_seed(key)
    stopping = Stopping(rel_error, None, max_seconds)
    probability = checks.number("probability (of exceeding the level, such as 0.005)", probability, 0.0, 0.9)
    terms, words = _terms(layer, net_of, tower)
    payment = terms.payment
    claims = _claims_of(claims)
    if years is None and claims.years is None:
        raise ValueError(f"the period that the claims cover is not known, since {claims.years_reason}: give `years`")
    basis = Basis(
        years=checks.positive("years", claims.years if years is None else years),
        threshold=threshold,
        limit=limit,
        count_variance=count_variance,
        poisson=poisson,
        inflation=inflation,
        exposure=exposure,
        trend=trend,
        target_year=target_year,
        last_year=last_year,
        reporting_threshold=reporting_threshold,
    )
    model = model_of(claims, basis)
    by_year = past_years(model)
    examined = checks_of(model, by_year, payment, max(probability, SMALLEST_CHANCE))
    doubts = [*model.doubts, *(check.finding for check in examined if not check.passed), *_unseen_layers(model, terms)]

    year = model.year(payment)
    solver = Solver(terms, probability, seed, stopping, progress)
    centre = solver.risk(year, 0.5)
    ends = _ends(model, solver, centre)
    table = {} if centre.status == "interrupted" else solver.return_periods(year, centre.level)
    doubts += [*centre.warnings, *_interval_doubts(ends)]
    if not table:
        doubts.append("the run was stopped before it found the return periods: raise max_seconds, or let it finish")
    # One figure serves the table and the headline, even where only the table has found it.
    own_period = (total for period, (total, _) in table.items() if math.isclose(period * probability, 1))
    value_at_risk = next(own_period, centre.level)
    rows: list[TowerRow] = []
    if tower and table:
        gross = solver._replace(terms=Terms()).risk(model.year(Terms().payment))
        rows = tower_rows(year, solver, gross.level.value, value_at_risk.value)
        doubts += [f"for the gross year, {doubt}" for doubt in gross.warnings if INFINITE_MEAN not in doubt]
    return Capital(
        claims=claims,
        years=basis.years,
        law=model.law,
        model=model_in_words(model) + words,
        probability=probability,
        value_at_risk=value_at_risk,
        parameter_interval=_span(value_at_risk, [end.level for end in ends]),
        expected_shortfall=centre.shortfall,
        shortfall_interval=_span(centre.shortfall, [end.shortfall for end in ends]),
        return_periods=table,
        checks=tuple(examined),
        by_year=tuple(by_year),
        tower=tuple(rows),
        target_year=model.experience.target_year,
        **effort(stopping, sum(each.samples for each in (centre, *ends)), centre.status, *doubts),
    )
