"""A Markov chain's mean time to a failure, and the share of the time that it spends failed."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.modes import host_call
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.driver.job import Job, Measure, effort, host_seed, prepare
from jaxrare.engine.moments import Moments
from jaxrare.engine.quantity import UNKNOWN, Quantity, Result
from jaxrare.engine.run import STOPS, Settings, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.events.reach import Predicate, Reach
from jaxrare.methods.base import Method
from jaxrare.methods.committor.cycles import Columns, Cycles, Home
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.methods.crude import Crude
from jaxrare.methods.guided.sampler import Guided
from jaxrare.methods.small_chains import solving
from jaxrare.methods.small_chains.listing import listing_of
from jaxrare.paths.problem import Problem
from jaxrare.paths.stopped.dynamics import ChainDynamics
from jaxrare.paths.stopped.goal import goal_of
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.tuning.committor.home import Habits, habits_of

_COMMON = 0.05  # of the time: plain cycles then meet the target often enough
_WATCHING = 2  # labels the seed of the search for a home
_RARE = Columns._fields.index("rare")
_LENGTH = Columns._fields.index("length")

Ratio = Callable[[Columns], tuple[float, Columns]]


@dataclass(frozen=True, repr=False, eq=False)
class Duration(Result):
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


def _problem(chain: MarkovChain, condition: Predicate, home: Home | None = None) -> Problem:
    """Reaching the condition before home, with no horizon."""
    return Problem(replaced(chain, horizon=math.inf), Reach(condition, home))


def _dynamics(problem: Problem) -> ChainDynamics:
    return ChainDynamics(problem, goal_of(problem.event))


def _unsettled_doubts(habits: Habits) -> tuple[str, ...]:
    if habits.has_settled:
        return ()
    return (
        f"the chain has not forgotten its start after {habits.ticks:,} transitions, so it may be unstable or have "
        "several closed classes, and the estimate may be far off: check that it is stable, and estimate each class "
        "apart",
    )


def _set_doubts(habits: Habits, *, dwells: bool) -> tuple[str, ...]:
    """What cycles from a set may get wrong, which those from one state cannot."""
    found = []
    if len(habits.unused):
        found.append(
            f"transition(s) {habits.unused.tolist()} are too rare to show while the chain settles, so a lasting change "
            "that they bring is left out: make the chain small enough to list, or estimate each regime apart"
        )
    if not dwells:
        found.append(
            "no state recurs often, so this is the mean time between visits to the target in the long run, which "
            "can differ from the time from the start: compare with Reach on a finite horizon"
        )
    return tuple(found)


def _cycles(
    chain: MarkovChain, condition: Predicate, seed: Seed, stopping: Stopping, progress: bool | None, *, dwells: bool
) -> tuple[Job, Cycles]:
    """Finds a home, and learns a committor for reaching the condition from there."""
    habits = habits_of(_dynamics(_problem(chain, condition)), subseed(seed, _WATCHING))
    is_common = habits.inside.mean() > _COMMON
    recurring = habits.recurring()
    doubts = _unsettled_doubts(habits) if dwells or not recurring else ()
    burn_in = 0
    if recurring or (is_common and not dwells):
        start, ticks = recurring or (chain.start, habits.ticks)
        home = Home(condition, state=start)
        reason = f"cycles from the state {start.tolist()}"
    else:
        level = float(np.quantile(habits.margins, 0.5, method="lower"))
        beyond = np.where(habits.margins > level, habits.margins, np.inf)
        start = habits.states[np.where(habits.inside, np.inf, beyond).argmin()]
        home = Home(condition, level=level)
        ticks = burn_in = habits.burn_in
        doubts += _set_doubts(habits, dwells=dwells)
        reason = f"cycles from the states with a margin up to {level:g}, after {burn_in:,} transitions to settle"

    method = Crude() if is_common else Guided()
    from_home = _problem(replaced(chain, start=start), condition, home)
    job = prepare(from_home, seed, stopping, method, progress=progress)
    walk = job.sampler if isinstance(job.sampler, SteeredWalk) else None
    job = dataclasses.replace(job, warnings=(*job.warnings, *doubts), choice=job.choice._replace(reason=reason))
    dynamics = _dynamics(_problem(chain, condition, home))
    return job, Cycles(dynamics, home, walk, float(ticks), burn_in, dwells=dwells)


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
    try:
        with stopping.limit():
            listing = None if method else listing_of(_dynamics(_problem(chain, condition)), stops=not dwells)
            solve = solving.long_run if dwells else solving.mean_time
            if listing and (solution := solve(listing)):
                about = effort(stopping, 0, "exact", *chain.doubts(sampled=False))
                return Duration(solution.value, 0.0, solution.reason, **about)
            job, cycles = _cycles(chain, condition, seed, stopping, progress, dwells=dwells)
    except STOPS as stop:
        about = effort(
            stopping, 0, status_of(stop), "the run was stopped before its first batch, so it has no estimate"
        )
        return Duration(math.nan, math.inf, "none was chosen in time", **about)

    ratio = _share if dwells else _mean_time

    def focus(moments: Moments) -> tuple[Moments, float]:
        return moments.take([_RARE, _LENGTH]), _quantity(moments, ratio).rel_error

    outcome = job.run(Settings(progress=progress), Measure(cycles, len(Columns._fields), focus))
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
