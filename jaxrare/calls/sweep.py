"""Many related probabilities."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax

from jaxrare.core.doubt import announce
from jaxrare.core.modes import host_call
from jaxrare.driver.job import Build, Job, Measure, built, host_seed, prepare, run_jobs
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import Run, Settings, every_column
from jaxrare.engine.stopping import Stopping
from jaxrare.paths.sampler import Known
from jaxrare.paths.together import Together

_AT_ONCE = 16  # problems in a batch, which runs until its slowest is done
_NO_TIME = 1e-9  # for the problems after a Ctrl-C


def _sound_members(stopping: Stopping, steps: float, moments: Moments) -> tuple[Moments, float]:
    """The columns to watch, and their largest error.

    A member that is given up neither stops the others nor holds them.
    """
    sound = [place for place in range(len(moments.mean)) if not stopping.given_up(moments.take([place]), steps)]
    return every_column(moments.take(sound) if sound else moments)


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
) -> list[Estimate]:
    """An estimate for each of `values`, where `build(value)` returns (process, event) or (process, event, method).

    Each problem is tuned alone, and then up to 16 run as one batch, compiled once, until all meet the target. They
    share random numbers, so their errors are correlated and a curve through them is smooth.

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
    problems = [built(build, value.item() if hasattr(value, "item") and not value.shape else value) for value in values]
    jobs: list[Job] = []
    for problem, method in problems:
        if jobs and jobs[-1].choice.stop == "interrupted":
            whole = Stopping(rel_error, samples, _NO_TIME, whole.started)
        jobs.append(prepare(problem, seed, whole, method, audit=audit, progress=progress))
    interrupted = any(job.choice.stop == "interrupted" for job in jobs)
    pending = [index for index, job in enumerate(jobs) if not isinstance(job.sampler, Known) and not job.choice.stop]
    outcomes = {}
    settings = Settings(progress=progress)
    turns = math.ceil(len(pending) / _AT_ONCE)
    for turn in range(turns):
        if interrupted:
            break
        # Every batch has one size, so the last may repeat a problem.
        size = math.ceil(len(pending) / turns)
        members = [pending[min(turn * size + place, len(pending) - 1)] for place in range(size)]
        sampler = Together([jobs[i].sampler for i in members])
        stopping = whole.share(1 / (turns - turn))
        measure = Measure(sampler, size, functools.partial(_sound_members, stopping, sampler.steps()))
        outcome = run_jobs([jobs[i] for i in members], stopping, settings, measure)
        for index, own in zip(members, map(outcome.column, range(size)), strict=True):
            outcomes[index] = own._replace(status=stopping.given_up(own.moments, sampler.steps()) or own.status)
        interrupted = outcome.status == "interrupted"
    unrun = Run(Moments.empty(), "interrupted" if interrupted else "max_seconds", [])
    results = [
        job.estimate(job.run(settings) if isinstance(job.sampler, Known) else outcomes.get(index, unrun))
        for index, job in enumerate(jobs)
    ]
    announce(dict.fromkeys(warning for result in results for warning in result.warnings))
    return results
