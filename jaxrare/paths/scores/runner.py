"""Runs any finite-horizon process on normal scores, a few each tick."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import special

from jaxrare.core import checks
from jaxrare.core.elementary import either, stored
from jaxrare.core.identity import parts_of
from jaxrare.core.numerics import exponential_score, floats
from jaxrare.core.pytree import replaced, select, take
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.core.types import Array, Carry, Number, Scores, Tree
from jaxrare.distributions.base import Affine
from jaxrare.distributions.capabilities import OfScore
from jaxrare.distributions.tails import at_score
from jaxrare.events.capabilities import is_stock
from jaxrare.events.statistics import PathFunction, Statistic
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.processes.base import Arrivals, Steps, Tick, sizes_for
from jaxrare.processes.capabilities import OpenEnded, OwnNoise, ScoredNoise

# The rows of an arrival's scores.
_SIZE = 0
_GAP = 1
_STREAM = 2

Looped = TypeVar("Looped", bound=tuple)


class Course(NamedTuple):
    """A batch of paths, part of the way along."""

    carry: Carry
    time: jax.Array
    running: jax.Array


class Runner(ScoreModel):
    """Runs a process on a clock of steps. Within a path, scores are (ticks, width, paths)."""

    has_time = True
    fixed = True  # whether every path takes exactly `ticks`

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.ticks = self._capacity()
        self.width = len(self.score_names)
        self.set_groups(np.tile(np.arange(self.width), self.ticks))
        self.has_gradient = self.fixed
        self.has_other_noise = not self.fixed or isinstance(problem.process, OwnNoise)
        self.clips_scores = not all(
            isinstance(law.law if isinstance(law, Affine) else law, OfScore) for law in self.clock.laws
        )

    @property
    def clock(self) -> Any:
        return self.problem.process.clock()

    @property
    def score_names(self) -> list[str]:
        """What each of a tick's scores decides."""
        count = len(self.clock.laws)
        return ["noise"] if count == 1 else [f"law {place}" for place in range(count)]

    def _capacity(self) -> int:
        return int(self.clock.steps)

    def start(self, streams: Streams) -> Course:
        zeros = jnp.zeros(streams.lanes)
        return Course(fold.begin(self.problem, streams, jnp.zeros((0, streams.lanes))), zeros, zeros == 0)

    def advance(self, course: Course, scores: jax.Array, number: jax.Array, streams: Streams) -> Course:
        sizes = stored(lambda: [at_score(law, scores[i]) for i, law in enumerate(self.clock.laws)], number)
        carry = fold.advance(self.problem, course.carry, Tick(floats(number + 1), None, sizes_for(sizes), None, None))
        return course._replace(carry=carry)

    def loop(self, step: Callable[..., Looped], state: Looped) -> Looped:
        """Repeats `step` until every path has ended, with no cap. The first item of `state` is a course."""
        if self.fixed:
            return jax.lax.fori_loop(0, self.ticks, step, state)
        return jax.lax.while_loop(
            lambda pair: pair[1][0].running.any(), lambda pair: (pair[0] + 1, step(*pair)), (0, state)
        )[1]

    def conclude(self, course: Course) -> fold.Outcome:
        return fold.conclude(self.problem, course.carry)

    def by_tick(self, scores: Scores) -> jax.Array:
        return jnp.transpose(scores).reshape(self.ticks, self.width, -1)

    def outcome(self, scores: Scores, streams: Streams | None = None) -> fold.Outcome:
        streams = streams or Streams(*jnp.zeros((2, len(scores)), np.uint32))
        return self.outcome_by_tick(self.by_tick(scores), streams)

    def outcome_by_tick(self, scores: Array, streams: Streams) -> fold.Outcome:
        if self.fixed and any(is_stock(part, PathFunction) for part in parts_of(self.problem.statistics)):
            return self.conclude(self._with_paths_stacked(scores, streams))

        def step(number: jax.Array, state: Any) -> Any:
            return (self.advance(state[0], self.row(scores, number, streams), number, streams),)

        return self.conclude(self.loop(step, (self.start(streams),))[0])

    def _with_paths_stacked(self, scores: Array, streams: Streams) -> Course:
        """The last course, with each `PathFunction`'s path put together at the end: a tick would copy all of it."""

        def shortened(part: Statistic) -> Statistic:
            return part.of_last_point() if isinstance(part, PathFunction) and is_stock(part) else part

        statistics = jax.tree.map(
            shortened, self.problem.statistics, is_leaf=lambda part: isinstance(part, PathFunction)
        )
        short = replaced(self, problem=replaced(self.problem, statistics=statistics))

        def step(course: Course, number: jax.Array) -> tuple[Course, Any]:
            course = short.advance(course, self.row(scores, number, streams), number, streams)
            return course, course.carry[1]

        def whole(long: jax.Array, last: jax.Array, stacked: jax.Array) -> jax.Array:
            return last if long.shape == last.shape else jnp.concatenate([long[:1], stacked[:, 0]])

        course, tallies = jax.lax.scan(step, short.start(streams), jnp.arange(self.ticks))
        state, tally = course.carry
        return course._replace(carry=(state, jax.tree.map(whole, self.start(streams).carry[1], tally, tallies)))

    def row(self, scores: Array, number: jax.Array, streams: Streams) -> jax.Array:
        """A path that outlasts its array goes on with scores of its own streams."""
        if self.fixed:
            return fold.row_of(scores, number)
        return either(
            number < self.ticks,
            lambda: fold.row_of(scores, number),
            lambda: streams.central_normal(Channel.JUMPS, rows(self.width, number * self.width)),
        )

    def forcing(self, stream: int, scores: np.ndarray) -> dict[int, Number]:
        """The scores of a tick, by row, that give this stream a jump with these scores."""
        return {stream: scores}


def _room_for(typical: float) -> int:
    """Rare paths often take more ticks. Rounded up coarsely, so that similar problems share a compilation."""
    return math.ceil(1.25 ** math.ceil(math.log(1.3 * typical + 6 * math.sqrt(typical) + 24, 1.25)))


class TurnRunner(Runner):
    """Runs a process that keeps its own time."""

    fixed = False

    @property
    def _process(self) -> OpenEnded:
        assert isinstance(self.problem.process, OpenEnded)
        return self.problem.process

    def _capacity(self) -> int:
        return _room_for(self.clock.steps)

    @property
    def typical(self) -> Number:
        return float(self.clock.steps)

    def advance(self, course: Course, scores: jax.Array, number: jax.Array, streams: Streams) -> Course:
        carry = select(course.running, super().advance(course, scores, number, streams).carry, course.carry)
        finished = jax.vmap(self._process.finished, in_axes=-1)(carry[0])
        return Course(carry, course.time, jnp.logical_not(finished))


def _arrival_score_names(clock: Arrivals) -> list[str]:
    return ["sizes", "gaps", "streams"] if len(clock.laws) > 1 else ["sizes", "gaps"]


def scores_a_tick(clock: Steps | Arrivals) -> int:
    return len(_arrival_score_names(clock) if isinstance(clock, Arrivals) else clock.laws)


def arrival_at(clock: Arrivals, scores: jax.Array) -> tuple[list[jax.Array], jax.Array]:
    """Each stream's jump, which is 0 in all but one, and the gap before it."""
    sizes = [at_score(law, scores[_SIZE]) for law in clock.laws]
    if len(sizes) > 1:
        rates = floats(clock.rates)
        edges = ndtri(jnp.cumsum(rates)[:-1] / rates.sum())  # at which one stream gives way to the next
        stream = jnp.sum(scores[_STREAM] > edges[:, None], axis=0)
        sizes = [jnp.where(stream == place, size, 0) for place, size in enumerate(sizes)]
    return sizes, exponential_score(scores[_GAP]) / sum(clock.rates)


class ArrivalRunner(Runner):
    """Runs a process of arrivals. A tick's scores are its size, its gap, its stream among several, and its noise."""

    fixed = False

    def _capacity(self) -> int:
        return _room_for(float(checks.concrete("for this method, each rate and the horizon", self.typical)))

    @property
    def typical(self) -> Number:
        return self.clock.expected_jumps + 1

    @property
    def _clock_scores(self) -> int:
        return scores_a_tick(self.clock)

    @property
    def score_names(self) -> list[str]:
        process = self.problem.process
        return _arrival_score_names(self.clock) + ["noise"] * (
            process.noise_scores if isinstance(process, ScoredNoise) else 0
        )

    def forcing(self, stream: int, scores: np.ndarray) -> dict[int, Number]:
        rates = np.array(self.clock.rates, float)
        middle = special.ndtri((rates[:stream].sum() + rates[stream] / 2) / rates.sum())
        return {_SIZE: scores, _STREAM: middle} if len(rates) > 1 else {_SIZE: scores}

    def _noise(self, scores: jax.Array, number: jax.Array, streams: Streams) -> Tree:
        process = self.problem.process
        if isinstance(process, ScoredNoise) and process.noise_scores:
            return process.noise_from(scores[self._clock_scores :])
        return take(process.noise_block(streams, 2 * number, 2), 0) if isinstance(process, OwnNoise) else None

    def advance(self, course: Course, scores: jax.Array, number: jax.Array, streams: Streams) -> Course:
        clock = self.clock

        sizes, gap = stored(lambda: arrival_at(clock, scores), number)
        left = clock.horizon - course.time
        arrives = gap < left
        time = jnp.where(arrives, course.time + gap, clock.horizon)
        tick = Tick(
            time, jnp.where(arrives, gap, left), sizes_for(sizes), arrives, self._noise(scores, number, streams)
        )
        carry = select(course.running, fold.advance(self.problem, course.carry, tick), course.carry)
        return Course(carry, time, course.running & arrives)
