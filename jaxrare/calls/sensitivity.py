"""Derivatives of a probability, from differences on common random numbers."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.core.streams import subseed
from jaxrare.driver.job import Build, Measure, built, host_seed, prepare, run_jobs
from jaxrare.engine.moments import Moments
from jaxrare.engine.quantity import UNKNOWN, Quantity, Result
from jaxrare.engine.run import Settings
from jaxrare.engine.stopping import MIN_SAMPLES, Stopping
from jaxrare.methods.base import Method
from jaxrare.methods.exact import bind
from jaxrare.paths.sampler import Known, Sampler, Solved
from jaxrare.paths.together import Together

# The five-point formula, applied to the log of the probability.
_OFFSETS = np.array([-2, -1, 1, 2])
_STENCIL = np.array([1, -8, 8, -1]) / 12  # each offset's weight
_AIM = 0.15  # the change in the log probability over one step
_LARGEST_STEP = 0.03  # as a share of the parameter
_FIRST_STEP_FROM_ZERO = 1e-3  # such a parameter shows no scale of its own
_MOST_TRIALS = 8  # each changes a step by up to ten times
_FLAT = 0.01  # a smaller change than this over a step is held to an absolute error


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """A probability and its derivatives.

    `derivatives` maps each parameter to dP/dθ, with `value` and `std_error`; `steps` to its difference step.
    """

    probability: Quantity
    derivatives: dict[str, Quantity]
    steps: dict[str, float]

    def _rows(self) -> dict[str, object]:
        return super()._rows() | {f"dP/d({name})": derivative for name, derivative in self.derivatives.items()}


def _changes(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, the change in log P over a step, and the error of P times that, as a share of P."""
    count = len(moments.mean) // len(_OFFSETS)
    if not np.all(moments.mean > 0):
        return np.full(count, np.nan), np.full(count, np.inf)
    moments = moments.rescaled(-moments.log_values[0])
    stencils = np.hstack([np.zeros((count, 1)), np.kron(np.eye(count), _STENCIL)])
    changes = stencils @ moments.log_values
    stencils[:, 0] = changes
    return changes, np.array([moments.std_error(row / moments.values) for row in stencils])


def _focus(moments: Moments) -> tuple[Moments, float]:
    changes, errors = _changes(moments)
    return moments, float(np.max(errors / np.fmax(np.abs(changes), _FLAT)))


def _around(build: Build, parameters: dict[str, float], steps: np.ndarray, method: Method) -> Together:
    """The samplers at the parameters and on each side of each. A step that leaves the model's range is shortened."""

    def at(**changed: float) -> Sampler:
        return bind(method, built(build, **parameters | changed)[0])

    samplers = [at()]
    for place, (name, value) in enumerate(parameters.items()):
        for tries_left in reversed(range(_MOST_TRIALS)):
            try:
                samplers += [at(**{name: value + float(offset * steps[place])}) for offset in _OFFSETS]
                break
            except (ValueError, TypeError) as error:
                if not tries_left:
                    raise ValueError(
                        f"{name} must be free to move a little on both sides of {value:g}, but {error}"
                    ) from None
                steps[place] /= 4
    return Together(samplers)


@host_call
def sensitivity(
    key: jax.Array,
    build: Build,
    parameters: Mapping[str, float],
    *,
    rel_error: float | None = 0.02,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivative of the probability in each of `parameters`, where `build(**parameters)` gives (process, event).

    `jax.grad` of a sampled indicator is zero, so this takes five-point differences, with one tuned sampler and the
    same random numbers at every point. Steps are at most 3% of the parameter and change the probability by at most
    about 15%; the probability must be smooth on that scale.

    Args:
        key: A JAX PRNG key.
        build: From the parameters, by name, to (process, event) or (process, event, method).
        parameters: The value of each.
        rel_error: The relative standard error at which to stop.
        samples: The number of replications at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> def total(alpha):
        ...     return rare.RandomWalk(rare.Lomax(alpha), 5), rare.Final() > 100
        >>> f"{rare.sensitivity(jax.random.key(0), total, {'alpha': 2.0}).derivatives['alpha'].value:.1e}"
        '-2.5e-03'
    """
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError(
            f"parameters must map build's argument names to numbers, as in {{'alpha': 2.0}}; got {parameters!r}"
        )
    seed = host_seed(key, dict(parameters))
    stopping = Stopping(rel_error, samples, max_seconds)
    values = {name: checks.number(name, value) for name, value in parameters.items()}
    problem, method = built(build, **values)
    sizes = np.abs(list(values.values()))
    job = prepare(problem, seed, stopping, method, progress=progress)
    columns = 1 + len(_OFFSETS) * len(values)
    if isinstance(job.sampler, Known) and not isinstance(job.sampler, Solved):
        raise ValueError(f"the probability has no slope to estimate, because {job.sampler.why}")
    steps = np.where(sizes > 0, _LARGEST_STEP * sizes / 4, _FIRST_STEP_FROM_ZERO)
    settings = Settings(progress=progress)
    trial = Stopping(None, job.sampler.replications_for(2 * MIN_SAMPLES), max_seconds, stopping.started)

    def measure() -> Measure:
        return Measure(
            job.sampler if job.choice.stop else _around(build, values, steps, job.choice.method), columns, _focus
        )

    for number in range(_MOST_TRIALS):
        outcome = run_jobs([dataclasses.replace(job, seed=subseed(seed, 2 + number))], trial, settings, measure())
        if outcome.status != "samples":
            break
        changes, errors = _changes(outcome.moments)
        wanted = steps * np.clip(np.nan_to_num(_AIM / (np.abs(changes) + errors + 1e-9), nan=0), 0.1, 4)
        wanted = np.where(sizes > 0, np.minimum(wanted, _LARGEST_STEP * sizes), wanted)
        settled = np.all(np.abs(np.log(wanted / steps)) < 0.7)
        steps = wanted
        if settled or number + 1 == _MOST_TRIALS:
            outcome = job.run(settings, measure())
            break
    centre = job.estimate(outcome.column(0))
    changes, errors = _changes(outcome.moments)
    derivatives = {
        name: Quantity(float(centre.value * change / step), float(centre.value * error / step))
        if math.isfinite(error)
        else UNKNOWN
        for name, change, error, step in zip(values, changes, errors, steps, strict=True)
    }
    probability = Quantity(centre.value, centre.std_error)
    used = dict(zip(values, steps.tolist(), strict=True))
    return Sensitivity(probability, derivatives, used, **job.report(outcome, _focus))
