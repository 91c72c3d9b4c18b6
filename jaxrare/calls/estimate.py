"""The probability of an event."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.calls.external import Account, budget_for, within_budget
from jaxrare.core.doubt import announce
from jaxrare.core.modes import broadcasting, host_call
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams, seed_of
from jaxrare.driver.job import checked_method, host_seed, prepare
from jaxrare.engine.checkpoint import Checkpoint
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import Run, Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.methods.base import Method
from jaxrare.methods.exact import bind
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.processes.base import Process
from jaxrare.processes.external.model import External


@host_call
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
    checkpoint: str | os.PathLike[str] | None = None,
    max_calls: int | None = None,
) -> Estimate:
    """The probability that a path of `process` is in `event`. Without `method`, one is chosen and tuned.

    The run stops at the first of: `rel_error` (1% unless `samples` is given), `samples`, `max_seconds`, a true
    result from `callback(estimate_so_far)`, and Ctrl-C. The same key gives the same answer unless the clock stops it.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.
        method: The estimator; by default one is chosen and tuned.
        rel_error: The relative standard error at which to stop.
        samples: The number of replications at which to stop.
        max_seconds: The time at which to stop, tuning and compiling included.
        callback: Is given the estimate so far, and stops the run by returning true.
        progress: Forces the progress bar on or off.
        audit: Whether to check a given method by an independent run.
        batch_size: Paths drawn at once on this host, in place of what suits the platform.
        block_size: Steps drawn at once, likewise.
        checkpoint: A file that the sums are written to as they grow. The same call continues from it.
        max_calls: The most calls of an `External` function. One that is plainly slow gets 2,000 by default.

    Examples:
        >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
        >>> ruin = (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96)
        >>> f"{rare.estimate(jax.random.key(0), walk, ruin).value:.0e}"
        '4e-05'
    """
    seed = host_seed(key, process, event, method)
    stopping = Stopping(rel_error, samples, max_seconds)
    settings = Settings(batch_size, block_size, progress)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the estimate so far, got {callback!r}")
    if max_calls is not None and not isinstance(process, External):
        raise ValueError(
            "max_calls counts the calls of a rare.External: for any other model, use samples or max_seconds"
        )
    account = Account.opened(process) if isinstance(process, External) else None
    budget = budget_for(process, max_calls, method is not None) if isinstance(process, External) else None
    problem = Problem(process, event)
    if account and budget:
        if checkpoint is not None:
            raise ValueError("checkpoint does not keep a slow function's calls: give its External a log in its place")
        result = within_budget(problem, account, budget, seed, stopping, callback, progress)
        announce(result.warnings)
        return result
    saved = None if checkpoint is None else Checkpoint(checkpoint, problem, seed, repr(method))
    if saved and saved.stored and _is_enough(saved.stored, stopping):
        result = dataclasses.replace(saved.stored, warnings=(*saved.stored.warnings, *saved.doubts))
        announce(result.warnings)
        return result
    afresh = None if saved and saved.first else settings
    job = prepare(
        problem,
        seed,
        stopping,
        method,
        audit=audit,
        settings=afresh,
        kept=saved.kept if saved else None,
        progress=progress,
    )

    def watch(moments: Moments) -> bool | None:
        if saved and saved.due():
            saved.write(job.estimate(Run(moments, "running", [])), job.kept)
        return callback(job.estimate(Run(moments, "running", []))) if callback else None

    if saved:
        job = dataclasses.replace(job, warnings=(*job.warnings, *saved.doubts))
        outcome = job.run(settings, callback=watch, earlier=saved.earlier, first=saved.first)
    else:
        outcome = job.run(settings, callback=watch)
    result = account.added_to(job.estimate(outcome)) if account else job.estimate(outcome)
    if saved:
        saved.write(result, job.kept)
    announce(result.warnings)
    return result


def _is_enough(stored: Estimate, stopping: Stopping) -> bool:
    precise = stored.status == "rel_error" and stored.rel_error <= (stopping.rel_error or 0)
    return precise or stored.samples >= (stopping.samples or math.inf)


@broadcasting
def sample(key: jax.Array, process: Process, event: Event, method: Method, *, log: bool = False) -> jax.Array:
    """One replication: a number whose mean is the probability. It is pure, for your own `jit` and `vmap`.

    With `log`, its logarithm, for probabilities that underflow. Nothing audits these numbers, and a path that meets
    the cap on its length gives NaN.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.
        method: An estimator that needs no tuning, or the `method` of what `tune` returns.
        log: Whether to return the logarithm.

    Examples:
        >>> walk = rare.RandomWalk(rare.Lomax(2.0), 200)
        >>> one = lambda key: rare.sample(key, walk, rare.Final() > 4000, rare.BigJump(9.0, 0.05, 1))
        >>> f"{jax.vmap(one)(jax.random.split(jax.random.key(0), 50_000)).mean():.1e}"
        '1.4e-05'
    """
    with jax.ensure_compile_time_eval():
        sampler = bind(checked_method(method), Problem(process, event))
    log_weight, indicator = _replicate(canonical(sampler), seed_of(key))
    return log_weight + jnp.log(indicator) if log else jnp.where(indicator == 0, 0, indicator * jnp.exp(log_weight))


@jax.custom_jvp
@jax.jit
def _replicate(sampler: Sampler, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
    zero = jnp.zeros(1, np.uint32)
    draws = sampler.draw(Streams.numbered(seed, zero, zero))
    indicator = draws.indicator if draws.unfinished is None else jnp.where(draws.unfinished, math.nan, draws.indicator)
    return draws.log_weight[0], indicator[0].astype(float)


@_replicate.defjvp
def _refuse_gradient(primals: object, tangents: object) -> NoReturn:
    raise TypeError(
        "a replication is an indicator, so its gradient says nothing of the probability's: use rare.sensitivity for "
        "the model's parameters, and rare.surrogate for gamma and w"
    )
