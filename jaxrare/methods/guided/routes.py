"""Fixed laws for a path's whole array of scores, five for each route into an event.

A route has a direction, and a path's *height* is its projection on that direction. Three of the laws change only the
height, and all are weighed by a few matrix products.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from scipy import special

from jaxrare.core.numerics import matmul, product
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array, Scores
from jaxrare.distributions.laws.special import normal_above

HALF_SPACE = 0  # the nominal law beyond a plane, which is exact for a flat boundary
NARROW = 1  # a narrow normal height, for a curved one
# Law 2 is a unit normal height, which is safe for any. `draw` starts from it.
DIAGONAL = 3  # every score with a mean and a spread of its own
RANK_TILTED = 4  # every score's quantile tilted exponentially, which suits sums of bounded inputs
LAWS = range(5)
NEVER = -1e30  # the log ratio of a path that a law cannot draw
_LEAST_TILT = 1e-4  # stands for none, where the formulas would divide by zero


@functools.cache
def _means_by_tilt() -> tuple[np.ndarray, np.ndarray]:
    """A table of a score's mean against the tilt of its quantile."""
    tilts = np.geomspace(_LEAST_TILT, 30, 64)
    scores = np.linspace(-8, 8, 801)
    return special.softmax(tilts[:, None] * special.ndtr(scores) - scores**2 / 2, axis=1) @ scores, tilts


def _rank_tilted(normals: jax.Array, tilts: jax.Array) -> jax.Array:
    """The scores with the same quantiles under the tilted law, each read from its nearer tail."""
    side = jnp.where(normals > 0, 1, -1)
    tail = erfc(jnp.abs(normals) * math.sqrt(0.5)) / 2
    inwards = -side * tilts
    return -side * ndtri(jnp.log1p(tail * jnp.expm1(inwards)) / inwards)


class Routes(NamedTuple):
    """One row a route. Scores are flattened, tick after tick."""

    directions: Array  # (routes, scores), of unit length
    planes: Array  # the height at which the half-space begins
    log_beyond: Array  # its nominal probability
    means: Array  # of the height
    narrow_spreads: Array
    spreads: Array  # (routes, scores), of the diagonal law
    tilts: Array  # (routes, scores), which give the same means. With no columns, the shifted law stands in
    log_tilt_totals: Array  # that make each tilted law's mass one

    @classmethod
    def of(cls, directions: Array, planes: Array, means: Array, narrow: Array, spreads: np.ndarray) -> "Routes":
        centres = means[:, None] * directions
        tilts = np.copysign(np.interp(np.abs(centres), *_means_by_tilt()), centres)
        log_totals = np.log(np.sinh(tilts / 2) / (tilts / 2)).sum(1)
        return cls(directions, planes, special.log_ndtr(-planes), means, narrow, spreads, tilts, log_totals)

    @property
    def size(self) -> int:
        return len(self.planes)

    @property
    def is_tilted(self) -> bool:
        return self.tilts.shape[1] > 0

    def tilted(self, wanted: bool) -> "Routes":
        """Keeps or drops the tilts. Quantiles are dear, so only a model with bounded inputs wants them."""
        return self if wanted else self._replace(tilts=self.tilts[:, :0])

    def resized(self, scores: int) -> "Routes":
        """The routes for paths with another number of scores: cut, or nominal in those that are added."""
        added = (0, 0), (0, max(scores - self.directions.shape[1], 0))
        directions = np.pad(self.directions, added)[:, :scores]
        directions[~directions.any(1), 0] = 1
        spreads = np.pad(self.spreads, added, constant_values=1)[:, :scores]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return Routes.of(directions, self.planes, self.means, self.narrow_spreads, spreads).tilted(self.is_tilted)

    def draw(self, law: jax.Array, route: jax.Array, normals: jax.Array, exponential: jax.Array) -> jax.Array:
        """Scores, one row a path, from as many standard normals. A `law` outside `LAWS` leaves them as they are."""
        directions = self.directions[route]
        mean = self.means[route]
        nominal = matmul(directions * normals, np.ones(normals.shape[1], normals.dtype))
        height = jnp.where((law >= 0) & (law < len(LAWS)), mean + nominal, nominal)
        height = jnp.where(law == HALF_SPACE, normal_above(self.planes[route], exponential), height)
        height = jnp.where(law == NARROW, mean + self.narrow_spreads[route] * nominal, height)
        spread = jnp.where((law == DIAGONAL)[:, None], self.spreads[route], 1)
        moved = spread * normals + (height - nominal)[:, None] * directions
        if not self.is_tilted:
            return moved
        return jnp.where((law == RANK_TILTED)[:, None], _rank_tilted(normals, self.tilts[route]), moved)

    def log_ratios(self, scores: Scores) -> Array:
        """Each law's log density over the nominal one, as (paths, laws × routes). On the host or in a kernel."""
        xp = numpy_for(scores, self)
        centres = self.means[:, None] * self.directions
        precisions = self.spreads**-2
        heights = product(scores, self.directions.T)
        narrow = ((heights - self.means) / self.narrow_spreads) ** 2
        diagonal = product(scores, (centres * precisions).T) + product(scores**2, (1 - precisions).T) / 2
        shifted = tilted = self.means * (heights - self.means / 2)
        if self.is_tilted:
            ranks = (special.erf if xp is np else jax.lax.erf)(scores * math.sqrt(0.5)) / 2  # quantiles, less a half
            tilted = product(ranks, self.tilts.T) - self.log_tilt_totals
        return xp.concatenate(
            [
                xp.where(heights >= self.planes, -self.log_beyond, NEVER),
                (heights**2 - narrow) / 2 - xp.log(self.narrow_spreads),
                shifted,
                diagonal - (centres**2 * precisions / 2 + xp.log(self.spreads)).sum(1),
                tilted,
            ],
            axis=1,
        )
