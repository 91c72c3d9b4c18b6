"""Many related probabilities."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrare.core.doubt import announce, percent
from jaxrare.core.modes import host_call
from jaxrare.core.types import Seed
from jaxrare.driver.job import Build, Job, built, host_seed, prepare
from jaxrare.driver.sharing import run_by_need
from jaxrare.engine.progress import progress_bar
from jaxrare.engine.quantity import html_grid
from jaxrare.engine.result import Estimate
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.tuning import Tuning

if TYPE_CHECKING:
    from pandas import DataFrame

_MANY = 16  # problems, past which each is searched with the smallest batches
_NO_TIME = 1e-9  # for the problems after a Ctrl-C
_COLUMNS = ("std_error", "rel_error", "samples", "status")
_LONGEST_LABEL = 40  # characters
_SHOWN = 20  # rows of a table, from each end


def _label(value: object, place: int) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= _LONGEST_LABEL and "\n" not in text else f"values[{place}]"


class Sweep(list[Estimate]):
    """A list of estimates, one for each of `values`. It prints as a table."""

    def __init__(self, values: Sequence[Any], estimates: Iterable[Estimate]) -> None:
        super().__init__(estimates)
        self.values = list(values)

    @property
    def labels(self) -> list[str]:
        """Each value in a few characters, or else its place."""
        return [_label(value, place) for place, value in enumerate(self.values)]

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Arrays: probability, low and high (the 95% interval), std_error, rel_error, samples, status and warnings."""
        low, high = np.reshape([each.interval for each in self], (-1, 2)).T
        return {
            "probability": np.array([each.value for each in self]),
            "low": low,
            "high": high,
            **{name: np.array([getattr(each, name) for each in self]) for name in _COLUMNS},
            "warnings": np.array(["; ".join(each.warnings) for each in self]),
        }

    def to_frame(self) -> "DataFrame":
        """The columns as a pandas frame, indexed by the values if they are numbers, and otherwise by their labels."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: run `pip install pandas`") from None
        index = self.values if all(map(np.isscalar, self.values)) else self.labels
        return pandas.DataFrame(self.columns, pandas.Index(index, name="value"))

    def _table(self) -> list[tuple[str, ...]]:
        rows = [
            (label, f"{each.value:.4g}", percent(each.rel_error), f"{each.samples:,}", str(len(each.warnings) or ""))
            for label, each in zip(self.labels, self, strict=False)
        ]
        if len(rows) > 2 * _SHOWN + 1:
            warned = sum(bool(row[-1]) for row in rows[_SHOWN:-_SHOWN])
            rows[_SHOWN:-_SHOWN] = [("...", "", "", "", f"in {warned} rows" if warned else "")]
        return [("value", "probability", "error", "samples", "warnings"), *rows]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in table)

    def _repr_html_(self) -> str:
        return html_grid(self._table())


def _prepared(
    build: Build, values: Sequence[Any], seed: Seed, whole: Stopping, audit: bool, progress: bool | None
) -> list[Job]:
    """Each tuner starts from the last one that did its own tuning."""
    problems = [built(build, value) for value in values]
    jobs: list[Job] = []
    neighbour: Tuning | None = None
    stopping = whole
    with progress_bar(progress) as show:
        for place, (problem, method) in enumerate(problems):
            show(place / len(values), f"tuning problem {place + 1} of {len(values)}")
            job = prepare(
                problem,
                seed,
                stopping,
                method,
                audit=audit,
                progress=False,
                thrifty=len(values) > _MANY,
                neighbour=neighbour,
            )
            if job.choice.stop == "interrupted":
                stopping = Stopping(whole.rel_error, whole.samples, _NO_TIME, whole.started)
            if job.choice.tuning and not job.choice.tuning.is_borrowed:
                neighbour = job.choice.tuning
            # A tuning holds thousands of paths, so only its doubts are kept.
            lean = job.choice._replace(tuning=None, doubts=job.choice.tuning_doubts())
            jobs.append(dataclasses.replace(job, choice=lean, request=job.request._replace(neighbour=None)))
    is_short = all(job.choice.quick_compile for job in jobs)  # one kind of compilation serves them all
    return [dataclasses.replace(job, choice=job.choice._replace(quick_compile=is_short)) for job in jobs]


def _named_warnings(found: Sweep) -> list[str]:
    labels: dict[str, list[str]] = {}
    for label, result in zip(found.labels, found, strict=True):
        for warning in result.warnings:
            labels.setdefault(warning, []).append(label)
    return [f"{warning} (at {', '.join(own)})" for warning, own in labels.items()]


@host_call
def sweep(
    key: jax.Array,
    build: Build,
    values: Iterable[Any],
    *,
    rel_error: float | None = None,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    audit: bool = True,
) -> Sweep:
    """An estimate for each of `values`, where `build(value)` returns (process, event) or (process, event, method).

    Problems that differ only in their numbers are compiled once, and each tries its neighbour's sampler before it tunes
    its own. Each gets an opening share of work, and then time goes to whichever has the largest error. The problems
    share random numbers, so their errors can be correlated. The result is a list, which also has `columns` and
    `to_frame()`, and goes to `rare.plot.sweep`.

    Args:
        key: A JAX PRNG key.
        build: From a value to (process, event) or (process, event, method).
        values: One for each problem.
        rel_error: The relative standard error at which to stop.
        samples: The number of replications at which to stop.
        max_seconds: For the whole sweep.
        progress: Forces the progress bar on or off.
        audit: Whether to check a given method by an independent run.

    Examples:
        >>> def total(alpha):
        ...     return rare.RandomWalk(rare.Lomax(alpha), 5), rare.Final() > 100
        >>> [f"{result.value:.0e}" for result in rare.sweep(jax.random.key(0), total, [2.0, 3.0])]
        ['5e-04', '5e-06']
    """
    seed = host_seed(key)
    whole = Stopping(rel_error, samples, max_seconds)
    values = [value.item() if hasattr(value, "item") and not value.shape else value for value in values]
    jobs = _prepared(build, values, seed, whole, audit, progress)
    found = Sweep(values, map(Job.estimate, jobs, run_by_need(jobs, whole, progress)))
    announce(_named_warnings(found))
    return found
