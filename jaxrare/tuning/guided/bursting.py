"""Fits bursts to paths in the event, by trying each group of scores, side, edge and length of block."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxrare.methods.guided.bursts import Burst
from jaxrare.paths.scores.model import ScoreModel

MOST_BURSTS = 4  # each costs a pass over the scores
_FITTED_SCORES = 2**17  # of all the paths together,
_FITTED_PATHS = (48, 256)  # of which there are at least, and at most
_EDGE_STEPS = (0.5, 0.1, 0.02)  # between the edges that are tried, each time about the best so far
_MOST_CHANCE = 0.995
_SERVED = math.log(30)  # a path is served if its weight is at most so many times the probability
_LEAST_SERVED = 0.15  # of the paths, for a burst to be kept


def _bursts(scores: np.ndarray, places: np.ndarray, side: float, edge: float) -> Iterator[tuple[Burst, np.ndarray]]:
    """For each length of block that divides a group: its burst, and that burst's log ratios at the paths."""
    totals = np.cumsum(side * scores[:, places] > edge, 1, dtype=np.float32)
    lengths = np.arange(1, len(places) + 1)
    for length in lengths[len(places) % lengths == 0]:
        counts = np.diff(totals[:, length - 1 :: length], prepend=np.float32(0))
        # The upper quartile, since a burst may serve only some of the paths.
        share = np.sort(counts.max(1))[-len(counts) // 4] / length
        if (chance := 1 - (1 - share) / special.ndtr(edge)) > 0:
            burst = Burst.of(places.reshape(-1, length), side, edge, min(chance, _MOST_CHANCE))
            yield burst, np.asarray(burst.log_ratios_by_counts(counts))


def _best(scores: np.ndarray, places: np.ndarray, side: float, log_least: float) -> list[tuple[Burst, np.ndarray]]:
    """The burst on one side of a group that adds most to a density that is `log_least` already, if there is one."""
    centre = reach = float((side * scores[:, places]).max()) / 2
    best: list[tuple[Burst, np.ndarray]] = []
    for step in _EDGE_STEPS:
        edges = np.arange(centre - reach, centre + reach, step)
        tried = [each for edge in edges for each in _bursts(scores, places, side, float(edge))]
        best = sorted([*best, *tried], key=lambda each: -np.logaddexp(each[1], log_least).mean())[:1]
        if not best or best[0][1].max() < log_least:
            return []
        centre, reach = float(best[0][0].edge), step
    return best


def bursts_for(
    model: ScoreModel, scores: np.ndarray, log_probability: float, generator: np.random.Generator
) -> list[Burst]:
    """The bursts that each serve many of these paths, in a part of the event that has this probability."""
    scores = generator.permutation(scores)[: np.clip(_FITTED_SCORES // model.size, *_FITTED_PATHS)]
    groups = [np.flatnonzero(model.groups.rank == rank) for rank in range(model.group_count)]
    log_least = -log_probability / 2
    fits = [
        fit
        for places in groups
        if len(places) > 1
        for side in (1.0, -1.0)
        for fit in _best(scores, places, side, log_least)
    ]
    served = [np.mean(log_ratios > -log_probability - _SERVED) for _, log_ratios in fits]
    kept = [fits[number][0] for number in np.argsort(served)[::-1] if served[number] > _LEAST_SERVED]
    # A little short of the nearest path seen, for the paths that were not.
    clearance = _EDGE_STEPS[-1] / 2
    return [Burst.of(each.places, float(each.side), float(each.edge) - clearance, float(each.chance)) for each in kept]
