"""A model of scores: any finite problem as a function of an array of standard normals.

Searches, populations and guides know a problem only through this. It is a pytree, whose leaves are the model's numbers.
"""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.identity import parts_of
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Pytree, numpy_for
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Number, Scores, Values
from jaxrare.distributions.capabilities import Bounded
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.processes.base import Point
from jaxrare.processes.capabilities import Pathless

SCORE_COST = 10  # of drawing and running a score, in steps of a plain walk
MOST_GROUPS = 8  # that are told apart
WORK_A_STEP = 8  # numbers that a user's function computes in the time of one such step


class Groups(NamedTuple):
    """Sorts the scores by what they decide: a law, an input, or a line of a simulator."""

    rank: Array  # of each score's group, the largest first. It is -1 for a score that only seeds other draws
    members: Array  # the scores, group after group
    first: Array  # for each score, where its group begins among the members
    size: Array  # and how many it has

    @classmethod
    def of(cls, labels: np.ndarray) -> "Groups":
        """From any number for each score's group, or -1. The smallest groups share the last rank."""
        members = np.argsort(labels, kind="stable")
        first, end = (np.searchsorted(labels[members], labels, side) for side in ("left", "right"))
        _, places, counts = np.unique(labels, return_inverse=True, return_counts=True)
        sizes = np.where(np.unique(labels) < 0, 0, counts)
        rank = np.minimum(np.argsort(np.argsort(-sizes, kind="stable"))[places], MOST_GROUPS - 1)
        return cls(*(each.astype(np.int32) for each in (np.where(labels < 0, -1, rank), members, first, end - first)))


class ScoreModel(Pytree):
    """A path has `ticks` × `width` scores. That is enough for nearly every path, and `typical` ticks for most."""

    problem: Problem
    ticks: int
    groups: Groups
    group_count: int
    width = 1
    has_time = False  # whether neighbouring ticks are alike, so that a stretch of them can be moved as one
    has_other_noise = False  # beyond its scores: a path may outlast them, or draw for itself
    has_gradient = True  # as far as is known before JAX is asked for it
    clips_scores = True  # whether some law goes through a tail probability, which ends at `farthest_score`
    work = 0  # numbers computed once a path, beyond its ticks

    def set_groups(self, labels: np.ndarray) -> None:
        self.groups = Groups.of(labels)
        self.group_count = int(self.groups.rank.max()) + 1

    @property
    def size(self) -> int:
        return self.ticks * self.width

    @property
    def typical(self) -> Number:
        return float(self.ticks)

    @property
    def cost(self) -> float:
        """Of drawing and running one path, in steps of a plain walk."""
        return SCORE_COST * self.size + self.work / WORK_A_STEP

    @property
    def has_bounded_inputs(self) -> bool:
        return any(isinstance(part, Bounded) for part in parts_of(self.problem.process))

    @property
    def coins(self) -> int:
        """How many scores only decide a coin of a fixed chance. They have no slope."""
        return 0

    def outcome(self, scores: Scores, streams: Streams | None = None) -> fold.Outcome:
        """Runs scores, one row a path. `streams` gives any noise that is not among them; by default all share it."""
        raise NotImplementedError

    def held(self, scores: Scores, streams: Streams | None, anchor: Self) -> tuple[jax.Array, jax.Array]:
        """Each path's margin with its discrete draws held at what they are under `anchor`, and their log chance."""
        margins = self.outcome(scores, streams).margin
        return margins, jnp.zeros_like(margins)

    def verdicts(self, values: Values) -> tuple[Array, Array]:
        """Whether each of the event's conditions is met, and its margin: one row a path."""
        pairs = zip(self.problem.event.conditions(), values, strict=False)
        verdicts = [
            each.judge(iter([cast(jax.Array, value.astype(float).reshape(len(value), -1))])) for each, value in pairs
        ]
        met, margins = (
            numpy_for(verdicts).stack([own.max(1) for own in column], 1) for column in zip(*verdicts, strict=True)
        )
        return met, margins

    def gradients(self, scores: Scores) -> tuple[fold.Outcome, jax.Array]:
        """The outcome, and the gradient of each path's margin in its scores."""

        def margins_of(scores: jax.Array) -> tuple[jax.Array, fold.Outcome]:
            outcome = self.outcome(scores)
            return outcome.margin, outcome

        margins, pull_back, outcome = jax.vjp(margins_of, scores, has_aux=True)
        return outcome, jnp.nan_to_num(pull_back(jnp.ones_like(margins))[0], posinf=0, neginf=0)


class StaticScores(ScoreModel):
    """A model with no path, which has a score for each tick."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        process = self.process
        self.ticks = sum(process.sizes)
        self.set_groups(process.score_groups)
        self.work = process.function_work
        self.has_time = process.has_time
        self.has_gradient = process.has_gradient

    @property
    def process(self) -> Pathless:
        assert isinstance(self.problem.process, Pathless)
        return self.problem.process

    @property
    def has_bounded_inputs(self) -> bool:
        return super().has_bounded_inputs or self.process.has_bounded_draws

    @property
    def coins(self) -> int:
        return self.process.fixed_coins

    def outcome(self, scores: Scores, streams: Streams | None = None) -> fold.Outcome:
        tally = self.problem.start(Point(0.0, floats(0), floats(0)))
        return jax.vmap(lambda own: fold.outcome_of(self.problem, own, tally))(scores)

    def held(self, scores: Scores, streams: Streams | None, anchor: Self) -> tuple[jax.Array, jax.Array]:
        problem = self.problem

        def one(own: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, log_chance = self.process.holding(own, anchor.process) or (problem.process.observe(own), 0.0)
            return problem.judge_static(jnp.asarray(value))[1], floats(log_chance)

        return jax.vmap(one)(jnp.asarray(scores))
