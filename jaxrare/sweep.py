"""The front door to many related probabilities."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxrare.core.deadline import OutOfTime
from jaxrare.core.doubt import announce
from jaxrare.core.modes import host_call
from jaxrare.core.streams import subseed
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import Run, Settings, every_column, run
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.base import Method, Problem
from jaxrare.methods.together import Together
from jaxrare.report import SAMPLING, Report, host_seed

_AT_ONCE = 16


def built(build: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Problem, Method | None]:
    if not callable(build):
        raise TypeError(f"build must be a function that returns (process, event), got {build!r}")
    parts = build(*arguments, **keywords)
    if not isinstance(parts, tuple) or len(parts) not in (2, 3):
        raise TypeError(f"build must return (process, event) or (process, event, method), got {parts!r}")
    return Problem(*parts[:2]), parts[2] if len(parts) == 3 else None


def _sound_members(stopping: Stopping, steps: float, moments: Moments) -> tuple[Moments, float]:
    """A member that is given up neither stops the others nor holds them."""
    sound = [place for place in range(len(moments.mean)) if not stopping.given_up(moments.take([place]), steps)]
    return every_column(moments.take(sound) if sound else moments)


@host_call
def sweep(
    key: jax.Array,
    build: Callable[[Any], tuple[Any, ...]],
    values: Iterable[Any],
    *,
    rel_error: float | None = None,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    audit: bool = True,
) -> list[Estimate]:
    """An estimate for each of `values`, where `build(value)` returns (process, event) or (process, event, method).

    Each problem is tuned alone, and then up to 16 run as one batch, compiled once, until all meet the target. They
    share random numbers, so their errors are correlated and a curve through them is smooth. The other arguments are
    those of `estimate`; `max_seconds` is for the whole sweep.

    >>> def total(alpha):
    ...     return rare.RandomWalk(rare.Lomax(alpha), 5), rare.Final() > 100
    >>> [f"{result.value:.0e}" for result in rare.sweep(jax.random.key(0), total, [2.0, 3.0])]
    ['5e-04', '5e-06']
    """
    seed, whole = host_seed(key), Stopping(rel_error, samples, max_seconds)
    problems = [built(build, value.item() if hasattr(value, "item") and not value.shape else value) for value in values]
    reports = [Report(problem, seed, whole) for problem, _ in problems]
    outcomes: dict[int, Run] = {}
    unfinished = Run.stopped(KeyboardInterrupt())
    try:
        for index, (report, (_, method)) in enumerate(zip(reports, problems, strict=True)):
            report.prepare(method, audit)
            if known := report.known():
                outcomes[index] = known
        pending = [index for index in range(len(reports)) if index not in outcomes]
        turns = math.ceil(len(pending) / _AT_ONCE)
        for turn in range(turns):
            # Every batch has one size, so the last may repeat a problem.
            size = math.ceil(len(pending) / turns)
            members = [pending[min(turn * size + place, len(pending) - 1)] for place in range(size)]
            sampler, stopping = Together([reports[i].sampler for i in members]), whole.share(1 / (turns - turn))
            focus = functools.partial(_sound_members, stopping, sampler.steps())
            outcome = run(
                sampler, subseed(seed, SAMPLING), stopping, Settings(progress=progress), columns=size, focus=focus
            )
            for place, index in enumerate(members):
                own = outcome.column(place)
                outcomes[index] = own._replace(status=stopping.given_up(own.moments, sampler.steps()) or own.status)
            if outcome.status == "interrupted":
                break
    except (KeyboardInterrupt, OutOfTime) as stop:
        unfinished = Run.stopped(stop)
    results = [report.of(outcomes.get(index, unfinished)) for index, report in enumerate(reports)]
    announce(dict.fromkeys(warning for result in results for warning in result.warnings))
    return results
