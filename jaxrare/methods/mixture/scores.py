"""Between a skeleton's coordinates and their normal scores, in a third of the code that XLA compiles for float32.

Beyond the median, a score is nearly linear in the root of its exponential. What is left is a ratio of cubics, a minimax
fit to 2.4e-7 for scores up to 14.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import LOG_HALF, exponential_score, normal_score
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array

_MEDIAN_ROOT = math.sqrt(-LOG_HALF)
_TO_SCORE = (0.126423996, 1.24080013, 3.10035546, 2.08690443), (0.0893602368, 0.805199625, 1.71760348, 1.0)
_FROM_SCORE = (0.0112260377, 0.0992452211, 0.342463951, 0.479178605), (0.0158824092, 0.15845647, 0.603527077, 1.0)


def _times_ratio(cubics: Sequence[Sequence[float]], x: Array) -> Array:
    def horner(cubic: Sequence[float]) -> Array:
        first, second, third, last = cubic
        return ((first * x + second) * x + third) * x + last

    above, below = map(horner, cubics)
    return x * above / below


def to_score(coordinates: Array) -> Array:
    """`normal_score`, for positive and finite coordinates."""
    if coordinates.dtype != np.float32:
        return normal_score(coordinates)
    xp = numpy_for(coordinates)
    low = coordinates < -LOG_HALF
    folded = xp.where(low, -xp.log(-xp.expm1(-coordinates)), coordinates)
    size = _times_ratio(_TO_SCORE, xp.sqrt(folded) - _MEDIAN_ROOT)
    return xp.where(low, -size, size)


def from_score(scores: Array) -> jax.Array:
    """`exponential_score`, but with no limit short of underflow."""
    if scores.dtype != np.float32:
        return exponential_score(scores)
    folded = (_MEDIAN_ROOT + _times_ratio(_FROM_SCORE, jnp.abs(scores))) ** 2
    return jnp.where(scores < 0, -jnp.log1p(-jnp.exp(-folded)), folded)
