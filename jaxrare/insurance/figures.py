"""A year's figures under its terms: from a lattice where that is sure, and otherwise by simulation."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.calls.risk.survey import FEWEST_BEYOND, Survey
from jaxrare.calls.risk.tail_risk import risk_of
from jaxrare.calls.risk.ultimate import Risk
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.laws.discrete import NegativeBinomial, Poisson
from jaxrare.driver.amounts import INFINITE_MEAN
from jaxrare.engine.quantity import Quantity
from jaxrare.engine.run import STOPS
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Final, Statistic
from jaxrare.insurance.tower import ExcessLayer, NetTotal, Payment
from jaxrare.insurance.year import SMALLEST_CHANCE, Year
from jaxrare.methods.crude import Crude
from jaxrare.paths.problem import Problem
from jaxrare.processes.models.compound import Compound

_PERIODS = (10, 20, 50, 100, 200, 500, 1000)
_MOST_YEARS = 2**20  # that are simulated for the return periods: their totals are all held in memory
_MOST_STEPS = 3e8  # about a second's work
_ELASTICITY = 1 / 3  # of a year's total to the chance of passing it, for a typical heavy tail


class Terms(NamedTuple):
    """What is counted of a year: only one layer, or all but a tower, which may be empty."""

    tower: Sequence[ExcessLayer] = ()
    only: ExcessLayer | None = None

    @property
    def payment(self) -> Payment:
        """On each claim, before any aggregate terms."""
        if self.only is None:
            return Payment.net_of(self.tower)
        return Payment.within(self.only.attachment, self.only.attachment + self.only.limit)

    def suit_a_lattice(self, year: Year) -> bool:
        """Aggregate terms tie the layers' totals together, and a lattice holds no amount below zero."""
        has_negatives = year.law.data[0] < 0 and self.only is None
        return not has_negatives and not any(layer.has_aggregate_terms for layer in self.tower)

    def question(self, year: Year) -> tuple[Compound, Statistic]:
        variance = year.rate + year.contagion * year.rate**2
        count = NegativeBinomial(year.rate, variance) if year.contagion else Poisson(year.rate)
        claim: Distribution = year.law * year.scale
        if year.law.limit < math.inf:
            claim = claim.net_of(math.inf, year.law.limit)
        if self.only is not None:
            claim = claim.layer(self.only.limit, self.only.attachment)
        return Compound(count, claim), NetTotal(self.tower) if self.tower else Final()


class Solver(NamedTuple):
    terms: Terms
    probability: float
    seed: Seed
    stopping: Stopping
    progress: bool | None

    def risk(self, year: Year, share: float = 1.0) -> Risk:
        """A simulation takes at most this share of the time that is left."""
        if self.terms.suit_a_lattice(year) and self.probability >= SMALLEST_CHANCE:
            level, shortfall = year.risk_with_errors(self.probability)
            if level.rel_error <= (self.stopping.rel_error or math.inf):
                doubt = f"for the expected shortfall, {INFINITE_MEAN}: use the value at risk"
                return Risk(level, shortfall, 0, "exact", (doubt,) if shortfall.value == math.inf else ())
        stopping = self.stopping.share(share)
        return risk_of(*self.terms.question(year), self.probability, self.seed, stopping, self.progress)

    def _simulated_totals(self, year: Year) -> list[Quantity]:
        process, total = self.terms.question(year)
        plain = Crude().sampler(Problem(process, total >= 0, [total]))
        beyond = (_ELASTICITY / (self.stopping.rel_error or 1)) ** 2
        count = max(min(_PERIODS[-1] * beyond, _MOST_YEARS, _MOST_STEPS / plain.steps()), FEWEST_BEYOND * _PERIODS[-1])
        survey = Survey.of(plain, subseed(self.seed, 2**10), int(count))
        return [survey.level_passed(1 / years) for years in _PERIODS]

    def return_periods(self, year: Year, value_at_risk: Quantity) -> dict[int, tuple[Quantity, float]]:
        """The total, and the largest claim, that are passed once in so many years. Empty if the run is stopped.

        The totals are put in order with the value at risk, which stands at its own period.
        """
        totals: list[Quantity] = []
        if self.terms.suit_a_lattice(year):
            totals = [year.risk_with_errors(1 / years)[0] for years in _PERIODS]
        else:
            with contextlib.suppress(*STOPS), self.stopping.limit():
                totals = self._simulated_totals(year)
        table = {}
        for years, total in zip(_PERIODS, totals, strict=False):
            largest = year.largest_payment(1 / years)
            if math.isclose(years * self.probability, 1) and not math.isnan(value_at_risk.value):
                total = value_at_risk
            in_order = np.fmax if years * self.probability > 1 else np.fmin
            level = float(in_order(total.value, value_at_risk.value))
            table[years] = Quantity(max(level, largest) if year.law.data[0] >= 0 else level, total.std_error), largest
        return table


class TowerRow(NamedTuple):
    """The gross year, the reinsured share of a layer, or the net year. A chance is None where it has no meaning."""

    name: str
    expected_loss: float
    value_at_risk: float
    attaching: float | None = None
    exhausting: float | None = None


def _layer_row(gross: Year, layer: ExcessLayer, probability: float) -> TowerRow:
    year = gross._replace(payment=Terms(only=layer).payment.capped(gross.law.limit))
    deductible = layer.aggregate_deductible
    end = deductible + layer.aggregate_limit
    attaching = year.chance_of_a_claim_above(layer.attachment) if layer.attachment < gross.law.limit else 0.0
    loss = year.mean()
    exhausting = None
    if end < math.inf:
        lattice = year.lattice(end, fine=True)
        exhausting = min(lattice.chance_of_reaching(end), attaching)
        loss = min(lattice.limited_mean(end), loss)
    if deductible:
        lattice = year.lattice(deductible, fine=True)
        attaching = min(lattice.chance_above(deductible), attaching)
        loss = max(loss - lattice.limited_mean(deductible), 0)
    level = year.risk(probability, fine=True)[0] if probability >= SMALLEST_CHANCE else math.nan
    paid = float(np.clip(level - deductible, 0, layer.aggregate_limit))
    return TowerRow(str(layer), layer.share * loss, layer.share * paid, attaching, exhausting)


def tower_rows(net: Year, solver: Solver, gross_level: float, net_level: float) -> list[TowerRow]:
    gross = net._replace(payment=Terms().payment.capped(net.law.limit))
    layers = [_layer_row(gross, layer, solver.probability) for layer in solver.terms.tower]
    below_zero = net.rate * float(np.minimum(net.law.data, 0).mean())
    # What aggregate terms hand back is added to the net of each claim, since the gross mean can be infinite.
    handed_back = sum(
        layer.share * gross._replace(payment=Terms(only=layer).payment.capped(net.law.limit)).mean() - row.expected_loss
        for layer, row in zip(solver.terms.tower, layers, strict=True)
        if layer.has_aggregate_terms
    )
    return [
        TowerRow("gross", gross.mean() + below_zero, gross_level),
        *layers,
        TowerRow("net", net.mean() + below_zero + handed_back, net_level),
    ]
