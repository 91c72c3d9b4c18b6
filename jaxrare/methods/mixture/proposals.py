"""Three families of laws for a skeleton, each with a sampler and its density against the nominal law.

A skeleton of K jumps is 2K numbers that are nominally standard exponential: K spacings, then K times as -log(1 - t).
Within a source, a jump's *rarity* is the running sum of the spacings: the expected number of larger jumps.
The densities run in NumPy when given its arrays, so the pilot neither compiles them again nor sends its hits back.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.elementary import larger, smaller
from jaxrare.core.numerics import epsilon, floats, matmul, pick, product, smallest
from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array
from jaxrare.methods.mixture.scores import from_score, to_score
from jaxrare.paths.skeleton.layout import row_ranks, row_sources

_ROUNDING = 1e-5  # a jump forced just inside a rung must still be inside it once its spacings are added again


def chained(depths: Sequence[int]) -> np.ndarray:
    """Marks the coordinates that continue from the one before."""
    return np.concatenate([row_ranks(depths) > 0, np.zeros(sum(depths), bool)])


def spans(depths: Sequence[int], coordinates: Array) -> tuple[Array, Array]:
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

    counts: Array
    log_cutoffs: Array
    powers: Array

    def draw(self, depths: Sequence[int], rung: jax.Array, nominal: jax.Array, log_uniforms: jax.Array) -> jax.Array:
        sources = row_sources(depths)
        spacings, times = jnp.split(nominal, 2)
        counts, log_cutoffs, powers = (column[rung].T for column in self)
        forced = row_ranks(depths)[:, None] < counts[sources]
        totals = matmul(floats(np.arange(len(depths))[:, None] == sources), jnp.where(forced, spacings, 0))
        factors = jnp.exp(log_cutoffs + log_uniforms / powers) / jnp.maximum(totals, smallest())
        return jnp.concatenate([jnp.where(forced, spacings * factors[sources], spacings), times])

    def density(self, depths: Sequence[int]) -> "LadderDensity":
        xp = numpy_for(self)
        ranks = row_ranks(depths)
        counts, cutoffs, powers = (column[:, row_sources(depths)] for column in self)
        last = counts == ranks + 1
        constants = xp.log(powers) - powers * cutoffs + special.gammaln(ranks + 1)
        return LadderDensity(
            xp.where(last, powers - (ranks + 1), 0),
            last.astype(float),
            xp.where(last, cutoffs + _ROUNDING, np.inf),
            xp.where(last, constants, 0).sum(1, keepdims=True),
        )


class LadderDensity(NamedTuple):
    """The rungs' densities.

    Each rung has a term for the last forced jump of each source, so the terms add up as matrix products.
    """

    slopes: Array
    last: Array
    log_limits: Array
    constants: Array

    def log_ratios(self, ends: Array) -> Array:
        xp = numpy_for(ends)
        rarities = ends[: len(ends) // 2]
        log_rarities = xp.log(rarities)
        total = product(self.slopes, log_rarities) + product(self.last, rarities) + self.constants
        return xp.where((log_rarities > self.log_limits[:, :, None]).any(1), -np.inf, total)


class Gaussians(NamedTuple):
    """Normal laws for the coordinates' normal scores. Each comes in two widths: as fitted, and wider for safety."""

    means: Array  # (laws, coordinates)
    axes: Array  # (laws, coordinates, axes)
    scales: Array  # (2, laws, axes)

    def draw(self, width: Array, law: jax.Array, nominal: jax.Array) -> jax.Array:
        laws, size = self.means.shape
        stretched = to_score(nominal) * pick(width * laws + law, self.scales.reshape(2 * laws, size, 1))
        turned = matmul(self.axes.reshape(-1, size), stretched).reshape(laws, size, -1)
        return from_score(pick(law, self.means[:, :, None] + turned))

    def density(self) -> "GaussianDensity":
        xp = numpy_for(self)
        laws, size = self.means.shape
        precisions = (self.scales[:, :, None, :] ** -2 * np.eye(laws)[:, :, None]).reshape(2 * laws, -1)
        # The nominal law comes last, as one more normal, so that its exponent is taken off in the same product.
        return GaussianDensity(
            xp.vstack([xp.swapaxes(self.axes, 1, 2).reshape(-1, size), xp.eye(size)]),
            xp.append(xp.sum(self.axes * self.means[:, :, None], axis=1), xp.zeros(size))[:, None],
            xp.hstack([-precisions, xp.ones((2 * laws, size))]) / 2,
            -xp.sum(xp.log(self.scales), axis=2).reshape(-1, 1),
        )


class GaussianDensity(NamedTuple):
    """The normal laws' densities, as two plain matrix products: a CPU runs those far faster than batched ones."""

    turned: Array
    centres: Array
    weights: Array
    constants: Array

    def log_ratios(self, coordinates: Array) -> Array:
        return product(self.weights, (product(self.turned, to_score(coordinates)) - self.centres) ** 2) + self.constants


class Intensities(NamedTuple):
    """Laws under which each coordinate ends at a piecewise constant rate; nominally the rate is 1 throughout."""

    edges: Array  # (coordinates, bins): the lower edges, from zero
    rates: Array  # (laws, coordinates, bins)

    def widths(self) -> Array:
        xp = numpy_for(self.edges)
        return xp.diff(self.edges, append=xp.full((len(self.edges), 1), 1e3))

    def bins(self) -> "Bins":
        xp = numpy_for(self)
        widths = self.widths()
        rates = xp.swapaxes(self.rates, 0, 1)
        before = product(rates * widths[:, None], np.tri(rates.shape[2], k=-1).T)
        steps = xp.diff(xp.log(rates), prepend=0.0)
        return Bins(self.edges[..., None], widths[..., None], rates, 1 / rates, before, steps, rates - 1)


class Bins(NamedTuple):
    """The intensities, coordinate by coordinate. Sums over bins are products: a CPU sums slowly down the first axis."""

    edges: Array
    widths: Array
    rates: Array
    paces: Array
    before: Array  # the integral of the rate up to each bin
    steps: Array  # in the log of the rate
    excesses: Array

    def draw(self, depths: Sequence[int], law: Array, nominal: jax.Array) -> jax.Array:
        def one(previous: jax.Array, row: tuple[np.ndarray, "Bins", jax.Array]) -> tuple[jax.Array, jax.Array]:
            continues, own, exponential = row
            start = jnp.where(continues, previous, 0)
            target = exponential + pick(law, matmul(own.rates, larger(smaller(start - own.edges, own.widths), 0.0)))
            spent = (target - pick(law, own.before[:, :, None])) * pick(law, own.paces[:, :, None])
            end = matmul(jnp.ones((1, len(own.edges))), larger(smaller(spent, own.widths), 0.0))[0]
            return end, jnp.maximum(end - start, epsilon() * end)

        return jax.lax.scan(one, nominal[0], (chained(depths), self, nominal))[1]

    def log_ratios(self, starts: Array, ends: Array) -> Array:
        xp = numpy_for(ends)

        def own(edges: Array, widths: Array, steps: Array, excesses: Array, start: Array, end: Array) -> Array:
            exposure = xp.maximum(xp.minimum(end, edges + widths) - xp.maximum(start, edges), 0)
            return product(steps, (end >= edges).astype(end.dtype)) - product(excesses, exposure)

        rows = (self.edges, self.widths, self.steps, self.excesses, starts, ends)
        if xp is np:
            return functools.reduce(operator.add, map(own, *rows))
        nothing = jnp.zeros((self.rates.shape[1], ends.shape[1]))
        return jax.lax.scan(lambda total, row: (total + own(*row), None), nothing, rows)[0]
