"""Strays are calls in the event that the margin gave no sign of, as beyond a cliff. They would spoil an emulator."""

from typing import NamedTuple

import numpy as np

_NEAREST = 12  # strays that new points are put among
_LEAST_KEPT = 0.85  # of a point between strays, as fresh noise is added
_BLUR = 0.25  # of the half-space's edge, in scores


def _nearest(strays: np.ndarray, count: int) -> np.ndarray:
    return strays[np.argsort(np.linalg.norm(strays, axis=1))[:count]]


def points_among(strays: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Between two strays of one region lies more of it, nearer the median."""
    nearest = _nearest(strays, _NEAREST)
    middles = nearest[generator.integers(len(nearest), size=(2, count))].mean(0)
    kept = generator.uniform(_LEAST_KEPT, 1, (count, 1))
    return kept * middles + np.sqrt(1 - kept**2) * generator.standard_normal(middles.shape)


class HalfSpace(NamedTuple):
    """A guess at the region that strays come from. Calls at its edge turn it towards the true one."""

    direction: np.ndarray
    distance: float

    @classmethod
    def around(cls, strays: np.ndarray, safe: np.ndarray) -> "HalfSpace":
        """It faces the strays' mean. Its edge leaves the fewest calls on the wrong side."""
        mean = _nearest(strays, max(len(strays) // 2, _NEAREST)).mean(0)
        direction = mean / np.linalg.norm(mean)
        edges = np.sort(strays @ direction)
        wrong = np.arange(len(edges)) + ((safe @ direction)[:, None] > edges).sum(0)
        return cls(direction, float(edges[wrong.argmin()]))

    def sureties(self, scores: np.ndarray) -> np.ndarray:
        return (scores @ self.direction - self.distance) / _BLUR
