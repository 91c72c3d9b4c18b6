"""How many years a column of dates covers."""

import re
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[T ,]+\d{1,2}:\d\d.*$")
_NUMERIC = re.compile(r"(\d{1,4})\s*[-/.年 ]\s*(\d{1,2})\s*[-/.月 ]\s*(\d{1,4})[日.]?|((?:19|20)\d\d)([01]\d)([0-3]\d)")
_NAMED = re.compile(
    r"(?:\w+,\s+)?(?:(\d{1,2})\w{0,2}[-. ]+([a-z]{3})\w*|([a-z]{3})\w*[. ]+(\d{1,2})\w{0,2})[-,. ]+(\d{4}|\d\d)"
)
_ORDERS = {"year first": (0, 1, 2), "day first": (2, 1, 0), "month first": (2, 0, 1)}
_SERIAL_ORIGIN = np.datetime64("1899-12-30")  # of a spreadsheet's numbered days
_PIVOT = 50  # a two-digit year from here on is in the 1900s
_SAME = 0.01  # readings of the period that differ by no more than this share agree
_LEAST_DATED = 0.5  # of the claims, for a column of dates to show their period
_CALENDAR_YEAR = re.compile(
    r"((accident|loss|claim|calendar|occurrence|event)[ _]?)?(year|yr)|år|jahr|année", re.IGNORECASE
)


def date_parts(text: str) -> tuple[int, int, int] | None:
    """Three numbers in the order written, except that a named month puts the year first."""
    text = _TIME.sub("", unicodedata.normalize("NFKC", text).lstrip("'")).lower()
    if found := _NUMERIC.fullmatch(text):
        first, second, third = (int(part) for part in found.groups() if part)
        return first, second, third
    if (found := _NAMED.fullmatch(text)) and (month := found[2] or found[3]) in _MONTHS:
        return int(_whole_years(np.array(int(found[5])))), _MONTHS.index(month) + 1, int(found[1] or found[4])
    return None


def _whole_years(years: np.ndarray) -> np.ndarray:
    return np.where(years < 100, years + np.where(years < _PIVOT, 2000, 1900), years)


def _span(days: np.ndarray, claims: int) -> float:
    """The first and last claims fall a little inside the period, so nearly whole years are taken as whole."""
    years = float(np.ptp(days.astype(float)) + 1) / 365.25
    gap = years / max(claims - 1, 1)
    return float(round(years)) if round(years) and -0.01 < round(years) - years <= 0.02 + 7 * gap else years + 2 * gap


def _readings(texts: "pandas.Series", claims: int) -> dict[str, float]:
    distinct = texts.drop_duplicates()
    if distinct.str.fullmatch(r"(19|20)\d\d(\.0)?").all():
        return {"years": float(np.ptp(distinct.to_numpy().astype(float)) + 1)}
    if distinct.str.fullmatch(r"[1-7]\d{4}(\.\d+)?").all():
        return {
            "numbered days": _span(_SERIAL_ORIGIN + distinct.to_numpy().astype(float).astype("timedelta64[D]"), claims)
        }
    parts = [date_parts(text) for text in distinct.str.replace(_TIME, "", regex=True).drop_duplicates()]
    if None in parts:
        return {}
    table = np.array(parts)
    found = {}
    for name, order in _ORDERS.items():
        years, months, days = table[:, order].T
        sound = (
            ((years < 100) | ((years >= 1800) & (years < 2200)))
            & (months >= 1)
            & (months <= 12)
            & (days >= 1)
            & (days <= 31)
        )
        if sound.all():
            starts = ((_whole_years(years) - 1970) * 12 + months - 1).astype("datetime64[M]")
            found[name] = _span(starts.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]"), claims)
    return found


def _span_of_short_years(years: np.ndarray) -> float:
    """The period that years of two digits cover.

    They lie within one century or cross into the next, whichever is the shorter period.
    """
    return float(min(np.ptp(years), np.ptp(_whole_years(years))) + 1)


def years_covered(columns: Mapping[str, "pandas.Series"], claims: int) -> tuple[float | None, str]:
    """From columns of dates with no blanks: the years if there is one reading of them, and how or why not."""
    filled = {name: texts for name, texts in columns.items() if len(texts) >= _LEAST_DATED * claims}
    if columns and not filled:
        return None, f"most claims have no date in {', '.join(map(repr, columns))}"
    readings = {
        f"{name!r} as {way}": years for name, texts in filled.items() for way, years in _readings(texts, claims).items()
    }
    readings = readings or {
        f"{name!r} as years of two digits": _span_of_short_years(texts.to_numpy().astype(int))
        for name, texts in filled.items()
        if _CALENDAR_YEAR.fullmatch(name) and texts.str.fullmatch(r"\d\d?").all()
    }
    if not readings:
        return (
            None,
            f"the dates in {', '.join(map(repr, columns))} could not all be read"
            if columns
            else "no column holds dates",
        )
    (how, years), *_ = readings.items()
    if np.ptp(list(readings.values())) <= _SAME * years:
        return years, f"from the dates, reading {how}"
    return None, "the dates can be read in several ways: " + ", ".join(
        f"{how} gives {years:.3g} years" for how, years in readings.items()
    )
