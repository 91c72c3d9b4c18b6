"""The one step of every population: move the particles, weigh each chain by its states above a level, and resample.

Every state of a chain counts, as in Dau and Chopin, "Waste-free sequential Monte Carlo". A chain keeps one of those
that pass, drawn evenly, so memory does not grow with its length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import numpy_for
from jaxrare.core.streams import Channel, Streams, stored_words
from jaxrare.core.types import Array, Index, Number
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.moves import Menu, Randoms, proposed
from jaxrare.population.particles import Lead, Particles, chosen, judged

MOVES_A_STAGE = 8  # a fixed number, so that an accelerator waits for its host only between stages


class Chains(NamedTuple):
    """Markov chains above one level, and what they have seen of the next."""

    current: Particles
    kept: Particles  # one of each chain's states that passed
    passes: Array

    @classmethod
    def starting(cls, particles: Particles) -> "Chains":
        return cls(particles, particles, numpy_for(particles).zeros_like(particles.height))


class History(NamedTuple):
    """One row a move."""

    heights: Array  # after it
    kinds: Array
    accepted: Array
    is_nan: Array  # whether the model was, at the proposal


class Options(NamedTuple):
    """What is left out of a kernel that has no use for it."""

    eases: bool = True
    shifts: bool = False


def chain_streams(streams: Streams, number: Index, chains: int) -> Streams:
    """A stream for each chain, from a population's. `number` is any that XLA cannot know, and tells uses apart."""
    return Streams(
        *stored_words(lambda: streams.split(Channel.COUNT, number).split(Channel.PROPOSAL, jnp.arange(chains)), number)
    )


def stage(
    model: ScoreModel,
    lead: Lead,
    chains: Chains,
    menu: Menu,
    levels: tuple[Number, Number],
    streams: Streams,
    options: Options,
) -> tuple[Chains, History]:
    """Moves each chain by Metropolis's rule above the first level, and counts its states above the second."""
    floor, target = levels

    def move(chains: Chains, given: tuple[jax.Array, Randoms]) -> tuple[Chains, History]:
        number, randoms = given
        before = chains.current
        is_new = jnp.isnan(before.height)
        position, kinds = proposed(
            model, before.position, menu, is_new, randoms, streams, number, shifts=options.shifts
        )
        trial, is_nan = judged(model, lead, position, options.eases)
        accepted = is_new | (trial.height >= floor)
        current = chosen(accepted, trial, before)
        passed = current.height >= target
        passes = chains.passes + passed
        kept = chosen(passed & (randoms.keeping * passes <= 1), current, chains.kept)
        return Chains(current, kept, passes), History(current.height, kinds, accepted, is_nan)

    return jax.lax.scan(move, chains, (jnp.arange(MOVES_A_STAGE), Randoms.of(streams, MOVES_A_STAGE)))


def parents_by(weights: Array, uniform: Number) -> Array:
    """Systematic resampling, by whole numbers. With equal weights each particle is its own parent."""
    xp = numpy_for(weights, uniform)
    totals = xp.cumsum(weights)
    marks = xp.minimum(xp.floor((np.arange(len(totals)) + uniform) * (totals[-1] / len(totals))), totals[-1] - 1)
    parents = xp.minimum(xp.searchsorted(totals, marks, "right"), len(totals) - 1)
    return xp.where(xp.all(weights == weights[0]), np.arange(len(totals)), parents).astype(np.int32)
