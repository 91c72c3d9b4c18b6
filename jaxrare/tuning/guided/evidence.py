"""All that the searches found of an event, before any sampler was fitted to it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.types import Seed
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.guided.climb import Climb
from jaxrare.tuning.guided.jumps import Particles, jump_particles, relaxed
from jaxrare.tuning.routes.design_points import Points
from jaxrare.tuning.routes.search import search

_NEGLIGIBLE = math.log(1e-4)  # beside the likeliest way, allowing for how rough their probabilities are
_COVERED = 0.1  # splitting knows a way if this share of its paths has a score as far out
_FAR_LIKELIER = 3.0  # in logs


class Evidence(NamedTuple):
    shaker: Climb  # judges and shakes paths against the whole event
    groups: list[list[Particles]]  # with a rough probability: splitting's, and then those of big jumps
    unweighed: list[Particles]  # from widened scores, with none
    design_points: Points | None
    log_climbed: float  # splitting's estimate of the probability
    log_climbed_error: float

    @property
    def all_particles(self) -> list[Particles]:
        return [particles for group in (*self.groups, self.unweighed) for particles in group]

    @property
    def is_empty(self) -> bool:
        return not self.all_particles and self.design_points is None

    @property
    def log_probability(self) -> float:
        """A first guess at the event's."""
        if self.groups or self.design_points is None:
            return log_total([particles for group in self.groups for particles in group])
        return float(logsumexp(special.log_ndtr(-self.design_points.indices)))


def log_total(found: Sequence[Particles]) -> float:
    return float(logsumexp([-math.inf, *(particles.log_probability for particles in found)]))


def _largest(particles: Particles) -> np.ndarray:
    return np.abs(particles.climb.rows).max(1)


def gather(climbs: Sequence[Climb], findings: Findings, seed: Seed) -> Evidence:
    """Pools the paths of finished `climbs` with those of the search for big jumps and of widened scores."""
    generator = np.random.default_rng(seed)
    shaker = climbs[0].on_whole_event(seed)
    climbed = [Particles(climb, climb.log_estimate) for climb in climbs if climb.arrived]
    jumped = jump_particles(shaker, findings, generator)
    least = max((each.log_probability for each in (*climbed, *jumped)), default=0.0) + _NEGLIGIBLE
    climbed = [relaxed(each) for each in climbed if each.log_probability > least]
    jumped = [relaxed(each) for each in jumped if each.log_probability > least]
    log_climbed = log_total(climbed)

    def is_new(particles: Particles) -> bool:
        far = np.quantile(_largest(particles), 0.25)
        unclimbed = all(np.mean(_largest(each) >= far) < _COVERED for each in climbed)
        return unclimbed or particles.log_probability > log_climbed + _FAR_LIKELIER

    jumped = list(filter(is_new, jumped))
    known = [*climbed, *jumped]
    found = search(shaker, [particles.climb.hits for particles in known], log_total(known), generator)
    unweighed = [Particles(shaker.holding_rows(found.paths), -math.inf)] if len(found.paths) else []
    groups = [group for group in (climbed, jumped) if group]
    return Evidence(
        shaker, groups, unweighed, found.design_points, log_climbed, max(climb.log_error for climb in climbs)
    )
