"""Three families of laws for a skeleton, each with a sampler and its density against the nominal law.

A skeleton of K jumps is 2K numbers that are nominally standard exponential: K spacings, then K times as -log(1 - t).
Within a source, a jump's *rarity* is the running sum of the spacings: the expected number of larger jumps.
The densities run in NumPy when given its arrays, so the pilot neither compiles them again nor sends its hits back.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.elementary import larger, smaller
from jaxrare.core.numerics import epsilon, exponential_score, floats, matmul, normal_score, pick, product, smallest
from jaxrare.core.pytree import numpy_for
from jaxrare.paths.skeleton.layout import row_ranks, row_sources

_ROUNDING = 1e-5  # a jump forced just inside a rung must still be inside it once its spacings are added again


def chained(depths: Sequence[int]) -> np.ndarray:
    """Marks the coordinates that continue from the one before."""
    return np.concatenate([row_ranks(depths) > 0, np.zeros(sum(depths), bool)])


def spans(depths: Sequence[int], coordinates: Any) -> tuple[Any, Any]:
    """Where each coordinate starts and ends: a spacing ends at its jump's rarity, and a time starts at zero."""
    chain = np.cumsum(~chained(depths))
    earlier = (np.tri(len(chain), k=-1) * (chain[:, None] == chain)).astype(coordinates.dtype)
    starts = product(earlier, coordinates)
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
        sources, (spacings, times) = row_sources(depths), jnp.split(nominal, 2)
        counts, log_cutoffs, powers = (column[rung].T for column in self)
        forced = row_ranks(depths)[:, None] < counts[sources]
        totals = matmul(floats(np.arange(len(depths))[:, None] == sources), jnp.where(forced, spacings, 0))
        factors = jnp.exp(log_cutoffs + log_uniforms / powers) / jnp.maximum(totals, smallest())
        return jnp.concatenate([jnp.where(forced, spacings * factors[sources], spacings), times])

    def log_ratios(self, depths: Sequence[int], ends: Any) -> Any:
        """Each rung has a term for the last forced jump of each source, so the terms add up as matrix products."""
        xp, sources, ranks = numpy_for(ends), row_sources(depths), row_ranks(depths)
        counts, cutoffs, powers = (column[:, sources] for column in self)
        last, rarities = counts == ranks + 1, ends[: len(ranks)]
        constants = xp.log(powers) - powers * cutoffs + special.gammaln(ranks + 1).astype(ends.dtype)
        slopes, log_rarities = xp.where(last, powers - (ranks + 1).astype(ends.dtype), 0), xp.log(rarities)
        total = product(slopes, log_rarities) + product(last.astype(ends.dtype), rarities)
        outside = (log_rarities > xp.where(last, cutoffs + _ROUNDING, np.inf)[:, :, None]).any(1)
        return xp.where(outside, -np.inf, total + xp.where(last, constants, 0).sum(1, keepdims=True))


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

    def log_ratios(self, coordinates: Any) -> Any:
        """Written as two plain matrix products, which a CPU runs far faster than batched ones and sums."""
        xp, scores, (laws, size) = numpy_for(coordinates), normal_score(coordinates), self.means.shape
        # The nominal law comes last, as one more normal, so that its exponent is taken off in the same product.
        turned = xp.vstack([xp.swapaxes(self.axes, 1, 2).reshape(-1, size), xp.eye(size)])
        centres = xp.append(xp.sum(self.axes * self.means[:, :, None], axis=1), xp.zeros(size))
        precisions = (self.scales[:, :, None, :] ** -2 * np.eye(laws)[:, :, None]).reshape(2 * laws, -1)
        weights = xp.hstack([-precisions, xp.ones((2 * laws, size))]) / 2
        exponents = product(weights, (product(turned, scores) - centres[:, None]) ** 2)
        return exponents - xp.sum(xp.log(self.scales), axis=2).reshape(-1, 1)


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

    def log_ratios(self, starts: Any, ends: Any) -> Any:
        xp = numpy_for(ends)

        def own(edges: Any, tops: Any, steps: Any, excesses: Any, start: Any, end: Any) -> Any:
            exposure = xp.maximum(xp.minimum(end, tops[:, None]) - xp.maximum(start, edges[:, None]), 0)
            return product(steps, (end >= edges[:, None]).astype(end.dtype)) - product(excesses, exposure)

        rates, tops = xp.swapaxes(self.rates, 0, 1), (self.edges + self.widths()).astype(ends.dtype)
        rows = (self.edges, tops, xp.diff(xp.log(rates), prepend=0.0).astype(ends.dtype), rates - 1, starts, ends)
        if xp is np:
            return sum(map(own, *rows))
        nothing = jnp.zeros((len(self.rates), ends.shape[1]))
        return jax.lax.scan(lambda total, row: (total + own(*row), None), nothing, rows)[0]
