"""The large-deviations approximation: the measure of the few-jump paths that lie in the event."""

import math

import numpy as np
from scipy.special import gammaln, logsumexp, ndtr, ndtri

from jaxrare.paths.fluid import FluidPaths, Jumps
from jaxrare.tuning.causes.search import Cause
from jaxrare.tuning.weights import tempered

_PATHS = 8192  # in a round, for about 1%
_ROUNDS = 4  # of fitting the proposal and drawing from it
_DEGREES = 5  # of freedom: heavy tails keep the weights bounded


def _student(points: np.ndarray, weights: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a Student's t with the points' mean and covariance, and their log densities."""
    mean = weights @ points
    size = points.shape[1]
    factor = np.linalg.cholesky((points - mean).T * weights @ (points - mean) + 1e-6 * np.eye(size))
    standard = generator.standard_normal((_PATHS, size)) / np.sqrt(
        generator.chisquare(_DEGREES, (_PATHS, 1)) / _DEGREES
    )
    constant = gammaln((_DEGREES + size) / 2) - gammaln(_DEGREES / 2) - size / 2 * math.log(_DEGREES * math.pi)
    log_density = constant - (_DEGREES + size) / 2 * np.log1p((standard**2).sum(1) / _DEGREES)
    return mean + standard @ factor.T, log_density - np.log(np.diag(factor)).sum()


def log_measure(fluid: FluidPaths, cause: Cause, generator: np.random.Generator) -> tuple[float, float]:
    """The log of a cause's term in the approximation, and the relative error of integrating it.

    Jumps have a uniform intensity in rarity and in time. Keeping each source's in order stands for the factorials.
    """
    count = sum(cause.counts)
    order = np.lexsort((cause.paths.log_rarities, cause.paths.sources))
    sources, log_rarities, times = (np.take_along_axis(part, order, 1) for part in cause.paths)
    sources = np.repeat(sources[:1], _PATHS, axis=0)
    ceilings = np.log([float(source.expected * source.extent) for source in fluid.sources])[sources]
    points = np.hstack([log_rarities, ndtri(np.clip(times, 1e-6, 1 - 1e-6))])
    log_weights = np.zeros(len(times))
    for _ in range(_ROUNDS):
        points, log_density = _student(points, tempered(log_weights, 20 * count), generator)
        log_rarities = points[:, :count]
        scores = points[:, count:]
        ordered = ((np.diff(log_rarities) > 0) | (np.diff(sources) > 0)).all(1) & (log_rarities < ceilings).all(1)
        hits = ordered & fluid.judge(Jumps(sources, np.minimum(log_rarities, ceilings), ndtr(scores))).hits
        if not hits.any():
            return -math.inf, math.inf
        log_weights = ((log_rarities - scores**2 / 2 - math.log(2 * math.pi) / 2).sum(1) - log_density)[hits]
        points = points[hits]
    total = float(logsumexp(log_weights))
    return total - math.log(_PATHS), math.sqrt(max(np.exp(2 * (log_weights - total)).sum() - 1 / _PATHS, 0))
