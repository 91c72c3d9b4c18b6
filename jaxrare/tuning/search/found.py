"""What a search returns, and how the causes that several searches found add up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.pytree import joined, take
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.population.particles import Lead, Particles
from jaxrare.population.pilot import Plan
from jaxrare.population.regions import Regions, traits_of
from jaxrare.tuning.search.scout import Climb, Scout, inside

NEGLIGIBLE = math.log(1e-4)  # beside the likeliest cause, allowing for how rough their probabilities are
_LEAST_ERROR = 0.15  # in logs, of a pilot
_EASED_ERROR = 1.0  # of one that eases the event, whose chains part slowly


class Found(NamedTuple):
    """Paths in the event, each as likely as the next, and the rough probability of the part that they stand for."""

    particles: Particles
    log_probability: float = -math.inf  # if it is unknown
    log_error: float = math.inf
    lead: Lead | None = None  # by which a population climbed to them
    plan: Plan | None = None

    @classmethod
    def of(cls, scout: Scout, climb: Climb, generator: np.random.Generator) -> "Found":
        """From a climb that arrived. Its paths are shaken, so that copies part."""
        pilot = climb.pilot
        lead = pilot.order.lead
        error = math.hypot(math.sqrt(pilot.log_variance), _EASED_ERROR if lead.is_eased else _LEAST_ERROR)
        particles = inside(scout.shaken(climb.hits.position, generator))
        return cls(particles, float(pilot.log_probability + lead.log_factor), error, lead, pilot.plan)

    @property
    def scores(self) -> np.ndarray:
        return np.asarray(self.particles.scores)


def log_total(found: Sequence[Found]) -> float:
    return float(logsumexp([-math.inf, *(each.log_probability for each in found)]))


def regions_of(model: ScoreModel, found: Sequence[Found]) -> Regions:
    return joined(*(Regions.around(traits_of(model, each.particles)) for each in found))


def is_stray(model: ScoreModel, known: Sequence[Found], particles: Particles) -> np.ndarray:
    """Whether each path lies outside the region of every known cause."""
    if not known:
        return np.ones(len(particles.height), bool)
    return ~np.asarray(regions_of(model, known).hold(traits_of(model, particles))).any(1)


def beyond(model: ScoreModel, known: Sequence[Found], new: Found) -> list[Found]:
    """The part of what was found that is not known already, if it matters."""
    is_new = is_stray(model, known, new.particles)
    if not is_new.any():
        return []
    log_probability = new.log_probability + math.log(is_new.mean())
    if log_probability < log_total(known) + NEGLIGIBLE:
        return []
    particles = take(new.particles, is_new)
    return [new._replace(particles=particles, log_probability=log_probability)]
