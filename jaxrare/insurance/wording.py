"""Amounts and models in words."""

import math

from jaxrare.insurance.model import Model


def money(value: float) -> str:
    """To four digits, and never with an exponent."""
    if not math.isfinite(value):
        return "unbounded" if value == math.inf else "not found"
    places = 3 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, places):,.{max(places, 0)}f}"


def model_in_words(model: Model) -> str:
    past = model.experience
    basis = model.basis
    words = f"{'a negative binomial' if model.contagion else 'a Poisson'} count of {money(model.rate)} claims a year"
    if model.contagion:
        source = "from the file's years" if basis.count_variance is None else "as given"
        words += f", with the variance {money(model.rate + model.contagion * model.rate**2)} {source}"
    carriers = {
        "exposure": basis.exposure is not None,
        "inflation": basis.inflation is not None,
        "the counts' trend": basis.fits("counts"),
        "the sizes' trend": basis.fits("sizes"),
    }
    if used := [name for name, is_used in carriers.items() if is_used]:
        words += f", carried to {past.target_year} by {' and '.join(used)}"
    if past.least is not None:
        words += f", of claims from {money(past.least)} up, where the reporting threshold then lies"
        words += f" (smaller claims, which it leaves out, made up {past.lost_share:.0%} of the last year's total)"
    if basis.last_year is not None:
        words += f", leaving out the years after {basis.last_year}"
    return words
