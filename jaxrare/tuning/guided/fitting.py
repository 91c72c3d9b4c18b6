"""Fits routes to paths in the event, on the host.

Most scores play no part in a route. Noise in their fit would multiply into the variance, so what does not differ
significantly from the fit before is put back to it.
"""

import math

import numpy as np
from scipy import special

from jaxrare.core.pytree import joined
from jaxrare.core.types import Array, Scores
from jaxrare.methods.guided.routes import Routes
from jaxrare.tuning.weights import effective_size

_SIGNIFICANT = 4.0  # standard errors
_LEAST_SPREAD = 0.05  # any narrower, and the density loses digits in float32
_CAUTION = 1.25  # times a fitted spread below one
_BEFORE_THE_PLANE = 0.003  # the share of a route's probability that its half-space may leave out
_PLANE_MARGIN = 0.02  # deviations of the height by which the plane is then moved back,
_UNSEEN_PATHS = 5  # and further, by the room that so many more paths would take
_LEAST_WORTH = 12  # independent paths, below which a route is left as it is
_COPIES_WORTH = 0.25  # of independent paths, since shaken copies stay alike
_TRIFLING = 1e-6  # of a route's weight: a hit with less is left out of its fit
_NEIGHBOURS = 16  # a cluster grows from so many paths
_GROWING_STEPS = 4  # each takes the paths that are highest along the cluster's mean
_CLUSTER_HEIGHT = 0.75  # of its highest paths', down to which a path belongs to it


def at_design_points(directions: Array, indices: Array) -> Routes:
    """Routes that are exact if each boundary is flat."""
    means = np.exp(-(indices**2) / 2 - special.log_ndtr(-indices)) / math.sqrt(2 * math.pi)
    narrow = np.minimum(2 * (means - indices), 1)
    return Routes.of(directions.astype(float), indices, means, narrow, np.ones(directions.shape))


def _shrunk(errors: np.ndarray) -> np.ndarray:
    """The share to keep of each deviation, given in standard errors: all of a large one, and James and Stein's."""
    large = np.abs(errors) > _SIGNIFICANT
    count = max(int(np.sum(~large)), 1)
    excess = np.sum(errors[~large] ** 2) - count
    return np.where(large, 1, excess / (excess + count) if excess > _SIGNIFICANT * math.sqrt(2 * count) else 0)


def _cautious(spreads: np.ndarray) -> np.ndarray:
    return np.where(spreads < 1, np.clip(_CAUTION * spreads, _LEAST_SPREAD, 1), spreads)


def fitted(scores: Array, weights: np.ndarray, worth: float, direction: Array) -> Routes:
    """One route for weighted paths that are `worth` so many independent ones. `direction` is its last, or zeros."""
    weights = (weights / weights.sum()).astype(scores.dtype)
    mean = (weights @ scores).astype(float)
    variances = np.maximum(weights @ scores**2 - mean**2, _LEAST_SPREAD**2)
    across = mean - (mean @ direction) * direction
    centre = mean - across * (1 - _shrunk(across * np.sqrt(worth / np.maximum(variances, 0.25))))
    direction = centre if centre.any() else mean
    direction = direction / np.linalg.norm(direction)
    log_variances = np.log(variances)
    spreads = np.exp(log_variances * _shrunk(log_variances * math.sqrt(worth / 2)) / 2)

    heights = scores @ direction.astype(scores.dtype)
    order = np.argsort(heights)
    plane = heights[order[np.searchsorted(np.cumsum(weights[order]), _BEFORE_THE_PLANE)]]
    deviation = np.sqrt(weights @ (heights - weights @ heights) ** 2)
    plane -= deviation * (_PLANE_MARGIN + _UNSEEN_PATHS / worth)
    narrow = _cautious(deviation)
    height = np.linalg.norm(centre)
    planes, means, narrows = np.array([[plane], [height], [narrow]], float)
    return Routes.of(direction[None], planes, means, narrows, _cautious(spreads)[None])


def refitted(routes: Routes, scores: Scores, weights: np.ndarray) -> Routes:
    """Refits each route. `weights` has each route's part of every hit, one column a route."""
    fits = []
    for row, own in enumerate(weights.T):
        kept = own > _TRIFLING * own.sum()
        worth = effective_size(own[kept] / own.sum()) if kept.any() else 0
        old = Routes(*(each[row : row + 1] for each in routes))
        new = fitted(scores[kept], own[kept], worth, old.directions[0]) if worth >= _LEAST_WORTH else old
        fits.append(new.tilted(routes.is_tilted))
    return joined(*fits)


def _cluster(paths: Array, seed: int) -> np.ndarray:
    """Which paths lie the same way as the seed. A path's own part of a mean is left out of its height."""
    squares = (paths**2).sum(1)
    members = np.arange(len(paths)) == seed
    for step in range(_GROWING_STEPS + 1):
        heights = (paths @ paths[members].sum(0) - members * squares) / np.maximum(members.sum() - members, 1)
        highest = np.sort(heights)[-_NEIGHBOURS:]
        members = heights >= (highest[0] if step < 2 else _CLUSTER_HEIGHT * highest.mean())
        members[seed] = True
    return members


def through(paths: Array, most: int) -> Routes:
    """Up to `most` new routes through shaken paths: one for each cluster, and one for all if there are several."""

    def route(paths: Array) -> Routes:
        return fitted(paths, np.ones(len(paths)), _COPIES_WORTH * len(paths), np.zeros(paths.shape[1]))

    found: list[Routes] = []
    left = paths
    for _ in range(2 * most):
        if len(left) < _NEIGHBOURS or len(found) >= most - 1:
            break
        members = _cluster(left, 0)
        if members.sum() >= _NEIGHBOURS:
            found.append(route(left[members]))
        left = left[~members]
    return found[0] if len(found) == 1 and len(left) < _NEIGHBOURS else joined(*found, route(paths))
