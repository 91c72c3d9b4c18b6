"""The searches that start from the event itself, and need no lead from its margin.

With every score widened, a region at a distance β is hit with a chance near Φ(-β / spread). A cause that needs many
draws at once is out of that reach, so rays also shift or narrow the scores of one group together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.core.pytree import joined, stacked, take
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import Particles
from jaxrare.tuning.search.scout import EVERY_GROUP, Probes, Scout, inside

WIDENING = Probes(widening=4.0)  # to five times the spread, which reaches a distance of 15
_EASES = (1 / 8, 1 / 4, 1 / 2, 1.0)  # of that
_WIDENED_STEPS = 2e8  # at each: about a tenth of a second's
_WIDENED_PATHS = (2048, 2**16)  # at least, and at most
_ENOUGH_HITS = 256  # at one ease
_SHIFT = 6.0  # which turns a coin whose chance is 1e-9
_NARROWING = -20.0
_FIRST_EASE = 1 / 32  # of a ray,
_RAY_STEPS = 16  # which then rises to 1 in nine steps, and has seven or more to bisect in


class Hits(NamedTuple):
    """Paths in the event, and the probe that found each."""

    particles: Particles
    probes: Probes


def with_probe(particles: Particles, probe: Probes) -> Hits:
    return Hits(particles, Probes(*(np.full(len(particles.height), float(each)) for each in probe)))


def widened_hits(scout: Scout, generator: np.random.Generator) -> tuple[list[Hits], bool]:
    """The hits at each spread, up to the second that has enough; and whether the model was ever NaN."""
    batches = math.ceil(np.clip(scout.effort * _WIDENED_STEPS / scout.model.cost, *_WIDENED_PATHS) / scout.paths)
    found: list[Hits] = []
    met_nan = False
    for ease in _EASES:
        hits: list[Particles] = []
        while len(hits) < batches and sum(len(each.height) for each in hits) < 2 * _ENOUGH_HITS:
            probed = scout.probed(WIDENING._replace(ease=ease), generator)
            hits.append(inside(probed.particles))
            met_nan |= bool(probed.is_nan.any())
        found.append(with_probe(joined(*hits), WIDENING))
        if sum(len(each.particles.height) >= _ENOUGH_HITS for each in found) == 2:
            break
    return found, met_nan


def _rays(model: ScoreModel) -> list[Probes]:
    """For all the scores, and for each group of several. Widening them all is left to `widened_hits`."""
    sizes = np.bincount(np.maximum(model.groups.rank, 0))
    groups = [*np.flatnonzero(sizes > 1)] if model.group_count > 1 else []
    changes = [Probes(shift=_SHIFT), Probes(shift=-_SHIFT), Probes(widening=_NARROWING)]
    together = [change._replace(group=group) for group in (EVERY_GROUP, *groups) for change in changes]
    return [*together, *(WIDENING._replace(group=group) for group in groups)]


def hits_at_cliffs(scout: Scout, high_level: float, generator: np.random.Generator) -> Hits:
    """The rays that enter the event without passing a high level of the margin, which leads to the others."""
    rays = _rays(scout.model)
    probes = take(stacked(rays), np.arange(scout.paths) % len(rays))
    probed = scout.probed(probes._replace(ease=_FIRST_EASE), generator, _RAY_STEPS)
    is_cliff = (probed.particles.height == np.inf) & (probed.missed_by < high_level)
    return take(Hits(probed.particles, Probes(*(np.asarray(each, float) for each in probes))), is_cliff)


def evenly(groups: Sequence[Hits], count: int, generator: np.random.Generator) -> Hits:
    """Up to `count` paths, as evenly from the groups as their sizes allow."""
    ranks = np.concatenate([generator.permutation(len(each.particles.height)) for each in groups])
    return take(joined(*groups), np.argsort(ranks, kind="stable")[:count])


def by_probe(hits: Hits) -> list[tuple[Probes, Particles]]:
    """The paths that each probe found, the most first."""
    kinds, places, counts = np.unique(np.column_stack(hits.probes), axis=0, return_inverse=True, return_counts=True)
    return [(Probes(*kinds[kind]), take(hits.particles, places == kind)) for kind in np.argsort(-counts, kind="stable")]
