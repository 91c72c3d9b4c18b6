"""The period that a column of dates covers, and each claim's time in it."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[T ,]+\d{1,2}:\d\d.*$")
_NUMERIC = re.compile(r"(\d{1,4})\s*[-/.年 ]\s*(\d{1,2})\s*[-/.月 ]\s*(\d{1,4})[日.]?|((?:19|20)\d\d)([01]\d)([0-3]\d)")
_NAMED = re.compile(
    r"(?:\w+,\s+)?(?:(\d{1,2})\w{0,2}[-. ]+([a-z]{3})\w*|([a-z]{3})\w*[. ]+(\d{1,2})\w{0,2})[-,. ]+(\d{4}|\d\d)"
)
_WITHIN_YEAR = rf"(q[1-4]|\d\d?|{'|'.join(_MONTHS)})"
_WITHOUT_DAY = re.compile(rf"(\d{{4}})(?:[-/ ]|(?=q)){_WITHIN_YEAR}|{_WITHIN_YEAR}[a-z]*[-/ ](\d{{4}})")
_ORDERS = {"year first": (0, 1, 2), "day first": (2, 1, 0), "month first": (2, 0, 1)}
_SERIAL_ORIGIN = np.datetime64("1899-12-30")  # of a spreadsheet's numbered days
_PIVOT = 50  # a two-digit year from here on is in the 1900s
_SAME = 0.01  # readings of the period that differ by no more than this share agree
_SLACK = 0.02  # years by which dates may fall short of a whole period, as when it starts with holidays
_MOST_GAPS = 7  # mean gaps between claims by which they may as well: chance leaves more once in a thousand files
_FEWEST_PERIODS = 3  # distinct dates on one day of the month, for that to be no chance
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


def _month_parts(text: str) -> tuple[int, int, int] | None:
    """The first day of a month or a quarter that is written with no day, as 2015-03 and Q1 2015 are."""
    if not (found := _WITHOUT_DAY.fullmatch(text.lower())):
        return None
    year, within = found[1] or found[4], found[2] or found[3]
    if within in _MONTHS:
        return int(year), _MONTHS.index(within) + 1, 1
    return int(year), 3 * int(within[1]) - 2 if within[0] == "q" else int(within), 1


def _whole_years(years: np.ndarray) -> np.ndarray:
    return np.where(years < 100, years + np.where(years < _PIVOT, 2000, 1900), years)


class Period(NamedTuple):
    """`times` has each dated row's year with its fraction. Where only years are known, that fraction is 0."""

    years: float
    times: "pandas.Series"
    grain: float = 0.0  # the years that one date stands for, where claims are dated by the month or the quarter

    def year_parts(self) -> dict[int, float]:
        """How much of each calendar year is covered. An end that the claims nearly reach is taken as reached."""
        first, last = self.times.min(), self.times.max()
        start, end = math.floor(first), math.floor(last) + 1
        if self.grain:
            start, end = (round(12 * each) / 12 for each in (first - self.grain / 2, last + self.grain / 2))
        elif (self.times % 1).any():
            gap = (last - first) / max(self.times.nunique() - 1, 1)
            near = _SLACK + max(_MOST_GAPS * (last - first) / len(self.times), gap)
            start = start if first - start <= near else first - gap
            end = end if end - last <= near else last + gap
        years = range(math.floor(first), math.floor(last) + 1)
        return {year: float(min(end, year + 1) - max(start, year)) for year in years}


def _of_years(years: "pandas.Series") -> Period:
    return Period(float(years.max() - years.min() + 1), years)


def _months_apart(days: np.ndarray) -> int:
    """How many months each date stands for, if claims are dated by the month, the quarter or the half year; or 0."""
    days = np.unique(days)
    months = days.astype("datetime64[M]")
    is_last = (days + np.timedelta64(1, "D")).astype(months.dtype) != months
    if len(days) < _FEWEST_PERIODS or not (is_last.all() or len(np.unique(days - months)) == 1):
        return 0
    return math.gcd(12, *np.diff(months).astype(int).tolist())


def _of_days(texts: "pandas.Series", distinct: "pandas.Series", days: np.ndarray, claims: int) -> Period:
    """The first and last claims fall a little inside the period, so nearly whole years are taken as whole."""
    calendar_years = days.astype("datetime64[Y]")
    times = 1970 + calendar_years.astype(float)
    if len(np.unique(calendar_years)) == len(np.unique(days)) > 1:  # one date stands for each year
        return _of_years(texts.map(dict(zip(distinct, times, strict=True))))
    if months := _months_apart(days):
        numbers = days.astype("datetime64[M]").astype(int) // months
        times = 1970 + (numbers + 0.5) * months / 12
        return Period(
            float(np.ptp(numbers) + 1) * months / 12, texts.map(dict(zip(distinct, times, strict=True))), months / 12
        )
    lengths = (calendar_years + np.timedelta64(1, "Y")).astype(days.dtype) - calendar_years.astype(days.dtype)
    times += ((days - calendar_years).astype(float) + 0.5) / lengths.astype(float)
    years = float(np.ptp(days.astype(float)) + 1) / 365.25
    gap = years / max(claims - 1, 1)
    is_whole = round(years) and -_SLACK / 2 < round(years) - years <= _SLACK + _MOST_GAPS * gap
    return Period(
        float(round(years)) if is_whole else years + 2 * gap, texts.map(dict(zip(distinct, times, strict=True)))
    )


def _readings(texts: "pandas.Series", claims: int) -> dict[str, Period]:
    distinct = texts.drop_duplicates()
    if distinct.str.fullmatch(r"(19|20)\d\d(\.0)?").all():
        return {"years": _of_years(texts.astype(float))}
    if distinct.str.fullmatch(r"[1-7]\d{4}(\.\d+)?").all():
        days = _SERIAL_ORIGIN + distinct.to_numpy().astype(float).astype("timedelta64[D]")
        return {"numbered days": _of_days(texts, distinct, days, claims)}
    if distinct.str.contains(":").any():
        texts = texts.str.replace(_TIME, "", regex=True)
        distinct = texts.drop_duplicates()
    parts = [date_parts(text) or _month_parts(text) for text in distinct]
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
            dates = starts.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
            found[name] = _of_days(texts, distinct, dates, claims)
    # The first days of months also read as twelve days of each January, which no file of claims means.
    return {name: period for name, period in found.items() if period.grain} or found


def _of_short_years(years: "pandas.Series") -> Period:
    """Years of two digits lie within one century or cross into the next, whichever is the shorter period."""
    crossing = _of_years(years + np.where(years < _PIVOT, 2000.0, 1900.0))
    return min(crossing, _of_years(years + 1900.0), key=lambda period: period.years)


def period_of(columns: Mapping[str, "pandas.Series"], claims: int) -> tuple[Period | None, str]:
    """From columns of dates with no blanks: the period if there is one reading of it, and how or why not."""
    filled = {name: texts for name, texts in columns.items() if len(texts) >= _LEAST_DATED * claims}
    if columns and not filled:
        return None, f"most claims have no date in {', '.join(map(repr, columns))}"
    readings = {
        f"{name!r} as {way}": period
        for name, texts in filled.items()
        for way, period in _readings(texts, claims).items()
    }
    readings = readings or {
        f"{name!r} as years of two digits": _of_short_years(texts.astype(int))
        for name, texts in filled.items()
        if _CALENDAR_YEAR.fullmatch(name) and texts.str.fullmatch(r"\d\d?").all()
    }
    if not readings:
        unread = f"the dates in {', '.join(map(repr, columns))} could not all be read"
        return None, unread if columns else "no column holds dates"
    (how, period), *_ = readings.items()
    if np.ptp([each.years for each in readings.values()]) <= _SAME * period.years:
        return period, f"from the dates, reading {how}"
    return None, "the dates can be read in several ways: " + ", ".join(
        f"{how} gives {period.years:.3g} years" for how, period in readings.items()
    )
