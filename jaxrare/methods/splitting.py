"""Replications that are whole populations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats
from jaxrare.core.pytree import replaced, take
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.paths.scores.model import WORK_A_STEP, ScoreModel
from jaxrare.population.climb import Arrival, climbed, stages_for
from jaxrare.population.particles import Lead, nominal, unjudged
from jaxrare.population.pilot import Pilot, Plan, piloted
from jaxrare.population.regions import Regions, owners
from jaxrare.population.step import MOVES_A_STAGE, Chains, Options, chain_streams

# Long chains part better than many short ones, and small populations give an error bar sooner.
CHAINS = 64  # in a population
FEWEST_POPULATIONS = 20  # that make an error bar
_PILOT_CHAINS = 256  # where each replication has a pilot of its own
_OWN_VARIANCE = 0.06  # of such a replication, as its pilot predicts it. The truth is about twice that
_MOVE_COST = 3  # for each score, in steps of a plain walk,
_PARTICLE_COST = 40  # and for each particle
_PATHS_A_POPULATION = 1024  # that its members are taken to be worth
_MATTERING_NAN = np.log(1e-2)  # of a population's probability: less could be one stray move


class Ascent(NamedTuple):
    """How a population climbs."""

    lead: Lead
    plan: Plan
    stages: Array  # below each level


def move_cost(model: ScoreModel) -> float:
    """Of moving and judging one particle, in steps of a plain walk."""
    return _PARTICLE_COST + _MOVE_COST * model.size * (1 if model.work else 2) + model.work / WORK_A_STEP


def _replication(arrivals: Arrival, is_counted: jax.Array, shows_scores: bool) -> Draws:
    """From populations along the first axis. The members are those of them all."""
    log_weights = jnp.where(is_counted, arrivals.log_probability[:, None] + jnp.log(arrivals.weights), -jnp.inf).ravel()
    log_total = jax.nn.logsumexp(log_weights) - np.log(arrivals.weights.shape[1])
    relative = jnp.where(log_total > -jnp.inf, log_weights - log_total + np.log(len(arrivals.weights)), -jnp.inf)
    particles = jax.tree.map(lambda leaf: leaf.reshape(len(relative), *leaf.shape[2:]), arrivals.particles)
    indicator = floats(relative > -jnp.inf) * (1 if particles.indicator is None else particles.indicator)
    details = particles.position if shows_scores else None
    members = Draws(relative, indicator, values=particles.values, correction=particles.correction, details=details)
    met_nan = arrivals.log_nan.max() > log_total + _MATTERING_NAN
    return Draws(log_total, jnp.mean(indicator * jnp.exp(relative)), members=members, met_nan=met_nan)


class PopulationSampler(Sampler):
    pooled = True
    paths = CHAINS * MOVES_A_STAGE
    fewest = FEWEST_POPULATIONS
    shows_scores = False
    model: ScoreModel

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def one(self, streams: Streams) -> Draws:
        raise NotImplementedError

    def draw(self, streams: Streams) -> Draws:
        if streams.lanes == 1:  # which leaves XLA the passes that `stored` asks for
            return jax.tree.map(lambda leaf: leaf[None], self.one(take(streams, 0)))
        return jax.vmap(self.one)(streams)

    def replications_for(self, paths: int) -> int:
        return max(paths // _PATHS_A_POPULATION, FEWEST_POPULATIONS)

    def showing_scores(self) -> Sampler:
        return replaced(self, shows_scores=True)

    def floats_held(self) -> int:
        return 8 * CHAINS * (self.model.size + 2 * MOVES_A_STAGE)

    def weight_bound(self) -> float:
        return 1.0


class PlannedPopulations(PopulationSampler):
    """A population for each ascent, each counted in its own region of the event."""

    def __init__(self, model: ScoreModel, ascents: Ascent, regions: Regions, forecast_cv2: float) -> None:
        self.model = model
        self.ascents = ascents
        self.regions = regions
        self.forecast_cv2 = forecast_cv2
        self.options = Options(eases=bool(ascents.lead.is_eased))

    def one(self, streams: Streams) -> Draws:
        def climb(given: tuple[Ascent, jax.Array]) -> Arrival:
            ascent, number = given
            return climbed(self.model, *ascent, CHAINS, streams.split(Channel.RECORD, number), self.options)

        numbers = jnp.arange(len(self.ascents.stages))
        arrivals = jax.lax.map(climb, (self.ascents, numbers))
        is_counted = arrivals.weights > 0
        if len(numbers) > 1:
            owner = functools.partial(owners, self.model, self.ascents.lead, self.regions)
            is_counted &= jax.vmap(owner)(arrivals.particles) == numbers[:, None]
        return _replication(arrivals, is_counted, self.shows_scores)

    def steps(self) -> float:
        return float(np.sum(self.ascents.stages)) * MOVES_A_STAGE * CHAINS * move_cost(self.model)


class SelfTunedPopulations(PopulationSampler):
    """Each population follows the plan of a pilot of its own, by the margin. One that has no plan is NaN."""

    def __init__(self, model: ScoreModel) -> None:
        self.model = model

    def one(self, streams: Streams) -> Draws:
        model, options = self.model, Options(eases=False)
        own = streams.split(Channel.RECORD, 0)
        start = Chains.starting(
            unjudged(model, nominal(model, chain_streams(own.split(Channel.NOISE, 0), 0, _PILOT_CHAINS)))
        )
        _, pilot = piloted(model, start, Pilot.starting(model, Lead.by_margin(model), _PILOT_CHAINS), own, options)
        stages = jnp.where(pilot.arrived, stages_for(pilot.plan, CHAINS, _OWN_VARIANCE), 0)
        arrival = climbed(
            model, pilot.order.lead, pilot.plan, stages, CHAINS, streams.split(Channel.RECORD, 1), options
        )
        draws = _replication(
            jax.tree.map(lambda leaf: leaf[None], arrival), arrival.weights[None] > 0, self.shows_scores
        )
        return draws._replace(
            log_weight=jnp.where(pilot.arrived, draws.log_weight, 0),
            indicator=jnp.where(pilot.arrived, draws.indicator, jnp.nan),
        )

    def steps(self) -> float:
        return _PATHS_A_POPULATION * CHAINS * move_cost(self.model)
