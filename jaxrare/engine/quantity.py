"""A number with its error, and results made of several."""

import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core.doubt import percent
from jaxrare.engine.moments import Z


def html_table(rows: Mapping[str, object], warnings: Sequence[str] = ()) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(text))}</td></tr>'
        for name, text in [*rows.items(), *(("warning", warning) for warning in warnings)]
    )
    return f"<table>{cells}</table>"


def html_grid(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its heading."""

    def line(tag: str, row: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"

    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"


def brief(numbers: ArrayLike) -> str:
    """A number, or the ends of an array."""
    return np.array2string(np.asarray(numbers), threshold=8, separator=", ", formatter={"float": "{:.4g}".format})


def finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


@dataclass(frozen=True, repr=False)
class Quantity:
    """A number with its error: `value` and `std_error`, and from them `rel_error` and the 95% `interval`.

    The derivative in an array has arrays for both. Its `rel_error` is then measured in norm.
    """

    value: float
    std_error: float

    @property
    def rel_error(self) -> float:
        size, error = (math.hypot(*np.ravel(each)) for each in (self.value, self.std_error))
        if error == 0:
            return 0.0
        return error / size if 0 < size < math.inf else math.inf

    @property
    def interval(self) -> tuple[float, float]:
        return self.value - Z * self.std_error, self.value + Z * self.std_error

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"{brief(self.value)} ± {percent(self.rel_error)}"
        return f"{self.value:.5g} ± {self.std_error:.2g}" if math.isfinite(self.value) else str(self.value)


UNKNOWN = Quantity(math.nan, math.inf)


def plain(value: object) -> Any:
    """A value for JSON, in which an infinite or missing number becomes None."""
    if isinstance(value, Quantity):
        value = dataclasses.asdict(value)
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return finite_or_none(value) if isinstance(value, float) else value


class Result:
    """What a call returns. `status` says what stopped the run. Read `warnings` before trusting the rest."""

    samples: int
    status: str
    seconds: float
    warnings: tuple[str, ...]

    def _rows(self) -> dict[str, object]:
        return {name.replace("_", " "): value for name, value in vars(self).items() if isinstance(value, Quantity)}

    def _effort(self) -> str:
        return f"{self.samples:,} samples, {self.seconds:.1f} s, stopped on {self.status}"

    def _alarm(self) -> str:
        return f", {len(self.warnings)} WARNING(S)" if self.warnings else ""

    def __repr__(self) -> str:
        rows = "; ".join(f"{name} {value}" for name, value in self._rows().items())
        return f"{rows} ({self._effort()}{self._alarm()})"

    def _repr_html_(self) -> str:
        return html_table({**self._rows(), "run": self._effort()}, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or pandas."""
        return {name: plain(value) for name, value in vars(self).items() if not name.startswith("_")}


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class RunResult(Result):
    """A result that is given its run's figures by keyword. `Estimate` is not one: its order of fields is public."""

    samples: int
    status: str
    seconds: float
    warnings: tuple[str, ...]
