"""Runs any finite-horizon process on normal scores: a few each tick, one row a score and one column a path."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import special

from jaxrare.core import checks
from jaxrare.core.elementary import quick_log, stored
from jaxrare.core.identity import parts_of
from jaxrare.core.numerics import exponential_score, floats
from jaxrare.core.pytree import Pytree, replaced, select, take
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.core.types import Array, Carry, Flags, Index, Number, Scores, State, Tally, Tree
from jaxrare.distributions.base import Affine
from jaxrare.distributions.capabilities import Bounded, OfScore
from jaxrare.distributions.tails import at_score
from jaxrare.events.capabilities import Monotone, is_stock, preview
from jaxrare.events.statistics import PathFunction, Statistic
from jaxrare.paths import fold, motion
from jaxrare.paths.problem import Problem
from jaxrare.processes.base import Arrivals, Steps, Tick, sizes_for
from jaxrare.processes.capabilities import OpenEnded, OwnNoise, ScoredNoise

SCORE_COST = 10  # of drawing and running a score, in steps of a plain walk
_LARGEST_STATE = 24  # floats that a guide reads; a larger part is left to the summaries
_LARGEST_TALLY = 8  # the same, of the statistics
_MOST_PREVIEWS = 128  # at a costly statistic, so that the work stays linear in the horizon
_SHARED_AMONG = 16.0  # the squared length of a typical path's shift
# The rows of an arrival's scores.
_SIZE = 0
_GAP = 1
_STREAM = 2
NO_EDGE = 16.0  # stands for the edge of a score that is no coin: beyond any real one
REMAINING = 1  # the feature that counts the ticks left
_FAR = 2.5  # a score beyond this is a jump, for the summaries


Looped = TypeVar("Looped", bound=tuple)


class Course(NamedTuple):
    """A batch of paths, part of the way along."""

    carry: Carry
    time: jax.Array
    running: jax.Array


class Memory(NamedTuple):
    """What a guide knows of a path's past, beyond its state."""

    values: jax.Array  # of the event's statistics, were the path to stop
    sums: jax.Array
    loop: Tree = None  # how far a simulator's main loop has come


class Runner(Pytree):
    """Runs a process on a clock of steps. `ticks` is enough for nearly every path, and `typical` for most."""

    fixed = True  # whether every path takes exactly `ticks`
    has_time = True  # whether neighbouring ticks are alike, so that a stretch of them can be moved as one
    layout: Any = None  # what a tuner has arranged for it
    work = 0.0  # numbers computed once a path, beyond its ticks
    kinds = 1  # of ticks, each with parameters of its own in a guide

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.ticks = self._capacity()
        self.floats = self.floats_carried()

    @property
    def clock(self) -> Any:
        return self.problem.process.clock()

    @property
    def width(self) -> int:
        return len(self.clock.laws)

    @property
    def score_names(self) -> list[str]:
        """What each of a tick's scores decides."""
        return ["noise"] if self.width == 1 else [f"law {place}" for place in range(self.width)]

    @property
    def size(self) -> int:
        """The number of scores in a path's array."""
        return self.ticks * self.width

    @property
    def typical(self) -> Number:
        return float(self.ticks)

    @property
    def clips_scores(self) -> bool:
        """Whether some law goes through a tail probability, which ends at `farthest_score`."""
        return not all(isinstance(law.law if isinstance(law, Affine) else law, OfScore) for law in self.clock.laws)

    @property
    def coin_share(self) -> float:
        """Of the scores, that only decide a coin: they have no slope, and only a network steers them well."""
        return 0.0

    @property
    def edge_row(self) -> int | None:
        """The feature that says where the next score turns a coin, if any score does only that."""
        return None

    @property
    def has_bounded_inputs(self) -> bool:
        return any(isinstance(part, Bounded) for part in parts_of(self.problem.process))

    def _capacity(self) -> int:
        return int(self.clock.steps)

    def floats_carried(self) -> int:
        return fold.floats_carried(self.problem)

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

    def outcome(self, scores: Array, streams: Streams) -> fold.Outcome:
        """Runs whole arrays of scores. `streams` gives any noise that is not among them."""
        if self.fixed and any(is_stock(part, PathFunction) for part in parts_of(self.problem.statistics)):
            return self.conclude(self._with_paths_stacked(scores, streams))

        def step(number: jax.Array, state: Any) -> Any:
            return (self.advance(state[0], self.row(scores, number, streams), number, streams),)

        return self.conclude(self.loop(step, (self.start(streams),))[0])

    def with_ties_broken(self, margins: jax.Array, scores: Array) -> jax.Array:
        """The conditions' margins, one row each, as a search should rank the paths with these scores."""
        return margins

    def outcome_of_rows(self, rows: Scores) -> fold.Outcome:
        """`outcome`, from flattened scores, one row a path. Any noise that is not among them is the same for all."""
        streams = Streams(*jnp.zeros((2, len(rows)), np.uint32))
        return self.outcome(rows.T.reshape(self.ticks, self.width, -1), streams)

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
        return jax.lax.cond(
            number < self.ticks,
            lambda: fold.row_of(scores, number),
            lambda: streams.central_normal(Channel.JUMPS, rows(self.width, number * self.width)),
        )

    def with_row(self, scores: jax.Array, row: jax.Array, number: jax.Array) -> jax.Array:
        """The array with this tick's scores replaced, if it has room for the tick."""
        if not self.fixed:
            row = jnp.where(number < self.ticks, row, fold.row_of(scores, number))
        return jax.lax.dynamic_update_index_in_dim(scores, row, number, 0)

    def forcing(self, stream: int, scores: np.ndarray) -> dict[int, Number]:
        """The scores of a tick, by row, that give this stream a jump with these scores."""
        return {stream: scores}

    # What a guide sees.

    def kind(self, number: jax.Array) -> Index:
        return 0

    def used(self, course: Course) -> Flags:
        """Which of the next tick's scores can matter."""
        return True

    def priority(self, number: jax.Array) -> Number:
        """How much more than others this tick is worth recording."""
        return 1.0

    def leans(self) -> np.ndarray:
        """For each kind of tick, the square of a typical shift: the work is shared among all the ticks."""
        return np.full(self.kinds, min(_SHARED_AMONG / float(self.typical), 1.0))

    def remaining(self, course: Course, number: jax.Array) -> jax.Array:
        """Roughly how many ticks are left, this one included."""
        return jnp.broadcast_to(jnp.maximum(floats(self.typical - number), 1), course.time.shape)

    def _time(self, course: Course, number: jax.Array) -> Number:
        return floats(number)

    def _preview(self, course: Course, number: jax.Array) -> jax.Array:
        """The value of each of the event's statistics, were the paths to stay where they are."""
        problem = self.problem

        def one(state: State, tally: Tally, time: Number) -> jax.Array:
            point = motion.point_at(problem.process, state, time)
            own = zip(problem.event.conditions(), tally, strict=False)
            return jnp.stack([floats(preview(condition.statistic, part, point)).ravel()[-1] for condition, part in own])

        time = jnp.broadcast_to(self._time(course, number), course.time.shape)
        return jax.vmap(one, in_axes=-1, out_axes=-1)(course.carry[0], course.carry[1], time)

    @property
    def _costly(self) -> bool:
        """Whether a statistic hides its state from the guide."""
        return any(isinstance(part, PathFunction) for part in parts_of(self.problem.event))

    @property
    def _previews(self) -> int:
        return _MOST_PREVIEWS if self._costly else self.ticks

    def _summands(self, course: Course, scores: jax.Array, number: jax.Array) -> list[jax.Array]:
        if not self._costly:
            return []
        value = fold.points(self.problem, course.carry, course.time).value
        return [*jnp.reshape(value, (-1, len(course.time)))[:_LARGEST_TALLY], *far_parts(scores)]

    def first_memory(self, course: Course) -> Memory:
        zero = jnp.zeros((), int)
        lanes = len(course.time)
        sums = len(self._summands(course, jnp.zeros((self.width, lanes)), zero))
        return Memory(self._preview(course, zero), jnp.zeros((sums, lanes)))

    def remember(self, memory: Memory, course: Course, scores: jax.Array, number: jax.Array) -> Memory:
        """The memory after the tick with this number."""
        stride = math.ceil(self.ticks / self._previews)
        look = functools.partial(self._preview, course, number + 1)
        values = look() if stride == 1 else jax.lax.cond((number + 1) % stride == 0, look, lambda: memory.values)
        summands = self._summands(course, scores, number)
        return Memory(values, memory.sums + jnp.stack(summands) if summands else memory.sums)

    def met(self, memory: Memory) -> list[jax.Array]:
        conditions = self.problem.event.conditions()
        return [each.judge(iter([value]))[0] for each, value in zip(conditions, memory.values, strict=True)]

    def decided(self, memory: Memory) -> tuple[jax.Array, jax.Array]:
        """Whether the event is now certain, and whether it is now impossible."""
        event = self.problem.event
        pairs = list(zip(self.problem.event.conditions(), self.met(memory), strict=True))
        certain = event.combine(met & condition.lasting for condition, met in pairs)
        return certain, ~event.combine(met | (not condition.fragile) for condition, met in pairs)

    def _state_rows(self, course: Course, number: jax.Array) -> list[jax.Array]:
        lanes = len(course.time)
        conditions = self.problem.event.conditions()

        def small(tree: Tree, most: int) -> list[jax.Array]:
            leaves = [floats(leaf).reshape(-1, lanes) for leaf in jax.tree.leaves(tree)]
            return [row for leaf in leaves if len(leaf) <= most for row in leaf][:most]

        # A built-in statistic's tally is its value, which the memory has.
        hidden = [
            own
            for each, own in zip(conditions, course.carry[1], strict=False)
            if not is_stock(each.statistic, Monotone)
        ]
        return [*small(course.carry[0], _LARGEST_STATE), *small(hidden, _LARGEST_TALLY)]

    def features(self, course: Course, memory: Memory, number: jax.Array) -> jax.Array:
        """What a network reads: one row a feature. The ticks that remain come first, as a log and as they are."""
        remaining = self.remaining(course, number)
        conditions = self.problem.event.conditions()
        flags = [floats(met) for each, met in zip(conditions, self.met(memory), strict=True) if each.lasting]
        state = self._state_rows(course, number)
        return jnp.stack([quick_log(remaining), remaining, *state, *memory.values, *flags, *memory.sums])


def far_parts(scores: jax.Array) -> list[jax.Array]:
    return [jnp.maximum(scores - _FAR, 0).sum(0), jnp.maximum(-scores - _FAR, 0).sum(0)]


def _room_for(typical: float) -> int:
    """Rare paths often take more ticks. Rounded up coarsely, so that similar problems share a compilation."""
    return math.ceil(1.25 ** math.ceil(math.log(1.3 * typical + 6 * math.sqrt(typical) + 24, 1.25)))


class TurnRunner(Runner):
    """Runs a process that keeps its own time."""

    fixed = False
    kinds = 2  # the first turn can differ from the rest

    @property
    def _process(self) -> OpenEnded:
        assert isinstance(self.problem.process, OpenEnded)
        return self.problem.process

    def _capacity(self) -> int:
        return _room_for(self.clock.steps)

    def kind(self, number: jax.Array) -> Index:
        return number > 0

    def used(self, course: Course) -> Flags:
        return jax.vmap(lambda state: jnp.stack(self._process.uses(state)), -1, -1)(course.carry[0])

    def priority(self, number: jax.Array) -> Number:
        return jnp.where(number > 0, 1.0, max(self.typical / 16, 1.0))

    def leans(self) -> np.ndarray:
        return np.append(1.0, super().leans()[1:])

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
    def width(self) -> int:
        process = self.problem.process
        return self._clock_scores + (process.noise_scores if isinstance(process, ScoredNoise) else 0)

    @property
    def score_names(self) -> list[str]:
        return _arrival_score_names(self.clock) + ["noise"] * (self.width - self._clock_scores)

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

    def remaining(self, course: Course, number: jax.Array) -> jax.Array:
        return 1 + jnp.maximum(self.clock.horizon - course.time, 0) * sum(self.clock.rates)

    def _time(self, course: Course, number: jax.Array) -> Number:
        return course.time
