"""A guide's networks: adding them to its routes, and training them again on its hits."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.pytree import joined
from jaxrare.core.types import Array, Seed
from jaxrare.methods.guided.feed import Feed
from jaxrare.methods.guided.sampler import Guide, Trail, feed_for
from jaxrare.paths.sampler import Draws
from jaxrare.tuning.guided import mixing
from jaxrare.tuning.guided.neglect import UNSEEN, Neglected, log_weights, neglected_by
from jaxrare.tuning.guided.ordering import laid_out
from jaxrare.tuning.guided.training import Fit, Ticks, first_fit, floored, sampled_ticks, trained
from jaxrare.tuning.search.evidence import Evidence
from jaxrare.tuning.search.found import Found, log_total
from jaxrare.tuning.search.scout import Scout, inside
from jaxrare.tuning.weights import tempered

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


_FIRST_SHARE = 0.85  # of the paths, for all the networks together
_ANOTHER_WAY = 0.01  # the share of the widened paths that must go unseen, for them to get a network of their own
_SETTLING = 2  # more turns of shaking them first
_TAIL_POWER = 0.7  # added to the weights' own: the variance comes from the heaviest paths, so later fits lean to them
_UNWEIGHED_SHARE = 0.03  # of the event, that paths of unknown probability are taken for until a guide draws their like
_LEAST_PART = math.log(0.05)  # of a hit, for a network to learn from it
_LEAST_SIZE = 500  # effective paths, to which weights are flattened


def _resampled(scout: Scout, hits: Draws, generator: np.random.Generator) -> Found:
    """A round's hits, as paths of equal weight."""
    chosen = generator.choice(len(hits.indicator), scout.paths, p=tempered(hits.log_weight, _LEAST_SIZE))
    return Found(scout.judged(scout.placed(hits.details.scores[chosen], generator)), float(logsumexp(hits.log_weight)))


def _joined_by(routes: Guide, fits: Sequence[Fit], log_masses: Sequence[float]) -> Guide:
    shares = np.append(_FIRST_SHARE * floored(log_masses), (1 - _FIRST_SHARE) * routes.shares)
    networks, frames, _ = zip(*fits, strict=True)
    return routes._replace(networks=networks, frames=frames, shares=shares)


def added(routes: Guide, evidence: Evidence, hits: Draws, seed: Seed) -> tuple[Guide, tuple[Ticks, ...]]:
    """Adds a network for each group of paths that the searches found. On a path, any that those miss get one more."""
    generator = np.random.default_rng(seed)
    scout = evidence.scout
    groups = evidence.groups or [(_resampled(scout, hits, generator),)]
    routes = routes._replace(layout=laid_out(scout, [found for group in groups for found in group], generator))
    feed = feed_for(scout.model, routes.layout)
    fits = [first_fit(feed, routes, group, scout.paths, generator) for group in groups]
    log_masses = [log_total(group) for group in groups]
    log_probability = max(logsumexp(log_masses), logsumexp([-math.inf, *hits.log_weight]))

    # Routes cost time on every path, so only those stay that cover what the networks do not.
    whole = _joined_by(routes, fits, log_masses)
    alone = whole._replace(shares=np.where(np.arange(len(whole.shares)) < len(fits), whole.shares, 0))
    neglected = neglected_by(alone, evidence, log_probability)
    routes = mixing.pruned(whole, neglected.trail)

    is_unseen = log_weights(_joined_by(routes, fits, log_masses), neglected.trail) > log_probability + UNSEEN
    if neglected.unweighed @ is_unseen >= _ANOTHER_WAY and scout.model.has_time:
        strays = scout.shaken(
            scout.placed(neglected.trail.scores[is_unseen & (neglected.masses == 0)], generator), generator
        )
        for _ in range(_SETTLING):
            strays = scout.shaken(strays.position, generator)
        if len(inside(strays).height):
            fits.append(first_fit(feed, routes, [Found(inside(strays))], scout.paths, generator))
            log_masses.append(-math.inf)
    return _joined_by(routes, fits, log_masses), tuple(fit.ticks for fit in fits)


def _without_scores(trail: Trail) -> Trail:
    """Training reads only the record, and the scores are large."""
    return trail._replace(scores=trail.scores[:, :0])


def stressed(hits: Trail, log_masses: Array, neglected: Neglected | None, *, lean: bool) -> tuple[Trail, np.ndarray]:
    """The paths to train on, and the log of how much each counts. With `lean`, heavy hits count the more."""
    trail = _without_scores(hits)
    log_stresses = special.log_softmax(log_masses * (1 + _TAIL_POWER * lean))
    if neglected is None:
        return trail, log_stresses
    masses = neglected.masses + _UNWEIGHED_SHARE * neglected.unweighed
    log_stresses = np.append(log_stresses, np.log(masses * neglected.weights**_TAIL_POWER))
    return joined(trail, _without_scores(neglected.trail)), log_stresses


def retrained(
    guide: Guide,
    feed: Feed,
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
            lessons[number] = sampled_ticks(trail.record, weights, feed.model.width, generator).pooled(earlier[number])
            frame = guide.frames[number]
            networks[number], _ = trained(networks[number], frame, feed, lessons[number], optimizer, steps)
    return guide._replace(networks=tuple(networks)), tuple(lessons)
