"""Derivatives of a probability or of a risk measure, in every parameter of a model."""

import contextlib
import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxrare.calls.risk.tail_risk import risk_of
from jaxrare.core.modes import host_call
from jaxrare.core.types import Number, Seed
from jaxrare.driver.job import Build, Job, Measure, effort, host_seed
from jaxrare.engine.moments import Moments
from jaxrare.engine.quantity import UNKNOWN, Quantity, RunResult
from jaxrare.engine.run import STOPS, Run, Settings, status_of
from jaxrare.engine.stopping import DEFAULT_REL_ERROR, Stopping
from jaxrare.gradients import differences
from jaxrare.gradients.boundary import BIAS
from jaxrare.gradients.family import UNTRACEABLE, Family, Measured, Names, Parameters, checked_measure
from jaxrare.gradients.pilot import first_paths
from jaxrare.gradients.slopes import Local, Site, SlopeSampler
from jaxrare.paths.sampler import Known, Solved
from jaxrare.paths.scores.choice import model_of
from jaxrare.processes.capabilities import Pathless

_FEW = 4  # numbers of a process, for which differences with its own best method are quicker than a gradient
_LEVELS_SHARE = 0.5  # of the error and of the time, that a risk measure's own estimate may take


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(RunResult):
    """A probability or a risk measure, and its derivatives.

    `derivatives` maps each parameter to the derivative, whose `value` and `std_error` have the parameter's shape.
    `steps` has the step of each parameter that was found by differences, and `reason` says why it was. For a risk
    measure, `risk` is its value, and `probability` that of passing the value at risk.
    """

    probability: Quantity
    derivatives: dict[str, Quantity]
    steps: dict[str, Number]
    risk: Quantity | None = field(default=None, kw_only=True)
    reason: str = field(default="", kw_only=True)

    def _rows(self) -> dict[str, object]:
        top = "dP" if self.risk is None else "d(risk)"
        rows = {f"{top}/d({name})": derivative for name, derivative in self.derivatives.items()}
        return super()._rows() | rows | ({"method:": self.reason} if self.reason else {})


class Slopes(NamedTuple):
    """For each number of the vector: the derivative, its error, and its step if it was found by differences."""

    values: np.ndarray
    errors: np.ndarray
    steps: np.ndarray
    probability: Quantity = UNKNOWN
    samples: int = 0
    status: str = "samples"
    warnings: tuple[str, ...] = ()

    @classmethod
    def unknown(cls, count: int) -> "Slopes":
        return cls(np.full(count, np.nan), np.full(count, np.inf), np.full(count, np.nan))

    def after(self, job: Job, outcome: Run, doubts: tuple[str, ...]) -> "Slopes":
        """With the account of one more run."""
        centre = job.estimate(outcome.column(0))
        return self._replace(
            probability=min(
                self.probability, Quantity(centre.value, centre.std_error), key=lambda each: each.std_error
            ),
            samples=self.samples + outcome.moments.count,
            status=outcome.status,
            warnings=tuple(dict.fromkeys([*self.warnings, *doubts])),
        )


def _from_sums(moments: Moments, is_ratio: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """From a `SlopeSampler`'s columns: the slopes and their errors, in units of what comes third."""
    if moments.count < 2 or not moments.mean[1] > 0:
        return *Slopes.unknown(len(moments.mean) - 2)[:2], 1.0
    scales = np.exp(moments.log_scale - moments.log_values[1])
    values = moments.mean * scales
    covariances = moments.squares * np.outer(scales, scales) / (moments.count * (moments.count - 1))
    variances = np.diag(covariances)
    if is_ratio:
        variances = variances - 2 * values * covariances[1] + values**2 * covariances[1, 1]
    errors = moments.caution * np.sqrt(np.maximum(variances, 0))
    return values[2:], errors[2:], 1.0 if is_ratio else float(moments.values[1])


def _focus(local: Local, names: list[str], scale: float, moments: Moments) -> tuple[Moments, float]:
    """Each parameter's error is measured in norm. One that hardly moves the measure is held to an absolute error."""
    values, errors, _ = _from_sums(moments, local.family.measure != "probability")

    def error_of(own: slice) -> float:
        size = np.linalg.norm(local.site.vector[own])
        least = differences.FLAT / differences.LARGEST_STEP * scale / size if size else differences.FLAT * scale
        return float(np.linalg.norm(errors[own]) / np.fmax(np.linalg.norm(values[own]), least))

    return moments.take([0]), max(error_of(local.family.names.places[name]) for name in names)


def _by_gradient(
    family: Family,
    vector: np.ndarray,
    risk: Quantity | None,
    level: float,
    seed: Seed,
    stopping: Stopping,
    settings: Settings,
) -> tuple[Slopes, Job | None]:
    """The slopes of the parameters that a gradient serves, and the job that drew their paths."""
    found = Slopes.unknown(len(vector))
    problem = family.built(vector, level)[0]
    try:
        site = Site(vector, level, model_of(problem))
        jax.eval_shape(lambda own: family.traced(own, level, site.model).groups, vector.astype(np.float32))
    except UNTRACEABLE:
        return found, None
    job, hits, _ = first_paths(problem, seed, stopping, settings.progress)
    generator = np.random.default_rng(seed)
    with contextlib.suppress(*UNTRACEABLE):
        if hits is None:
            return found, job
        local = Local(family, site._replace(model=model_of(job.choice.tuning.problem)), hits)  # type: ignore[union-attr]
        finite = np.isfinite(np.asarray(local.sums.slopes))
        names = [
            name for name, own in family.names.places.items() if finite[own].all() and local.is_smooth(name, generator)
        ]
        if not names:
            return found, job

        focus = functools.partial(_focus, local, names, 1.0 if risk is None else abs(risk.value) / 10)
        sampler = SlopeSampler(job.sampler, local)
        grouped = dataclasses.replace(job, choice=job.choice._replace(sampler=sampler, least_samples=0))
        outcome = grouped.run(settings, Measure(sampler, 2 + len(vector), focus))
        values, errors, unit = _from_sums(outcome.moments, risk is not None)
        floor = math.hypot(BIAS, risk.rel_error if risk else 0)
        for own in map(family.names.places.__getitem__, names):
            found.values[own] = unit * values[own]
            found.errors[own] = unit * np.hypot(errors[own], floor * values[own])
        found = found.after(grouped, outcome, grouped.doubts(outcome, focus))
    return found, job


def _with_differences(found: Slopes, job: Job, family: Family, vector: np.ndarray, settings: Settings) -> Slopes:
    """Fills in the slopes of a probability that are not yet known."""
    if isinstance(job.sampler, Known) and not isinstance(job.sampler, Solved):
        raise ValueError(f"the probability has no slope to estimate, because {job.sampler.why}")
    places = np.flatnonzero(np.isnan(found.values))
    slopes, errors, found.steps[places], outcome = differences.differences(job, family, vector, places, settings)
    probability = job.estimate(outcome.column(0)).value
    found.values[places] = probability * slopes
    found.errors[places] = np.where(np.isnan(slopes), np.inf, probability * np.nan_to_num(errors))
    return found.after(job, outcome, job.doubts(outcome, differences.focus))


def _of_probability(
    family: Family, vector: np.ndarray, seed: Seed, stopping: Stopping, settings: Settings
) -> tuple[Slopes, str]:
    """With the reason for any differences."""
    problem, method = family.built(vector)
    found, job, reason = Slopes.unknown(len(vector)), None, ""
    is_process = not isinstance(problem.process, Pathless)
    best = functools.cache(lambda: differences.job_for(problem, seed, stopping, method, settings))
    # Populations part at their first resampling, so common random numbers do little for them.
    suits_differences = is_process and len(vector) <= _FEW and not best().sampler.pooled
    if method is None and not suits_differences:
        found, job = _by_gradient(family, vector, None, 0.0, seed, stopping, settings)
        reason = "JAX has no gradient in them, or they move the model by jumps"
    if not np.isnan(found.values).any() or found.status in ("interrupted", "max_seconds"):
        return found, ""
    # Differences are no better than the method that they repeat, so a process gets its own best.
    if job is None or is_process or job.sampler.pooled:
        job = best()
    return _with_differences(found, job, family, vector, settings), reason


@host_call
def sensitivity(
    key: jax.Array,
    build: Build,
    parameters: Parameters,
    *,
    measure: Measured = "probability",
    tail: float | None = None,
    rel_error: float | None = 0.02,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivative of the probability in each of `parameters`, where `build(**parameters)` gives (process, event).

    One run gives them all, by differentiating the model on paths in the event. A parameter that has no gradient, or
    moves the model by jumps, is found by five-point differences on common random numbers. So are up to four numbers of
    a process, and those of a `build` that also returns a method. A step is at most 3% of its parameter, and the
    probability must be smooth on that scale.

    Args:
        key: A JAX PRNG key.
        build: From the parameters, by name, to (process, event) or (process, event, method). For a risk measure, to
            (process, statistic).
        parameters: The value of each: a number or an array.
        measure: What to differentiate: "probability", "value_at_risk" or "expected_shortfall".
        tail: The chance of passing the value at risk, for the last two.
        rel_error: The relative standard error at which to stop. That of an array is measured in norm.
        samples: The number of replications at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> def total(alpha):
        ...     return rare.RandomWalk(rare.Lomax(alpha), 5), rare.Final() > 100
        >>> f"{rare.sensitivity(jax.random.key(0), total, {'alpha': 2.0}).derivatives['alpha'].value:.1e}"
        '-2.5e-03'
    """
    names, vector = Names.of(parameters)
    seed = host_seed(key, dict(parameters))
    tail = checked_measure(measure, tail)
    stopping = Stopping(rel_error, samples, max_seconds)
    settings = Settings(progress=progress)
    family = Family(build, names, measure)
    found, risk, reason = Slopes.unknown(len(vector)), None, ""
    try:
        if tail is None:
            found, reason = _of_probability(family, vector, seed, stopping, settings)
        else:
            first = dataclasses.replace(
                stopping.share(_LEVELS_SHARE),
                samples=None,
                rel_error=_LEVELS_SHARE**2 * (rel_error or DEFAULT_REL_ERROR),
            )
            own = risk_of(*family.statistic_at(vector), tail, seed, first, progress)
            risk = own.level if measure == "value_at_risk" else own.shortfall
            if math.isfinite(risk.value):
                found, _ = _by_gradient(family, vector, risk, own.level.value, seed, stopping, settings)
            found = found._replace(warnings=(*own.warnings, *found.warnings))
    except STOPS as stop:
        found = found._replace(status=status_of(stop))

    values, errors, steps = (names.split(each) for each in found[:3])
    doubts = found.warnings
    if lost := [name for name in values if np.isnan(np.asarray(values[name])).any()]:
        cure = (
            "allow more time"
            if tail is None
            else "a risk measure needs a model that JAX can differentiate, with no jumps"
        )
        doubts += (f"the derivative in {', '.join(lost)} could not be estimated, and is NaN: {cure}",)
    steps = {name: step for name, step in steps.items() if not np.isnan(np.asarray(step)).all()}
    return Sensitivity(
        found.probability,
        {name: Quantity(values[name], errors[name]) for name in values},  # type: ignore[arg-type]
        steps,
        risk=risk,
        reason=reason and f"differences in {', '.join(steps)}, since {reason}",
        **effort(stopping, found.samples, found.status, *doubts),
    )
