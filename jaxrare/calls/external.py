"""What `estimate` and `analyze` do for a model that is not written in JAX."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.pytree import canonical
from jaxrare.core.types import Seed
from jaxrare.emulation.frugal import FEWEST_CALLS, frugally
from jaxrare.emulation.study import Study, judged
from jaxrare.engine.moments import Moments
from jaxrare.engine.progress import progress_bar
from jaxrare.engine.result import Estimate, Evidence, summarise
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.events.statistics import Final
from jaxrare.paths.problem import Problem
from jaxrare.paths.resolution import resolution_doubts
from jaxrare.processes.external.caller import Caller
from jaxrare.processes.external.model import External, Inputs
from jaxrare.processes.models.static import StaticModel

_SLOW_SECONDS = 5e-4  # for one call: a million would take eight minutes
_TIMED_CALLS = 4  # of which the quickest counts, since a first call is often slow
_USUAL_BUDGET = 2000  # calls of a slow function, if none is given
_MOST_SCORES = 200  # that an emulator is fitted in
_FEWEST_REMEMBERED = 32  # calls, for an analysis
_WORK_A_CALL = 20  # numbers that an emulator computes at a point, for each call that it was fitted to


@dataclasses.dataclass(frozen=True)
class Account:
    """The calls since some moment."""

    caller: Caller
    calls_before: int
    failures_before: int

    @classmethod
    def opened(cls, model: External) -> "Account":
        return cls(model.caller, model.caller.calls, model.caller.failures)

    def calls(self) -> int:
        return self.caller.calls - self.calls_before

    @property
    def failures(self) -> str:
        """In words; or nothing, if there were none."""
        count = self.caller.failures - self.failures_before
        return (
            f"{count:,} of {self.calls():,} calls failed or gave NaN (the first: {self.caller.first_failure})"
            * bool(count)
        )

    def added_to(self, result: Estimate) -> Estimate:
        """For a run of the usual samplers, which have warned already if its NaNs matter."""
        said = self.failures
        warnings = tuple(f"{said}, so {each}" if said and "NaN" in each else each for each in result.warnings)
        return dataclasses.replace(
            result, calls=self.calls(), reason=result.reason + f"; {said}" * bool(said), warnings=warnings
        )


def budget_for(model: External, max_calls: int | None, has_method: bool) -> int | None:
    """None for a function that is quick enough to be sampled like any other."""
    size = sum(model.sizes)
    if max_calls is None:
        if has_method or size > _MOST_SCORES:
            return None
        model.values_at(np.random.default_rng(1).standard_normal((_TIMED_CALLS, size), np.float32))
        if model.caller.vectorized and model.caller.least_seconds > _SLOW_SECONDS:
            model.values_at(np.random.default_rng(2).standard_normal((8 * _TIMED_CALLS, size), np.float32))
        # Calls that were all found in a log took no time, so its length tells which kind of run wrote it.
        is_timed = model.caller.least_seconds < math.inf
        is_slow = (
            model.caller.least_seconds > _SLOW_SECONDS if is_timed else len(model.caller.remembered) <= _USUAL_BUDGET
        )
        return _USUAL_BUDGET if is_slow else None
    if has_method:
        raise ValueError("max_calls has a method of its own: leave `method` out")
    if size > _MOST_SCORES:
        raise ValueError(
            f"max_calls serves at most {_MOST_SCORES} inputs, and there are {size}: leave it out, or fix some"
        )
    return checks.count("max_calls", max_calls, FEWEST_CALLS, 2**31)


def within_budget(
    problem: Problem,
    account: Account,
    budget: int,
    seed: Seed,
    stopping: Stopping,
    callback: Callable[[Estimate], bool | None] | None,
    progress: bool | None,
) -> Estimate:
    model = problem.process
    assert isinstance(model, External)
    lasting = resolution_doubts(problem)

    def summary(
        moments: Moments, status: str, *doubts: str, missed: float = 0.0, history: tuple[Moments, ...] = ()
    ) -> Estimate:
        evidence = Evidence(
            moments, math.inf, missed, problem.identity, (seed.tobytes().hex(),), (*lasting, *doubts), history=history
        )
        return summarise(
            evidence,
            status=status,
            method="Emulated()",
            reason=f"calls are dear, so a Gaussian process chose where to make at most {budget:,}",
            seconds=stopping.seconds,
            target=stopping.rel_error,
            calls=account.calls(),
        )

    study = Study(problem, model, np.random.default_rng(seed))

    def spent() -> int:
        """The call that opens a function counts even if it was made before, so that a resumed run goes alike."""
        return max(account.calls(), len(study.called.scores) + 1)

    caller, remembered = model.caller, model.caller.remembers
    with progress_bar(progress) as show:
        caller.on_call = lambda: show(account.calls() / budget, f"{account.calls():,} of at most {budget:,} calls")
        caller.remembers = True
        try:
            own = dataclasses.replace(stopping, least_samples=0)
            run, with_failures, doubts = frugally(
                study, budget, spent, own, lambda moments: callback and callback(summary(moments, "running"))
            )
        finally:
            caller.on_call, caller.remembers = lambda: None, remembered
    missed = float(with_failures.values[0] - run.moments.values[0])
    if account.failures:
        doubts += (
            f"{account.failures}. They are left out of the estimate; if they are all in the event, its probability is "
            f"{with_failures.values[0]:.3g}: make the function return a value there",
        )
    return summary(run.moments, run.status, *doubts, missed=missed, history=tuple(run.history))


class Emulated(Inputs):
    """A model's inputs, with an emulator's margin for its value."""

    _is_open = True
    _names = None
    _shape = ()

    def __init__(self, model: External, study: Study) -> None:
        super().__init__(model)
        self.function = model.function  # for the names of its arguments
        self.mean = canonical(study.fit().mean)
        self._work = _WORK_A_CALL * len(study.called.scores)

    def observe(self, state: jax.Array) -> jax.Array:
        return self.mean(state[None])[0]


def emulated(model: External, event: Event, seed: Seed) -> tuple[StaticModel, Event, int] | None:
    """A stand-in that is fitted to the calls which a dear run or a log has kept, and their number."""
    rows = list(model.caller.remembered.values())
    if not _FEWEST_REMEMBERED <= len(rows) <= 2 * _USUAL_BUDGET or sum(model.sizes) > _MOST_SCORES:
        return None
    problem = Problem(model, event)
    study = Study(problem, model, np.random.default_rng(seed))
    study.called = judged(
        problem, np.array([row.scores for row in rows], float), np.array([row.values for row in rows])
    )
    return Emulated(model, study), Final() > 0, len(rows)
