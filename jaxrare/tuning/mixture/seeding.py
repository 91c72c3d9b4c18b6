"""From the causes of an event to a first sampler: how deep the skeleton goes, the ladder, and paths to imitate."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrare.methods.mixture.proposals import Ladder
from jaxrare.paths.skeleton.layout import jump_sources, padded_depths, row_slices
from jaxrare.processes.base import Arrivals, Steps
from jaxrare.tuning.causes.search import Cause

_DEPTHS = ((4, 8), (12, 24), (math.inf, 48))  # up to so many jumps in the likeliest cause, this many in the skeleton
_SEED_PATHS = 2048  # imitations, for the first fit


def choose_depths(clock: Steps | Arrivals, causes: Sequence[Cause], at_least: Sequence[int] = ()) -> tuple[int, ...]:
    """A few more jumps than any cause needs, in coarse steps so that similar problems share a compilation."""
    sources = len(jump_sources(clock))
    needed = np.max([[0] * sources, *(cause.counts for cause in causes)], axis=0)
    most = sum(causes[0].counts) if causes else 0
    budget = next(depth for jumps, depth in _DEPTHS if most <= jumps)
    involved = needed > 0 if needed.any() else np.ones(sources, bool)
    spare = 3 if involved.sum() <= 4 else 1
    depths = np.where(involved, np.maximum(budget // involved.sum(), needed + spare), 2 if sources <= 4 else 1)
    return padded_depths(clock, [int(depth) for depth in np.maximum(depths, at_least or 0)])


def build_ladder(depths: Sequence[int], causes: Sequence[Cause], generator: np.random.Generator) -> Ladder:
    """Rungs at each cause's own thresholds, then looser ones, with more and smaller jumps."""
    sources = [source for source, depth in enumerate(depths) if depth]
    rungs = 32 if len(sources) <= 4 else 96
    counts = np.zeros((rungs, len(depths)), np.int32)
    log_cutoffs = np.zeros((rungs, len(depths)))
    # One jump at every scale, in case the search missed a cause.
    blind = min(len(sources), rungs // 2) if causes else rungs
    for rung in range(blind):
        counts[rung, sources[rung % len(sources)]] = min(
            1 + rung // len(sources) % 3, depths[sources[rung % len(sources)]]
        )
    powers = np.where(counts > 0, generator.uniform(0.1, 0.3, counts.shape), 1.0)
    # The likeliest cause takes every other rung.
    order = [cause for other in causes for cause in (other, causes[0])] if len(causes) > 2 else causes
    for rung in range(blind, rungs):
        turn = (rung - blind) // len(order)
        cause = order[(rung - blind) % len(order)]
        for source in np.flatnonzero(cause.counts).tolist():
            own = np.where(cause.paths.sources == source, cause.paths.log_rarities, -np.inf).max(1)
            tight = float(np.quantile(own, 0.9))
            extra = 0 if turn < 2 else generator.geometric(1 / (1.5 + cause.counts[source] / 2)) - 1
            count = min(cause.counts[source] + extra, depths[source])
            loosest = max(math.log(max(count / 2, 1)), tight)
            slack = turn * 0.1 if turn < 2 else generator.random() ** 2
            counts[rung, source] = count
            powers[rung, source] = count
            log_cutoffs[rung, source] = min(tight + 0.5 * math.sqrt(extra) + slack * (loosest - tight), loosest)
            if extra and generator.random() < 0.5:
                powers[rung, source] = cause.counts[source]
    return Ladder(counts, log_cutoffs, powers)


def with_heavy_rungs(ladder: Ladder, causes: Sequence[Cause], growths: np.ndarray) -> Ladder:
    """Gives the last quarter of the rungs to sources on whose largest jump a payoff grows like rarity^-growth."""
    counts, log_cutoffs, powers = (np.array(part) for part in ladder)
    growing = np.flatnonzero(growths > 0.01)
    spare = len(counts) // 4
    for turn in range(spare if len(growing) else 0):
        rung = len(counts) - 1 - turn
        source = growing[turn % len(growing)]
        variant = turn // len(growing)
        if variant % 2 == 0 or not causes:  # alone, and otherwise beside the jumps that the rung had
            counts[rung] = 0
            log_cutoffs[rung, source] = 0.0
        if causes and variant and causes[0].counts[source]:
            paths = causes[0].paths
            log_cutoffs[rung, source] = np.quantile(paths.log_rarities[paths.sources == source], 0.9) + variant / 4
        counts[rung, source] = 1
        powers[rung, source] = (1 - growths[source]) * (0.7 if variant % 4 == 3 else 1)
    return Ladder(counts, log_cutoffs, powers)


def imitations(depths: Sequence[int], causes: Sequence[Cause], generator: np.random.Generator) -> np.ndarray:
    """Skeleton coordinates, one row a path, that have a cause's jumps on top of nominal ones."""
    parts = [] if causes else [generator.exponential(size=(_SEED_PATHS, 2 * sum(depths)))]
    for cause in causes[:4]:
        paths = cause.paths.take(generator.integers(len(cause.paths.times), size=_SEED_PATHS // len(causes[:4])))
        spacings, times = generator.exponential(size=(2, len(paths.times), sum(depths)))
        for source, own in enumerate(row_slices(depths)):
            mine = paths.sources[0] == source
            # The small jumps blur the event's edge, so loosen the sizes a little.
            log_rarities = paths.log_rarities[:, mine] + generator.normal(0.1, 0.2, (len(spacings), mine.sum()))
            order = np.argsort(log_rarities, axis=1)[:, : depths[source]]
            first = slice(own.start, own.start + order.shape[1])
            spacings[:, first] = np.diff(np.exp(np.take_along_axis(log_rarities, order, 1)), prepend=0)
            times[:, first] = -np.log1p(-np.clip(np.take_along_axis(paths.times[:, mine], order, 1), 1e-4, 1 - 1e-4))
        parts.append(np.hstack([spacings, times]))
    return np.concatenate(parts)
