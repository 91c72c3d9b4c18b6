"""Slopes from weighted paths in an event, by one reverse pass for all the parameters.

A parameter moves a path's margin, or the chance of its discrete draws. The first counts at the event's boundary, and
the second by the likelihood ratio.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import canonical, replaced, take
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array, Number, Scores
from jaxrare.engine.execute import paths_of
from jaxrare.gradients.boundary import Boundary, kernel_at
from jaxrare.gradients.family import Family
from jaxrare.paths.sampler import Draws, Sampler, Scored
from jaxrare.paths.scores.model import ScoreModel

_GROUP = 32  # paths that share a reverse pass, and make one replication
_FEWEST_GROUPS = 512  # that make an error bar
_PASSES = 4  # of the model, that a slope costs
_NUDGE = 0.03  # the mean change in a path's hazard, in the test for smoothness,
_LARGEST_NUDGE = 0.01  # or else this share of a parameter
_ROUGH = 0.03  # of a slope: what the tests for smoothness allow
_THIN = 0.1  # the hazard up to which a path counts as being at the boundary
_ERRORS_APART = 4.0


class Hits(NamedTuple):
    """Paths in the event, with weights. One whose weight is 0 may be anything."""

    scores: Scores
    streams: Streams | None
    weights: Array

    @classmethod
    def of(cls, paths: Scored, weights: Array) -> "Hits":
        return cls(paths.scores, paths.streams, weights)


class Site(NamedTuple):
    """Where slopes are taken."""

    vector: Array
    level: Number  # of a risk measure
    model: ScoreModel


class Reading(NamedTuple):
    """For each path."""

    margins: Array
    log_chances: Array  # of its discrete draws


class Sums(NamedTuple):
    """Weighted sums over paths. A measure's slope is `slopes` over `unit`, times the probability if it is that."""

    unit: Number
    slopes: Array


def read(family: Family, site: Site, vector: Array, hits: Hits) -> Reading:
    """At other parameters, with each path's discrete draws held at what they are at the site."""
    anchor = jax.lax.stop_gradient(family.traced(site.vector, site.level, site.model))
    return Reading(*family.traced(vector, site.level, site.model).held(hits.scores, hits.streams, anchor))


def lengths_at(family: Family, site: Site, hits: Hits) -> tuple[Reading, jax.Array]:
    """With the length of each margin's gradient in the scores."""

    def margins_of(scores: jax.Array) -> tuple[jax.Array, Reading]:
        reading = read(family, site, site.vector, hits._replace(scores=scores))
        return jnp.asarray(reading.margins), reading

    if not site.model.has_gradient and not site.model.has_other_noise:
        margins, reading = margins_of(jnp.asarray(hits.scores))
        return reading, jnp.zeros_like(margins)
    margins, pull_back, reading = jax.vjp(margins_of, jnp.asarray(hits.scores), has_aux=True)
    gradients = jnp.nan_to_num(pull_back(jnp.ones_like(margins))[0], posinf=0, neginf=0)
    largest = jnp.abs(gradients).max(1, keepdims=True)  # a margin can be in any units
    return reading, largest[:, 0] * jnp.linalg.norm(gradients / jnp.where(largest > 0, largest, 1), axis=1)


def sums_of(family: Family, site: Site, boundary: Boundary, hits: Hits, reading: Reading, lengths: Array) -> Sums:
    hazards, steepness = boundary.hazards(reading.margins, lengths)
    at_boundary = hits.weights * kernel_at(hazards) * steepness
    pulls = Reading(at_boundary, hits.weights)
    if family.measure == "expected_shortfall":
        pulls = Reading(hits.weights, jnp.where(hits.weights > 0, hits.weights * reading.margins, 0))
    pull_back = jax.vjp(lambda vector: read(family, site, vector, hits), jnp.asarray(site.vector))[1]
    return Sums(jnp.sum(at_boundary if family.measure == "value_at_risk" else hits.weights), pull_back(pulls)[0])


_lengths = kernel(lengths_at, (0,))
_sums = kernel(sums_of, (0,))


@functools.partial(kernel, static_argnums=(0,))
def _nudged(family: Family, site: Site, hits: Hits, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The change in each margin over a step: as its gradient predicts it, and as it is."""

    def margins_at(vector: jax.Array) -> jax.Array:
        return jnp.asarray(read(family, site, vector, hits).margins)

    below, above = jax.lax.map(margins_at, site.vector + jnp.stack([-step, step]))
    return jax.jvp(margins_at, (site.vector,), (step,))[1], (above - below) / 2


class Local:
    """What one batch of paths shows of an event's boundary. Raises one of `UNTRACEABLE` where JAX has no gradient."""

    def __init__(self, family: Family, site: Site, hits: Hits) -> None:
        self.family = family
        self.site, self.hits = canonical((site, hits._replace(weights=hits.weights / hits.weights.sum())))
        self.reading, self.lengths = jax.device_get(_lengths(family, self.site, self.hits))
        self.boundary = Boundary.fitted(self.reading.margins, self.lengths, self.hits.weights)
        if self.hits.weights @ (self.reading.margins < 0) > _ROUGH:
            raise ValueError("the model is not the same when its parameters are traced")

    @property
    def sums(self) -> Sums:
        boundary = canonical(self.boundary)
        return jax.device_get(_sums(self.family, self.site, boundary, self.hits, self.reading, self.lengths))

    @np.errstate(all="ignore")
    def hazards(self) -> tuple[Array, Array]:
        return self.boundary.hazards(self.reading.margins.astype(float), self.lengths.astype(float))

    @np.errstate(all="ignore")
    def is_smooth(self, name: str, generator: np.random.Generator) -> bool:
        """Whether the gradient is the whole slope in one parameter, and the kernel can be trusted with it."""
        vector, weights = self.site.vector, self.hits.weights
        own = self.family.names.places[name]
        sizes = np.maximum(np.abs(vector[own]), np.abs(vector[own]).mean() or 1)
        step = np.zeros_like(vector)
        step[own] = _LARGEST_NUDGE * sizes * generator.choice([-1, 1], len(sizes))
        hazards, steepness = self.hazards()
        predicted, found = jax.device_get(_nudged(self.family, self.site, self.hits, step))
        if weights @ ((self.lengths == 0) & (found != 0)) > _ROUGH * (weights @ (found != 0)):
            return False  # the margin is flat in the scores, so the probability moves in steps
        near = weights * np.exp(-hazards) * steepness
        if not math.isfinite(self.boundary.scale):
            return not np.any(found)
        if (change := near @ np.abs(predicted)) > _NUDGE:
            shorter = (step * _NUDGE / change).astype(step.dtype)
            predicted, found = jax.device_get(_nudged(self.family, self.site, self.hits, shorter))
        has_no_jump = near @ np.abs(found - predicted) <= _ROUGH * (near @ np.abs(predicted))

        # A thin slice of the boundary gives the same figure with far less bias, if with more noise.
        pushes = weights * steepness * np.abs(predicted)
        gaps = pushes * (kernel_at(hazards) - (hazards < _THIN) / -math.expm1(-_THIN))
        allowed = _ERRORS_APART * np.linalg.norm(gaps) + _ROUGH * abs(pushes @ kernel_at(hazards))
        return bool(has_no_jump and abs(gaps.sum()) <= allowed)


class SlopeSampler(Sampler):
    """A replication is a group of paths, or a population. Its columns are the probability and its `Sums`."""

    def __init__(self, sampler: Sampler, local: Local) -> None:
        self.sampler = sampler.showing_scores()
        self.family = local.family
        self.site = local.site
        self.boundary = local.boundary
        self.pooled = sampler.pooled
        self.paths = sampler.paths if sampler.pooled else _GROUP
        self.fewest = sampler.fewest if sampler.pooled else _FEWEST_GROUPS
        self._group = 1 if sampler.pooled else _GROUP

    def arranged(self, block: int, unroll: int, fixes_loops: bool = False) -> Sampler:
        return replaced(self, sampler=self.sampler.arranged(block, unroll, fixes_loops))

    def for_cpu(self) -> tuple[int, int]:
        return self.sampler.for_cpu()

    def steps(self) -> float:
        return self._group * (self.sampler.steps() + _PASSES * self.site.model.cost)

    def floats_held(self) -> int:
        return self._group * (self.sampler.floats_held() + _PASSES * self.site.model.size)

    def _replication(self, paths: Draws) -> Draws:
        log_weights = jnp.where(paths.indicator > 0, paths.log_weight, -jnp.inf)
        top = log_weights.max()
        weights = jnp.where(log_weights > -jnp.inf, jnp.exp(log_weights - top), 0) / len(log_weights)
        # A miss may be wild enough to have no gradient, so a hit stands in for it.
        stand_ins = jnp.where(weights > 0, np.arange(len(weights)), weights.argmax())
        hits = take(Hits.of(paths.details, weights), stand_ins)._replace(weights=weights)
        sums = sums_of(self.family, self.site, self.boundary, hits, *lengths_at(self.family, self.site, hits))
        columns = jnp.concatenate([floats([weights.sum(), sums.unit]), sums.slopes])
        is_any = top > -jnp.inf
        return Draws(jnp.where(is_any, top, 0), jnp.where(is_any, columns, 0))

    def draw(self, streams: Streams) -> Draws:
        members = streams.split(Channel.RECORD, jnp.arange(self._group)[:, None])
        draws = self.sampler.draw(Streams(*(words.T.ravel() for words in members)))
        paths = paths_of(draws)
        paths = Draws(paths.log_weight, paths.indicator, details=Hits.of(paths.details, paths.indicator))
        groups = jax.tree.map(lambda leaf: leaf.reshape(streams.lanes, -1, *leaf.shape[1:]), paths)
        return jax.vmap(self._replication)(groups)._replace(met_nan=draws.met_nan)
