"""A CSV, TSV or xlsx file as a grid of text, whatever way it was saved."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from jaxrare.insurance.amounts import written

if TYPE_CHECKING:
    import pandas


MOST_BYTES = 250 * 2**20  # of text, or of a workbook once unpacked
_SAMPLE_LINES = 400  # that show the separator and the width
_SPARE_COLUMNS = 4  # for later rows that are wider
_STRAY_ZEROS = 4  # bytes in the first 4,096: text has no more
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Grid(NamedTuple):
    cells: "pandas.DataFrame"  # a frame of trimmed text, indexed by the row's number in the file
    separator: str  # empty for a workbook
    notes: tuple[str, ...]


def import_pandas() -> ModuleType:
    try:
        import pandas
    except ImportError:
        raise ImportError("reading claims needs pandas and openpyxl: run `pip install pandas openpyxl`") from None
    return pandas


def _refuse_large(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"the file holds {size / 2**20:,.0f} MB, past the limit of {MOST_BYTES // 2**20} MB: "
            "keep only the columns of amounts and dates"
        )


def grid_of(path: Path, encoding: str | None, separator: str | None, sheet: str | None) -> Grid:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file")
    _refuse_large(path.stat().st_size)
    content = path.read_bytes()
    if content.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"\x1f\x8b")):
        raise ValueError("the file is an old or locked workbook, a PDF or an archive: save it as xlsx or CSV")
    grid = _workbook(content, sheet) if content.startswith(b"PK\x03\x04") else _delimited(content, encoding, separator)
    cells = grid.cells.fillna("").apply(lambda column: column.str.strip(" \t\r\n\xa0\u200b\ufeff\u3000\x1a"))
    cells.index += 1
    filled = cells != ""
    if not filled.any(axis=None):
        raise ValueError("the file is empty")
    return grid._replace(cells=cells.loc[filled.any(axis=1), filled.any(axis=0)])


def _decoded(content: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    marked = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not marked and (head := content[:4096]).count(0) > len(head) / 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or "utf-8"), ()
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known: give one such as 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError:
        if marked:
            raise ValueError(f"the file is not {marked} text: give its `encoding`") from None
    # Digits and separators are the same in every code page, so a wrong guess can only garble a name.
    return content.decode("cp1252", errors="replace"), ("the text is not UTF-8, and was read as Windows-1252",)


def _widths(lines: list[str], separator: str) -> list[int]:
    """The number of fields in each row. A row with a quoted note can take several lines."""
    widths = []
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            widths.append(len(row))
    except csv.Error:  # a field past the reader's limit
        raise ValueError(
            f"row {len(widths) + 1} or one soon after opens a quote that is never closed: close it"
        ) from None
    return widths


def _separator(lines: list[str]) -> str:
    """Guesses the separator. A comma comes last, since it is also a mark within numbers."""
    for candidate in "\t;|,":
        width, count = Counter(widths := _widths(lines, candidate)).most_common(1)[0]
        if width > 1 and count > len(widths) / 2:
            numbers = sum(bool(re.fullmatch(r"[^\w,]*[\d. ']+(,[\d.]+)+[^\w,]*", line)) for line in lines)
            # One name above numbers with commas in them is one column.
            return (
                "\t"
                if candidate == "," and widths[0] == 1 and numbers >= sum(each > 1 for each in widths)
                else candidate
            )
    ragged = [candidate for candidate in "\t;|," if _widths(lines[:1], candidate)[0] > 1]
    spaced = (
        len(set(_widths(lines, " ")[len(lines) // 2 :])) == 1 and _widths(lines, " ")[0] == _widths(lines, " ")[-1] > 1
    )
    if ragged:
        return ragged[0]
    return " " if spaced else "\t"


def _delimited(content: bytes, encoding: str | None, separator: str | None) -> Grid:
    text, notes = _decoded(content, encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")
    if text.count("\0", 0, 4096) > _STRAY_ZEROS:
        raise ValueError("the file is not text: save it as CSV or xlsx")
    text = text.replace("\0", "\ufffd")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    lines = [line.strip(" ")[:20_000] for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    if not lines:
        raise ValueError("the file is empty")
    separator = separator or _separator(lines)
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, got {separator!r}")
    pandas = import_pandas()
    names = range(max(_widths(lines, separator)) + _SPARE_COLUMNS)
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:
        cells = pandas.read_csv(io.StringIO(text), sep=separator, header=None, names=names, **options)
    except pandas.errors.ParserError as error:
        if unclosed := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            raise ValueError(f"row {int(unclosed[1]) + 1} opens a quote that is never closed: close it") from None
        raise ValueError(
            f"the file has an unclosed quote or a row with too many fields: {str(error).strip()}"
        ) from None
    if len(cells) < text.count("\n"):
        _refuse_swallowed_rows(cells, separator, Counter(_widths(lines, separator)).most_common(1)[0][0])
    return Grid(cells, separator, notes)


def _refuse_swallowed_rows(cells: "pandas.DataFrame", separator: str, width: int) -> None:
    """A cell may span lines, as a note does. One that holds a row's fields, with a number among them, is a fault."""

    def is_row(line: str) -> bool:
        fields = line.split(separator)
        return len(fields) >= width and any(written(field.strip()) for field in fields)

    for name in cells:
        for number, text in cells[name][cells[name].str.contains("\n", na=False, regex=False)].items():
            if any(map(is_row, text.split("\n")[1:-1])):
                raise ValueError(f"row {number + 1} opens a quote that swallows the rows after it: close it")


def _text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.strftime("%Y-%m-%d")
    if isinstance(value, float):
        # With an exponent, so that no one takes its point for a thousands mark.
        return f"{value:.16e}" if value % 1 else str(int(value))
    return "" if value is None else str(value)


def _workbook(content: bytes, sheet: str | None) -> Grid:
    pandas = import_pandas()
    try:
        _refuse_large(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's, about styles
            sheets = pandas.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except ImportError:
        raise ImportError("reading a workbook needs openpyxl: run `pip install openpyxl`") from None
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook ({error}): save it again as xlsx or CSV") from None
    # A sheet of notes or of a summary is far shorter than the claims.
    longest = max(map(len, sheets.values()))
    fitting = [
        name
        for name, cells in sheets.items()
        if (name.casefold() == sheet.casefold() if sheet else len(cells) >= min(longest, 20))
    ]
    if len(fitting) != 1:
        raise ValueError(f"the workbook has the sheets {list(sheets)}: give the `sheet` that holds the claims")
    cells = sheets[fitting[0]].map(lambda value: _text(None if pandas.isna(value) else value)).astype(object)
    notes = (f"the claims are from the sheet {fitting[0]!r}",) if len(sheets) > 1 else ()
    return Grid(cells, "", notes)
