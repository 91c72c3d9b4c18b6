"""Paths whose scores are drawn from the network's law, with their exact weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxrare.core.elementary import quick_log, stored
from jaxrare.core.identity import Identity
from jaxrare.core.numerics import epsilon, floats, pick
from jaxrare.core.pytree import Aside, replaced, take
from jaxrare.core.streams import Channel, Streams, rows, unit
from jaxrare.methods.base import Fitted, Learned, Method
from jaxrare.methods.guided.network import FIELDS, Frame, Network, outputs, score_law
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.choice import runner_for
from jaxrare.paths.scores.record import UNUSED, Record
from jaxrare.paths.scores.runner import Runner

NOMINAL_SHARE = 0.02  # which bounds every weight by 50
_ANOTHER_KIND = "method was tuned for another kind of process or event: call tune on this one"
GUIDED_COST = 50  # of a score, in steps of a plain walk


class Guide(NamedTuple):
    """One network a route into the event, stacked along the first axis."""

    networks: Network
    frames: Frame
    shares: Any  # of the routes
    past_certain: Any  # whether to steer on once the event is certain, for the sake of an amount
    learning_past_certain: Any
    layout: Any = None  # what the runner needs of the tuning


class Trail(NamedTuple):
    record: Record
    log_ratios: Any  # of each route


class Guided(Method, Fitted, Learned):
    """Draws each random input of a path from a law that a small network chooses from the path's state.

    It suits any model on a finite horizon. Bare, it is learned from paths that splitting finds; `tune` returns it
    learned, to be used again. Weights are exact, so the estimate is unbiased whatever was learned.

    >>> rare.Guided()
    Guided()
    """

    _guide: Any = None

    @property
    def ready(self) -> bool:
        return self._guide is not None

    def with_guide(self, guide: Guide, tuned_for: Identity) -> "Guided":
        return replaced(self, _guide=guide, tuned_for=Aside(tuned_for))

    def sampler(self, problem: Problem) -> "GuidedSampler":
        self.require_ready()
        runner, layout = runner_for(problem), self._guide.layout
        if jax.tree.map(np.shape, layout) != jax.tree.map(np.shape, runner.layout):
            raise ValueError(_ANOTHER_KIND)
        return GuidedSampler(replaced(runner, layout=layout), self._guide._replace(layout=None))

    def __repr__(self) -> str:
        return f"Guided({len(self._guide.shares)} learned route(s))" if self.ready else "Guided()"


class GuidedSampler(Sampler):
    recording = False

    def __init__(self, runner: Runner, guide: Guide) -> None:
        self.runner, self.guide = runner, guide

    @property
    def problem(self) -> Problem:
        return self.runner.problem

    def like(self, other: Sampler) -> Sampler:
        return replaced(self, recording=other.recording) if isinstance(other, GuidedSampler) else self

    def _fields(self, features: jax.Array, number: jax.Array) -> list[jax.Array]:
        runner, guide = self.runner, self.guide
        if (len(features), FIELDS * runner.width) != (guide.frames.centres.shape[1], guide.networks.last.shape[1]):
            raise ValueError(_ANOTHER_KIND)
        kinds = floats(np.arange(runner.kinds) == runner.kind(number))[:, None]
        return [
            outputs(take(guide.networks, route), take(guide.frames, route), features, kinds, number)
            for route in range(len(guide.shares))
        ]

    def draw(self, streams: Streams) -> Draws:
        runner, guide, width = self.runner, self.guide, self.runner.width
        shares = jnp.append(guide.shares * (1 - NOMINAL_SHARE), NOMINAL_SHARE)
        routes, route = len(guide.shares), streams.choice(Channel.CHOICE, shares)

        def step(number: jax.Array, state: Any) -> Any:
            course, memory, log_ratios, record = state
            (certain, impossible), counters = runner.decided(memory), rows(width, number * width)
            used = runner.used(course)
            steered = used & course.running & ~impossible & (guide.past_certain | ~certain)
            features = stored(lambda: runner.features(course, memory, number), number)
            fields = self._fields(features, number)
            laws = stored(
                lambda: [
                    score_law(own, guide.frames.leans[i, runner.kind(number) + 0], features[1], runner.typical * width)
                    for i, own in enumerate(fields)
                ],
                number,
            )
            choice, uniform = stored(lambda: [unit(each) for each in streams.pair(Channel.PROPOSAL, counters)], number)
            normal = stored(lambda: streams.central_normal(Channel.JUMPS, counters), number)
            looseness = stored(lambda: streams.uniform(Channel.COUNT, counters), number)

            def drawn() -> jax.Array:
                scores = [law.draw(choice, looseness, jnp.minimum(uniform, 1 - epsilon()), normal) for law in laws]
                return jnp.where(steered & (route < routes), pick(route, scores), normal)

            scores = stored(drawn, number)

            def added() -> jax.Array:
                return jnp.stack([sum(jnp.where(steered, law.log_ratios(scores, quick_log), 0)) for law in laws])

            log_ratios += stored(added, number)
            if self.recording:
                wanted = course.running & (guide.learning_past_certain | ~certain)
                record = record.add(features, jnp.where(used, scores, UNUSED), runner, wanted, number, streams)
            course = runner.advance(course, scores, number, streams)
            return course, runner.remember(memory, course, scores, number), log_ratios, record

        course = runner.start(streams)
        memory = runner.first_memory(course)
        record = Record.empty(runner, runner.features(course, memory, jnp.zeros((), int))) if self.recording else None
        course, _, log_ratios, record = runner.loop(step, (course, memory, jnp.zeros((routes, streams.lanes)), record))
        log_density = logsumexp(jnp.log(shares)[:, None] + jnp.pad(log_ratios, ((0, 1), (0, 0))), axis=0)
        return runner.conclude(course).weighted(-log_density, details=record and Trail(record.by_path(), log_ratios.T))

    def steps(self) -> float:
        return GUIDED_COST * len(self.guide.shares) * float(self.runner.typical) * self.runner.width + self.runner.work

    def floats_held(self) -> int:
        return max(512, 2 * self.runner.floats)  # about 2,000 paths keep the layers in a CPU's cache

    def weight_bound(self) -> float:
        return 1 / NOMINAL_SHARE

    def rounding(self) -> float:
        return super().rounding() + epsilon() * float(self.runner.typical) * self.runner.width / 16
