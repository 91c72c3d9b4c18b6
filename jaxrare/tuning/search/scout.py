"""What every search is made of: a climb, a shake within the event, and a batch of probes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import check_deadline
from jaxrare.core.modes import platform
from jaxrare.core.pytree import canonical, take
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array, Number, Scores
from jaxrare.engine.plan import search_scale
from jaxrare.methods.splitting import move_cost
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import UNEASED, Lead, Particles, Position, chosen, eased, judged, unjudged
from jaxrare.population.pilot import Pilot, obeyed, piloted, reviewed
from jaxrare.population.step import MOVES_A_STAGE, Chains, Options, chain_streams

EVERY_GROUP = -2  # as the group of a probe
_PATHS = (256, 1024, 4096)  # in every batch of one model's searches, so that one shape is compiled
_DEAREST_MOVE = (math.inf, 2e4, 100)  # for each of these, in steps of a plain walk
_SHAKING_STEPS = 1e8  # about a tenth of a second's
_SHAKING_STAGES = (4, 32)  # at least, and at most
_THRIFT = 1 / 64  # of the usual work, which leaves most searches at their least size
_MOST_SCALED = 4096  # scores, past which a CPU's batch fills an accelerator too
_RISING = 1.5  # the factor by which a ray's ease grows until it hits

_unjudged = kernel(unjudged)
_obeyed = kernel(obeyed, (4,))
_piloted = kernel(piloted, (4,))


class Probes(NamedTuple):
    """Changes to nominal paths, one a row. A probe eases a group of scores as a `Lead` does, or forces one score."""

    ease: Number = 1.0
    group: Number = EVERY_GROUP
    shift: Number = 0.0
    widening: Number = 0.0
    place: Number = -1  # of the score that is forced
    forced: Number = 0.0

    def lead(self, model: ScoreModel, by_margin: Lead) -> Lead:
        """The lead that eases as this one probe does."""
        is_eased = (model.groups.rank == self.group) | (self.group == EVERY_GROUP)
        return by_margin._replace(shifts=is_eased * self.shift, widenings=is_eased * self.widening)


class Probed(NamedTuple):
    particles: Particles  # the hit at the least ease, or else the last miss
    missed_by: Array  # the height of the highest miss
    is_nan: Array


@kernel
def _probed(
    model: ScoreModel, lead: Lead, given: Position, probes: Probes, streams: Streams, steps: tuple[jax.Array, jax.Array]
) -> Probed:
    """Judges probes, or the `given` paths. With more steps, each ease rises until it hits and is then bisected."""
    count, is_fresh = steps
    own = chain_streams(streams, count, len(given.ease))
    nominal = own.stored(lambda: jnp.where(is_fresh, own.normal_rows(Channel.NOISE, model.size), given.scores))
    _, group, shift, widening, place, forced = (jnp.asarray(each)[:, None] for each in probes)
    is_eased = (model.groups.rank == group) | (group == EVERY_GROUP)
    is_forced = np.arange(model.size) == place

    def step(_: jax.Array, state: tuple[Probed, Array, Array, Array]) -> tuple[Probed, Array, Array, Array]:
        before, ease, low, high = state
        scores = eased(nominal, ease, is_eased * shift, is_eased * widening)
        position = given._replace(scores=jnp.where(is_forced, forced, scores))
        trial, is_nan = judged(model, lead, position, eases=False)
        hits = trial.height == jnp.inf
        low, high = jnp.where(hits, low, ease), jnp.where(hits, ease, high)
        particles = chosen(hits | (high == jnp.inf), trial, before.particles)
        after = Probed(
            particles, jnp.maximum(before.missed_by, jnp.where(hits, -jnp.inf, trial.height)), before.is_nan | is_nan
        )
        return after, jnp.where(high < jnp.inf, (low + high) / 2, jnp.minimum(_RISING * ease, 1)), low, high

    zeros = jnp.zeros_like(probes.ease)
    start = Probed(unjudged(model, given), zeros - jnp.inf, zeros > 0)
    return jax.lax.fori_loop(0, count, step, (start, probes.ease, zeros, zeros + jnp.inf))[0]


class Climb(NamedTuple):
    """Where a pilot ended."""

    pilot: Pilot
    hits: Particles  # none, unless it arrived
    near_misses: Particles


def inside(particles: Particles) -> Particles:
    return take(particles, particles.height == np.inf)


def _streams(generator: np.random.Generator, *shape: int) -> Streams:
    return Streams(*generator.integers(2**32, size=(2, *shape), dtype=np.uint32))


class Scout:
    """Runs batches of one model's paths. All that it returns is on the host.

    A `thrifty` one is for one of many problems. It makes every search, with the smallest batches.
    """

    def __init__(self, model: ScoreModel, thrifty: bool = False) -> None:
        self.model = canonical(model)
        self.lead = Lead.by_margin(model)
        affordable = [paths for paths, most in zip(_PATHS, _DEAREST_MOVE, strict=True) if move_cost(model) <= most]
        self.paths = (min if thrifty else max)(affordable) * (search_scale() if model.size <= _MOST_SCALED else 1)
        self.effort = _THRIFT if thrifty else 1.0  # the share of each search's usual work
        self.stage_steps = self.paths * MOVES_A_STAGE * move_cost(model)
        self._on_device = jax.device_put(self.model)

    def placed(self, scores: Scores, generator: np.random.Generator) -> Position:
        """Paths with these scores, and with noise of their own if the model has other noise."""
        own = _streams(generator, len(scores)) if self.model.has_other_noise else None
        return canonical(Position(scores, np.zeros(len(scores)), own))

    def _filled(self, position: Position) -> Position:
        return take(position, np.arange(self.paths) % len(position.ease))

    def _run(self, position: Position, pilot: Pilot, generator: np.random.Generator) -> tuple[Chains, Pilot]:
        options = Options(bool(pilot.order.lead.is_eased or pilot.order.lead.seeks_nan), self.model.has_time)
        chains = Chains.starting(_unjudged(self._on_device, canonical(position)))
        streams = _streams(generator)
        if platform() != "cpu":
            return jax.device_get(_piloted(self._on_device, chains, pilot, streams, options))
        while pilot.goes_on:
            check_deadline()
            chains, report = _obeyed(self._on_device, chains, pilot.order, streams, options)
            pilot = reviewed(pilot, jax.device_get(report))
        return jax.device_get(chains), pilot

    def climb(self, lead: Lead, generator: np.random.Generator, log_least: float = -math.inf) -> Climb:
        """Climbs from nominal paths, and gives up once their probability is below `log_least`."""
        position = self.placed(generator.standard_normal((self.paths, self.model.size), np.float32), generator)
        position = position._replace(ease=generator.uniform(-UNEASED, 1, self.paths))
        pilot = Pilot.starting(self.model, lead, self.paths, log_least=log_least - float(lead.log_factor))
        chains, pilot = self._run(position, pilot, generator)
        return Climb(pilot, take(chains.kept, pilot.order.parents if pilot.arrived else slice(0)), chains.current)

    def shaken(self, position: Position, generator: np.random.Generator, effort: int = 1) -> Particles:
        """A batch of copies of these paths, in turn, each moved by itself towards the law that its own region has."""
        stages = effort * int(np.clip(self.effort * _SHAKING_STEPS / self.stage_steps, *_SHAKING_STAGES))
        pilot = Pilot.starting(self.model, self.lead, self.paths, stages)
        return self._run(self._filled(position), pilot, generator)[0].current

    def _probe(
        self, model: ScoreModel, given: Position, probes: Probes, streams: Streams, steps: tuple[int, bool]
    ) -> Probed:
        check_deadline()
        probes = Probes(*(np.broadcast_to(np.asarray(each, float), len(given.ease)) for each in probes))
        return jax.device_get(_probed(model, *canonical((self.lead, given, probes, streams, steps))))

    def probed(self, probes: Probes, generator: np.random.Generator, steps: int = 1) -> Probed:
        """A batch of probes. In several steps, each is a ray: it finds the least ease at which its path hits."""
        blank = self.placed(np.zeros((self.paths, self.model.size), np.float32), generator)
        return self._probe(self._on_device, blank, probes, _streams(generator), (steps, True))

    def judged(self, position: Position, model: ScoreModel | None = None) -> Particles:
        """These paths, of which there is a batch at most, under this model or a variant of it."""
        own = self._on_device if model is None else canonical(model)
        unused = Streams(*np.zeros(2, np.uint32))
        return take(
            self._probe(own, self._filled(position), Probes(), unused, (1, False)).particles, slice(len(position.ease))
        )
