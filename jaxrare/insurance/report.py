"""A capital result as text and as a page. Both show the same tables."""

import base64
import functools
import html
import io
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jaxrare import plot
from jaxrare.core.doubt import percent
from jaxrare.engine.quantity import Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxrare.insurance.capital import Capital


_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #1c2733; }
table { border-collapse: collapse; margin-bottom: 1.5rem; } h1, td { overflow-wrap: anywhere; }
th, td { padding: .3rem 1.4rem .3rem 0; border-bottom: 1px solid #d8dee4; text-align: left; vertical-align: top; }
td { font-variant-numeric: tabular-nums; } td:first-child { white-space: nowrap; }
img { width: 29rem; max-width: 100%; }
.warning { background: #fff4d6; border-left: 4px solid #d9a400; padding: .5rem .8rem; }
"""
_ERRORS = (
    "The fit's interval is how far the data leave the figure open, and more simulation does not narrow it. It "
    "takes the threshold and the model as right, and the claims as independent and in today's money."
)


class Table(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def _money(value: float) -> str:
    """To four digits, and never with an exponent."""
    if not math.isfinite(value):
        return "unbounded" if value == math.inf else "not found"
    places = 3 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, places):,.{max(places, 0)}f}"


def _error(figure: Quantity) -> str:
    return f"± {percent(figure.rel_error)}" if 0 < figure.rel_error < math.inf else ""


def _tables(found: "Capital") -> list[Table]:
    law = found.law
    claims = found.claims
    fit = [
        ("claims", f"{len(claims.amounts):,} in {claims.column!r} over {found.years:.4g} years"),
        *(("note", note) for note in claims.notes),
        ("model", found.model),
        ("threshold", f"{_money(law.threshold)}, with {law.excesses:,} claims above it: {law.threshold_reason}"),
        *([("policy limit", _money(law.limit))] if law.limit < math.inf else []),
        ("tail shape", f"{law.shape:.3f} ± {law.shape_error:.3f}"),
        ("tail scale", f"{_money(law.scale)} ± {_money(law.scale_error)}"),
    ]
    figures = [
        (name, _money(figure.value), " to ".join(map(_money, ends)), _error(figure))
        for name, figure, ends in (
            ("value at risk", found.value_at_risk, found.parameter_interval),
            ("expected shortfall", found.expected_shortfall, found.shortfall_interval),
        )
    ]
    periods = [
        (f"{years:,}", _money(total.value), _error(total), _money(largest))
        for years, (total, largest) in found.return_periods.items()
    ]
    return [
        Table("The fit", (), fit),
        Table(
            f"The year's total, 1 in {1 / found.probability:,.6g}",
            ("", "estimate", "95% from the fit", "simulation error"),
            figures,
        ),
        Table(
            "Return periods, at the fitted parameters", ("years", "total", "simulation error", "largest claim"), periods
        ),
    ]


def as_text(found: "Capital") -> str:
    blocks = []
    for title, header, rows in _tables(found):
        rows = [header, *rows] if header else rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        blocks.append("\n".join([title, *("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]))
    return "\n\n".join([*blocks, _ERRORS, *(f"Warning: {warning}" for warning in found.warnings)])


def as_tables(found: "Capital") -> str:
    def cells(tag: str, row: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in row)}</tr>" if row else ""

    parts = [f'<p class="warning">{html.escape(warning)}</p>' for warning in found.warnings]
    for title, header, rows in _tables(found):
        body = "".join(cells("td", row) for row in rows)
        parts.append(f"<h2>{html.escape(title)}</h2><table>{cells('th', header)}{body}</table>")
    return "\n".join([*parts, f"<p>{html.escape(_ERRORS)}</p>"])


def _return_periods(found: "Capital", ax: "Axes") -> None:
    totals, largest = zip(*found.return_periods.values(), strict=True) if found.return_periods else ((), ())
    ax.plot(list(found.return_periods), [total.value for total in totals], marker=".", label="the year's total")
    ax.plot(list(found.return_periods), largest, marker=".", label="its largest claim")
    ax.plot([1 / found.probability] * 2, found.parameter_interval, color="C3", marker="_", label="95% from the fit")
    ax.set(xscale="log", xlabel="return period, in years", ylabel="amount")
    ax.legend()


def as_page(found: "Capital", title: str) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("the report's plots need matplotlib: run `pip install matplotlib`") from None
    drawings: dict[str, Callable[[Axes], object]] = {
        "Return periods": functools.partial(_return_periods, found),
        "The fitted tail against the claims": functools.partial(plot.fitted_tail, found.law),
        "Mean excess over each threshold": functools.partial(plot.mean_excess, found.law),
        "Fitted shape at each threshold": functools.partial(plot.tail_shape, found.law),
    }
    images = []
    for name, draw in drawings.items():
        figure = Figure((5.6, 3.8), layout="constrained")
        picture = io.BytesIO()
        draw(figure.subplots(subplot_kw={"title": name}))
        figure.savefig(picture, format="png", dpi=160)
        images.append(f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">')
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">\n'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style>\n<h1>{html.escape(title)}</h1>\n"
        f"{as_tables(found)}\n<h2>Plots</h2>\n{' '.join(images)}\n</html>\n"
    )
