"""The way of every call: from a key and a problem to a method, its check, a run and its warnings."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.deadline import charged_to, check_deadline
from jaxrare.core.doubt import announce
from jaxrare.core.pytree import canonical, is_traced
from jaxrare.core.streams import seed_of, subseed
from jaxrare.core.types import Seed
from jaxrare.driver.cross_check import CrossCheck
from jaxrare.engine import diagnostics
from jaxrare.engine.checkpoint import Kept
from jaxrare.engine.execute import Batches, collect
from jaxrare.engine.hosts import are_alike
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate, Evidence, summarise
from jaxrare.engine.run import STOPS, Focus, Run, Settings, every_column, head_start, run, status_of
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.events.reach import MEANT_REACH, may_mean_reach
from jaxrare.methods.base import Check, Finding, Method
from jaxrare.methods.exact import bind, chosen, settled
from jaxrare.methods.request import ASKED_FOR, TYPICAL_CV2, Choice, Request
from jaxrare.methods.tuning import Emphasis
from jaxrare.paths.columns import Readout, read_out
from jaxrare.paths.problem import Problem
from jaxrare.paths.resolution import guess_doubts, resolution_doubts
from jaxrare.paths.sampler import Draws, Known, Sampler, Unsuited
from jaxrare.processes.base import Process
from jaxrare.processes.capabilities import Doubting
from jaxrare.processes.properties import is_endless
from jaxrare.selection.automatic import choose

# Labels of the independent uses of one key.
SAMPLING = 0
TUNING = 1


_REPLAYED = 20  # NaNs that are expected among the replications which are drawn again
Build = Callable[..., tuple[Process, Event] | tuple[Process, Event, Method]]


class Effort(TypedDict):
    """What every result but an `Estimate` says of its run."""

    samples: int
    status: str
    seconds: float
    warnings: tuple[str, ...]


def host_seed(key: jax.Array, *arguments: object) -> np.ndarray:
    if is_traced((key, arguments)):
        raise TypeError(
            "this call runs on the host, so it cannot be traced: use rare.sample inside jit and vmap, and "
            "rare.sensitivity for derivatives"
        )
    return np.asarray(seed_of(key))


def checked_method(method: object) -> Method:
    return checks.instance("method", method, Method, "rare.Crude(), or the `method` of what tune returns")


def built(build: Build, *arguments: object, **keywords: object) -> tuple[Problem, Method | None]:
    if not callable(build):
        raise TypeError(f"build must be a function that returns (process, event), got {build!r}")
    parts = build(*arguments, **keywords)
    if not isinstance(parts, tuple) or len(parts) not in (2, 3):
        raise TypeError(f"build must return (process, event) or (process, event, method), got {parts!r}")
    return Problem(*parts[:2]), parts[2] if len(parts) == 3 else None


class Measure(NamedTuple):
    """What a run adds up, where that is not just the event's probability."""

    sampler: Sampler
    columns: int
    focus: Focus = every_column
    readout: Readout | None = None


@dataclass(frozen=True)
class Job:
    """One problem with its method chosen and checked. If that was cut short, its runs are empty and say why."""

    request: Request
    seed: Seed
    choice: Choice
    check: Check | None = None
    warnings: tuple[str, ...] = ()
    batches: Batches | None = None  # begun during the check
    is_given: bool = False  # whether the user chose the method

    @property
    def sampler(self) -> Sampler:
        return self.choice.sampler

    @property
    def hits(self) -> Draws | None:
        """The tuner's hits, where it has any."""
        tuning = self.choice.tuning
        return tuning.hits if tuning and not self.choice.stop and len(tuning.hits.log_weight) else None

    def needs_paths(self) -> "Job":
        if isinstance(self.sampler, Known):
            raise ValueError(f"no paths are sampled, because {self.sampler.why}: use a finite horizon")
        return self

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> "Job":
        choice = self.choice
        assert choice.tuning is not None
        states = itertools.chain([choice.tuning], choice.tuning.aimed(emphasis, growths))
        return dataclasses.replace(self, choice=self.request.tuned(states, choice.reason).with_doubts(*choice.doubts))

    def run(self, settings: Settings, measure: Measure | None = None, **more: Any) -> Run:
        if measure is None and isinstance(self.sampler, Known):
            exact = dataclasses.replace(Moments.empty(), log_scale=np.zeros(1), mean=np.array([self.sampler.value]))
            return Run(exact, "exact", [])
        more |= {} if measure else {"batches": self.batches}
        return run_jobs([self], self.request.stopping, settings, measure or Measure(self.sampler, 1), **more)

    @property
    def kept(self) -> Kept:
        choice = self.choice
        return Kept(choice.method, choice.reason, choice.least_samples, choice.tuning_doubts())

    def lasting_doubts(self, moments: Moments) -> Finding:
        """The doubts that more samples would not cure. The first column is the event's probability."""
        found = Finding(0.0, ())
        if self.check is not None and moments.count:
            found = self.check.judge(moments.count, float(moments.values[0]), moments.take([0]).std_error([1.0]))
        guesses = guess_doubts(self.request.problem, float(moments.values[0]), moments.take([0]).std_error([1.0]))
        guesses += diagnostics.bound_doubts(moments, self.sampler.log_most())
        process = self.request.problem.process
        method = self.choice.method or Method()
        if isinstance(process, Doubting):
            guesses += process.model_doubts("solved" if isinstance(self.sampler, Known) else method.manner)
        cure = (
            "raise max_seconds, which ended tuning"
            if self.choice.hurried
            else "take many more samples, and compare keys"
        )
        of_method = *self.choice.tuning_doubts(), *method.run_doubts(moments, cure)
        return found._replace(warnings=(*self.warnings, *guesses, *of_method, *found.warnings))

    def doubts(self, outcome: Run, focus: Focus) -> tuple[str, ...]:
        if outcome.status == "exact":
            return self.lasting_doubts(outcome.moments).warnings
        watched, error = focus(outcome.moments)
        stopping = self.request.stopping
        passing = diagnostics.doubts(
            watched, outcome.status, error, stopping.rel_error, self.is_given, stopping.spending()
        )
        return *self.lasting_doubts(outcome.moments).warnings, *passing

    def report(self, outcome: Run, focus: Focus = every_column, *more: str) -> Effort:
        return effort(self.request.stopping, outcome.moments.count, outcome.status, *self.doubts(outcome, focus), *more)

    def estimate(self, outcome: Run) -> Estimate:
        sampler = self.sampler
        stopping = self.request.stopping
        missed, found = self.lasting_doubts(outcome.moments)
        evidence = Evidence(
            outcome.moments,
            sampler.weight_bound(),
            missed,
            self.request.problem.identity,
            (self.seed.tobytes().hex(),),
            found,
            isinstance(sampler, Known),
            sampler.rounding(),
            tuple(outcome.history),
            self.choice.rough,
        )
        return summarise(
            evidence,
            status=outcome.status,
            method=self.choice.method,
            reason=sampler.why if isinstance(sampler, Known) else self.choice.reason,
            seconds=stopping.seconds,
            bias_bound=sampler.relative_bias(),
            target=stopping.rel_error,
            given=self.is_given,
            spending=stopping.spending(),
        )


def effort(stopping: Stopping, samples: int, status: str, *warnings: str) -> Effort:
    """Sums up a run, and raises its warnings."""
    announce(warnings)
    return {"samples": samples, "status": status, "seconds": stopping.seconds, "warnings": warnings}


def prepare(
    problem: Problem,
    seed: Seed,
    stopping: Stopping,
    method: Method | None = None,
    *,
    audit: bool = True,
    settings: Settings | None = None,
    kept: Kept | None = None,
    **how: Any,
) -> Job:
    """Chooses, tunes and checks a method.

    With the `settings` of a plain run to follow, that begins during the check. A method `kept` in a
    checkpoint is used in place of tuning. `how` is for `Request`.
    """
    request = Request(problem, subseed(seed, TUNING), stopping, **{"whole_paths": bool(problem.extras), **how})
    job = Job(request, seed, Choice(None, Sampler(), "none was chosen in time"), is_given=method is not None)
    try:
        with stopping.limit():
            if method is not None and checked_method(method).ready:  # so that a stopped run can name it
                job = dataclasses.replace(job, choice=chosen(method, request))
            check_deadline()
            job = dataclasses.replace(job, warnings=(*resolution_doubts(problem), *_meaning_doubts(problem)))
            if job.choice.method is None:
                job = dataclasses.replace(job, choice=_tuned(request, method, kept))
            # A method that was tuned here and now has had its checks.
            is_own = method is None or job.choice.tuning is not None or job.choice.stop
            if is_own or isinstance(job.sampler, Known) or job.choice.method.trusted_on(problem) or not audit:
                return job
            # Under a clock the check comes first: the run's compilation would take from its share.
            if settings is None or stopping.max_seconds:
                return _checked(job)
            own = dataclasses.replace(settings, quick_compile=job.choice.quick_compile)
            samples = request.planned_samples(TYPICAL_CV2)
            with head_start(job.sampler, subseed(seed, SAMPLING), stopping, own, samples) as batches:
                return dataclasses.replace(_checked(job), batches=batches)
    except STOPS as stop:
        return dataclasses.replace(job, choice=job.choice._replace(stop=status_of(stop)))


def _meaning_doubts(problem: Problem) -> tuple[str, ...]:
    """Warns of an event that cannot happen as it is written, but would as a `Reach`."""
    known = is_endless(problem.process) and may_mean_reach(problem.event) and settled(problem)
    return (f"the event cannot happen as it is written: {MEANT_REACH}",) if known and not known.value else ()


def _tuned(request: Request, method: Method | None, kept: Kept | None) -> Choice:
    if kept is not None:
        sampler = bind(kept.method, request.problem)
        return Choice(kept.method, sampler, kept.reason, least_samples=kept.least_samples, doubts=kept.doubts)
    return choose(request) if method is None else chosen(method, request)


def _checked(job: Job) -> Job:
    try:
        with charged_to("checking"):
            check = job.choice.method.own_check(job.request) or CrossCheck(job.request)
    except Unsuited:
        reason = f"{ASKED_FOR}, and no other method applies to check it"
        return dataclasses.replace(job, choice=job.choice._replace(reason=reason))
    return dataclasses.replace(job, check=check)


def _refusing_invalid(measure: Measure, seed: Seed) -> Focus:
    """The measure's focus. At the first NaN it draws the replications again, for a sampler that can say why."""
    sampler = measure.sampler
    can_explain = type(sampler).refuse_invalid is not Sampler.refuse_invalid

    def focus(moments: Moments) -> tuple[Moments, float]:
        nonlocal can_explain
        if can_explain and moments.invalid.any():
            can_explain = False
            count = min(moments.count, math.ceil(_REPLAYED * moments.count / moments.invalid.max()))
            sampler.refuse_invalid(collect(sampler, seed, count, lambda draws: draws._replace(values=None)))
        return measure.focus(moments)

    return focus


def run_jobs(jobs: Sequence[Job], stopping: Stopping, settings: Settings, measure: Measure, **more: Any) -> Run:
    """The final run, on fresh random numbers that the jobs share. `more` is for `run`."""
    if stop := next((job.choice.stop for job in jobs if job.choice.stop), None):
        return Run(more.get("earlier") or Moments.empty(measure.columns), stop, [])
    settings = dataclasses.replace(settings, quick_compile=all(job.choice.quick_compile for job in jobs))
    stopping = dataclasses.replace(
        stopping, least_samples=max(max(job.choice.least_samples, job.sampler.fewest) for job in jobs)
    )
    if not are_alike((measure.sampler, measure.readout, float(stopping.least_samples))):
        raise RuntimeError(
            "the hosts have tuned different samplers, as GPUs can by rounding differently: start each with "
            "XLA_FLAGS=--xla_gpu_deterministic_ops=true, or pass them all one tuned method"
        )
    seed = subseed(jobs[0].seed, SAMPLING)
    if measure.readout is not None:
        fixed = canonical((measure.readout, jobs[0].request.problem.event))
        more["read"] = lambda draws: read_out(*fixed, draws._replace(details=None))
    focus = _refusing_invalid(measure, seed)
    outcome = run(measure.sampler, seed, stopping, settings, columns=measure.columns, focus=focus, **more)
    for job in jobs:
        if job.check is not None and outcome.status not in ("interrupted", "max_seconds"):
            job.check.look_closer(outcome.moments.count)
    return outcome
