"""Finds the claims in a grid of text: its header, its column of amounts, and the rows that are not claims."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxrare.insurance.amounts import MISSING, amounts_in, written
from jaxrare.insurance.cells import grid_of
from jaxrare.insurance.dates import date_parts, period_of

if TYPE_CHECKING:
    import pandas


_HEAD = 60  # rows searched for the header
_SAMPLE = 200  # rows that show what a column holds
_MOSTLY = 0.8  # the share of a column's cells that decides its kind
_AMOUNT = re.compile(
    r"amount|loss|\bamt\b|severity|cost|betrag|bel[øo]b|belopp|bedrag|montant|import[eo]|^claims?$|claim (size|value)"
)
_MONEY = re.compile(r"paid|reserve|incurred|gross|\bnet\b|outstanding|recover|settled|payment|total|value|expense")
_PAID = re.compile(r"paid|incurred|settled|payment|gross")  # the only column of money is the amounts if named so
_LABEL = re.compile(
    r"(^|\W)(id|no|nr|num|number|ref|reference|index|row|rownames|key|code|zip|postcode|policy|month|day)$|^#?$|^unnamed"
)
_TIME = re.compile(r"\b(date|dato|datum|fecha|data|year|yr|år|jahr|année|occurred|reported)\b|date$")
_AS_OF = re.compile(r"\b((year|yr) )?to date\b|\b(reported|occurred)\b")  # beside a word for money, these name no time
_TOTAL = re.compile(
    r"\W*((grand|sub|overall)[ -]?)?(totale?s?|sum|summe|summa|suma|somme|gesamt\w*|totaa?lt?|i "
    r"alt|合計|合计|итого|average|mean|count)\b",
    re.IGNORECASE,
)
_WRITE_OFF = re.compile(r"\W*total[ -](loss|write|theft|damage|destruction|disab\w*)\b", re.IGNORECASE)
_SHOWN = 8  # rows named for each reason


@dataclass(frozen=True, repr=False, eq=False)
class Claims:
    """The claims in a file.

    `amounts` came from `column`. `years` is the period that they cover, or None; `years_reason` says how or why not.

    `left_out` maps each reason to the numbers of the rows, from 1, that were left out for it. Blank rows are not
    listed.

    Where `years` is known, `claim_years` has each claim's calendar year, or NaN if it has no date, and `year_parts` has
    how much of each calendar year the file covers.
    """

    amounts: np.ndarray
    column: str
    years: float | None
    years_reason: str
    left_out: dict[str, list[int]]
    notes: tuple[str, ...]  # all that a reader should know, `left_out` included
    claim_years: np.ndarray | None = None
    year_parts: dict[int, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        period = f" over {self.years:.4g} years" if self.years else ""
        return "; ".join([f"{len(self.amounts):,} claims in {self.column!r}{period}", *self.notes])


def _plain(name: str) -> str:
    return " ".join(re.sub(r"[_.]|(?<=[a-z])(?=[A-Z])", " ", name).casefold().split())


def _names_a_time(name: str) -> bool:
    """Whether a column's name says that it holds dates or years, as "Loss Date" does and "Paid to Date" does not."""
    name = _plain(name)
    is_money = _AMOUNT.search(name) or _MONEY.search(name)
    return bool(_TIME.search(_AS_OF.sub("", name) if is_money else name))


def _kind(text: str) -> str:
    if text.casefold() in MISSING:
        return ""
    if date_parts(text) and not text.isdigit():
        return "date"
    return "number" if written(text) else "text"


def _kinds(cells: "pandas.DataFrame") -> dict[int, str]:
    sample = cells.iloc[np.unique(np.linspace(0, len(cells) - 1, _SAMPLE).astype(int))]
    found = {}
    for column in cells:
        seen = [kind for kind in map(_kind, sample[column]) if kind]
        # A header, a title and a footer may all be among the few.
        enough = max(min(_MOSTLY * len(seen), len(seen) - 3), len(seen) / 2, len(sample) / 20)
        found[column] = next((kind for kind in ("date", "number") if seen.count(kind) >= enough), "text")
    return found


def _header(cells: "pandas.DataFrame", kinds: dict[int, str]) -> int | None:
    """The fullest row of words before the claims begin."""
    typed = [column for column in cells if kinds[column] != "text"]
    best = None
    most = 0
    claims = 0
    usual = (cells.iloc[: 4 * _HEAD] != "").sum(axis=1).median()
    for number, row in cells.iloc[:_HEAD].iterrows():
        found = [_kind(row[column]) for column in typed]
        filled = int((row != "").sum())
        if any(kind == kinds[column] for kind, column in zip(found, typed, strict=True)):
            if (claims := claims + (filled >= usual)) > (0 if most >= usual else 2):
                break
        elif "text" in found and filled >= max(most, usual / 2):
            best = number
            most = filled
    return best


def _named(names: dict[int, str], wanted: str | int, argument: str) -> int:
    found = [column for column, name in names.items() if _plain(name) == _plain(str(wanted))]
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        found = [list(names)[wanted]]
    if len(found) != 1:
        raise ValueError(
            f"{argument} {wanted!r} names {'several' if found else 'none'} of the columns, which are "
            f"{list(names.values())}"
        )
    return found[0]


def _counts_rows(texts: "pandas.Series") -> bool:
    steps = np.diff([int(text) for text in texts.iloc[:_SAMPLE] if text.isdecimal()])
    return len(steps) >= max(_MOSTLY * min(len(texts), _SAMPLE) - 1, 2) and bool(np.mean(steps == 1) >= _MOSTLY)


def _amount_column(cells: "pandas.DataFrame", names: dict[int, str], kinds: dict[int, str]) -> int:
    numeric = [
        column
        for column, name in names.items()
        if kinds[column] == "number"
        and not (_LABEL.search(_plain(name)) or _names_a_time(name) or _counts_rows(cells[column]))
    ]
    amounts = [
        column
        for column in names
        if _AMOUNT.search(_plain(names[column]))
        and kinds[column] != "date"
        and not (_LABEL.search(_plain(names[column])) or _names_a_time(names[column]))
    ]
    money = [column for column in numeric if column in amounts or _MONEY.search(_plain(names[column]))]
    # A column that is named as the amounts but holds text is a fault to report, not one to pass over.
    faulty = [
        column
        for column in amounts
        if column not in numeric
        and cells[column].iloc[:_SAMPLE].str.contains(r"\d").mean() > 0.5
        and "claim" not in _plain(names[column])
    ]
    named = [column for column in money if column in amounts or _PAID.search(_plain(names[column]))]
    for found in (faulty if not money else [], numeric, named if len(money) == 1 else []):
        if len(found) == 1:
            return found[0]
    cause = (
        f"the columns {[names[column] for column in numeric]} all hold numbers"
        if numeric
        else f"none of the columns {list(names.values())} holds amounts"
    )
    raise ValueError(f"{cause}: give the `column` of the claims' amounts")


def _says_total(others: "pandas.DataFrame") -> np.ndarray:
    """Rows labelled as a total, from the cells beside the amounts. A claim's description can begin with such a word."""
    filled = (others != "").to_numpy()
    lacks_details = ~filled[:, filled.mean(0) >= _MOSTLY].all(1)
    at_an_end = np.isin(np.arange(len(others)), [0, len(others) - 1])
    found = np.zeros(len(others), bool)
    for column in others:
        texts = others[column]
        labels = {text for text in texts.unique() if _TOTAL.match(text) and not _WRITE_OFF.match(text)}
        if not labels:
            continue
        labelled = texts.isin(labels).to_numpy()
        if _kinds(others[[column]])[column] != "text":  # the label stands where a claim has a date or a number
            found |= labelled
            continue
        # A word that complete claims bear too is a category, as in "Total" against "Partial".
        labels -= set(texts[labelled & ~lacks_details & ~at_an_end])
        bare = texts.isin({text for text in labels if _TOTAL.fullmatch(text.rstrip(" :."))}).to_numpy()
        found |= bare | (texts.isin(labels).to_numpy() & lacks_details)
    return found


def _totals(cells: "pandas.DataFrame", column: int, amounts: np.ndarray) -> np.ndarray:
    """Rows that say they are totals, or that add up others and lack the details that claims have."""
    others = cells.drop(columns=column)
    details = (others != "").sum(axis=1).to_numpy()
    labelled = _says_total(others)
    suspects = np.union1d(np.flatnonzero(labelled | (details < np.median(details))), [0, len(cells) - 1])
    found = np.zeros(len(cells), bool)
    sums = np.append(0, np.cumsum(amounts))
    start = 0
    for place in suspects.tolist():
        groups = [(start, place)]
        if place in (0, len(cells) - 1):
            groups.append((0, len(cells)))
        if labelled[place] or any(_adds_up(amounts, found, sums, place, *group) for group in groups):
            found[place] = True
            start = place + 1
    return found


def _adds_up(amounts: np.ndarray, totals: np.ndarray, sums: np.ndarray, place: int, start: int, end: int) -> bool:
    """Whether an amount is the sum of the claims in a range, to within their rounding."""
    whole = end > place
    count = end - start - (1 + totals.sum() if whole else 0)
    total = sums[end] - sums[start] - (amounts[place] + amounts[totals].sum() if whole else 0)
    return count >= 3 and total != 0 and abs(amounts[place] - total) <= 1e-5 * abs(total)


def read_claims(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_column: str | int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Claims:
    """The claims in a CSV, TSV or xlsx file of up to 250 MB, one a row. It needs pandas and openpyxl.

    Titles, totals and rows with no amount are left out, and the result says which. Each option is needed only where
    the file can be read in more than one way, and then an error asks for it.

    Args:
        path: The file.
        column: Of the amounts: a name in any letter case, or a position from 0.
        date_column: Of the dates, likewise.
        decimal: The decimal mark, "." or ",".
        separator: The character between fields.
        encoding: Of a text file, such as "cp1252".
        sheet: The name of a workbook's sheet.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "claims.csv").write_text("By;Loss\\nA;1.200,50\\nB;80\\nTotal;1.280,50\\n")
        ...     rare.read_claims(pathlib.Path(folder, "claims.csv")).amounts.tolist()
        [1200.5, 80.0]
    """
    cells, mark, notes = grid_of(Path(path), encoding, separator, sheet)
    kinds = _kinds(cells)
    header = _header(cells, kinds)
    left_out = {}
    names = {
        each: f"column {place + 1}" if header is None else " ".join(cells.at[header, each].split())
        for place, each in enumerate(cells)
    }

    def leave_out(reason: str, rows: np.ndarray) -> "pandas.DataFrame":
        if np.any(rows):
            left_out[reason] = cells.index[rows].tolist()
        return cells[~np.asarray(rows)]

    if header is not None:
        titles = cells.loc[header]
        cells = leave_out("above the header", cells.index < header).drop(index=header)
    if not len(cells) or (len(cells) == 1 and set(kinds.values()) == {"text"}):
        raise ValueError("the file has a header but no claims")
    chosen = _amount_column(cells, names, kinds) if column is None else _named(names, column, "column")
    if header is not None:
        cells = leave_out("the header again", (cells[chosen] == titles[chosen]) & (cells[chosen] != ""))
        _refuse_spill(cells, titles, mark)
    blank = cells[chosen].isin(
        MISSING | {each.upper() for each in MISSING} | {each.title() for each in MISSING} | {"NaN"}
    )
    cells = leave_out("no amount", blank)
    cells = leave_out("a note, not a claim", _remarks(cells, chosen))
    if not len(cells):
        raise ValueError(
            f"column {names[chosen]!r} holds no amounts; if they are formulas, save the workbook with their values"
        )
    amounts = amounts_in(cells[chosen], decimal, mark)
    if not np.isfinite(amounts).all():
        raise ValueError(
            f"row {cells.index[np.isfinite(amounts).argmin()]} has an amount too large to be a number: correct it"
        )
    totals = _totals(cells, chosen, amounts)
    cells = leave_out("a total", totals)
    amounts = amounts[~totals]
    dated = [each for each in names if each != chosen and (kinds[each] == "date" or _names_a_time(names[each]))]
    dated = dated if date_column is None else [_named(names, date_column, "date_column")]
    period, reason = period_of(
        {names[each]: cells[each][~cells[each].str.casefold().isin(MISSING)] for each in dated}, len(amounts)
    )
    for why, rows in left_out.items():
        notes += (f"left out {_rows_in_words(rows)}: {why}",)
    if np.any(amounts <= 0):
        notes += (f"{np.sum(amounts <= 0):,} amounts are zero or negative, and were kept",)
    if period is None:
        return Claims(amounts, names[chosen], None, reason, left_out, notes)
    claim_years = np.floor(period.times.reindex(cells.index).to_numpy(float))
    return Claims(amounts, names[chosen], period.years, reason, left_out, notes, claim_years, period.year_parts())


def _rows_in_words(rows: list[int]) -> str:
    if len(rows) == 1:
        return f"row {rows[0]}"
    more = f" and {len(rows) - _SHOWN:,} more" if len(rows) > _SHOWN else ""
    return f"rows {', '.join(map(str, rows[:_SHOWN]))}{more}"


def _refuse_spill(cells: "pandas.DataFrame", titles: "pandas.Series", separator: str) -> None:
    """A comma within an unquoted amount pushes the rest of its row past the header's end."""
    beyond = [each for each in cells if each > titles[titles != ""].index[-1]]
    if separator == "," and beyond and (spilt := (cells[beyond] != "").any(axis=1)).any():
        raise ValueError(
            f"row {spilt.idxmax()} has more fields than the header, as when a number or a name has a comma but no "
            "quotes: quote such fields, or name the extra column"
        )


def _remarks(cells: "pandas.DataFrame", column: int) -> np.ndarray:
    """Rows at either end that hold words, and little else."""
    found = np.zeros(len(cells), bool)
    details = (cells != "").sum(axis=1).to_numpy()
    few = max(np.median(details) / 2, 1) if len(cells) else 0
    for places in (range(len(cells)), range(len(cells) - 1, -1, -1)):
        for place in places:
            text = cells[column].iloc[place]
            if details[place] > few or written(text) or not re.search(r"[^\W\d]{3}|^\W+$", text):
                break
            found[place] = True
    return found
