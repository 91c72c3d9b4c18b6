"""Paths drawn given an event."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxrare.core import checks
from jaxrare.core.compile import kernel
from jaxrare.core.modes import host_call
from jaxrare.core.pytree import canonical, take
from jaxrare.core.streams import Streams, subseed
from jaxrare.core.types import Number, Scores
from jaxrare.driver.job import SAMPLING, Job, effort, host_seed, prepare
from jaxrare.engine.execute import collect_paths
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.quantity import RunResult
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.events.recorder import MAX_POINTS, PointCount, Recorder
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler, Scored
from jaxrare.paths.scores.choice import model_of
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.processes.base import Process
from jaxrare.processes.capabilities import Pathless
from jaxrare.processes.models.static import StaticModel

_TRIAL = 4096  # paths, whose weights show how many candidates are needed
_MOST_CANDIDATES = 2**22  # their weights are all held in memory
_CANDIDATES_A_PATH = 50  # effective ones, when resampling


@dataclass(frozen=True, repr=False, eq=False)
class Paths(RunResult):
    """Paths drawn given an event.

    Lists with one array a path: `times`, `values`, and the `jumps` that led to each value.

    If `exact`, they are independent draws from the conditional law, by rejection. Otherwise they are resampled by
    weight from a pool at least fifty times larger, which is close to that.
    """

    times: list[np.ndarray]
    values: list[np.ndarray]
    jumps: list[np.ndarray]
    exact: bool

    def _rows(self) -> dict[str, object]:
        return {"paths given the event:": f"{len(self.times)}, {'exact' if self.exact else 'resampled'}"}


@dataclass(frozen=True, repr=False, eq=False)
class Points(RunResult):
    """A `StaticModel`'s inputs given the event: one array an input, with a row a point, and the function's `values`.

    `scores` has a column for every coordinate of every input: the standard normal with the same quantile. `names` has
    their names, and `coordinates` their values in their own units. For a `Simulator` those two are of its draws.
    """

    inputs: list[np.ndarray]
    values: np.ndarray
    scores: np.ndarray
    exact: bool
    names: list[str] = field(default_factory=list, kw_only=True)
    coordinates: np.ndarray | None = field(default=None, kw_only=True)

    def _rows(self) -> dict[str, object]:
        return {"points given the event:": f"{len(self.values)}, {'exact' if self.exact else 'resampled'}"}


@kernel
def _replay(sampler: Sampler, seed: jax.Array, numbers: jax.Array) -> Draws:
    return sampler.draw(Streams.numbered(seed, numbers, jnp.zeros_like(numbers)))


@kernel
def recorded_at(model: ScoreModel, scores: Scores, streams: Streams | None) -> Any:
    """What a model whose last statistic is a `Recorder` makes of these scores."""
    return model.outcome(scores, streams).values[-1]


@kernel
def _inputs_at(problem: Problem, scores: Scores) -> tuple[list[jax.Array], jax.Array, Number]:
    process = problem.process
    assert isinstance(process, StaticModel)
    return jax.vmap(lambda own: (*process.inputs_at(own), process.observe(own)))(scores)


@kernel
def _coordinates_at(problem: Problem, scores: jax.Array) -> jax.Array:
    assert isinstance(problem.process, StaticModel)
    return jax.vmap(problem.process.coordinates_at)(scores)


def inputs_at(problem: Problem, scores: Scores) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A static model's inputs, their own normal scores and its values: one row a point."""
    return jax.tree.map(lambda leaf: np.array(leaf, float), _inputs_at(*canonical((problem, scores))))


def _drawn_again(job: Job, sampler: Sampler, numbers: np.ndarray) -> Draws:
    return jax.device_get(_replay(canonical(sampler), subseed(job.seed, SAMPLING), numbers.astype(np.uint32)))


def _stride(points: int) -> int:
    return math.ceil((points - 1) / (MAX_POINTS - 1)) or 1


class Recorded(NamedTuple):
    """One array for each path."""

    times: list[np.ndarray]
    values: list[np.ndarray]
    jumps: list[np.ndarray]


def recorded_paths(job: Job, process: Process, event: Event, paths: np.ndarray | Scored, longest: int) -> Recorded:
    """Keeps the points of paths, given by their scores or as the job's replications. None has more than `longest`."""
    problem = Problem(process, event, [Recorder(min(1 << longest.bit_length(), MAX_POINTS), float(_stride(longest)))])
    if isinstance(paths, np.ndarray):
        counts, parts = _drawn_again(job, job.choice.method.sampler(problem), paths).values[-1]
    else:
        counts, parts = jax.device_get(recorded_at(*canonical((model_of(problem), paths.scores, paths.streams))))
    return Recorded(*([np.array(row[: int(n)], float) for row, n in zip(part, counts, strict=True)] for part in parts))


def _candidates(job: Job, count: int) -> Draws:
    """Paths whose values are their numbers of points. A population's keep their scores: none can be drawn alone."""
    pooled = job.sampler.pooled
    draws = collect_paths(
        job.sampler.showing_scores() if pooled else job.sampler,
        subseed(job.seed, SAMPLING),
        count,
        lambda draws: draws._replace(values=draws.values[-1], details=draws.details if pooled else None),
    )
    with np.errstate(divide="ignore"):
        log_weights = draws.log_weight.astype(float) + np.log(np.fmax(draws.indicator.astype(float), 0))
    return draws._replace(log_weight=np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))


@host_call
def conditioned_paths(key: jax.Array, process: Process, event: Event, count: int = 20) -> Paths | Points:
    """`count` paths of the process given the event. On an infinite horizon each ends where the event happens.

    In continuous time a path has a point on each side of every jump, and noise between jumps is not shown. A path
    of more than 4,096 points is thinned, with a warning. For a `StaticModel` the result has input points.

    Args:
        key: A JAX PRNG key.
        process: The model.
        event: Its event, such as `Max() > level`.
        count: How many, up to 10,000.

    Examples:
        >>> walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 50)
        >>> paths = rare.conditioned_paths(jax.random.key(0), walk, rare.Final() > 40, count=5)
        >>> [bool(values[-1] > 40) for values in paths.values]
        [True, True, True, True, True]
    """
    seed = host_seed(key, process, event)
    count = checks.count("count", count, high=10_000)
    stopping = Stopping(samples=_TRIAL + _CANDIDATES_A_PATH * count)
    pathless = isinstance(process, Pathless)
    job = prepare(
        Problem(process, event, [] if pathless else [PointCount()]), seed, stopping, whole_paths=True
    ).needs_paths()
    if job.choice.stop:
        raise KeyboardInterrupt
    generator = np.random.default_rng(seed)
    log_weights = _candidates(job, _TRIAL).log_weight
    if (log_total := logsumexp(log_weights)) == -np.inf:
        raise ValueError("no path in the event was found: check that it can happen")
    log_bound = math.inf if job.sampler.pooled else math.log(job.sampler.weight_bound() or math.inf)
    for_rejection = (count + 6 * math.sqrt(count) + 10) * 1.2 * _TRIAL * math.exp(min(log_bound - log_total, 50))
    for_resampling = _CANDIDATES_A_PATH * count * _TRIAL * math.exp(logsumexp(2 * log_weights) - 2 * log_total)
    exact = for_rejection <= min(20 * for_resampling, _MOST_CANDIDATES)
    size = max(math.ceil(for_rejection if exact else for_resampling), _TRIAL)
    candidates = _candidates(job, min(size, _MOST_CANDIDATES))
    log_weights = candidates.log_weight
    unfinished = 0 if candidates.unfinished is None else int(candidates.unfinished.sum())
    if exact:
        chosen = np.flatnonzero(log_weights - log_bound > -generator.exponential(size=len(log_weights)))[:count]
    else:
        by_weight = np.argsort(-log_weights - generator.gumbel(size=len(log_weights)))
        chosen = by_weight[: min(count, candidates.has_weight.sum())]
    longest = 1 if pathless else int(candidates.values[chosen].max(initial=1))
    stride = _stride(longest)
    faults = []
    if stride > 1:
        faults.append(f"paths have up to {longest:,} points, so only one in {stride} is kept")
    if unfinished:
        faults.append(f"{unfinished:,} candidates met the cap on their length, so the longest paths are missing")
    if size > _MOST_CANDIDATES or len(chosen) < count:
        faults.append("the pool of candidates was too small, so the paths are few or only roughly right: lower count")
    weights = Moments.unpack(
        *reduce_batch(Draws(log_weights, np.ones(len(log_weights))), len(log_weights), on_host=True)
    )
    found = *job.lasting_doubts(weights).warnings, *faults
    about = effort(stopping, len(log_weights), "samples", *found)
    kept = take(candidates.details, chosen) if job.sampler.pooled else None
    if pathless:
        kept = kept or _drawn_again(job, job.sampler.showing_scores(), chosen).details
        inputs, scores, values = inputs_at(job.request.problem, kept.scores)
        assert isinstance(process, StaticModel)
        coordinates = np.array(_coordinates_at(*canonical((job.request.problem, kept.scores))), float)
        return Points(
            inputs, values, scores, bool(exact), names=process.coordinate_names, coordinates=coordinates, **about
        )
    return Paths(*recorded_paths(job, process, event, kept or chosen, longest), bool(exact), **about)
