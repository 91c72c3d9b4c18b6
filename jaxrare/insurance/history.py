"""Checks a model against the years of the file that it came from."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrare.engine.moments import OUTSIDE
from jaxrare.insurance.counts import Counts, chance_of_at_most
from jaxrare.insurance.experience import FEWEST_YEARS, centred_ranks, trend_score
from jaxrare.insurance.model import SPREAD_LEVEL, Model
from jaxrare.insurance.tower import Payment
from jaxrare.insurance.wording import money
from jaxrare.insurance.year import SMALLEST_CHANCE

_LEVEL = 0.01  # the chance below which a check fails: all together, they warn of about one steady file in twenty
_MATERIAL = 0.02  # of the figure: a large file shows flaws that move it by less
_ODD_SIZES = 0.1  # by which one year's mean claim must differ: over ten years or more, less is lost among the others
_ODD = "look in that year for one event behind many claims, or give `exposure`, `inflation` or a `trend`"


class Check(NamedTuple):
    """A test of the model against the file. `figure_change` is what its cure does to the value at risk, as a share."""

    name: str
    passed: bool
    p_value: float
    finding: str
    figure_change: float | None = None
    is_minor: bool = False  # whether it passed only because the flaw that it found is too small to matter

    @property
    def verdict(self) -> str:
        if not self.passed:
            return "FAILS"
        return "a minor flaw" if self.is_minor else "passes"


class PastYear(NamedTuple):
    """A year of the file, beside the model's 95% bands. Its total is before reinsurance, in the target year's money."""

    year: int
    part: float  # that the file covers
    claims: int
    claims_band: tuple[int, int]
    total: float
    total_band: tuple[float, float]
    chance_of_more: float  # than its total, or as much
    chance_of_less: float


def past_years(model: Model) -> list[PastYear]:
    past = model.experience
    gross = model.year(Payment.within(0, math.inf))
    totals = past.by_year(gross.payment.on(past.amounts))
    found = []
    for place, number in enumerate(past.years.tolist()):
        year = gross._replace(rate=model.counts.means[place])
        total = float(totals[place])
        bands = year.lattice_to(OUTSIDE)
        lattice = bands if total < bands.level_passed(OUTSIDE) else year.lattice(1.1 * total or 1.0)
        most = year.rate + 10 * math.sqrt(year.rate + year.contagion * year.rate**2)  # Chebyshev's bound, at 1%
        chances = chance_of_at_most(np.arange(most + 1), year.rate, year.contagion)
        found.append(
            PastYear(
                number,
                float(past.parts[place]),
                int(model.counts.observed[place]),
                (int(np.sum(chances < OUTSIDE)), int(np.sum(chances < 1 - OUTSIDE))),
                total,
                (bands.level_passed(1 - OUTSIDE), bands.level_passed(OUTSIDE)),
                lattice.chance_of_reaching(total),
                1 - lattice.chance_above(total),
            )
        )
    return found


class _Examination(NamedTuple):
    model: Model
    payment: Payment
    probability: float

    def _figure(self, model: Model) -> float:
        """The value at risk, or the shortfall where that is zero, as for a high layer."""
        level = self.model.year(self.payment).risk(self.probability)[0]
        return model.year(self.payment).risk(self.probability)[0 if level else 1]

    def _failed(self, name: str, chance: float, finding: str, cure: str, **options: object) -> Check:
        """A check whose test has failed. It passes after all if the options that answer it hardly move the figure."""
        try:
            answered = self.model.changed(**options)
            least = answered.experience.least
            change = self._figure(answered) / self._figure(self.model.of_claims_from(least)) - 1
        except (ValueError, ZeroDivisionError):  # the options cannot be fitted to this file
            return Check(name, False, chance, f"{finding}, by an amount that could not be measured: {cure}")
        effect = f"allowing for that {'raises' if change > 0 else 'lowers'} the figure by"
        counted = "" if least is None else f" (counting only claims of {money(least)} or more)"
        if abs(change) < _MATERIAL:
            return Check(name, True, chance, f"{finding}, but {effect} only {abs(change):.1%}{counted}", change, True)
        return Check(name, False, chance, f"{finding}, and {effect} {abs(change):.0%}{counted}: {cure}", change)

    def count_trend(self) -> Check:
        name = "trend in the counts"
        counts = self.model.counts
        try:
            trending = Counts.fit(counts.observed, counts.exposures, counts.times, True)
        except ValueError:
            return Check(name, False, 0.0, "nearly all the claims lie in one year: check their dates")
        chance = trending.chance_of_trend()
        finding = (
            f"the counts {'grow' if trending.growth > 0 else 'fall'} by {abs(math.expm1(trending.growth)):.1%} a year"
        )
        if counts.has_trend:
            return Check(name, True, chance, f"{finding}, and the model carries that on")
        if chance >= _LEVEL:
            return Check(name, True, chance, "none shows")
        trend = "both" if self.model.basis.fits("sizes") else "counts"
        cure = f"give `exposure` by year, or set `trend` to {trend}"
        return self._failed(name, chance, finding, cure, trend=trend, count_variance=None)

    def count_spread(self) -> Check:
        name = "spread of the counts"
        model = self.model
        counts = model.counts
        finding = f"the counts vary {counts.pearson(0) / counts.freedom:,.1f} times as much as a Poisson's"
        if model.contagion and model.basis.count_variance is None:
            change = self._figure(model) / (self._figure(model._replace(contagion=0.0)) or math.nan) - 1
            finding += f", so a negative binomial is used, which moves the figure by {change:+.0%}"
            return Check(name, True, counts.chance_of_spread(0), finding, change)
        chance = counts.chance_of_spread(model.contagion)
        if chance >= SPREAD_LEVEL:
            return Check(name, True, chance, f"{finding}, which chance can explain")
        cure = f"leave out `{'poisson' if model.basis.poisson else 'count_variance'}`"
        return self._failed(
            name, chance, f"{finding}, and more than the model's", cure, poisson=False, count_variance=None
        )

    def size_trend(self) -> Check:
        name = "trend in the sizes"
        past = self.model.experience
        if past.inflation is not None:
            return Check(
                name, True, math.nan, f"the sizes change by {past.inflation:+.1%} a year, and the model carries that on"
            )
        score = trend_score(past.amounts, past.claim_years)
        chance = float(2 * special.ndtr(-abs(score)))
        if chance >= _LEVEL:
            return Check(name, True, chance, "none shows")
        trend = "both" if self.model.basis.fits("counts") else "sizes"
        finding = f"the claims {'grow' if score > 0 else 'shrink'} over the years"
        cure = f"give `inflation`, or set `trend` to {trend}"
        if self.model.basis.inflation is not None:
            finding += ", even after the inflation that was given"
            cure = f"change `inflation`, or set `trend` to {trend} in its place"
        return self._failed(
            name, chance, finding, cure, trend=trend, inflation=None, threshold=None, count_variance=None
        )

    def last_year(self) -> Check:
        """Compares the last count with what the earlier years predict, on their trend if they show one."""
        name = "the last year's count"
        counts = self.model.counts
        year = int(self.model.experience.years[-1])
        earlier = counts.observed[:-1], counts.exposures[:-1], counts.times[:-1]
        fit = Counts.fit(*earlier, False)
        if np.count_nonzero(earlier[0]) >= FEWEST_YEARS:
            trending = Counts.fit(*earlier, True)
            fit = trending if counts.has_trend or trending.chance_of_trend() < _LEVEL else fit
        mean = fit.rate * counts.exposures[-1] * math.exp(fit.growth * counts.times[-1])
        contagion = fit.contagion() + fit.log_mean_error(fit.contagion(), counts.times[-1]) ** 2
        chance = float(chance_of_at_most(counts.observed[-1], mean, contagion))
        finding = f"{year} has {counts.observed[-1]:,.0f} claims, where the earlier years predict {mean:,.0f}"
        if chance >= _LEVEL:
            return Check(name, True, chance, finding)
        cure = f"set `last_year` to {year - 1}"
        return self._failed(name, chance, f"{finding}, so it looks under-reported", cure, last_year=year - 1)


def _totals(years: list[PastYear]) -> Check:
    name = "each year's total"
    worst = min(years, key=lambda year: min(year.chance_of_more, year.chance_of_less))
    is_high = worst.chance_of_more < worst.chance_of_less
    nearer = max(min(worst.chance_of_more, worst.chance_of_less), SMALLEST_CHANCE)
    chance = min(2 * len(years) * nearer, 1.0)  # Bonferroni's bound
    period = f"{'over ' * (nearer == SMALLEST_CHANCE)}{float(f'{1 / nearer:.2g}'):,.0f} years"
    finding = f"{worst.year} had a total of {money(worst.total)}, and the model gives one as "
    finding += f"{'high' if is_high else 'low'} once in {period}"
    if chance >= _LEVEL:
        return Check(name, True, chance, f"{finding}; no year is more unusual")
    return Check(name, False, chance, f"{finding}: {_ODD}")


def _sizes(model: Model) -> Check:
    """A year of many large claims makes the fitted tail heavy enough to explain its total. Its ranks still show it."""
    name = "each year's sizes"
    past = model.experience
    size = len(past.amounts)
    counts = past.by_year()
    variances = counts * (size - counts) * (size + 1) / 12  # of Wilcoxon's sum
    scores = past.by_year(centred_ranks(past.amounts)) / np.sqrt(np.maximum(variances, 1))
    year = past.years[np.abs(scores).argmax()]
    chance = min(2 * len(scores) * float(special.ndtr(-np.abs(scores).max())), 1.0)
    if chance >= _LEVEL:
        return Check(name, True, chance, "no year stands out")
    capped = np.minimum(past.amounts, model.law.threshold)
    change = capped[past.claim_years == year].mean() / capped.mean() - 1
    finding = (
        f"the claims of {year} differ in size from the rest, which would move such a year's total by {change:+.0%}"
    )
    if abs(change) < _ODD_SIZES:
        return Check(name, True, chance, finding, is_minor=True)
    return Check(name, False, chance, f"{finding}: {_ODD}")


def checks_of(model: Model, years: list[PastYear], payment: Payment, probability: float) -> list[Check]:
    """None of them, if the file has too few years."""
    if not model.has_history:
        return []
    examination = _Examination(model, payment, probability)
    size_trend = examination.size_trend()
    found = [examination.count_trend(), examination.count_spread(), examination.last_year(), size_trend]
    return [*found, *([_sizes(model)] if size_trend.passed else []), _totals(years)]
