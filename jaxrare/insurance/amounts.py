"""Amounts of money as people write them."""

import re
import unicodedata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas


MISSING = frozenset(
    ["", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil", "missing"]
)
_CURRENCY = r"(?:[A-Z]{3}|[A-Z]{0,2}[^\w\s.,'’()+\-−–%/:]|[Kk]r\.?|[Ff]r\.?|R|Rs\.?|zł|Kč|Ft|lei|руб\.?|円|元)"
_WRITTEN = re.compile(
    rf"(?P<open>[(+\-−–]?)\s*(?P<before>{_CURRENCY}?)\s*(?P<sign>[(+\-−–]?)\s*"
    rf"(?P<digits>[.,]?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?)(?:[.,]-+)?\s*(?P<close>[)\-−]?)\s*(?P<after>{_CURRENCY}?)\s*\)?"
)
_FORMS = {
    decimal: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_ENOUGH_TO_TELL = 20  # values, among which decimals would surely have shown another length than three


class Written(NamedTuple):
    digits: str
    negative: bool
    currency: str


def written(text: str) -> Written | None:
    """Reads an amount. None for anything but one number, with perhaps a sign and a currency."""
    text = unicodedata.normalize("NFKC", text).lstrip("='\"").rstrip('"')
    if not (found := _WRITTEN.fullmatch(text)):
        return None
    digits = re.sub(r"\s", " ", found["digits"].replace("’", "'")).strip()
    if not any(form.fullmatch(digits) for form in _FORMS.values()):
        return None
    negative = bool(set(found["open"] + found["sign"] + found["close"]) - {"+"})
    return Written(digits, negative, found["before"] or found["after"])


def _decimal_mark(texts: "pandas.Series", numbers: list[Written], separator: str) -> str:
    fitting = {mark: np.array([bool(form.fullmatch(each.digits)) for each in numbers]) for mark, form in _FORMS.items()}
    possible = [mark for mark, fits in fitting.items() if fits.all()]
    if not possible:
        point, comma = (texts.iloc[fits.argmin()] for fits in fitting.values())
        rows = " and ".join(str(texts.index[fits.argmin()]) for fits in fitting.values())
        raise ValueError(f"rows {rows} write amounts in different ways, {point!r} and {comma!r}: use one decimal mark")
    marked = [place for place, each in enumerate(numbers) if re.search("[.,]", each.digits)]
    if len(possible) == 1 or not marked:
        return possible[0]
    # Every mark is followed by three digits, so it could part thousands or decimals.
    mark = "." if "." in numbers[marked[0]].digits else ","
    bare = [each.digits for each in numbers if each.digits.isdigit()]
    if any(len(digits) > 3 for digits in bare) or (mark, separator) == (".", ","):
        return mark
    if len(marked) >= _ENOUGH_TO_TELL and len(bare) > len(marked) / 20:
        return "." if mark == "," else ","
    raise ValueError(
        f"{texts.iloc[marked[0]]!r} in row {texts.index[marked[0]]} could have thousands or decimals after its mark, "
        "and so could the rest: give `decimal`, '.' or ','"
    )


def amounts_in(texts: "pandas.Series", decimal: str | None, separator: str) -> np.ndarray:
    """Reads the amounts in a column with no blanks, indexed by row."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    plain = r"(?:-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?\n)*+"
    whole = "\n".join(texts) + "\n"
    if (
        decimal != ","
        and re.fullmatch(plain, whole)
        and (decimal or re.search(r"\.(?!\d{3}\n)", whole) or "." not in whole)
    ):
        return texts.to_numpy().astype(float)
    distinct = texts.drop_duplicates()
    read = [written(text) for text in distinct]
    if None in read:
        row = distinct.index[read.index(None)]
        text = distinct.iloc[read.index(None)]
        raise ValueError(f"row {row} has {text[:40]!r} where an amount belongs: correct it, or leave it blank")
    numbers = [each for each in read if each]
    if len(currencies := sorted({each.currency for each in numbers} - {""})) > 1:
        raise ValueError(f"the amounts are in several currencies, {', '.join(currencies)}: convert them to one")
    mark = decimal or _decimal_mark(distinct, numbers, separator)
    if decimal and (wrong := [place for place, each in enumerate(numbers) if not _FORMS[mark].fullmatch(each.digits)]):
        raise ValueError(
            f"row {distinct.index[wrong[0]]} has {distinct.iloc[wrong[0]]!r}, whose `decimal` mark is not {mark!r}"
        )
    table = str.maketrans(dict.fromkeys(".,' ") | {mark: "."})
    values = {
        text: float(each.digits.translate(table)) * (1 - 2 * each.negative)
        for text, each in zip(distinct, numbers, strict=True)
    }
    return np.array([values[text] for text in texts])
