"""Three families of laws for a skeleton, each with a sampler and its density against the nominal law.

A skeleton of K jumps is 2K numbers that are nominally standard exponential: K spacings, then K times as -log(1 - t).
Within a source, a jump's *rarity* is the running sum of the spacings: the expected number of larger jumps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxrare.core.elementary import larger, smaller
from jaxrare.core.numerics import epsilon, exponential_score, matmul, normal_score, pick, smallest
from jaxrare.core.pytree import numpy_for
from jaxrare.paths.skeleton.layout import row_slices

_ROUNDING = 1e-5  # a jump forced just inside a rung must still be inside it once its spacings are added again


def chained(depths: Sequence[int]) -> np.ndarray:
    """Marks the coordinates that continue from the one before."""
    ranks = np.concatenate([np.arange(depth) for depth in depths])
    return np.concatenate([ranks > 0, np.zeros(len(ranks), bool)])


def spans(depths: Sequence[int], coordinates: Any) -> tuple[Any, Any]:
    """Where each coordinate starts and ends: a spacing ends at its jump's rarity, and a time starts at zero."""
    chain = np.cumsum(~chained(depths))
    earlier = (np.tri(len(chain), k=-1) * (chain[:, None] == chain)).astype(coordinates.dtype)
    starts = earlier @ coordinates if numpy_for(coordinates) is np else matmul(earlier, coordinates)
    return starts, starts + coordinates


class Ladder(NamedTuple):
    """Rungs of the paper's kind, one a row: each source has `counts` jumps whose rarity is below a cutoff.

    The last of them has the rarity cutoff × U^(1 / power). A power equal to the count makes the jumps independent,
    as they are given B; a smaller one favours larger jumps.
    """

    counts: Any
    log_cutoffs: Any
    powers: Any

    def draw(self, depths: Sequence[int], rung: jax.Array, nominal: jax.Array, log_uniforms: jax.Array) -> jax.Array:
        pieces = []
        for source, own in enumerate(row_slices(depths)):
            forced = np.arange(depths[source])[:, None] < self.counts[rung, source]
            rarity = jnp.exp(self.log_cutoffs[rung, source] + log_uniforms[source] / self.powers[rung, source])
            total = jnp.sum(jnp.where(forced, nominal[own], 0), axis=0)
            pieces.append(jnp.where(forced, nominal[own] * (rarity / jnp.maximum(total, smallest())), nominal[own]))
        return jnp.concatenate([*pieces, nominal[sum(depths) :]])

    def log_ratios(self, depths: Sequence[int], ends: jax.Array) -> jax.Array:
        total = jnp.zeros((len(self.counts), ends.shape[1]))
        for source, own in enumerate(row_slices(depths)):
            if not depths[source]:
                continue
            count, cutoff, power = (column[:, source, None] for column in self)
            last = jnp.maximum(count[:, 0] - 1, 0)
            rarity, log_rarity = ends[own][last], jnp.log(ends[own])[last]
            constant = jnp.log(power) - power * cutoff + gammaln(jnp.maximum(count, 1).astype(float))
            ratio = jnp.where(
                log_rarity <= cutoff + _ROUNDING, constant + (power - count) * log_rarity + rarity, -jnp.inf
            )
            total += jnp.where(count > 0, ratio, 0)
        return total


class Gaussians(NamedTuple):
    """Normal laws for the coordinates' normal scores. Each comes in two widths: as fitted, and wider for safety."""

    means: Any  # (laws, coordinates)
    axes: Any  # (laws, coordinates, axes)
    scales: Any  # (2, laws, axes)

    def draw(self, width: jax.Array, law: jax.Array, nominal: jax.Array) -> jax.Array:
        laws, size = self.means.shape
        stretched = normal_score(nominal) * pick(width * laws + law, self.scales.reshape(2 * laws, size, 1))
        turned = matmul(self.axes.reshape(-1, size), stretched).reshape(laws, size, -1)
        return exponential_score(pick(law, self.means[:, :, None] + turned))

    def log_ratios(self, coordinates: jax.Array) -> jax.Array:
        """Written as two plain matrix products, which a CPU runs far faster than batched ones and sums."""
        scores, (laws, size) = normal_score(coordinates), self.means.shape
        # The nominal law comes last, as one more normal, so that its exponent is taken off in the same product.
        turned = jnp.vstack([jnp.swapaxes(self.axes, 1, 2).reshape(-1, size), jnp.eye(size)])
        centres = jnp.append(jnp.sum(self.axes * self.means[:, :, None], axis=1), jnp.zeros(size))
        precisions = (self.scales[:, :, None, :] ** -2 * np.eye(laws)[:, :, None]).reshape(2 * laws, -1)
        weights = jnp.hstack([-precisions, jnp.ones((2 * laws, size))]) / 2
        exponents = matmul(weights, (matmul(turned, scores) - centres[:, None]) ** 2)
        return exponents - jnp.sum(jnp.log(self.scales), axis=2).reshape(-1, 1)


class Intensities(NamedTuple):
    """Laws under which each coordinate ends at a piecewise constant rate; nominally the rate is 1 throughout."""

    edges: Any  # (coordinates, bins): the lower edges, from zero
    rates: Any  # (laws, coordinates, bins)

    def widths(self) -> Any:
        xp = numpy_for(self.edges)
        return xp.diff(self.edges, append=xp.full((len(self.edges), 1), 1e3))

    def draw(self, depths: Sequence[int], law: jax.Array, nominal: jax.Array) -> jax.Array:
        def one(previous: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
            continues, edges, widths, rates, paces, before, exponential = row
            start, edges, widths = jnp.where(continues, previous, 0), edges[:, None], widths[:, None]
            # Sums over the bins are matrix products, since a CPU sums slowly down the first axis.
            target = exponential + pick(law, matmul(rates, larger(smaller(start - edges, widths), 0.0)))
            spent = (target - pick(law, before[:, :, None])) * pick(law, paces[:, :, None])
            end = matmul(jnp.ones((1, len(edges))), larger(smaller(spent, widths), 0.0))[0]
            return end, jnp.maximum(end - start, epsilon() * end)

        rates = jnp.swapaxes(self.rates, 0, 1)
        before = matmul(rates * self.widths()[:, None], np.tri(rates.shape[2], k=-1, dtype=rates.dtype).T)
        return jax.lax.scan(
            one, nominal[0], (chained(depths), self.edges, self.widths(), rates, 1 / rates, before, nominal)
        )[1]

    def log_ratios(self, starts: jax.Array, ends: jax.Array) -> jax.Array:
        def add(total: jax.Array, row: Any) -> tuple[jax.Array, None]:
            edges, widths, rates, start, end = row
            edges, tops = edges[:, None], (edges + widths)[:, None]
            exposure = jnp.maximum(jnp.minimum(end, tops) - jnp.maximum(start, edges), 0)
            passed = (end >= edges).astype(float)
            return total + matmul(jnp.diff(jnp.log(rates), prepend=0.0), passed) - matmul(rates - 1, exposure), None

        rows = (self.edges, self.widths(), jnp.swapaxes(self.rates, 0, 1), starts, ends)
        return jax.lax.scan(add, jnp.zeros((len(self.rates), ends.shape[1])), rows)[0]
