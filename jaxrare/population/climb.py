"""A population that follows a plan. With its levels and moves fixed beforehand, its estimate has no bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import numpy_for, take
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array, Number
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import Lead, Particles, nominal, unjudged
from jaxrare.population.pilot import Plan
from jaxrare.population.step import MOVES_A_STAGE, Chains, Options, chain_streams, parents_by, stage

_MEMORIES = 2.0  # that a level lasts at least, so that copies of one particle part
_MOST_STAGES = 256  # at a level, however seldom it is passed


class Arrival(NamedTuple):
    """A population in the event. Each particle stands for its share of the weights."""

    log_probability: jax.Array
    particles: Particles
    weights: jax.Array  # whose mean is 1, or which are all 0
    log_nan: jax.Array


def stages_for(plan: Plan, chains: int, variance: Number) -> Array:
    """The stages at each level that give a population about this relative variance, for the least work."""
    xp = numpy_for(plan)
    is_used = np.arange(len(plan.levels)) < plan.level_count
    spreads = xp.where(is_used, xp.sqrt(xp.nan_to_num(plan.variances) / chains), 0)
    stages = xp.maximum(spreads * spreads.sum() / variance, _MEMORIES * plan.memories)
    return xp.where(is_used, xp.clip(xp.round(stages), 1, _MOST_STAGES), 0).astype(np.int32)


def climbed(
    model: ScoreModel, lead: Lead, plan: Plan, stages: Array, count: int, streams: Streams, options: Options
) -> Arrival:
    """Runs so many chains through the plan's levels, for so many `stages` below each."""
    plan, stages = jax.tree.map(jnp.asarray, (plan, stages))
    floors, firsts = jnp.append(-jnp.inf, plan.levels), jnp.cumsum(stages) - stages + 1

    def at_level(level: jax.Array, state: tuple[Chains, jax.Array, jax.Array]) -> tuple[Chains, jax.Array, jax.Array]:
        chains, log_probability, log_nan = state

        def one_stage(number: jax.Array, state: tuple[Chains, jax.Array]) -> tuple[Chains, jax.Array]:
            own = chain_streams(streams, firsts[level] + number, count)
            levels = floors[level], plan.levels[level]
            chains, history = stage(model, lead, state[0], take(plan.menus, level), levels, own, options)
            return chains, state[1] + history.is_nan.mean()

        parents = parents_by(chains.passes, streams.uniform(Channel.CHOICE, level))
        chains, nans = jax.lax.fori_loop(
            0, stages[level], one_stage, (Chains.starting(take(chains.kept, parents)), 0.0)
        )
        log_share = jnp.log(chains.passes.mean() / (stages[level] * MOVES_A_STAGE))
        return (
            chains,
            log_probability + log_share,
            jnp.maximum(log_nan, log_probability + jnp.log(nans / stages[level])),
        )

    first = Chains.starting(unjudged(model, nominal(model, chain_streams(streams, 0, count))))
    start = first._replace(passes=first.passes + 1), jnp.zeros(()), jnp.full((), -jnp.inf)
    chains, log_probability, log_nan = jax.lax.fori_loop(0, plan.level_count, at_level, start)
    weights = jnp.where(log_probability > -jnp.inf, chains.passes / chains.passes.mean(), 0)
    return Arrival(log_probability + lead.log_factor, chains.kept, weights, log_nan)
