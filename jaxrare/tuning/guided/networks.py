"""A guide's networks: adding them to its routes, and training them again on its hits."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.pytree import joined, take
from jaxrare.core.streams import subseed
from jaxrare.core.types import Array, Seed
from jaxrare.methods.guided.sampler import Guide, Trail
from jaxrare.paths.sampler import Draws
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.guided import mixing
from jaxrare.tuning.guided.climb import PATHS
from jaxrare.tuning.guided.evidence import Evidence, log_total
from jaxrare.tuning.guided.jumps import Particles
from jaxrare.tuning.guided.neglect import UNSEEN, Neglected, log_weights, neglected_by
from jaxrare.tuning.guided.ordering import laid_out
from jaxrare.tuning.guided.training import Fit, Ticks, first_fit, floored, sampled_ticks, trained
from jaxrare.tuning.routes.search import shaken_copies
from jaxrare.tuning.weights import tempered

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


_FIRST_SHARE = 0.85  # of the paths, for all the networks together
_ANOTHER_WAY = 0.01  # the share of the widened paths that must go unseen, for them to get a network of their own
_SETTLING = 3  # turns of shaking them first
_SETTLING_LABEL = 2**11  # of their seeds
_TAIL_POWER = 0.7  # added to the weights' own: the variance comes from the heaviest paths, so later fits lean to them
_UNWEIGHED_SHARE = 0.03  # of the event, that paths of unknown probability are taken for until a guide draws their like
_LEAST_PART = math.log(0.05)  # of a hit, for a network to learn from it
_LEAST_SIZE = 500  # effective paths, to which weights are flattened


def _resampled(evidence: Evidence, hits: Draws, generator: np.random.Generator) -> Particles:
    """A round's hits, as paths of equal weight."""
    chosen = generator.choice(len(hits.indicator), PATHS, p=tempered(hits.log_weight, _LEAST_SIZE))
    log_probability = float(logsumexp(hits.log_weight))
    return Particles(evidence.shaker.holding_rows(hits.details.scores[chosen]), log_probability)


def _joined_by(routes: Guide, fits: Sequence[Fit], log_masses: Sequence[float]) -> Guide:
    shares = np.append(_FIRST_SHARE * floored(log_masses), (1 - _FIRST_SHARE) * routes.shares)
    networks, frames, _ = zip(*fits, strict=True)
    return routes._replace(networks=networks, frames=frames, shares=shares)


def added(
    routes: Guide, runner: Runner, evidence: Evidence, hits: Draws, seed: Seed
) -> tuple[Runner, Guide, tuple[Ticks, ...]]:
    """Adds a network for each group of paths that the searches found. On a path, any that those miss get one more."""
    generator = np.random.default_rng(seed)
    groups = evidence.groups or [[_resampled(evidence, hits, generator)]]
    runner = laid_out(runner, evidence.shaker, [particles for group in groups for particles in group])
    fits = [first_fit(runner, group, generator) for group in groups]
    log_masses = [log_total(group) for group in groups]
    log_probability = max(logsumexp(log_masses), logsumexp([-math.inf, *hits.log_weight]))

    # Routes cost time on every path, so only those stay that cover what the networks do not.
    whole = _joined_by(routes._replace(layout=runner.layout), fits, log_masses)
    alone = whole._replace(shares=np.where(np.arange(len(whole.shares)) < len(fits), whole.shares, 0))
    neglected = neglected_by(alone, runner, evidence, log_probability)
    routes = mixing.pruned(whole, neglected.trail)

    unweighed = take(neglected.trail, neglected.masses == 0)
    strays = unweighed.scores[log_weights(_joined_by(routes, fits, log_masses), unweighed) > log_probability + UNSEEN]
    if len(strays) >= _ANOTHER_WAY * PATHS and runner.has_time:
        for turn in range(_SETTLING):
            strays = shaken_copies(evidence.shaker._replace(seed=subseed(seed, _SETTLING_LABEL, turn)), strays)
        if len(strays):
            particles = Particles(evidence.shaker.holding_rows(strays), -math.inf)
            fits.append(first_fit(runner, [particles], generator))
            log_masses.append(-math.inf)
    return runner, _joined_by(routes, fits, log_masses), tuple(fit.ticks for fit in fits)


def _without_scores(trail: Trail) -> Trail:
    """Training reads only the record, and the scores are large."""
    return trail._replace(scores=trail.scores[:, :0])


def stressed(hits: Trail, log_masses: Array, neglected: Neglected | None, *, lean: bool) -> tuple[Trail, np.ndarray]:
    """The paths to train on, and the log of how much each counts. With `lean`, heavy hits count the more."""
    trail = _without_scores(hits)
    log_stresses = special.log_softmax(log_masses * (1 + _TAIL_POWER * lean))
    if neglected is None:
        return trail, log_stresses
    masses = np.where(neglected.masses > 0, neglected.masses, _UNWEIGHED_SHARE / PATHS)
    log_stresses = np.append(log_stresses, np.log(masses * neglected.weights**_TAIL_POWER))
    return joined(trail, _without_scores(neglected.trail)), log_stresses


def retrained(
    guide: Guide,
    runner: Runner,
    earlier: Sequence[Ticks],
    trail: Trail,
    log_stresses: np.ndarray,
    generator: np.random.Generator,
    optimizer: "Optimizer | None",
    steps: int | None,
) -> tuple[Guide, tuple[Ticks, ...]]:
    """Fits each network to its own part of every path."""
    assert trail.record is not None  # networks drew or replayed these paths
    networks = list(guide.networks)
    lessons = list(earlier)
    parts = special.log_softmax(trail.log_ratios + np.log(guide.shares[: len(networks)]), axis=1)
    for number, part in enumerate(parts.T):
        # A way whose weights are still too small would otherwise lose its network to a sliver of the others' hits.
        own = part > _LEAST_PART
        if own.any():
            weights = np.zeros(len(own))
            weights[own] = tempered((part + log_stresses)[own], _LEAST_SIZE)
            lessons[number] = sampled_ticks(trail.record, weights, runner.width, generator).pooled(earlier[number])
            frame = guide.frames[number]
            networks[number], _ = trained(networks[number], frame, runner, lessons[number], optimizer, steps)
    return guide._replace(networks=tuple(networks)), tuple(lessons)
