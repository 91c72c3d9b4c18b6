"""Paths whose scores are drawn from a mixture of routes and networks, with their exact weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_log, stored
from jaxrare.core.network import Network
from jaxrare.core.numerics import epsilon, floats, log_row_sums, pick
from jaxrare.core.pytree import numpy_for, replaced
from jaxrare.core.streams import Channel, Streams, rows, unit
from jaxrare.core.types import Array, Flags, Scores
from jaxrare.methods.guided.bursts import Burst
from jaxrare.methods.guided.coin import with_coins
from jaxrare.methods.guided.feed import REMAINING, ArrivalFeed, Feed, Memory, TurnFeed
from jaxrare.methods.guided.loop_feed import LoopFeed
from jaxrare.methods.guided.network import FIELDS, Frame, outputs, score_law
from jaxrare.methods.guided.record import UNUSED, Record
from jaxrare.methods.guided.routes import LAWS, Routes
from jaxrare.methods.guided.static_feed import Layout, StaticFeed
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.model import ScoreModel, StaticScores
from jaxrare.paths.scores.runner import ArrivalRunner, Course, TurnRunner

NOMINAL_SHARE = 0.02  # which bounds every weight by 50
_ANOTHER_KIND = "method was tuned for another kind of process or event: call tune on this one"
GUIDED_COST = 50  # of a score under a network, in steps of a plain walk
_LEAST_FLOATS = 512  # gives batches of 2,000 paths, which keep the layers in a CPU's cache
_ROUTE_COST = 0.1  # of weighing a score by one route
_ROUTE_OVERHEAD = 40  # scores that a route's exponentials are worth


class Guide(NamedTuple):
    """A mixture of networks, which steer a path from its state, and of bursts and routes, which do not."""

    networks: tuple[Network, ...]
    frames: tuple[Frame, ...]
    routes: Routes
    bursts: tuple[Burst, ...]
    shares: Array  # of the networks, of the bursts, and then of the routes' laws, law by law
    past_certain: Flags  # whether to steer on once the event is certain, for the sake of an amount
    learning_past_certain: Flags
    is_static: Flags  # whether it is for a model with no path
    layout: Layout | None = None  # the order in which networks draw such a model's scores

    @property
    def first_route(self) -> int:
        """Among the shares."""
        return len(self.networks) + len(self.bursts)

    @property
    def route_shares(self) -> np.ndarray:
        """One row a law, and one column a slot. Empty slots come last, and have zeros."""
        return np.reshape(self.shares[self.first_route :], (len(LAWS), -1))

    def log_ratios(self, trail: "Trail") -> Array:
        """Each component's log density over the nominal one: one row a path."""
        of_bursts = [burst.log_ratios(trail.scores)[:, None] for burst in self.bursts]
        columns = [trail.log_ratios, *of_bursts, self.routes.log_ratios(trail.scores)]
        return numpy_for(trail.scores).concatenate(columns, axis=1, dtype=trail.scores.dtype)

    @property
    def route_count(self) -> int:
        return int(np.count_nonzero(self.route_shares.sum(0)))


class Trail(NamedTuple):
    """What a tuner keeps of each path."""

    scores: Scores  # flattened
    record: Record | None  # for networks to learn from
    log_ratios: Array  # of each network
    streams: Streams


# From tick to tick: the paths, what is known of their past, their scores, each network's log ratio, and the record.
Steering = tuple[Course, Memory, jax.Array, jax.Array, Record | None]


def feed_for(model: ScoreModel, layout: Layout | None = None) -> Feed:
    if isinstance(model, StaticScores):
        return (LoopFeed if model.has_time else StaticFeed)(model, layout)
    if isinstance(model, ArrivalRunner):
        return ArrivalFeed(model)
    return TurnFeed(model) if isinstance(model, TurnRunner) else Feed(model)


def _fields(feed: Feed, guide: Guide, features: jax.Array, number: jax.Array) -> list[jax.Array]:
    if (len(features), FIELDS * feed.model.width) != (len(guide.frames[0].centres), len(guide.networks[0].last)):
        raise ValueError(_ANOTHER_KIND)
    kinds = floats(np.arange(feed.kinds) == feed.kind(number))[:, None]
    return [outputs(*pair, features, kinds, number) for pair in zip(guide.networks, guide.frames, strict=True)]


def steered(
    feed: Feed, guide: Guide, given: Scores, streams: Streams, component: jax.Array | None, *, recording: bool
) -> tuple[Course, Trail]:
    """Runs paths past the networks, which weigh each. One whose `component` is a network takes that network's scores.

    With no components the paths are only weighed.
    """
    model = feed.model
    networks = len(guide.networks)

    def step(number: jax.Array, state: Steering) -> Steering:
        course, memory, whole, log_ratios, record = state
        certain, impossible = feed.decided(memory)
        used = feed.used(course)
        is_steered = used & course.running & ~impossible & (guide.past_certain | ~certain)
        features = stored(lambda: feed.features(course, memory, number), number)
        fields = _fields(feed, guide, features, number)
        smooth_laws = stored(
            lambda: [
                score_law(own, frame.leans[feed.kind(number) + 0], features[REMAINING], model.typical * model.width)
                for own, frame in zip(fields, guide.frames, strict=True)
            ],
            number,
        )
        laws = [with_coins(law, features, feed.edge_row) for law in smooth_laws]
        scores = nominal = feed.row(whole, number, streams)
        if component is not None:
            counters = rows(model.width, number * model.width)
            choice, uniform = stored(lambda: [unit(each) for each in streams.pair(Channel.PROPOSAL, counters)], number)
            looseness = stored(lambda: streams.uniform(Channel.COUNT, counters), number)

            def drawn() -> jax.Array:
                own = [law.draw(choice, looseness, jnp.minimum(uniform, 1 - epsilon()), nominal) for law in laws]
                return jnp.where(is_steered & (component < networks), pick(component, own), nominal)

            scores = stored(drawn, number)
            whole = feed.with_row(whole, scores, number)

        def added() -> jax.Array:
            return jnp.stack([sum(jnp.where(is_steered, law.log_ratios(scores, quick_log), 0)) for law in laws])

        log_ratios += stored(added, number)
        if record is not None:
            wanted = course.running & (guide.learning_past_certain | ~certain)
            record = record.add(features, jnp.where(used, scores, UNUSED), feed, wanted, number, streams)
        course = feed.advance(course, scores, number, streams)
        return course, feed.remember(memory, course, scores, number), whole, log_ratios, record

    course = feed.start(streams)
    memory = feed.first_memory(course)
    record = Record.empty(feed, feed.features(course, memory, jnp.zeros((), int))) if recording else None
    by_tick = jnp.transpose(given).reshape(model.ticks, model.width, -1)
    course, _, scores, log_ratios, record = feed.loop(
        step, (course, memory, by_tick, jnp.zeros((networks, streams.lanes)), record)
    )
    return course, Trail(scores.reshape(model.size, -1).T, record and record.by_path(), log_ratios.T, streams)


class GuidedSampler(Sampler):
    recording = False

    def __init__(self, model: ScoreModel, guide: Guide) -> None:
        """The guide may have been learned on another model of the same kind."""
        is_same_size = guide.routes.directions.shape[1] == model.size
        if isinstance(model, StaticScores) != guide.is_static or (
            (guide.is_static or guide.bursts) and not is_same_size
        ):
            raise ValueError(_ANOTHER_KIND)
        if not is_same_size:  # as for a nearby rate of arrivals
            guide = guide._replace(routes=guide.routes.resized(model.size))
        self.model = model
        self.feed = feed_for(model, guide.layout) if guide.networks else None
        self.guide = guide._replace(layout=None)
        self._carried = self.feed.floats_carried() if self.feed else 0

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def like(self, other: Sampler) -> Sampler:
        return replaced(self, recording=other.recording) if isinstance(other, GuidedSampler) else self

    def showing_scores(self) -> Sampler:
        return replaced(self, recording=True)

    def _route_scores(self, streams: Streams, component: jax.Array) -> jax.Array:
        """Draws each path's scores from its route or burst, one row a path. Other paths get nominal scores."""
        routes = self.guide.routes
        normals = streams.stored(lambda: streams.normal_rows(Channel.JUMPS, self.model.size))
        law, route = jnp.divmod(component - self.guide.first_route, routes.size)
        scores = routes.draw(law, route, normals, streams.exponential(Channel.PEAK))
        for number, burst in enumerate(self.guide.bursts, len(self.guide.networks)):
            scores = burst.drawn(scores, component == number, streams.split(Channel.RECORD, number))
        return scores

    def draw(self, streams: Streams) -> Draws:
        guide = self.guide
        shares = jnp.append(guide.shares * (1 - NOMINAL_SHARE), NOMINAL_SHARE)
        component = streams.choice(Channel.CHOICE, shares)
        scores = self._route_scores(streams.split(Channel.SKELETON, 0), component)
        if self.feed:
            course, trail = steered(self.feed, guide, scores, streams, component, recording=self.recording)
            outcome = self.feed.conclude(course)
        else:
            trail = Trail(scores, None, jnp.zeros((streams.lanes, 0)), streams)
            outcome = self.model.outcome(scores, streams)
        log_ratios = [guide.log_ratios(trail), jnp.zeros((streams.lanes, 1))]
        terms = streams.stored(lambda: jnp.log(shares) + jnp.hstack(log_ratios))
        return outcome.weighted(-log_row_sums(terms), details=trail if self.recording else None)

    def steps(self) -> float:
        model = self.model
        guide = self.guide
        by_networks = GUIDED_COST * len(guide.networks) * float(model.typical) * model.width
        by_routes = _ROUTE_COST * guide.routes.size * (model.size + _ROUTE_OVERHEAD)
        return by_networks + by_routes + model.cost

    def floats_held(self) -> int:
        return max(_LEAST_FLOATS, 2 * self._carried, self.model.size // 2)

    def weight_bound(self) -> float:
        return 1 / NOMINAL_SHARE

    def rounding(self) -> float:
        return super().rounding() + epsilon() * float(self.model.typical) * self.model.width / 16
