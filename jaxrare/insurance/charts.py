"""The plots of a capital report."""

import base64
import functools
import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxrare import plot
from jaxrare.distributions.fitting.fitted import FittedTail
from jaxrare.engine.moments import OUTSIDE
from jaxrare.insurance.summary import CapitalFigures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_SHORT = ((1e9, "bn"), (1e6, "m"), (1e3, "k"), (0, ""))


def _short(value: float, _: object = None) -> str:
    unit, suffix = next(pair for pair in _SHORT if abs(value) >= pair[0])
    return f"{value / (unit or 1):g}{suffix}"


def _plain_ticks(axis: "Axis") -> None:
    """Labels a log axis with amounts, at as many round values as fit."""
    from matplotlib import ticker

    if axis.get_scale() == "log":
        decades = np.ptp(np.log10(axis.get_view_interval()))
        steps = (1, 2, 5) if decades < 3 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps) if decades > 1 else ticker.MaxNLocator(6))
        axis.set_minor_formatter(ticker.NullFormatter())
    axis.set_major_formatter(ticker.FuncFormatter(_short))


def _return_periods(found: CapitalFigures, ax: "Axes") -> None:
    periods = list(found.return_periods)
    totals = [total.value for total, _ in found.return_periods.values()]
    ax.plot(periods, totals, marker=".", label="the year's total")
    ax.plot(periods, [largest for _, largest in found.return_periods.values()], marker=".", label="its largest claim")
    ax.plot([1 / found.probability] * 2, found.parameter_interval, color="C3", marker="_", label="95% from the fit")
    ax.set(xscale="log", xlabel="return period, in years", ylabel="amount")
    if max(totals, default=0) > 0:
        ax.set_yscale("log", nonpositive="mask")
    _plain_ticks(ax.xaxis)
    _plain_ticks(ax.yaxis)
    ax.legend()


def _by_year(
    years: Sequence[int], values: Sequence[float], bands: Sequence[tuple[float, float]], label: str, ax: "Axes"
) -> None:
    lows, highs = np.array(bands).T
    ax.bar(years, highs - lows, bottom=lows, color="C0", alpha=0.25, label="the model's 95% band")
    ax.scatter(years, values, s=18, c=np.where((lows <= values) & (values <= highs), "C0", "C3"), zorder=3)
    ax.set(xlabel="year", ylabel=label, ylim=(0, 1.2 * max(*values, *highs)))
    ax.locator_params(axis="x", integer=True, nbins=7)
    _plain_ticks(ax.yaxis)
    ax.legend(loc="upper left")


def _quantiles(law: FittedTail, ax: "Axes") -> None:
    """Each claim in the tail against the fit's quantile at its rank. The chance of passing a rank has a beta law."""
    claims = law.data[: -law.excesses - 1 : -1]
    ranks = np.arange(1, len(claims) + 1)

    chances = special.betaincinv(ranks, ranks[::-1], np.array([[0.5], [OUTSIDE], [1 - OUTSIDE]]))
    fitted, low, high = law.passed_in_tail(chances)
    ax.fill_between(fitted, low, high, alpha=0.25, linewidth=0, label="the model's 95% band")
    ax.plot(fitted, fitted, color="0.5", linewidth=1)
    ax.plot(fitted[claims < law.limit], claims[claims < law.limit], ".", markersize=4, color="C0", label="claims")
    scale = "log" if law.threshold > 0 else "linear"
    ax.set(xscale=scale, yscale=scale, xlabel="the fit's quantile", ylabel="claim")
    _plain_ticks(ax.xaxis)
    _plain_ticks(ax.yaxis)
    ax.legend(loc="upper left")


def images(found: CapitalFigures) -> list[str]:
    """Each plot as an HTML element that holds its own picture."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("the report's plots need matplotlib: run `pip install matplotlib`") from None
    drawings: dict[str, Callable[[Axes], object]] = {}
    if found.by_year:
        years, _, counts, count_bands, totals, total_bands, *_ = zip(*found.by_year, strict=True)
        drawings["Counts, year by year"] = functools.partial(_by_year, years, counts, count_bands, "claims")
        drawings["Totals, year by year"] = functools.partial(_by_year, years, totals, total_bands, "gross total")
    drawings |= {
        "Return periods": functools.partial(_return_periods, found),
        "The tail's quantiles": functools.partial(_quantiles, found.law),
        "The fitted tail against the claims": functools.partial(plot.fitted_tail, found.law),
        "Mean excess over each threshold": functools.partial(plot.mean_excess, found.law),
        "Fitted shape at each threshold": functools.partial(plot.tail_shape, found.law),
    }
    elements = []
    for name, draw in drawings.items():
        figure = Figure((5.6, 3.8), layout="constrained")
        picture = io.BytesIO()
        draw(figure.subplots(subplot_kw={"title": name}))
        figure.savefig(picture, format="png", dpi=160)
        elements.append(
            f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
        )
    return elements
