"""The search for big jumps, which no margin leads to: nominal paths with a few scores forced far out.

Thirty lognormals reach low levels by all being large, and high ones by one being huge. No level leads from the first
route to the second, so the second is looked for directly.
"""

import math

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.pytree import joined, take
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.tails import farthest_score
from jaxrare.paths.scores.runner import Runner
from jaxrare.population.particles import Particles
from jaxrare.tuning.causes.search import Cause, Findings
from jaxrare.tuning.search.found import Found
from jaxrare.tuning.search.scout import Probes, Scout
from jaxrare.tuning.weights import tempered

_NEAREST = 2.0  # of the forced scores
_FARTHEST = 16.0  # where the float width allows
_FORCED_PATHS = (2048, 16_384)  # at least, and at most for a static model,
_PATHS_AN_INPUT = 128  # whose inputs each need trying
_LEAST_SIZE = 8  # effective paths, to which the weights are flattened
_IMITATED_CAUSES = 2  # the likeliest


def _one_jump(scout: Scout, generator: np.random.Generator) -> tuple[Particles, np.ndarray]:
    """The hits among a batch of paths with one forced score each, and their log weights."""
    model = scout.model
    places = min(math.ceil(model.typical), model.ticks) * model.width
    reach = min(farthest_score(), _FARTHEST)
    sizes = generator.uniform(_NEAREST, reach, scout.paths) * generator.choice([-1, 1], scout.paths)
    particles = scout.probed(
        Probes(place=generator.integers(places, size=scout.paths), forced=sizes), generator
    ).particles
    # A path counts once, by its largest score.
    counts = (particles.height == np.inf) & (np.abs(sizes) >= np.abs(particles.scores).max(1) - 1e-5)
    log_weights = math.log(places * 2 * (reach - _NEAREST) / math.sqrt(2 * math.pi)) - sizes**2 / 2
    return take((particles, log_weights), counts)


def _imitation(
    scout: Scout, findings: Findings, cause: Cause, generator: np.random.Generator
) -> tuple[Particles, np.ndarray]:
    """The same, for nominal paths with a cause's jumps, a little enlarged."""
    model = scout.model
    count = scout.paths
    scores = generator.standard_normal((count, model.ticks, model.width), np.float32)
    jumps = cause.paths.take(generator.integers(len(cause.paths.times), size=count))
    for column, index in enumerate(jumps.sources[0]):
        source = findings.sources[index]
        log_tails = jumps.log_rarities[:, column] - math.log(source.expected) - generator.exponential(0.5, count)
        sizes = special.ndtri_exp(log_tails) * (-1 if source.side == UP else 1)
        ticks = np.minimum(jumps.times[:, column] * math.ceil(model.typical - 1), model.ticks - 1).round().astype(int)
        assert isinstance(model, Runner)  # only a path has causes
        for slot, values in model.forcing(source.stream, sizes).items():
            scores[np.arange(count), ticks, slot] = values
    particles = scout.judged(scout.placed(scores.reshape(count, -1), generator))
    return take((particles, np.full(count, cause.log_chance)), particles.height == np.inf)


def _resampled(batches: list[tuple[Particles, np.ndarray]], paths: int, generator: np.random.Generator) -> list[Found]:
    hits, log_weights = joined(*batches)
    if not len(log_weights):
        return []
    chosen = generator.choice(len(log_weights), paths, p=tempered(log_weights, _LEAST_SIZE))
    return [Found(take(hits, chosen), float(logsumexp(log_weights)) - math.log(len(batches) * paths))]


def by_jumps(scout: Scout, findings: Findings, generator: np.random.Generator) -> list[Found]:
    """Paths with one far score, and those of each cause of several jumps. A figure can be 100 times too high."""
    wanted = np.clip(0 if scout.model.has_time else scout.effort * _PATHS_AN_INPUT * scout.model.size, *_FORCED_PATHS)
    searches = [[_one_jump(scout, generator) for _ in range(math.ceil(wanted / scout.paths))]]
    of_several = [cause for cause in findings.causes if sum(cause.counts) > 1][:_IMITATED_CAUSES]
    searches += [[_imitation(scout, findings, cause, generator)] for cause in of_several]
    return [found for batches in searches for found in _resampled(batches, scout.paths, generator)]
