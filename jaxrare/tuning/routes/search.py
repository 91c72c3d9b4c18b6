"""Looks for every way into an event, starting from the event itself and not from its margin.

With every score widened, a region at a distance β is hit with a chance near Φ(-β / spread), whatever the margin says.
Those hits descend to design points where there is a gradient. The rest are shaken within the event, each by itself and
with no resampling, so that no region loses its paths to another.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrare.core.pytree import take
from jaxrare.core.types import Array, Scores
from jaxrare.paths.scores.moves import WINDOW, Moves
from jaxrare.tuning.guided.climb import PATHS, Climb
from jaxrare.tuning.routes.design_points import Points, descended, distinct

_SPREADS = (1.5, 2.0, 3.0, 5.0)  # the widest reaches a distance of 15
_WIDENED_SCORES = 2e7  # drawn at each spread: about a tenth of a second's
_FEWEST_BATCHES = 2  # however long the paths
_MOST_BATCHES = 64  # however short
_ENOUGH_HITS = 256  # at one spread
_DESCENDED_SCORES = 3e5  # of all the starts together
_FEWEST_STARTS = 256  # one batch of the descent
_MOST_STARTS = 2048  # enough to meet each of a hundred regions many times
_WIDENED_SHARE = 0.75  # of the starts. The rest are split between splitting's paths and nominal ones
_SAME_POINT = 0.985  # the cosine between two design points that one route serves
_NEGLIGIBLE = math.log(1e-5)  # a design point's half-space, beside the probability
_SHAKEN_SCORES = 1e7  # over all rounds
_FEWEST_SHAKES = 4  # one cycle of windows
_MOST_SHAKES = 24  # however short the paths
_WINDOWED_CYCLE = 4  # on a path, all but one round in so many move windows of ticks


class Found(NamedTuple):
    """What the search found. Scores are flattened, one row a point or a path."""

    design_points: Points | None  # the nearest first
    paths: Scores  # of every region found, in no particular shares


def _widened_hits(climb: Climb) -> list[np.ndarray]:
    """The hits at each spread up to the second that has enough: a near region can crowd a far one out of the first."""
    batches = int(np.clip(_WIDENED_SCORES / (PATHS * climb.runner.size), _FEWEST_BATCHES, _MOST_BATCHES))
    found: list[np.ndarray] = []
    for spread in _SPREADS:
        hits: list[np.ndarray] = []
        while len(hits) < batches and sum(map(len, hits)) < 2 * _ENOUGH_HITS:
            climb = climb.fresh(spread)
            hits.append(climb.hits)
        found.append(np.concatenate(hits))
        if sum(len(each) >= _ENOUGH_HITS for each in found) == 2:
            break
    return found


def _evenly(groups: Sequence[Array], count: int, generator: np.random.Generator) -> Array:
    """Up to `count` rows, as evenly from the groups as their sizes allow."""
    ranks = np.concatenate([generator.permutation(len(each)) for each in groups])
    return np.concatenate(groups)[np.argsort(ranks, kind="stable")[:count]]


def shaken_copies(climb: Climb, paths: Array) -> Array:
    """Copies of paths in the event, moved towards the law that each one's own region has."""
    if not len(paths):
        return paths
    climb = climb.holding_rows(paths)
    if not (inside := climb.margins == np.inf).any():  # they owed the event to noise that is not among their scores
        return paths[:0]
    parents = np.resize(np.flatnonzero(inside), PATHS)
    for turn in range(int(np.clip(_SHAKEN_SCORES / (PATHS * climb.runner.size), _FEWEST_SHAKES, _MOST_SHAKES))):
        if climb.runner.has_time and turn % _WINDOWED_CYCLE:
            climb, _ = climb.moved(Moves(math.inf, climb.next_sizes, kind=WINDOW))
        else:
            climb = climb.stirred(parents, math.inf)
        parents = np.arange(PATHS)
    return climb.hits


def _around(points: Points, generator: np.random.Generator) -> np.ndarray:
    """Typical paths just past the plane of each design point. They are in the event where the boundary is flat."""
    rows = np.arange(PATHS) % len(points.scores)
    noise = generator.standard_normal((PATHS, points.scores.shape[1]), np.float32)
    normals = points.normals[rows]
    heights = points.indices[rows] + generator.exponential(size=PATHS) / np.maximum(points.indices[rows], 1)
    return (noise + (heights - (noise * normals).sum(1))[:, None] * normals).astype(points.scores.dtype)


def search(climb: Climb, known: Sequence[np.ndarray], log_known: float, generator: np.random.Generator) -> Found:
    """Finds design points, and paths of every region.

    `known` has groups of paths in the event from other searches, which put its log probability at `log_known`.
    """
    size = climb.runner.size
    count = _FEWEST_STARTS * int(np.clip(_DESCENDED_SCORES / size, _FEWEST_STARTS, _MOST_STARTS) // _FEWEST_STARTS)
    widened = _widened_hits(climb)
    hits = _evenly(widened, int(_WIDENED_SHARE * count), generator)
    nominal = generator.standard_normal((count - len(hits), size), np.float32)
    others = _evenly([nominal, *known], len(nominal), generator)
    points = descended(climb.runner, np.concatenate([hits, others])) if climb.runner.coin_share < 1 else None
    if points is None:
        hits = _evenly(widened, PATHS, generator)
        return Found(None, shaken_copies(climb, hits))

    log_masses = np.where(points.converged, special.log_ndtr(-points.indices), -np.inf)
    # A boundary that curves away from the origin makes a half-space far too likely, so the lower figure is the scale.
    log_scale = min(log_masses.max(), log_known if log_known > -math.inf else math.inf)
    matters = log_masses > log_scale + _NEGLIGIBLE
    # Where the origin is itself in the event, a descent ends there and says nothing.
    ends = np.where(points.distances[: len(hits), None] > 1, points.scores[: len(hits)], hits)
    unexplained = ends[~matters[: len(hits)]]
    paths = shaken_copies(climb, unexplained)
    if not matters.any():
        return Found(None, paths)
    design_points = distinct(take(points, matters), _SAME_POINT)
    return Found(design_points, _evenly([paths, _around(design_points, generator)], PATHS, generator))
