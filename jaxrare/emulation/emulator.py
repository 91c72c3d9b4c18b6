"""A Gaussian process for a model's margin, in normal scores.

Its kernel is Matérn's 5/2. Distances are measured with a length for each score, and along a few directions that are
learned, since a margin often varies along combinations of its inputs. Its trend is linear, with squares.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array
from jaxrare.emulation.threads import one_thread

_DIRECTIONS = 3  # that are learned
_LOG_INVERSE_LENGTHS = (-7.0, 1.5)  # in scores: from no dependence to a fifth of a spread
_LOG_NOISES = (-11.0, -1.0)  # beside the kernel's own spread. Some noise lets it pass over kinks and cliffs
_LOG_TRENDS = (-7.0, 9.0)  # the same, for the trend's coefficients
_FIRST_LENGTH = 3.0  # times the root of the number of scores
_MOST_FITTED = 400  # points that the lengths are fitted to, since each step takes the cube of that
_PREDICTED_AT_ONCE = 2048  # points


class Shape(NamedTuple):
    """What is fitted. All but the directions are logs."""

    inverse_lengths: np.ndarray
    directions: np.ndarray  # one a column
    noise: np.ndarray
    trends: np.ndarray  # the spreads of the coefficients: of the scores, of their squares, and of the squares' mean

    @classmethod
    def first(cls, size: int, generator: np.random.Generator) -> "Shape":
        inverse_length = 1 / (_FIRST_LENGTH * math.sqrt(size))
        directions = inverse_length * generator.standard_normal((size, min(_DIRECTIONS, size))) / math.sqrt(size)
        return cls(np.full(size, math.log(inverse_length)), directions, np.array([-5.0]), np.array([-1.0, -3.0, -2.0]))

    def at(self, vector: np.ndarray) -> "Shape":
        parts = np.split(vector, np.cumsum([each.size for each in self])[:-1])
        return Shape(*(part.reshape(each.shape) for part, each in zip(parts, self, strict=True)))

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([each.ravel() for each in self])

    def placed(self, scores: Array) -> Array:
        """Where points lie in the space whose distances the kernel reads."""
        xp = numpy_for(scores, self)
        return xp.hstack([scores * xp.exp(self.inverse_lengths), scores @ self.directions])

    def features(self, scores: Array) -> Array:
        """Of the trend, scaled so that their coefficients are standard normal."""
        xp = numpy_for(scores, self)
        linear, square, radial = xp.exp(self.trends)
        constant = (1 + 3 * linear) * xp.ones((len(scores), 1))
        return xp.hstack([constant, linear * scores, square * scores**2, radial * (scores**2).mean(1, keepdims=True)])


def _distances(one: Array, other: Array) -> Array:
    """Times the root of 5."""
    xp = numpy_for(one, other)
    squares = (one**2).sum(1)[:, None] + (other**2).sum(1) - 2 * one @ other.T
    return xp.sqrt(5 * xp.maximum(squares, 1e-30))


def _matern(distances: Array) -> Array:
    return (1 + distances + distances**2 / 3) * numpy_for(distances).exp(-distances)


def _covariances(shape: Shape, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among the points that have been called, with their distances."""
    distances = np.asarray(_distances(*[shape.placed(scores)] * 2))
    features = shape.features(scores)
    covariances = np.asarray(_matern(distances) + features @ features.T)
    covariances[np.diag_indices(len(scores))] *= 1 + 1e-12
    return covariances + math.exp(2 * shape.noise[0]) * np.eye(len(scores)), distances


def _misfit(vector: np.ndarray, like: Shape, scores: np.ndarray, heights: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log likelihood at the best overall variance, for each point, and its gradient."""
    shape = like.at(vector)
    count, size = scores.shape
    covariances, distances = _covariances(shape, scores)
    try:
        factor = linalg.cholesky(covariances, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return 1e6, np.zeros_like(vector)
    inverse = linalg.cho_solve((factor, True), np.eye(count), check_finite=False)
    weights = inverse @ heights
    variance = heights @ weights / count + 1e-300
    pulls = (inverse - np.outer(weights, weights) / variance) / 2  # the gradient in the covariances

    by_pair = pulls * (-5 / 3) * (1 + distances) * np.exp(-distances)
    places = shape.placed(scores)
    by_place = 2 * (by_pair.sum(1, keepdims=True) * places - by_pair @ places)
    features = shape.features(scores)
    by_feature = 2 * np.sum(features * (pulls @ features), 0)
    of_constant = by_feature[0] * (1 - 1 / features[0, 0])
    by_trend = [of_constant + by_feature[1 : 1 + size].sum(), by_feature[1 + size : -1].sum(), by_feature[-1]]
    gradient = Shape(
        np.sum(by_place[:, :size] * places[:, :size], 0),
        scores.T @ by_place[:, size:],
        np.array([2 * math.exp(2 * shape.noise[0]) * np.trace(pulls)]),
        np.array(by_trend),
    )
    return math.log(variance) / 2 + np.log(np.diag(factor)).mean(), gradient.vector / count


def refitted(shape: Shape, scores: np.ndarray, heights: np.ndarray, steps: int) -> tuple[Shape, float]:
    """With its misfit. Of many points it takes the first, which are spread widely, and the latest."""
    from scipy import optimize  # slow to import

    kept = np.arange(len(scores))
    kept = np.delete(kept, slice(_MOST_FITTED // 4, max(len(kept) - 3 * _MOST_FITTED // 4, 0)))
    longest = math.exp(_LOG_INVERSE_LENGTHS[1])
    ranges = (_LOG_INVERSE_LENGTHS, (-longest, longest), _LOG_NOISES, _LOG_TRENDS)
    bounds = [own for own, each in zip(ranges, shape, strict=True) for _ in range(each.size)]
    given = shape, scores[kept], heights[kept]
    found = optimize.minimize(_misfit, shape.vector, given, "L-BFGS-B", True, bounds=bounds, options={"maxfun": steps})
    return shape.at(found.x), float(found.fun)


class Mean(NamedTuple):
    """The emulator's best guess. It runs in NumPy and in JAX."""

    shape: Shape
    places: Array
    weights: Array
    coefficients: Array

    def __call__(self, scores: Array) -> Array:
        near = _matern(_distances(self.shape.placed(scores), self.places))
        return near @ self.weights + self.shape.features(scores) @ self.coefficients


class Emulator:
    """The margin's law given the calls. A margin is above 0 in the event."""

    def __init__(self, shape: Shape, scores: np.ndarray, heights: np.ndarray) -> None:
        while True:
            try:
                self._factor = linalg.cholesky(_covariances(shape, scores)[0], lower=True)
                break
            except linalg.LinAlgError:  # points have come too close for so little noise
                shape = shape._replace(noise=shape.noise + 1)
        weights = linalg.cho_solve((self._factor, True), heights)
        self._spread = math.sqrt(heights @ weights / len(heights))
        self._features = shape.features(scores)
        self.mean = Mean(shape, shape.placed(scores), weights, self._features.T @ weights)

    def _surety(self, scores: np.ndarray) -> np.ndarray:
        shape = self.mean.shape
        features = shape.features(scores)
        shared = _matern(_distances(shape.placed(scores), self.mean.places)) + features @ self._features.T
        explained = linalg.solve_triangular(self._factor, shared.T, lower=True, check_finite=False)
        left = np.maximum(1 + (features**2).sum(1) - (explained**2).sum(0), 0) + math.exp(2 * shape.noise[0])
        return shared @ self.mean.weights / (self._spread * np.sqrt(left) + 1e-300)

    @one_thread()
    def sureties(self, scores: np.ndarray) -> np.ndarray:
        """By how many of its own errors it puts each point inside the event."""
        return np.concatenate(
            [self._surety(each) for each in np.array_split(scores, -(-len(scores) // _PREDICTED_AT_ONCE))]
        )
