"""The largest jumps of each source, as order statistics built from exponential spacings."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats, matmul, product, running_sum, smallest
from jaxrare.core.pytree import numpy_for, select, take
from jaxrare.core.types import Array, Index
from jaxrare.distributions.tails import near, quantile
from jaxrare.paths.skeleton.layout import expected_draws, groups_of, row_ranks, row_slices, row_sources, sources_of
from jaxrare.processes.base import Arrivals, Steps, steps_of


class Skeleton(NamedTuple):
    """The largest jumps of a batch of paths.

    One row a jump and one column a path; `low` and `high` have one row a source.
    """

    tails: jax.Array  # the probability of a larger jump
    sizes: jax.Array
    exists: jax.Array  # a Poisson stream may have fewer jumps than the skeleton has rows
    times: jax.Array  # as a share of the path
    low: jax.Array  # the range of tail probabilities left for the other jumps, as a share of the source's extent
    high: jax.Array


class Forced(NamedTuple):
    """Conditions each source on exactly `counts` jumps with a tail probability below `cutoffs`."""

    counts: list[jax.Array]
    cutoffs: list[jax.Array]


class Rank(NamedTuple):
    """A probability with its complement, so that both ends keep their digits."""

    tail: Any
    rest: Any

    def flipped(self) -> "Rank":
        return Rank(self.rest, self.tail)

    def log(self) -> jax.Array:
        return jnp.where(self.tail < 0.5, jnp.log(jnp.maximum(self.tail, smallest())), jnp.log1p(-self.rest))


def _uniform_order(spacings: jax.Array, ends: Sequence[Index], edges: list[Rank]) -> Rank:
    """The smallest of points that are uniform within bins; bin b ends at the rank ends[b] and the value edges[b]."""
    rank = np.arange(len(spacings))[:, None]
    points = Rank(jnp.zeros_like(spacings), jnp.ones_like(spacings))
    begin: Index = 0
    floor = Rank(0.0, 1.0)
    for end, edge in zip(ends, edges, strict=True):
        inside = (rank >= begin) & (rank < end)
        width = edge.tail - floor.tail
        decay = running_sum(jnp.where(inside, spacings / jnp.maximum(end - rank, 1), 0))
        points = select(
            inside, Rank(floor.tail - width * jnp.expm1(-decay), edge.rest + width * jnp.exp(-decay)), points
        )
        begin = end
        floor = edge
    return points


def _walk_tails(clock: Steps, spacings: list[jax.Array], forced: Forced | None) -> Rank:
    tails: list[Rank] = []
    for group in groups_of(clock):
        remaining: Index = steps_of(clock)
        ceiling = Rank(floats(1), floats(0))
        for index in group:
            ends: list[Index] = []
            edges = []
            if forced is not None:
                cutoffs = {i: Rank(forced.cutoffs[i], 1 - forced.cutoffs[i]) for i in group}
                ends += [forced.counts[index], *(steps_of(clock) - forced.counts[i] for i in group if i != index)]
                edges += [cutoffs[index], *(cutoffs[i].flipped() for i in group if i != index)]
            ends = [*(jnp.minimum(end, remaining) for end in ends), remaining]
            edges = [Rank(jnp.minimum(edge.tail, ceiling.tail), jnp.maximum(edge.rest, ceiling.rest)) for edge in edges]
            tails.append(_uniform_order(spacings[index], ends, [*edges, ceiling]))
            if len(spacings[index]):
                remaining = remaining - len(spacings[index])
                ceiling = take(tails[-1], -1).flipped()
    return Rank(*map(jnp.concatenate, zip(*tails, strict=True)))


def _poisson_tails(clock: Arrivals, depths: Sequence[int], spacings: jax.Array, forced: Forced | None) -> Rank:
    sources = row_sources(depths)
    earlier = np.tri(len(sources), dtype=spacings.dtype) * (sources[:, None] == sources)
    expected = expected_draws(clock)[sources]
    if forced is None:
        tails = matmul(earlier, spacings) / expected
    else:
        counts, cutoffs = (jnp.stack(jnp.broadcast_arrays(*each))[sources] for each in forced)
        left = counts - row_ranks(depths)[:, None]
        decay = matmul(earlier, jnp.where(left > 0, spacings / jnp.maximum(left, 1), 0))
        beyond = cutoffs + matmul(earlier, jnp.where(left > 0, 0, spacings)) / expected
        tails = jnp.where(left > 0, -cutoffs * jnp.expm1(-decay), beyond)
    return Rank(tails, jnp.maximum(1 - tails, 0))


def _left_over(clock: Steps | Arrivals, depths: Sequence[int], ranks: Rank) -> tuple[jax.Array, jax.Array]:
    """The skeleton's `low` and `high`. On a walk, the two tails of a law bound each other."""
    sources = sources_of(clock)
    extents = np.array([[source.extent] for source in sources])
    last = np.cumsum(depths) * (np.array(depths) > 0)
    rivals = np.zeros(len(sources), int)
    for group in groups_of(clock) if isinstance(clock, Steps) else []:
        rivals[group] = last[group[::-1]] * (len(group) > 1)
    # A first row stands for no jump.
    tails, rests = (jnp.pad(part, ((1, 0), (0, 0)), constant_values=end) for end, part in enumerate(ranks))
    high = jnp.minimum(rests[rivals] / extents, 1) if rivals.any() else jnp.ones((len(sources), tails.shape[1]))
    return jnp.minimum(tails[last] / extents, high), high


def build_skeleton(
    clock: Steps | Arrivals, depths: Sequence[int], spacings: jax.Array, times: jax.Array, forced: Forced | None = None
) -> Skeleton:
    """The skeleton with these spacings and times.

    With standard exponential spacings and uniform times, this is the skeleton's own law.
    """
    sources = sources_of(clock)
    walk = isinstance(clock, Steps)
    ranks = (
        _walk_tails(clock, [spacings[rows] for rows in row_slices(depths)], forced)
        if isinstance(clock, Steps)
        else _poisson_tails(clock, depths, spacings, forced)
    )
    largest = jnp.finfo(spacings.dtype).max / 1e3  # so that a few can be added
    extents = np.array([source.extent for source in sources])[row_sources(depths), None]
    log_tails = jnp.minimum(ranks.log(), -smallest() if walk else floats(np.log(extents)))
    sizes = [
        (quantile if walk else near)(source.law, source.side, log_tails[own])
        for source, own in zip(sources, row_slices(depths), strict=True)
    ]
    exists = jnp.full(ranks.tail.shape, True) if walk else ranks.tail < floats(extents)
    clipped = jnp.clip(jnp.concatenate(sizes), -largest, largest)
    return Skeleton(ranks.tail, clipped, exists, times, *_left_over(clock, depths, ranks))


def distinct_ticks(times: Array, exists: Array, ticks: Index) -> Array:
    """Gives each jump its own tick out of `ticks`, uniformly; a jump that does not exist gets -1."""
    if not len(times):
        return times.astype(np.int32)
    xp = numpy_for(times)
    row = np.arange(len(times))[:, None]
    free = ticks - product(np.tri(len(times), k=-1, dtype=times.dtype), exists.astype(times.dtype))
    ranks = xp.where(exists, xp.minimum(xp.floor(times * free), free - 1), -1).astype(np.int32)

    # Each rank counts only the ticks that earlier rows left free, so put those back, latest first.
    def restore(ranks: Array, step: Index) -> Array:
        earlier = len(times) - 2 - step
        return ranks + ((row > earlier) & (ranks >= ranks[earlier]) & (ranks[earlier] >= 0))

    if xp is np:
        return functools.reduce(restore, range(len(times) - 1), ranks)
    return jax.lax.fori_loop(0, len(times) - 1, lambda step, ranks: restore(ranks, step), ranks)
