"""The rounds in which a committor is learned: the table first, and a network if the table does not suffice.

Every round also poses the equation along paths that found the target without the committor. A way in that the
committor undervalues shows there as a *cliff*: a state whose value is far below the mean of its neighbours'.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.pytree import joined, replaced, take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.methods.committor.function import Table, Committor
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.methods.guided.sampler import Guided
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import NO_DRAWS, Draws
from jaxrare.paths.stopped.dynamics import Dynamics, dynamics_of
from jaxrare.tuning.base import Collect, Emphasis, Tuning, cv2_of
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.committor import regression
from jaxrare.tuning.committor.equation import STATES, surroundings_of
from jaxrare.tuning.committor.lumping import lumped
from jaxrare.tuning.committor.traces import PATHS, Explorer, Traces, Visits, traces_of

_EXPLORING_TICKS = (1024, 16_384)  # the second if the first finds too few hits
_ENOUGH_EXPLORED = 32  # hits
_EXPLORED_STATES = STATES // 4
_EXPLORED_WEIGHT = 0.05  # of the loss: those states need only be roughly right
_RESTLESS = np.arange(PATHS) % 4 == 0  # paths that choose freely more often, to visit the others' neighbours
_RESTLESS_CHOICES = 3.0  # in such a path
_MOST_FREE = 0.3  # of its choices
_LEAST_TICKS = 2048  # that a round waits for its paths,
_PATIENCE = 8  # or so many times the typical
_MOST_TICKS = 2**17  # a round then takes some ten seconds
_NEGLIGIBLE = math.log(1e-4)  # of the probability: a committor below this need not be fitted
_CLIFF = math.log(30)  # a residual that the table must stay under
_HIDDEN_WAY = math.log(1000)  # and one that leaves a way in all but unsampled
_TABLE_ROUNDS = 2  # the second averages over steered paths' states
_TABLE_SUFFICES = 0.3  # a cv² at which a network would cost more than it saves
_GOOD_CV2 = 0.2  # the final run is then at its least length
_MOST_ROUNDS = 12  # with a network: each takes a second or two
_IMPROVING = 0.7  # a round that leaves more than this share of the best cv² has not improved
_MOST_STALE = 2  # such rounds in a row end the learning,
_TOLERABLE_CV2 = 5.0  # if it has got this far
_MOST_LOG_VARIANCE = 50.0  # keeps its exponential finite


@dataclass(frozen=True)
class CommittorTuning(Tuning):
    """A committor, and what its last round showed."""

    usual_steps = 0

    dynamics: Dynamics
    explored: Visits  # on the explorer's hits
    committor: Committor
    traces: Traces | None = None
    cliff: float = 0.0  # the largest residual at the explored states
    history: tuple[float, ...] = ()

    @property
    def method(self) -> Guided:
        return Guided().with_guide(self.committor, self.problem.identity)

    @property
    def hits(self) -> Draws:
        return NO_DRAWS  # it cannot be retuned for an amount, so it offers none

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self.traces.log_weights)) - math.log(PATHS) if self.traces else -math.inf

    @property
    def at_end(self) -> bool:
        return self.dynamics.goal is not None and self.dynamics.goal.at_end

    @property
    def log_negligible(self) -> float:
        from_table = float(self.committor.table.log_values[:, -1].min())
        return _NEGLIGIBLE + (self.log_probability if self.log_probability > -math.inf else from_table)

    def doubts(self) -> tuple[str, ...]:
        if self.cliff < _HIDDEN_WAY:
            return ()
        return (
            "the search found a way into the event that the sampler all but never takes, so the estimate may be too "
            "low: estimate each cause apart, or write the target as comparisons that near their levels step by step",
        )

    def aimed(self, emphasis: Emphasis, growths: np.ndarray | None = None) -> Iterator[Tuning]:
        yield self

    def finished(self, optimizer: object = None, steps: int | None = None) -> tuple[Tuning, np.ndarray]:
        return self, np.array(self.history)


def _evenly_by_path(visits: Visits, count: int, generator: np.random.Generator) -> Visits:
    """Draws states so that a path which circles counts for little more than one which goes straight."""
    lengths = np.bincount(visits.path)[visits.path]
    chances = 1 / np.maximum(lengths, np.median(np.bincount(visits.path)))
    return take(visits, generator.choice(len(chances), count, p=chances / chances.sum()))


def _cv2(traces: Traces) -> float:
    """Of the steady paths' weights. Few paths hide a wide law's variance, so it is at least a lognormal's."""
    log_weights = traces.log_weights[~_RESTLESS]
    found = log_weights[log_weights > -np.inf]
    if not len(found):
        return math.inf
    low, high = np.quantile(found, [0.16, 0.84])
    lognormal = math.exp(min((high - low) ** 2 / 4, _MOST_LOG_VARIANCE)) * len(log_weights) / len(found) - 1
    return max(cv2_of(Draws(log_weights, log_weights > -np.inf)), lognormal)


def _states(tuning: CommittorTuning, generator: np.random.Generator) -> Visits:
    """The start, then states of the last round's paths, then `_EXPLORED_STATES` of the explorer's."""
    visits = tuning.traces.visits if tuning.traces else tuning.explored
    return joined(
        take(visits, slice(1)),
        _evenly_by_path(visits, STATES - _EXPLORED_STATES - 1, generator),
        _evenly_by_path(tuning.explored, _EXPLORED_STATES, generator),
    )


def _drawn(tuning: CommittorTuning, committor: Committor) -> CommittorTuning:
    """Runs a round with this committor, and checks it at the explored states."""
    walk = SteeredWalk(tuning.dynamics, committor)
    restless = min(_RESTLESS_CHOICES / float(committor.ticks), _MOST_FREE)
    walk = replaced(walk, free=np.where(_RESTLESS, restless, walk.free))
    traces = traces_of(walk, tuning.seed, np.clip(_PATIENCE * committor.ticks, _LEAST_TICKS, _MOST_TICKS))
    counted = traces.hits if np.mean(traces.hits) > 0.1 else np.ones(PATHS, bool)
    committor = committor._replace(ticks=max(float(traces.ticks[counted].mean()), 1.0))
    cv2 = _cv2(traces)
    tuning = dataclasses.replace(
        tuning,
        seed=subseed(tuning.seed, 0),
        committor=committor,
        traces=traces,
        cv2=cv2,
        history=(*tuning.history, cv2),
    )
    around = surroundings_of(tuning.dynamics, _states(tuning, np.random.default_rng(tuning.seed)), tuning.seed)
    residuals = regression.residuals_of(committor, around, tuning.at_end, tuning.log_negligible)
    return dataclasses.replace(tuning, cliff=float(residuals[-_EXPLORED_STATES:].max()))


def _with_table(tuning: CommittorTuning) -> Committor:
    visits = _states(tuning, np.random.default_rng(tuning.seed))
    around = surroundings_of(tuning.dynamics, visits, tuning.seed)
    return tuning.committor._replace(table=lumped(tuning.dynamics, around, visits.log_weight.astype(float), 0))


def _with_network(tuning: CommittorTuning) -> Committor:
    generator = np.random.default_rng(tuning.seed)
    around = surroundings_of(tuning.dynamics, _states(tuning, generator), tuning.seed)
    committor = tuning.committor
    if committor.layers is None:
        scaling = regression.scaling_for(committor.table, around)
        committor = committor._replace(scaling=scaling, layers=regression.first_layers(len(scaling.centres), generator))
    weights = np.full(STATES, (1 - _EXPLORED_WEIGHT) / (STATES - _EXPLORED_STATES))
    weights[-_EXPLORED_STATES:] = _EXPLORED_WEIGHT / _EXPLORED_STATES
    layers = regression.fitted(committor, around, weights, tuning.at_end, tuning.log_negligible)
    return committor._replace(layers=layers)


def _better(best: CommittorTuning, latest: CommittorTuning) -> CommittorTuning:
    """One with no cliff; or else the one with the lower variance."""
    kept = min(latest, best, key=lambda each: (each.cliff >= _HIDDEN_WAY, each.cv2 * (1 + (each.cliff >= _CLIFF))))
    return dataclasses.replace(kept, history=latest.history)


def first_tuning(problem: Problem, collect: Collect, seed: Seed) -> CommittorTuning | None:
    """Explores, and lumps the states on the way. None if no path finds the target, or every path starts in it."""
    dynamics = dynamics_of(
        replaced(problem, statistics=problem.statistics[: len(problem.event.conditions())]), steered=True
    )
    generator = np.random.default_rng(seed)
    for most_ticks in _EXPLORING_TICKS:
        traces = traces_of(Explorer(dynamics, generator), seed, most_ticks)
        if traces.hits.sum() >= _ENOUGH_EXPLORED or traces.ended.all():
            break
    explored = take(traces.visits, traces.hits[traces.visits.path])
    if not len(explored.path):
        return None
    if dynamics.is_timed:  # the explorer has no clock
        explored = explored._replace(time=generator.uniform(0, 0.8 * dynamics.horizon, len(explored.path)))

    ticks = float(np.median(traces.ticks[traces.hits]))
    untaught = Committor(Table(0.0, 1.0, np.zeros(0)), None, None, ticks)
    tuning = CommittorTuning(problem, Findings(None, []), collect, subseed(seed, 0), dynamics, explored, untaught)
    return dataclasses.replace(tuning, committor=_with_table(tuning))


def committor_rounds(tuning: CommittorTuning) -> Iterator[CommittorTuning]:
    """Runs rounds for as long as they pay. Each state has the best committor so far."""
    yield tuning
    best = tuning = _drawn(tuning, tuning.committor)
    yield best
    for _ in range(1, _TABLE_ROUNDS):
        tuning = _drawn(tuning, _with_table(tuning))
        best = _better(best, tuning)
        yield best
    table_suffices = best.cv2 <= _TABLE_SUFFICES and best.cliff < _CLIFF
    if table_suffices or best.dynamics.coordinates() > regression.MOST_COORDINATES:
        return

    stale = 0
    for _ in range(_MOST_ROUNDS):
        tuning = _drawn(tuning, _with_network(tuning))
        stale = 0 if tuning.cv2 < _IMPROVING * best.cv2 else stale + 1
        best = _better(best, tuning)
        yield best
        is_settled = best.cv2 <= _GOOD_CV2 or (stale >= _MOST_STALE and best.cv2 <= _TOLERABLE_CV2)
        if is_settled and best.cliff < _HIDDEN_WAY:
            return
