"""The front door: the probability of an event."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.choice import Choice, choose
from jaxrare.core import checks
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams, seed_of, subseed
from jaxrare.cross_check import CrossCheck
from jaxrare.engine.diagnostics import announce
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate, Evidence, fingerprint, summarise
from jaxrare.engine.run import Run, Settings, run
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.methods.base import Known, Method, Problem, Sampler
from jaxrare.methods.big_jump import BigJump
from jaxrare.methods.settled import bind
from jaxrare.processes.base import Process
from jaxrare.tuning.audit import Audit

# Labels of the independent uses of one key.
SAMPLING, TUNING = 0, 1


def host_seed(key: Any, *arguments: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((key, arguments))):
        raise TypeError(
            "this call runs on the host, so it cannot be traced: use rare.sample inside jit and vmap, and "
            "rare.sensitivity for derivatives"
        )
    return np.asarray(seed_of(key))


def checked_method(method: Any) -> Method:
    return checks.instance("method", method, Method, "rare.Crude(), or the `method` of what tune returns")


def chosen(problem: Problem, method: Method | None, seed: np.ndarray, stopping: Stopping) -> Choice:
    if method is None:
        return choose(problem, subseed(seed, TUNING), stopping)
    return Choice(method, bind(checked_method(method), problem), "it was asked for")


def estimate(
    key: jax.Array,
    process: Process,
    event: Event,
    *,
    method: Method | None = None,
    rel_error: float | None = None,
    samples: int | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Estimate], bool | None] | None = None,
    progress: bool | None = None,
    audit: bool = True,
    batch_size: int | None = None,
    block_size: int | None = None,
) -> Estimate:
    """The probability that a path of `process` is in `event`. Without `method`, one is chosen and tuned.

    The run stops at the first of: `rel_error` (1% unless `samples` is given), `samples`, `max_seconds`, a true
    result from `callback(estimate_so_far)`, and Ctrl-C. The same key gives the same answer unless the clock stops it.
    `progress` forces the bar on or off. `audit=False` skips the pilot that checks a given method. `batch_size`
    (paths at once on this host) and `block_size` (steps drawn at once) override what is chosen for the platform.

    >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
    >>> ruin = (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96)
    >>> f"{rare.estimate(jax.random.key(0), walk, ruin).value:.0e}"
    '4e-05'
    """
    seed, problem = host_seed(key, process, event, method), Problem(process, event)
    stopping, settings = Stopping(rel_error, samples, max_seconds), Settings(batch_size, block_size, progress)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the estimate so far, got {callback!r}")
    report = Report(problem, seed, stopping)
    try:
        report.prepare(method, audit)
    except KeyboardInterrupt:
        outcome = Run.interrupted()
    else:
        watch = None if callback is None else lambda moments: callback(report.of(Run(moments, "running", [])))
        outcome = report.run(settings, watch)
    result = report.of(outcome)
    announce(result.warnings)
    return result


class Report:
    """Gathers what is learnt about one problem before sampling, and turns sums into an `Estimate` in its light."""

    def __init__(self, problem: Problem, seed: np.ndarray, stopping: Stopping) -> None:
        self.problem, self.seed, self.stopping = problem, seed, stopping
        self.choice = Choice(Method(), Sampler(), "none was chosen in time")
        self.audit: Audit | CrossCheck | None = None
        self._evidence = Evidence(Moments.empty(), problem=fingerprint(problem), seeds=(seed.tobytes().hex(),))

    def prepare(self, method: Method | None, audit: bool) -> None:
        self.choice = chosen(self.problem, method, self.seed, self.stopping)
        if not audit or method is None or not method._audited or isinstance(self.sampler, Known):
            return
        seed = subseed(self.seed, TUNING)
        if isinstance(method, BigJump):
            self.audit = Audit(self.problem, method, seed, self.stopping.tuning_out_of_time)
        else:
            self.audit = CrossCheck(self.problem, seed, self.stopping)

    @property
    def sampler(self) -> Sampler:
        return self.choice.sampler

    def run(self, settings: Settings, callback: Callable[[Moments], Any] | None = None) -> Run:
        settings = dataclasses.replace(settings, brief=self.choice.brief)
        stopping = dataclasses.replace(self.stopping, least_samples=self.choice.least_samples)
        return self.known() or run(self.sampler, subseed(self.seed, SAMPLING), stopping, settings, callback=callback)

    def known(self) -> Run | None:
        if not isinstance(self.sampler, Known):
            return None
        return Run(
            dataclasses.replace(Moments.empty(), log_scale=np.zeros(1), mean=np.array([self.sampler.value])),
            "exact",
            [],
        )

    def of(self, outcome: Run) -> Estimate:
        moments, sampler = outcome.moments, self.sampler
        missed, doubts = 0.0, self.choice.doubts(moments)
        if self.audit is not None and moments.count:
            missed, found = self.audit.judge(moments.count, float(moments.values[0]), moments.std_error([1.0]))
            doubts += found
        evidence = dataclasses.replace(
            self._evidence,
            moments=moments,
            weight_bound=sampler.weight_bound(),
            missed=missed,
            lasting_warnings=doubts,
            exact=isinstance(sampler, Known),
            rounding=sampler.rounding(),
        )
        return summarise(
            evidence,
            status=outcome.status,
            method=self.choice.method,
            reason=sampler.why if isinstance(sampler, Known) else self.choice.reason,
            seconds=self.stopping.seconds,
            bias_bound=sampler.relative_bias(),
            target=self.stopping.rel_error,
            history=outcome.history,
        )


def sample(key: jax.Array, process: Process, event: Event, method: Method, *, log: bool = False) -> jax.Array:
    """One replication: a number whose mean is the probability. It is pure, for your own `jit` and `vmap`.

    With `log`, its logarithm, for probabilities that underflow. Nothing audits these numbers, and a path that meets
    the cap on its length gives NaN.

    >>> walk = rare.RandomWalk(rare.Lomax(2.0), 200)
    >>> one = lambda key: rare.sample(key, walk, rare.Final() > 4000, rare.BigJump(9.0, 0.05, 1))
    >>> f"{jax.vmap(one)(jax.random.split(jax.random.key(0), 50_000)).mean():.1e}"
    '1.4e-05'
    """
    with jax.ensure_compile_time_eval():
        sampler = bind(checked_method(method), Problem(process, event))
    log_weight, score = _replicate(canonical(sampler), seed_of(key))
    return log_weight + jnp.log(score) if log else jnp.where(score == 0, 0, score * jnp.exp(log_weight))


@jax.custom_jvp
@jax.jit
def _replicate(sampler: Sampler, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
    zero = jnp.zeros(1, np.uint32)
    draws = sampler.draw(Streams.numbered(seed, zero, zero))
    score = draws.score if draws.unfinished is None else jnp.where(draws.unfinished, math.nan, draws.score)
    return draws.log_weight[0], score[0].astype(float)


@_replicate.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "a replication is an indicator, so its gradient says nothing of the probability's: use rare.sensitivity for "
        "the model's parameters, and rare.surrogate for gamma and w"
    )
