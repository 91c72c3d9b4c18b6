"""The ways into an event, described in the model's own terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.calls.conditioned_paths import inputs_at, recorded_at, recorded_paths
from jaxrare.core.doubt import announce
from jaxrare.core.pytree import canonical, take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Number, Seed
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.vectors.joint import Margins
from jaxrare.driver.job import SAMPLING, Job, prepare
from jaxrare.engine.execute import collect, paths_of
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.engine.quantity import Quantity
from jaxrare.engine.stopping import Stopping
from jaxrare.events.events import Event
from jaxrare.events.recorder import MAX_POINTS, PointCount, Recorder
from jaxrare.events.statistics import Statistic
from jaxrare.methods.committor.sampler import SteeredWalk
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.scores.choice import model_of
from jaxrare.paths.scores.runner import Runner
from jaxrare.paths.stopped.dynamics import runs_until_decided
from jaxrare.paths.stopped.goal import Goal
from jaxrare.processes.base import Point, Process
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.processes.models.static import StaticModel
from jaxrare.processes.properties import horizon_of
from jaxrare.processes.simulator.layout import SEED_SCORES
from jaxrare.processes.simulator.model import Simulator
from jaxrare.selection.scores import ByScores
from jaxrare.tuning.guided.learner import Learner
from jaxrare.tuning.guided.method import Guided
from jaxrare.tuning.splitting import Populations
from jaxrare.tuning.ways import Way, ways_of

_MOST_PATHS = 2**16  # a share of 1% then rests on hundreds of hits
_FEWEST_PATHS = 4096  # however long they are
_MOST_SCORES = 2**25  # of all the paths together
_MOST_STEPS = 1e9  # of paths that run until they are decided: about a second's
_DRIVING = 0.8  # of a route's squared shift, which its drivers or its times account for
_MOST_DRIVERS = 8  # more would tell a reader nothing
_SHOWN_DRIVERS = 3  # in a label


class Path(NamedTuple):
    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Route:
    """One way into an event, with its `share` of the event and its own `probability`.

    `drivers` names the inputs, or a path's laws, that it moves most. On a path, `times` is when. `typical` is a failure
    of this kind: a `StaticModel`'s inputs by name, a `Simulator`'s `value` and the normal scores of each
    line, or a path's `times` and `values`.

    Where the boundary is smooth, `design_point` is the likeliest failure, in the same form, and `reliability_index` its
    distance from the origin in normal scores. With independent inputs, `importance_factors` has each one's share of the
    square of that distance. Otherwise these are None.
    """

    share: float
    probability: Quantity
    drivers: tuple[str, ...]
    times: tuple[float, float] | None
    typical: dict[str, np.ndarray] | Path
    reliability_index: float | None
    design_point: dict[str, np.ndarray] | Path | None
    importance_factors: dict[str, float] | None

    @property
    def label(self) -> str:
        more = ", ..." if len(self.drivers) > _SHOWN_DRIVERS else ""
        when = " at times {:.3g} to {:.3g}".format(*self.times) if self.times else ""
        return ", ".join(self.drivers[:_SHOWN_DRIVERS]) + more + when

    def __repr__(self) -> str:
        index = "" if self.reliability_index is None else f" (reliability index {self.reliability_index:.3g})"
        return f"{100 * self.share:.3g}% by {self.label}{index}"


class Routing(NamedTuple):
    routes: list[Route]  # the likeliest first
    samples: int
    warnings: tuple[str, ...]


def _by_name(names: Sequence[str], squares: np.ndarray) -> dict[str, float]:
    """Adds up the squares that share a name, as the draws of one line of a simulator do."""
    totals = dict.fromkeys(names, 0.0)
    for name, square in zip(names, squares.tolist(), strict=True):
        totals[name] += square
    return totals


def _leading(names: Sequence[str], squares: np.ndarray) -> tuple[str, ...]:
    totals = _by_name(names, squares)
    ranked = sorted(totals, key=lambda name: -totals[name])
    count = 1 + np.searchsorted(np.cumsum([totals[name] for name in ranked]), _DRIVING * squares.sum())
    return tuple(ranked[: min(count, _MOST_DRIVERS)])


def _named_inputs(model: StaticModel, inputs: Sequence[np.ndarray], value: np.ndarray) -> dict[str, np.ndarray]:
    if not isinstance(model, Simulator):
        return dict(zip(model.argument_names, inputs, strict=True))
    lines = np.array(model.lines[:-SEED_SCORES])
    return {"value": value} | {line: inputs[0][:-SEED_SCORES][lines == line] for line in dict.fromkeys(lines.tolist())}


def _points(way: Way) -> np.ndarray:
    """A way's typical scores, its mean ones, and its design point's or else the mean again."""
    return np.array([way.typical, way.mean, way.mean if way.design_point is None else way.design_point])


def _static_route(model: StaticModel, problem: Problem, way: Way) -> Route:
    inputs, margin_scores, values = inputs_at(problem, _points(way))
    typical, _, design_point = (_named_inputs(model, take(inputs, row), values[row]) for row in range(3))
    names = model.lines if isinstance(model, Simulator) else model.coordinate_names
    chance = Quantity(way.probability, way.std_error)
    independent = len(names) == len(way.mean) and all(isinstance(law, Distribution | Margins) for law in model.inputs)
    # An input can drive an event by being far out on either side, which its mean does not show.
    drivers = _leading(names, way.excess_squares if independent else margin_scores[1] ** 2)
    if way.design_point is None:
        return Route(way.share, chance, drivers, None, typical, None, None, None)
    index = float(np.linalg.norm(way.design_point))
    factors = _by_name(names, np.square(way.design_point / index)) if independent else None
    return Route(way.share, chance, drivers, None, typical, index, design_point, factors)


def _path_route(runner: Runner, way: Way) -> Route:
    counts, (times, values, _) = jax.device_get(recorded_at(*canonical((runner, _points(way), None))))
    typical, _, design_point = (
        Path(times[row, : int(count)], values[row, : int(count)]) for row, count in enumerate(counts)
    )
    chance = Quantity(way.probability, way.std_error)
    squares = way.excess_squares.reshape(runner.ticks, runner.width)
    sides = np.where(way.mean.reshape(squares.shape).sum(0) > 0, "up", "down")
    drivers = _leading([f"{name} {side}" for name, side in zip(runner.score_names, sides, strict=True)], squares.sum(0))
    shares = np.cumsum(squares.sum(1)) / (squares.sum() or 1)
    ticks = 1 + np.searchsorted(shares, [(1 - _DRIVING) / 2, (1 + _DRIVING) / 2])
    first, last = (np.minimum(ticks / float(runner.typical), 1) * float(horizon_of(runner.problem.process))).tolist()
    if way.design_point is None:
        return Route(way.share, chance, drivers, (first, last), typical, None, None, None)
    index = float(np.linalg.norm(way.design_point))
    return Route(way.share, chance, drivers, (first, last), typical, index, design_point, None)


class Entry(Statistic):
    """The jump by which a path entered a goal's set: first, or for a goal at the horizon last."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    def start(self, point: Point) -> tuple[jax.Array, jax.Array]:
        return self.goal.view(point.value).inside, jnp.zeros(jnp.shape(point.value))

    def update(self, state: tuple[jax.Array, jax.Array], point: Point) -> tuple[jax.Array, jax.Array]:
        was_inside, jump = state
        inside = self.goal.view(point.value).inside
        return inside if self.goal.at_end else was_inside | inside, jnp.where(inside & ~was_inside, point.jump, jump)

    def finish(self, state: tuple[jax.Array, jax.Array], point: Point) -> Number:
        return state[1]


def _transition_name(chain: MarkovChain, change: np.ndarray) -> str:
    moved = np.flatnonzero(change)
    effects = ", ".join(f"x[{place}] {change[place]:+d}" for place in moved)
    if callable(chain.changes):
        return f"the transition {effects}"
    number = (chain.changes.reshape(chain.transition_count, -1) == change).all(1).argmax()
    return f"transition {number} ({effects})"


def _announced(job: Job, draws: Draws) -> tuple[str, ...]:
    moments = Moments.unpack(*reduce_batch(draws, len(draws.log_weight), on_host=True), job.sampler.pooled)
    announce(doubts := job.lasting_doubts(moments).warnings)
    return doubts


def _routes_by_last_move(job: Job, walk: SteeredWalk, process: Process, event: Event) -> Routing:
    """For paths that run until they are decided: a route for each transition by which a chain enters the event."""
    assert walk.dynamics.goal is not None
    count = int(np.clip(_MOST_STEPS / walk.steps(), _FEWEST_PATHS, _MOST_PATHS))
    followed = job.choice.method.sampler(Problem(process, event, [Entry(walk.dynamics.goal), PointCount()]))
    draws = collect(followed, subseed(job.seed, SAMPLING), count, lambda draws: draws._replace(details=None))
    doubts = _announced(job, draws)
    numbers = np.flatnonzero(draws.is_hit)
    if not len(numbers):
        return Routing([], count, doubts)
    log_weights = draws.log_weight[numbers].astype(float)
    jumps, lengths = (each[numbers] for each in draws.values[-2:])
    weights = special.softmax(log_weights)
    probability = math.exp(special.logsumexp(log_weights)) / count

    names = np.full(len(numbers), "the noise", object)
    if isinstance(process, MarkovChain):
        changes, taken = np.unique(jumps.reshape(len(numbers), -1).astype(int), axis=0, return_inverse=True)
        names = np.array([_transition_name(process, change) for change in changes])[taken]
    groups = sorted((names == name for name in np.unique(names)), key=lambda own: -weights[own].sum())
    of_median_length = [np.flatnonzero(own)[np.argsort(lengths[own])[own.sum() // 2]] for own in groups]
    typical = recorded_paths(job, process, event, numbers[of_median_length], int(lengths[of_median_length].max()))

    routes = []
    for own, times, values in zip(groups, typical.times, typical.values, strict=True):
        share = float(weights[own].sum())
        error = probability * math.sqrt(max(weights[own] @ weights[own] - share**2 / count, 0))
        chance = Quantity(share * probability, error)
        routes.append(Route(share, chance, (str(names[own][0]),), None, Path(times, values), None, None, None))
    return Routing(routes, count, doubts)


def routes_into(seed: Seed, process: Process, event: Event) -> Routing:
    """Tunes a sampler of scores, and sorts its weighted hits by the way that they take."""
    problem = Problem(process, event)
    job = prepare(problem, seed, Stopping(), Guided() if runs_until_decided(problem) else ByScores(), audit=False)
    tuning = job.choice.tuning
    if job.choice.stop:
        raise KeyboardInterrupt
    if isinstance(job.sampler, SteeredWalk):
        return _routes_by_last_move(job, job.sampler, process, event)
    if not isinstance(tuning, Learner | Populations):
        return Routing([], 0, ())
    size = tuning.evidence.scout.model.size
    count = job.sampler.replications_for(int(np.clip(_MOST_SCORES // size, _FEWEST_PATHS, _MOST_PATHS)))

    def without_record(draws: Draws) -> Draws:
        return draws if draws.members else draws._replace(details=draws.details._replace(record=None))

    draws = collect(tuning.sampler(quick_compile=True).showing_scores(), subseed(seed, SAMPLING), count, without_record)
    doubts = _announced(job, draws)
    ways = ways_of(tuning, paths_of(draws), count)
    if isinstance(process, StaticModel):
        return Routing([_static_route(process, problem, way) for way in ways], count, doubts)
    points = 2 * tuning.evidence.scout.model.ticks + 2  # in continuous time, one on each side of every jump
    recorder = Recorder(min(points + 1, MAX_POINTS), float(math.ceil(points / (MAX_POINTS - 1))))
    runner = model_of(Problem(process, event, [recorder]))
    assert isinstance(runner, Runner)
    return Routing([_path_route(runner, way) for way in ways], count, doubts)
