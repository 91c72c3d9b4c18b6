"""A capital result as text and as a page. Both say the same."""

import html
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxrare.core.doubt import percent
from jaxrare.engine.quantity import Quantity
from jaxrare.insurance.charts import images
from jaxrare.insurance.experience import FEWEST_YEARS
from jaxrare.insurance.summary import CapitalFigures
from jaxrare.insurance.wording import money
from jaxrare.insurance.year import SMALLEST_CHANCE

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #1c2733; }
h1 { overflow-wrap: anywhere; } .lead { font-size: 1.2rem; }
.table { overflow-x: auto; margin-bottom: 1.5rem; } table { border-collapse: collapse; }
th, td { padding: .3rem 1.1rem .3rem 0; border-bottom: 1px solid #d8dee4; text-align: left; vertical-align: top; }
td { font-variant-numeric: tabular-nums; } .words td:last-child { overflow-wrap: anywhere; }
.figures td { white-space: nowrap; } img { width: 29rem; max-width: 100%; }
.warning { background: #fff4d6; border-left: 4px solid #d9a400; padding: .5rem .8rem; }
@media (max-width: 36rem) {
  table { font-size: .8rem; } th, td { padding-right: .5rem; } .figures td { white-space: normal; }
}
"""
_ERRORS = (
    "The fit's interval is how far the data leave the figure open, and more computing does not narrow it. It takes "
    "the claims' sizes as independent, and the future as like the past once that is adjusted."
)


class Table(NamedTuple):
    title: str
    header: tuple[str, ...]  # none, for a table of words
    rows: Sequence[tuple[str, ...]]


def _error(figure: Quantity) -> str:
    return f"± {percent(figure.rel_error)}" if 0 < figure.rel_error < math.inf else ""


def _chance(chance: float | None) -> str:
    if chance is None:
        return ""
    return f"{100 * chance:.3g}%" if chance >= SMALLEST_CHANCE else f"under {100 * SMALLEST_CHANCE:.0e}%"


def _lead(found: CapitalFigures) -> list[str]:
    """The figure and its interval, and then how far it has been checked."""
    low, high = map(money, found.parameter_interval)
    figure = (
        f"Once in {1 / found.probability:,.6g} years, the year's total{' net of the tower' * bool(found.tower)} "
        f"passes {money(found.value_at_risk.value)}. The data leave that open from {low} to {high}, at 95%."
    )
    if math.isnan(found.value_at_risk.value):
        figure = "The value at risk was not found."
    failed = sum(not check.passed for check in found.checks)
    if found.checks:
        minor = sum(check.is_minor for check in found.checks)
        verdict = f"fails {failed or 'none'} of" if failed or minor else "passes all"
        checked = f"It {verdict} {len(found.checks)} checks against the file's {len(found.by_year)} years"
        checked += f", and {minor} found a flaw too small to matter." if minor else "."
    else:
        why = f"the file has fewer than {FEWEST_YEARS}" if found.by_year else found.claims.years_reason
        checked = f"It could not be checked year by year, since {why}."
    return [figure, f"The model is {found.model}. {checked}"]


def _fit_rows(found: CapitalFigures) -> list[tuple[str, str]]:
    law = found.law
    claims = found.claims
    return [
        ("claims", f"{len(claims.amounts):,} in {claims.column!r} over {found.years:.4g} years"),
        *(("note", note) for note in claims.notes),
        ("threshold", f"{money(law.threshold)}, with {law.excesses:,} claims above it: {law.threshold_reason}"),
        *([("policy limit", money(law.limit))] if law.limit < math.inf else []),
        ("tail shape", f"{law.shape:.3f} ± {law.shape_error:.3f}"),
        ("tail scale", f"{money(law.scale)} ± {money(law.scale_error)}"),
    ]


def _tables(found: CapitalFigures) -> list[Table]:
    period = f"1 in {1 / found.probability:,.6g}"
    figures = [
        (name, money(figure.value), " to ".join(map(money, ends)), _error(figure))
        for name, figure, ends in (
            ("value at risk", found.value_at_risk, found.parameter_interval),
            ("expected shortfall", found.expected_shortfall, found.shortfall_interval),
        )
    ]
    tower = [
        (row.name, money(row.expected_loss), _chance(row.attaching), _chance(row.exhausting), money(row.value_at_risk))
        for row in found.tower
    ]
    periods = [
        (f"{years:,}", money(total.value), _error(total), money(largest))
        for years, (total, largest) in found.return_periods.items()
    ]
    checks = [(check.name, f"{check.verdict}: {check.finding}") for check in found.checks]
    years = [
        (
            f"{each.year}" if each.part == 1 else f"{each.year} ({each.part:.0%} of it)",
            f"{each.claims:,}",
            "{:,} to {:,}".format(*each.claims_band),
            money(each.total),
            " to ".join(map(money, each.total_band)),
        )
        for each in found.by_year
    ]
    tables = [
        Table(f"The year's total, {period}", ("", "estimate", "95% from the fit", "numerical error"), figures),
        Table("The tower", ("", "expected loss", "attaches", "is exhausted", period), tower),
        Table(
            "Return periods, at the fitted parameters", ("years", "total", "numerical error", "largest claim"), periods
        ),
        Table("Checks against the file's years", (), checks),
        Table("Year by year, against the model", ("year", "claims", "95% band", "gross total", "95% band"), years),
        Table("The fit", (), _fit_rows(found)),
    ]
    return [table for table in tables if table.rows]


def as_text(found: CapitalFigures) -> str:
    blocks = []
    for title, header, rows in _tables(found):
        rows = [header, *rows] if header else rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        blocks.append("\n".join([title, *("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]))
    return "\n\n".join([*_lead(found), *(f"Warning: {warning}." for warning in found.warnings), *blocks, _ERRORS])


def _marked_up(text: str) -> str:
    return re.sub(r"`([\w-]+)`", r"<code>\1</code>", html.escape(text))


def _html_lead(found: CapitalFigures) -> str:
    figure, model = map(_marked_up, _lead(found))
    warnings = (f'<p class="warning">Warning: {_marked_up(warning)}.</p>' for warning in found.warnings)
    return "\n".join([f'<p class="lead"><b>{figure}</b></p>', f"<p>{model}</p>", *warnings])


def _html_table(table: Table) -> str:
    def cells(tag: str, row: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_marked_up(text)}</{tag}>' for text in row)}</tr>" if row else ""

    body = cells("th", table.header) + "".join(cells("td", row) for row in table.rows)
    kind = "figures" if table.header else "words"
    return f'<h2>{html.escape(table.title)}</h2><div class="table {kind}"><table>{body}</table></div>'


def as_tables(found: CapitalFigures) -> str:
    return "\n".join([_html_lead(found), *map(_html_table, _tables(found)), f"<p>{html.escape(_ERRORS)}</p>"])


def as_page(found: CapitalFigures, title: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">\n'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style>\n<h1>{html.escape(title)}</h1>\n"
        f"{as_tables(found)}\n<h2>Plots</h2>\n{' '.join(images(found))}\n</html>\n"
    )
