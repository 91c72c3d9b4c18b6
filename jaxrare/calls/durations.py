"""A Markov chain's mean time to a failure, and the share of the time that it spends failed."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.driver.job import Measure, host_seed, prepare
from jaxrare.engine.moments import Moments
from jaxrare.engine.quantity import UNKNOWN, Quantity, RunResult
from jaxrare.engine.run import Run, Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.reach import Predicate
from jaxrare.methods.base import Method
from jaxrare.methods.committor.cycles import Columns
from jaxrare.paths.sampler import Known
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.selection.regeneration import Regeneration, problem_of
from jaxrare.tuning.guided.method import Guided

_RARE = Columns._fields.index("rare")
_LENGTH = Columns._fields.index("length")

Ratio = Callable[[Columns], tuple[float, Columns]]


@dataclass(frozen=True, repr=False, eq=False)
class Duration(RunResult):
    """A mean time or a share of time: `value`, `std_error`, `rel_error` and the 95% `interval`.

    `reason` says how it was found.
    """

    value: float
    std_error: float
    reason: str

    @property
    def rel_error(self) -> float:
        return Quantity(self.value, self.std_error).rel_error

    @property
    def interval(self) -> tuple[float, float]:
        if not math.isfinite(self.std_error):
            return 0.0, math.inf
        low, high = Quantity(self.value, self.std_error).interval
        return max(low, 0.0), high

    def _rows(self) -> dict[str, object]:
        return {"value": Quantity(self.value, self.std_error)}


def _mean_time(means: Columns) -> tuple[float, Columns]:
    """The mean time, and its slope in the log of each column."""
    cycling = float(means.arrives * means.length / means.rare)
    return float(means.lead) + cycling, Columns(rare=-cycling, length=cycling, lead=means.lead, arrives=cycling)


def _share(means: Columns) -> tuple[float, Columns]:
    """The share of time, and its slope in the log of each column."""
    share = float(means.rare / means.length)
    return share, Columns(rare=share, length=-share, lead=0.0, arrives=0.0)


def _quantity(moments: Moments, ratio: Ratio) -> Quantity:
    if not moments.hits[[_RARE, _LENGTH]].all():
        return UNKNOWN
    value, slopes = ratio(Columns(*moments.values))
    return Quantity(value, moments.std_error(np.array(slopes) / np.where(moments.values, moments.values, 1)))


def _duration(
    key: jax.Array,
    chain: MarkovChain,
    condition: Predicate,
    method: Method | None,
    stopping: Stopping,
    progress: bool | None,
    *,
    dwells: bool,
) -> Duration:
    seed = host_seed(key, chain)
    checks.instance("chain", chain, MarkovChain, "rare.MarkovChain(start, changes, rates)")
    if method is not None and (not isinstance(method, Guided) or method.ready):
        raise ValueError(
            f"method must be rare.Guided(), to sample a chain that could be solved, or left out; got {method}"
        )
    way = Regeneration(chain, condition, dwells=dwells, may_solve=method is None)
    job = prepare(problem_of(chain, condition), seed, stopping, way, progress=progress)
    job = dataclasses.replace(job, is_given=False)
    if isinstance(job.sampler, Known):
        return Duration(job.sampler.value, 0.0, job.choice.reason, **job.report(Run(Moments.empty(), "exact", [])))
    ratio = _share if dwells else _mean_time

    def focus(moments: Moments) -> tuple[Moments, float]:
        return moments.take([_RARE, _LENGTH]), _quantity(moments, ratio).rel_error

    outcome = job.run(Settings(progress=progress), Measure(job.sampler, len(Columns._fields), focus))
    found = _quantity(outcome.moments, ratio)
    return Duration(found.value, found.std_error, job.choice.reason, **job.report(outcome, focus))


@host_call
def mean_time(
    key: jax.Array,
    chain: MarkovChain,
    target: Predicate,
    *,
    method: Method | None = None,
    rel_error: float | None = None,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Duration:
    """The mean time from a chain's start until `target` first holds: its mean time to failure.

    A chain that can be listed is solved exactly. The chain's horizon plays no part.

    Args:
        key: A JAX PRNG key.
        chain: A `MarkovChain`.
        target: A JAX function from a state to one truth.
        method: `Guided()`, to sample even a chain that could be solved.
        rel_error: The relative standard error at which to stop: 1%, unless `samples` is given.
        samples: The number of replications at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> pair = rare.MarkovChain(0, [1, -1], lambda down: jnp.array([1e-6 * (2 - down), down]))
        >>> f"{rare.mean_time(jax.random.key(0), pair, lambda down: down >= 2).value:.3e}"
        '5.000e+11'
    """
    return _duration(key, chain, target, method, Stopping(rel_error, samples, max_seconds), progress, dwells=False)


@host_call
def long_run(
    key: jax.Array,
    chain: MarkovChain,
    condition: Predicate,
    *,
    method: Method | None = None,
    rel_error: float | None = None,
    samples: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Duration:
    """The long-run share of the time for which `condition` holds: a chain's unavailability.

    A chain that can be listed is solved exactly. The chain's horizon plays no part.

    Args:
        key: A JAX PRNG key.
        chain: A `MarkovChain`.
        condition: A JAX function from a state to one truth.
        method: `Guided()`, to sample even a chain that could be solved.
        rel_error: The relative standard error at which to stop: 1%, unless `samples` is given.
        samples: The number of replications at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        progress: Forces the progress bar on or off.

    Examples:
        >>> pair = rare.MarkovChain(0, [1, -1], lambda down: jnp.array([1e-6 * (2 - down), down]))
        >>> f"{rare.long_run(jax.random.key(0), pair, lambda down: down >= 2).value:.3e}"
        '1.000e-12'
    """
    return _duration(key, chain, condition, method, Stopping(rel_error, samples, max_seconds), progress, dwells=True)
