"""Paths whose scores are drawn from a mixture of routes and networks, with their exact weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_log, stored
from jaxrare.core.identity import Identity
from jaxrare.core.numerics import epsilon, floats, log_row_sums, pick
from jaxrare.core.pytree import Aside, replaced
from jaxrare.core.streams import Channel, Streams, rows, to_normal, unit
from jaxrare.core.types import Array, Flags, Scores
from jaxrare.methods.base import Fitted, Learned, Method
from jaxrare.methods.committor.function import Committor
from jaxrare.methods.committor.sampler import steered_walk
from jaxrare.methods.guided.coin import with_coins
from jaxrare.methods.guided.network import FIELDS, Frame, Network, outputs, score_law
from jaxrare.methods.guided.routes import LAWS, Routes
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.choice import runner_for
from jaxrare.paths.scores.record import UNUSED, Record
from jaxrare.paths.scores.runner import REMAINING, SCORE_COST, Course, Memory, Runner
from jaxrare.paths.scores.static import Layout

NOMINAL_SHARE = 0.02  # which bounds every weight by 50
_ANOTHER_KIND = "method was tuned for another kind of process or event: call tune on this one"
GUIDED_COST = 50  # of a score under a network, in steps of a plain walk
_LEAST_FLOATS = 512  # gives batches of 2,000 paths, which keep the layers in a CPU's cache
_ROUTE_COST = 0.1  # of weighing a score by one route
_ROUTE_OVERHEAD = 40  # scores that a route's exponentials are worth


class Guide(NamedTuple):
    """A mixture of networks, which steer a path from its state, and of routes, which are fixed beforehand."""

    networks: tuple[Network, ...]
    frames: tuple[Frame, ...]
    routes: Routes
    shares: Array  # of the networks, and then of the routes' laws, law by law
    past_certain: Flags  # whether to steer on once the event is certain, for the sake of an amount
    learning_past_certain: Flags
    layout: Layout | None = None  # what the runner needs of the tuning

    @property
    def route_shares(self) -> np.ndarray:
        """One row a law, and one column a slot. Empty slots come last, and have zeros."""
        return np.reshape(self.shares[len(self.networks) :], (len(LAWS), -1))

    @property
    def route_count(self) -> int:
        return int(np.count_nonzero(self.route_shares.sum(0)))


class Trail(NamedTuple):
    """What a tuner keeps of each path."""

    scores: Scores  # flattened
    record: Record | None  # for networks to learn from
    log_ratios: Array  # of each network


# From tick to tick: the paths, what is known of their past, their scores, each network's log ratio, and the record.
Steering = tuple[Course, Memory, jax.Array, jax.Array, Record | None]


class Guided(Method, Fitted, Learned):
    """Draws paths from a mixture that covers every way into the event that a search finds.

    Each way gets laws of its own for the whole path. Where those do not suffice, a small network also chooses each
    random input's law from the path's state. It suits any model on a finite horizon. For a `MarkovChain`, or a `Reach`
    with no horizon, it steers by a learned chance of the event from each state. Bare, it is learned first; `tune`
    returns it learned, to be used again. Weights are exact, so the estimate is unbiased whatever was learned.

    Examples:
        >>> rare.Guided()
        Guided()
    """

    _guide: Any = None

    @property
    def ready(self) -> bool:
        return self._guide is not None

    def with_guide(self, guide: Guide | Committor, tuned_for: Identity) -> "Guided":
        return replaced(self, _guide=guide, tuned_for=Aside(tuned_for))

    def sampler(self, problem: Problem) -> Sampler:
        self.require_ready()
        if isinstance(self._guide, Committor):
            return steered_walk(problem, self._guide)
        runner = runner_for(problem)
        layout = self._guide.layout
        if jax.tree.map(np.shape, layout) != jax.tree.map(np.shape, runner.layout):
            raise ValueError(_ANOTHER_KIND)
        guide = self._guide._replace(layout=None)
        if guide.routes.directions.shape[1] != runner.size:  # as for a nearby rate of arrivals
            guide = guide._replace(routes=guide.routes.resized(runner.size))
        return GuidedSampler(replaced(runner, layout=layout), guide)

    def __repr__(self) -> str:
        if not self.ready:
            return "Guided()"
        if isinstance(self._guide, Committor):
            return f"Guided(a committor from {'a table' if self._guide.layers is None else 'a network'})"
        return f"Guided({self._guide.route_count} route(s), {len(self._guide.networks)} network(s))"


class GuidedSampler(Sampler):
    recording = False

    def __init__(self, runner: Runner, guide: Guide) -> None:
        self.runner = runner
        self.guide = guide

    @property
    def problem(self) -> Problem:
        return self.runner.problem

    def like(self, other: Sampler) -> Sampler:
        return replaced(self, recording=other.recording) if isinstance(other, GuidedSampler) else self

    def _fields(self, features: jax.Array, number: jax.Array) -> list[jax.Array]:
        runner = self.runner
        guide = self.guide
        if (len(features), FIELDS * runner.width) != (len(guide.frames[0].centres), len(guide.networks[0].last)):
            raise ValueError(_ANOTHER_KIND)
        kinds = floats(np.arange(runner.kinds) == runner.kind(number))[:, None]
        return [outputs(*pair, features, kinds, number) for pair in zip(guide.networks, guide.frames, strict=True)]

    def _route_scores(self, streams: Streams, component: jax.Array) -> jax.Array:
        """Draws each path's scores from its route, one row a path. Paths that no route draws get nominal scores."""
        routes = self.guide.routes
        size = self.runner.size
        even = size + size % 2
        exponentials = streams.exponential_block(Channel.JUMPS, streams.zero, even)
        angles = streams.block(Channel.ANGLE, streams.zero, even)
        normals = streams.stored(lambda: to_normal(exponentials, angles))[:size].T
        law, route = jnp.divmod(component - len(self.guide.networks), routes.size)
        return routes.draw(law, route, normals, streams.exponential(Channel.PEAK))

    def _steered(self, streams: Streams, component: jax.Array, scores: jax.Array) -> tuple[Course, Trail]:
        """Runs the paths, with a network's scores in place of the given ones where the component is a network."""
        runner = self.runner
        guide = self.guide
        width = self.runner.width
        networks = len(guide.networks)

        def step(number: jax.Array, state: Steering) -> Steering:
            course, memory, whole, log_ratios, record = state
            certain, impossible = runner.decided(memory)
            counters = rows(width, number * width)
            used = runner.used(course)
            steered = used & course.running & ~impossible & (guide.past_certain | ~certain)
            features = stored(lambda: runner.features(course, memory, number), number)
            fields = self._fields(features, number)
            smooth_laws = stored(
                lambda: [
                    score_law(own, frame.leans[runner.kind(number) + 0], features[REMAINING], runner.typical * width)
                    for own, frame in zip(fields, guide.frames, strict=True)
                ],
                number,
            )
            laws = [with_coins(law, features, runner.edge_row) for law in smooth_laws]
            choice, uniform = stored(lambda: [unit(each) for each in streams.pair(Channel.PROPOSAL, counters)], number)
            normal = runner.row(whole, number, streams)
            looseness = stored(lambda: streams.uniform(Channel.COUNT, counters), number)

            def drawn() -> jax.Array:
                scores = [law.draw(choice, looseness, jnp.minimum(uniform, 1 - epsilon()), normal) for law in laws]
                return jnp.where(steered & (component < networks), pick(component, scores), normal)

            scores = stored(drawn, number)

            def added() -> jax.Array:
                return jnp.stack([sum(jnp.where(steered, law.log_ratios(scores, quick_log), 0)) for law in laws])

            log_ratios += stored(added, number)
            if record is not None:
                wanted = course.running & (guide.learning_past_certain | ~certain)
                record = record.add(features, jnp.where(used, scores, UNUSED), runner, wanted, number, streams)
            course = runner.advance(course, scores, number, streams)
            memory = runner.remember(memory, course, scores, number)
            return course, memory, runner.with_row(whole, scores, number), log_ratios, record

        course = runner.start(streams)
        memory = runner.first_memory(course)
        record = Record.empty(runner, runner.features(course, memory, jnp.zeros((), int))) if self.recording else None
        start = course, memory, scores, jnp.zeros((networks, streams.lanes)), record
        course, _, scores, log_ratios, record = runner.loop(step, start)
        return course, Trail(scores.reshape(runner.size, -1).T, record and record.by_path(), log_ratios.T)

    def draw(self, streams: Streams) -> Draws:
        runner = self.runner
        guide = self.guide
        shares = jnp.append(guide.shares * (1 - NOMINAL_SHARE), NOMINAL_SHARE)
        component = streams.choice(Channel.CHOICE, shares)
        flat = self._route_scores(streams.split(Channel.SKELETON, 0), component)
        scores = flat.T.reshape(runner.ticks, runner.width, -1)
        if guide.networks:
            course, trail = self._steered(streams, component, scores)
            outcome = runner.conclude(course)
        else:
            trail = Trail(flat, None, jnp.zeros((streams.lanes, 0)))
            outcome = runner.outcome(scores, streams)
        log_ratios = [trail.log_ratios, guide.routes.log_ratios(trail.scores), jnp.zeros((streams.lanes, 1))]
        terms = streams.stored(lambda: jnp.log(shares) + jnp.hstack(log_ratios))
        return outcome.weighted(-log_row_sums(terms), details=trail if self.recording else None)

    def steps(self) -> float:
        runner = self.runner
        guide = self.guide
        by_networks = GUIDED_COST * len(guide.networks) * float(runner.typical) * runner.width
        by_routes = _ROUTE_COST * guide.routes.size * (runner.size + _ROUTE_OVERHEAD)
        return by_networks + by_routes + SCORE_COST * runner.size + runner.work

    def floats_held(self) -> int:
        return max(_LEAST_FLOATS, 2 * self.runner.floats, self.runner.size // 2)

    def weight_bound(self) -> float:
        return 1 / NOMINAL_SHARE

    def rounding(self) -> float:
        return super().rounding() + epsilon() * float(self.runner.typical) * self.runner.width / 16
