"""The file of a model's calls: CSV in UTF-8, with a row for each call as it arrives.

Format 1 has these columns: the call's number, under `FIRST_HEADING`; "input NAME" for each coordinate; "value", or
"value NAME" for each of several; "score NUMBER" for each normal score; and "failure", which is empty for a call that
gave numbers. Every text begins with a letter, so that no spreadsheet takes it for a number, a date or a formula.
"""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

FIRST_HEADING = "call (jaxrare log format 1)"
_ANOTHER = "give another file, or move this one away"


class Row(NamedTuple):
    inputs: np.ndarray
    values: np.ndarray  # NaN if the call failed
    scores: np.ndarray
    failure: str


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue()


class Log:
    """Reading changes nothing. The first call that is added replaces a torn last line."""

    def __init__(self, path: str | os.PathLike[str], input_names: Sequence[str], score_count: int) -> None:
        self.path = Path(path)
        if not self.path.parent.is_dir():
            raise ValueError(f"log is in {self.path.parent}, which is not a folder: make it first")
        self._inputs = [f"input {name}" for name in input_names]
        self._scores = [f"score {place}" for place in range(score_count)]
        self.value_headings: list[str] = []
        self.rows: list[Row] = []
        self._whole_bytes: int | None = 0  # up to a torn line, until that has been cut off
        self._count = 0
        if self.path.exists():
            self._read(self.path.read_bytes())

    def refusal(self, fault: str) -> ValueError:
        return ValueError(f"log {str(self.path)!r} {fault}, and is left as it is: {_ANOTHER}")

    def _read(self, content: bytes) -> None:
        lines = content.splitlines()
        rest = b"" if content.endswith((b"\r", b"\n")) or not lines else lines.pop()
        if not lines:
            if not _line([FIRST_HEADING]).encode("utf-8-sig").startswith(rest[: len(FIRST_HEADING)]):
                raise self.refusal("is not a log of jaxrare's")
            return
        table = list(csv.reader(line.decode("utf-8-sig", "replace") for line in [*lines, rest]))
        heading, *rows = table
        if heading[:1] != [FIRST_HEADING]:
            raise self.refusal("is not a log of jaxrare's, or was saved with another separator or encoding")
        ends = 1 + len(self._inputs), len(heading) - 1 - len(self._scores)
        self.value_headings = heading[ends[0] : ends[1]]
        is_ours = heading[1 : ends[0]] == self._inputs and heading[ends[1] :] == [*self._scores, "failure"]
        if not is_ours or not self.value_headings or not all(each.startswith("value") for each in self.value_headings):
            raise self.refusal("was written for other inputs")
        is_torn = len(rows[-1]) < len(heading)
        self._whole_bytes = len(content) - len(rest) * is_torn
        for number, cells in enumerate(rows[: len(rows) - is_torn], 2):
            if not any(map(str.strip, cells)):
                continue
            try:
                numbers = np.array([float(cell or "nan") for cell in cells[1:-1]]).reshape(len(heading) - 2)
            except ValueError:
                raise self.refusal(f"cannot be read at line {number}") from None
            inputs, values, scores = np.split(numbers, [ends[0] - 1, ends[1] - 1])
            self.rows.append(Row(inputs, values, scores, cells[-1]))
        self._count = len(self.rows)

    def add(self, rows: Iterable[Row], value_headings: Sequence[str]) -> None:
        lines = []
        if not self.value_headings:
            self.value_headings = list(value_headings)
            lines.append("\ufeff" + _line([FIRST_HEADING, *self._inputs, *value_headings, *self._scores, "failure"]))
        for row in rows:
            self._count += 1
            numbers = np.concatenate(row[:3]).tolist()
            lines.append(_line([self._count, *("" if np.isnan(each) else each for each in numbers), row.failure]))
        with self.path.open("a+b") as file:
            if self._whole_bytes is not None:
                file.truncate(self._whole_bytes)
                file.seek(max(self._whole_bytes - 1, 0))
                lines.insert(0, "" if file.read(1) in (b"", b"\n") else "\n")
                self._whole_bytes = None
            file.write("".join(lines).encode())
