"""The rounds in which a committor is learned: the table first, and a network if the table does not suffice.

Every round also poses the equation along paths that found the target without the committor. A way in that the
committor undervalues shows there as a *cliff*: a state whose value is far below the mean of its neighbours'.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxrare.core.pytree import joined, replaced, take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.methods.base import Fitted
from jaxrare.methods.committor.function import Committor, Table
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.methods.tuning import Round, Tuning, better, rounds
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.stopped.dynamics import Dynamics, dynamics_of
from jaxrare.tuning.base import cv2_of
from jaxrare.tuning.committor import regression
from jaxrare.tuning.committor.equation import STATES, surroundings_of
from jaxrare.tuning.committor.lumping import lumped
from jaxrare.tuning.committor.traces import PATHS, Explorer, Traces, Visits, traces_of
from jaxrare.tuning.weights import tempered

_EXPLORING_STEPS = 3e9  # some ten seconds', after which the search gives up
_ENOUGH_EXPLORED = 128  # hits
_ANCHORED = slice(0, STATES // 2)  # of the states that the equation is posed at: on the latest paths that hit
_LATEST = slice(STATES // 2, 3 * STATES // 4)  # on recent rounds' paths, hit or not
_EXPLORED = slice(3 * STATES // 4, STATES)  # on the explorer's hits
_ELITE = 64  # of the explorer's hits, the heaviest, which are the first anchors
_START_WEIGHT = 0.01  # of the start's, which is held to the mean weight of all the paths
_SOME_HITS = 0.1  # of a round's paths, for it to give the anchors
_MOST_HITS = 0.9  # of a round's paths, for the sampler to count as having found the target
_AMPLE_STEPS = 1e9  # near zero variance, the variance that is left lies in rare weights: a second's run looks for them
_AMPLE_PATHS = 2**15  # or so many paths, if they are short
_EXPLORED_WEIGHT = 0.2  # of such a state's squared residual: it need only be roughly right
_FIRST_ANCHOR_WEIGHT = 0.1  # of the anchors' squared errors, while the network is far from any solution
_LEAST_ANCHOR_WEIGHT = 0.001  # later. More would hold it to the ways that the sampler already takes
_RESTLESS = np.arange(PATHS) % 4 == 0  # paths that choose freely more often, to visit the others' neighbours
_RESTLESS_CHOICES = 3.0  # in such a path
_MOST_FREE = 0.3  # of its choices
_LEAST_TICKS = 2048  # that a round waits for its paths,
_PATIENCE = 8  # or so many times the typical
_MOST_TICKS = 2**17  # a round then takes some ten seconds
_NEGLIGIBLE = math.log(1e-4)  # of the probability: a committor below this need not be fitted
_FLAT = 0.05  # a residual that the table must stay under, since small ones can add up along a way in
_NEARLY_FLAT = 0.15  # and the network, to stop early: a neglected way in does not show in the cv²
_HIDDEN_WAY = math.log(100)  # and one that leaves a way in all but unsampled
_GOOD_CV2 = 0.2  # the final run is then at its least length
_MOST_ROUNDS = 16  # with a network: each takes a second or two
_MOST_STALE = 2  # rounds in a row that have not improved end the learning,
_TOLERABLE_CV2 = 5.0  # if it has got this far
_TOLERABLE_CLIFF = 0.7  # and no explored state's value is under half of its neighbours' mean
_NEARLY_DONE = 3.0  # a misfit that raises no doubt if the clock ends the learning
_MOST_LOG_VARIANCE = 50.0  # keeps its exponential finite


@dataclass(frozen=True)
class CommittorTuning(Tuning):
    """A committor, and what its last round showed."""

    method_of: Callable[[Committor], Fitted]
    dynamics: Dynamics
    explored: Visits  # on the explorer's hits
    committor: Committor
    anchoring: Traces  # the latest round that had some hits
    traces: Traces | None = None
    recent: Visits | None = None  # on the paths of the last round, and ever fewer of each round before
    cliff: float = 0.0  # the largest residual at the explored states
    history: tuple[float, ...] = ()
    anchor_weight: float = _FIRST_ANCHOR_WEIGHT
    is_settled: bool = False  # whether the rounds ended because it was good enough

    @property
    def method(self) -> Fitted:
        return self.method_of(self.committor).fitted_to(self.problem)

    @property
    def misfit(self) -> float:
        """At most 1 if both the variance and the residuals on the explored paths are small."""
        return max(self.cv2 / _GOOD_CV2, self.cliff / _NEARLY_FLAT)

    def keeping_account_of(self, latest: Self) -> Self:
        return dataclasses.replace(self, history=latest.history)

    @property
    def log_probability(self) -> float:
        return self.traces.log_probability if self.traces else -math.inf

    def least_samples(self, planned: float) -> float:
        return max(super().least_samples(planned), min(_AMPLE_STEPS / self.sampler(True).steps(), _AMPLE_PATHS))

    @property
    def log_negligible(self) -> float:
        return _NEGLIGIBLE + self.anchoring.log_probability

    def doubts(self) -> tuple[str, ...]:
        if self.cliff >= _HIDDEN_WAY:
            return (
                "the search found a way into the event that the sampler all but never takes, so the estimate may be "
                "too low: estimate each cause apart, or write the target as comparisons that near their levels",
            )
        if not self.is_settled:
            return (
                "learning ended before the sampler fitted the event, so it may neglect a way in and the estimate may "
                "be too low: raise max_seconds if that ended it, and compare keys",
            )
        return ()

    def finished(self, optimizer: object = None, steps: int | None = None) -> tuple[Tuning, np.ndarray]:
        return self, np.array(self.history)


def _evenly_by_path(
    visits: Visits, part: slice, generator: np.random.Generator, stress: np.ndarray | None = None
) -> Visits:
    """Draws states so that a path which circles counts for little more than one which goes straight."""
    lengths = np.bincount(visits.path)[visits.path]
    chances = 1 / np.maximum(lengths, np.median(np.unique(visits.path, return_counts=True)[1]))
    if stress is not None:
        chances *= stress[visits.path]
    return take(visits, generator.choice(len(chances), part.stop - part.start, p=chances / chances.sum()))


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
    """Where to pose the equation. The first is the start."""
    on_hits = tuning.anchoring.along(tuning.anchoring.hits)
    stress = 1 / PATHS + tempered(np.maximum(tuning.anchoring.log_weights, -1e30), _ELITE)
    return joined(
        take(on_hits, slice(1)),
        take(_evenly_by_path(on_hits, _ANCHORED, generator, stress), slice(1, None)),
        tuning.recent or _evenly_by_path(tuning.explored, _LATEST, generator),
        _evenly_by_path(tuning.explored, _EXPLORED, generator),
    )


def _recent(tuning: CommittorTuning, traces: Traces) -> Visits:
    """Keeps some earlier states. A region that is forgotten is soon overvalued again, and traps the next round."""
    latest = _evenly_by_path(traces.visits, _LATEST, np.random.default_rng(tuning.seed))
    if tuning.recent is None:
        return latest
    count = len(latest.path)
    rows = np.random.default_rng(tuning.seed).permutation(count)
    return joined(take(latest, rows[: count // 3]), take(tuning.recent, rows[count // 3 :]))


def _drawn(tuning: CommittorTuning, committor: Committor) -> CommittorTuning:
    """Runs a round with this committor, and checks it at the explored states."""
    walk = SteeredWalk(tuning.dynamics, committor)
    restless = min(_RESTLESS_CHOICES / float(committor.ticks), _MOST_FREE)
    walk = replaced(walk, free=np.where(_RESTLESS, restless, walk.free))
    traces = traces_of(walk, tuning.seed, float(np.clip(_PATIENCE * committor.ticks, _LEAST_TICKS, _MOST_TICKS)))
    if np.mean(traces.hits) >= _SOME_HITS:
        committor = committor._replace(ticks=max(float(traces.ticks[traces.hits].mean()), 1.0))
        tuning = dataclasses.replace(tuning, anchoring=traces)
    if np.mean(traces.hits) >= _MOST_HITS and not walk.at_end:
        # Slowing shortens lost paths, but the true committor never slows one that is to enter a set by a time.
        committor = committor._replace(may_slow=False)
    cv2 = _cv2(traces)
    tuning = dataclasses.replace(
        tuning,
        seed=subseed(tuning.seed, 0),
        committor=committor,
        traces=traces,
        recent=_recent(tuning, traces),
        cv2=cv2,
        history=(*tuning.history, cv2),
    )
    around = surroundings_of(tuning.dynamics, _states(tuning, np.random.default_rng(tuning.seed)), tuning.seed)
    residuals = regression.residuals_of(committor, around, tuning.log_negligible)
    return dataclasses.replace(tuning, cliff=float(residuals[_EXPLORED].max()))


def _with_table(tuning: CommittorTuning) -> Committor:
    visits = _states(tuning, np.random.default_rng(tuning.seed))
    around = surroundings_of(tuning.dynamics, visits, tuning.seed)
    return tuning.committor._replace(table=lumped(tuning.dynamics, around, visits.log_weight.astype(float)))


def _anchors(tuning: CommittorTuning, visits: Visits) -> regression.Anchors:
    """The rest of a path sums a residual for each of its ticks, so it counts the less the longer it is."""
    hits = tuning.anchoring
    log_values = np.asarray(hits.log_weights[visits.path] - visits.log_weight)
    weights = tuning.anchor_weight / STATES / (hits.ticks[visits.path] - visits.tick)
    log_values[0] = hits.log_probability
    weights[0] = _START_WEIGHT / tuning.committor.ticks
    others = (0, STATES - len(log_values))
    return regression.Anchors(np.pad(log_values, others), np.pad(np.sqrt(weights), others))


def _with_network(tuning: CommittorTuning) -> Committor:
    generator = np.random.default_rng(tuning.seed)
    visits = _states(tuning, generator)
    around = surroundings_of(tuning.dynamics, visits, tuning.seed)
    committor = tuning.committor
    if committor.layers is None:
        scaling = regression.scaling_for(committor.table, around)
        committor = committor._replace(scaling=scaling, layers=regression.first_layers(len(scaling.centres), generator))
    weights = np.full(STATES, STATES**-0.5)
    weights[_EXPLORED] *= math.sqrt(_EXPLORED_WEIGHT)

    anchors = _anchors(tuning, take(visits, _ANCHORED))
    layers = regression.fitted(committor, around, weights, anchors, tuning.log_negligible)
    return committor._replace(layers=layers)


def _rank(tuning: CommittorTuning) -> tuple[bool, bool, float]:
    """One with no cliff; or else one that was fitted to the explored states; or else the better fit."""
    return tuning.cliff >= _HIDDEN_WAY, tuning.committor.layers is None, tuning.misfit


def _next_start(before: CommittorTuning, after: CommittorTuning) -> CommittorTuning:
    """Loosens the anchors after a round with hits. A fit that lost the target is undone, and held tightly again."""
    if after.anchoring is after.traces:
        return dataclasses.replace(after, anchor_weight=_LEAST_ANCHOR_WEIGHT)
    had_found_it = before.anchoring is before.traces and before.committor.layers is not None
    committor = before.committor if had_found_it else after.committor
    return dataclasses.replace(after, committor=committor, anchor_weight=_FIRST_ANCHOR_WEIGHT)


def first_tuning(problem: Problem, seed: Seed, method_of: Callable[[Committor], Fitted]) -> CommittorTuning | None:
    """Explores, and lumps the states on the way. None if no path finds the target, or every path starts in it."""
    dynamics = dynamics_of(
        replaced(problem, statistics=problem.statistics[: len(problem.event.conditions())]), steered=True
    )
    generator = np.random.default_rng(seed)
    affordable = _EXPLORING_STEPS / (PATHS * dynamics.options * dynamics.option_cost())
    most_ticks = float(np.clip(affordable, _LEAST_TICKS, _MOST_TICKS))
    traces = traces_of(Explorer(dynamics, generator), seed, most_ticks, _ENOUGH_EXPLORED)
    explored = traces.along(traces.hits)
    if not len(explored.path):
        return None
    least = np.sort(traces.log_weights)[-_ELITE]
    elite = traces._replace(log_weights=np.where(traces.log_weights >= least, traces.log_weights, -np.inf))
    ticks = float(np.median(elite.ticks[elite.hits]))
    untaught = Committor(Table(0.0, 1.0, np.zeros(0)), None, None, ticks)
    tuning = CommittorTuning(problem, subseed(seed, 0), method_of, dynamics, explored, untaught, elite)
    return dataclasses.replace(tuning, committor=_with_table(tuning))


def committor_rounds(tuning: CommittorTuning) -> Iterator[CommittorTuning]:
    """Runs rounds for as long as they pay. Each state has the best committor so far."""
    yield tuning
    best = tuning = _drawn(tuning, tuning.committor)
    yield best
    if tuning.anchoring is tuning.traces:  # the table is better when averaged over steered paths' states
        tuning = _drawn(tuning, _with_table(tuning))
        yield (best := better(best, tuning, _rank).keeping_account_of(tuning))
    if best.cv2 <= _GOOD_CV2 and best.cliff < _FLAT:
        yield dataclasses.replace(best, is_settled=True)
        return
    if best.dynamics.coordinates() > regression.MOST_COORDINATES:
        return

    def step(now: Round[CommittorTuning]) -> CommittorTuning:
        nonlocal tuning
        latest = _drawn(tuning, _with_network(tuning))
        tuning = _next_start(tuning, latest)
        return latest

    def is_done(now: Round[CommittorTuning]) -> bool:
        is_tolerable = now.best.cv2 <= _TOLERABLE_CV2 and now.best.cliff < _TOLERABLE_CLIFF
        return now.number > 0 and (now.best.misfit <= 1 or (is_tolerable and now.stale >= _MOST_STALE))

    for now in rounds(best, step, is_done, _MOST_ROUNDS, lambda now, each: _rank(each)):
        yield dataclasses.replace(
            now.best, is_settled=is_done(now) or (now.number > 0 and now.best.misfit <= _NEARLY_DONE)
        )
