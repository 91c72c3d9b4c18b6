"""A sampler fitted by gradient, and the objective that it descends."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.doubt import announce
from jaxrare.core.modes import host_call
from jaxrare.core.pytree import form_of
from jaxrare.core.types import Seed
from jaxrare.driver.job import effort, host_seed, prepare
from jaxrare.engine.quantity import RunResult
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.methods.base import Learned, Method
from jaxrare.paths.problem import Problem
from jaxrare.processes.base import Process
from jaxrare.tuning.mixture.big_jump import BigJump, JumpCounts
from jaxrare.tuning.mixture.pilot import ROUND, Pilot, pilot_rounds
from jaxrare.tuning.mixture.surrogate import STEPS, Surrogate, descent_from, pilot_for

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


_THOROUGH = 1e-4  # tuning is done as if for a run to this error


@dataclass(frozen=True, repr=False, eq=False)
class Tuned(RunResult):
    """A tuned sampler. `method` goes to `estimate`, and `cv2` is what the pilot predicts for it.

    `history` maps "cv2" to its value at each step of the descent, or each round of a guide. From a `BigJump` it has
    also "gamma" and "w", and then `surrogate` is the function that was descended.
    """

    method: Method
    cv2: float
    history: dict[str, np.ndarray]
    surrogate: Surrogate | None

    def __repr__(self) -> str:
        return f"Tuned({self.method}, cv2={self.cv2:.3g})"

    def _rows(self) -> dict[str, object]:
        return {"method": self.method, "predicted cv²": f"{self.cv2:.3g}"}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or pandas, with the method's description in its place."""
        return super().to_dict() | {"method": str(self.method), "surrogate": None}


@host_call
def tune(
    key: jax.Array,
    process: Process,
    event: Event,
    *,
    start: Method | None = None,
    optimizer: "Optimizer | None" = None,
    steps: int | None = None,
) -> Tuned:
    """Tunes a sampler by `steps` steps of an optax `optimizer`; by default Adam with a cosine schedule.

    From a `BigJump` as `start`, it descends on log γ and logit w, and returns a `BigJump` of the same shape. With
    `Guided()` or `Splitting()` it learns that method. Otherwise it tunes what `estimate` would: a mixture of many
    components and their shares, or a guide. Where the method follows from a formula, as for light tails, that method
    is returned with an empty history. After Ctrl-C it returns the best method so far, if there is one.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.
        start: A `BigJump` to descend from, or `Guided()` or `Splitting()`.
        optimizer: Any of optax's.
        steps: How many it takes.

    Examples:
        >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
        >>> ruin = (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96)
        >>> tuned = rare.tune(jax.random.key(1), walk, ruin, start=rare.BigJump(gamma=0.7, w=0.05, jumps=2))
        >>> 0.2 < tuned.method.gamma < 0.3
        True
    """
    seed = host_seed(key, process, event, start)
    problem = Problem(process, event)
    checks.optimizer(optimizer)
    steps = None if steps is None else checks.count("steps", steps, high=100_000)
    if start is None or isinstance(start, Learned):
        return _best_sampler(problem, seed, start and start.afresh(), optimizer, steps)
    first = checks.instance("start", start, BigJump, "rare.BigJump(0.5, 0.05, 2), or else Guided() or Splitting()")
    return _best_big_jump(problem, seed, first, optimizer, steps or STEPS)


def _best_sampler(
    problem: Problem, seed: Seed, start: Method | None, optimizer: "Optimizer | None", steps: int | None
) -> Tuned:
    stopping = Stopping(_THOROUGH)
    job = prepare(problem, seed, stopping, start, audit=False, whole_paths=True, finish=False)
    method = job.choice.method
    tuning = job.choice.tuning
    if job.choice.stop and tuning is None:
        raise KeyboardInterrupt
    doubts = *job.warnings, *job.choice.doubts
    if tuning is None or job.choice.stop:
        about = effort(stopping, tuning.samples if tuning else 0, job.choice.stop or "tuned", *doubts)
        return Tuned(method, tuning.cv2 if tuning else math.nan, {"cv2": np.zeros(0)}, None, **about)
    cv2 = np.zeros(0)
    with contextlib.suppress(KeyboardInterrupt):
        tuning, cv2 = tuning.finished(optimizer, steps or tuning.usual_steps)
    about = effort(stopping, tuning.samples, "tuned", *dict.fromkeys([*doubts, *tuning.doubts()]))
    return Tuned(tuning.method, tuning.cv2, {"cv2": cv2}, None, **about)


def _fitted_surrogate(problem: Problem, seed: Seed, method: BigJump) -> tuple[Surrogate, Pilot]:
    union = method.sampler(problem).union
    *_, pilot = pilot_rounds(pilot_for(problem, union, seed, ROUND))
    return Surrogate(pilot, union), pilot


def _best_big_jump(problem: Problem, seed: Seed, start: BigJump, optimizer: "Optimizer | None", steps: int) -> Tuned:
    stopping = Stopping()
    objective, pilot = _fitted_surrogate(problem, seed, start)
    history = descent_from(objective, start.gamma, float(start.w), optimizer, steps)
    best = int(np.nanargmin(history["cv2"]))
    method = BigJump(history["gamma"][best].tolist(), history["w"][best], start.jumps)
    return Tuned(
        method,
        float(history["cv2"][best]),
        history,
        objective,
        **effort(stopping, pilot.samples, "tuned", *pilot.doubts()),
    )


@host_call
def surrogate(
    key: jax.Array, process: Process | Sequence[Process], event: Event | Sequence[Event], jumps: JumpCounts
) -> Surrogate:
    """The relative error of one replication of `BigJump(gamma, w, jumps)`, as a smooth function of (gamma, w).

    It runs one pilot, which also sees the part of the event outside B. The result is a pure function, for
    `jax.grad`, `jax.vmap` and optax; its `log_cv2(gamma, w)` is the better scale to descend on. With a list of
    processes or of events, it is a batch of such functions: pass it to `jax.vmap` as an argument.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.
        jumps: As for `BigJump`.

    Examples:
        >>> walk = rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80)
        >>> ruin = (rare.Max(drift=-0.05) >= 160) & (rare.LargestJump() <= 96)
        >>> error = rare.surrogate(jax.random.key(0), walk, ruin, jumps=2)
        >>> bool(jax.grad(error)(0.5, 0.3) > 0)
        True
    """
    seed = host_seed(key, process, event)

    def fitted(problem: Problem) -> Surrogate:
        objective, pilot = _fitted_surrogate(problem, seed, BigJump(1.0, 0.5, jumps))
        announce(pilot.doubts())
        return objective

    if not isinstance(process, Sequence) and not isinstance(event, Sequence):
        return fitted(Problem(process, event))
    count = max(len(each) for each in (process, event) if isinstance(each, Sequence))
    processes = process if isinstance(process, Sequence) else [process] * count
    events = event if isinstance(event, Sequence) else [event] * count
    if len(processes) != len(events) or len({form_of(each) for each in processes}) != 1:
        raise ValueError("process and event must be lists of one length, whose processes differ only in their floats")
    return Surrogate.batch([fitted(Problem(*pair)) for pair in zip(processes, events, strict=True)])
