"""Particles, and the leads by which they are ranked on their way to an event. Particles lie along the first axis."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Same, canonical, numpy_for
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array, Flags, Scores, Values
from jaxrare.paths.fold import Outcome
from jaxrare.paths.scores.model import ScoreModel

UNEASED = 1 / 32  # an ease is uniform from minus this to 1, and does nothing below 0


class Lead(NamedTuple):
    """What ranks paths outside the event: their margin, or else how much the event must be eased to take them in.

    An ease e turns each score z into z × (1 + e × widening) + e × shift. It is one more coordinate of a particle, so
    the levels are nested whatever the event's shape, and the last of them is the event itself.
    """

    factors: Array  # which put the conditions' margins on one scale
    allowed: Array  # false to bar a condition's branches of a union
    shifts: Array  # for each score
    widenings: Array
    seeks_nan: Flags = False  # in place of the event

    @classmethod
    def by_margin(cls, model: ScoreModel) -> "Lead":
        count = len(model.problem.event.conditions())
        return cls(np.ones(count), np.ones(count, bool), np.zeros(model.size), np.zeros(model.size))

    @property
    def is_eased(self) -> Flags:
        return (self.shifts != 0).any() | (self.widenings != 0).any()

    @property
    def log_factor(self) -> Array:
        """Over the chance that a particle's ease does nothing."""
        return numpy_for(self).where(self.is_eased, np.log1p(1 / UNEASED), 0)


class Position(NamedTuple):
    """What a move changes."""

    scores: Scores
    ease: Array
    streams: Streams | None  # for whatever of a path is not in its scores, if anything is


class Particles(NamedTuple):
    position: Position
    height: Array  # +inf in the event, and -inf where the model is NaN or the lead says nothing. NaN until judged
    values: Values
    indicator: Array | None  # with its correction, under debiasing
    correction: Array | None

    @property
    def scores(self) -> Scores:
        return self.position.scores


def chosen(flags: Array, first: Same, second: Same) -> Same:
    """Each particle of the first where its flag is set, and otherwise of the second."""
    return jax.tree.map(
        lambda one, other: jnp.where(flags.reshape(-1, *[1] * (one.ndim - 1)), one, other), first, second
    )


def nominal(model: ScoreModel, streams: Streams) -> Position:
    ease = streams.uniform(Channel.PEAK) * (1 + UNEASED) - UNEASED
    own = streams.split(Channel.SKELETON, 0) if model.has_other_noise else None
    return Position(streams.normal_rows(Channel.NOISE, model.size), ease, own)


def eased(scores: Scores, ease: Array, shifts: Array, widenings: Array) -> jax.Array:
    """A negative widening narrows, by a factor of 1 / (1 - e × widening)."""
    amount = jnp.maximum(ease, 0)[:, None]
    return (
        scores * (1 + amount * jnp.maximum(widenings, 0)) / (1 - amount * jnp.minimum(widenings, 0)) + amount * shifts
    )


def height_by_margin(model: ScoreModel, lead: Lead, outcome: Outcome) -> jax.Array:
    met, margins = model.verdicts(outcome.values)
    scaled = jnp.clip(margins * lead.factors, -jnp.finfo(margins.dtype).max, 0)
    height = model.problem.event.combine(iter(jnp.where(lead.allowed, jnp.where(met, jnp.inf, scaled), -jnp.inf).T))
    return jnp.where(jnp.isnan(outcome.margin) | jnp.isnan(height), -jnp.inf, height)


def judged(model: ScoreModel, lead: Lead, position: Position, eases: bool = True) -> tuple[Particles, jax.Array]:
    """Runs the model, and says too where it is NaN. Without `eases` the lead is by the margin, which saves a pass."""
    scores = eased(position.scores, position.ease, lead.shifts, lead.widenings) if eases else position.scores
    outcome = model.outcome(scores, position.streams)
    height = height_by_margin(model, lead, outcome)
    is_nan = jnp.isnan(outcome.margin)
    if eases:
        height = jnp.where(lead.seeks_nan, jnp.where(is_nan, jnp.inf, -jnp.inf), height)
        by_ease = jnp.where(position.ease > 0, -position.ease, jnp.inf)
        height = jnp.where(lead.is_eased, jnp.where(height == jnp.inf, by_ease, -jnp.inf), height)
        is_nan &= ~lead.is_eased | (position.ease <= 0)
    indicator = None if outcome.correction is None else floats(outcome.indicator)
    return Particles(position, height, outcome.values, indicator, outcome.correction), is_nan


def unjudged(model: ScoreModel, position: Position) -> Particles:
    """Particles whose first move will only judge them, so that the model is compiled once."""
    xp = numpy_for(position)
    lead = Lead.by_margin(model)
    shapes = jax.eval_shape(functools.partial(judged, eases=False), *canonical((model, lead, position)))[0]
    blank = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes._replace(position=None))
    return blank._replace(position=position, height=blank.height + np.nan)
