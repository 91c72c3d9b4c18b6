"""The largest jumps of each source, as order statistics built from exponential spacings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats, running_sum, smallest
from jaxrare.core.pytree import select
from jaxrare.distributions.tails import near, quantile
from jaxrare.paths.skeleton.layout import groups_of, row_slices, row_sources, sources_of
from jaxrare.processes.base import Arrivals, Steps


class Skeleton(NamedTuple):
    """One row a jump and one column a path; `low` and `high` have one entry a source."""

    tails: jax.Array  # the probability of a larger jump
    sizes: jax.Array
    exists: jax.Array  # a Poisson stream may have fewer jumps than the skeleton has rows
    times: jax.Array  # as a share of the path
    low: list[Any]  # the range of tail probabilities left for the other jumps, as a share of the source's extent
    high: list[Any]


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


def _uniform_order(spacings: jax.Array, ends: list[Any], edges: list[Rank]) -> Rank:
    """The smallest of points that are uniform within bins; bin b ends at the rank ends[b] and the value edges[b]."""
    rank = np.arange(len(spacings))[:, None]
    points, begin, floor = Rank(jnp.zeros_like(spacings), jnp.ones_like(spacings)), 0, Rank(0.0, 1.0)
    for end, edge in zip(ends, edges, strict=True):
        inside, width = (rank >= begin) & (rank < end), edge.tail - floor.tail
        decay = running_sum(jnp.where(inside, spacings / jnp.maximum(end - rank, 1), 0))
        points = select(
            inside, Rank(floor.tail - width * jnp.expm1(-decay), edge.rest + width * jnp.exp(-decay)), points
        )
        begin, floor = end, edge
    return points


def _walk_tails(clock: Steps, spacings: list[jax.Array], forced: Forced | None) -> list[Rank]:
    tails: list[Rank] = []
    for group in groups_of(clock):
        remaining, ceiling = clock.steps, Rank(floats(1), floats(0))
        for index in group:
            ends, edges = [], []
            if forced is not None:
                cutoffs = {i: Rank(forced.cutoffs[i], 1 - forced.cutoffs[i]) for i in group}
                ends += [forced.counts[index], *(clock.steps - forced.counts[i] for i in group if i != index)]
                edges += [cutoffs[index], *(cutoffs[i].flipped() for i in group if i != index)]
            ends = [*(jnp.minimum(end, remaining) for end in ends), remaining]
            edges = [Rank(jnp.minimum(edge.tail, ceiling.tail), jnp.maximum(edge.rest, ceiling.rest)) for edge in edges]
            tails.append(_uniform_order(spacings[index], ends, [*edges, ceiling]))
            if len(spacings[index]):
                remaining, ceiling = remaining - len(spacings[index]), _last(tails[-1]).flipped()
    return tails


def _last(ranks: Rank) -> Rank:
    nothing = jnp.zeros(ranks.tail.shape[1])
    return Rank(ranks.tail[-1], ranks.rest[-1]) if len(ranks.tail) else Rank(nothing, nothing + 1)


def _poisson_tails(clock: Arrivals, spacings: list[jax.Array], forced: Forced | None) -> list[Rank]:
    tails = []
    for index, (source, gaps) in enumerate(zip(sources_of(clock), spacings, strict=True)):
        if forced is None:
            tails.append(running_sum(gaps) / source.expected)
            continue
        count, cutoff = forced.counts[index], forced.cutoffs[index]
        big = np.arange(len(gaps))[:, None] < count
        beyond = cutoff + running_sum(jnp.where(big, 0, gaps)) / source.expected
        tails.append(jnp.where(big, _uniform_order(gaps, [count], [Rank(cutoff, 1 - cutoff)]).tail, beyond))
    return [Rank(tail, jnp.maximum(1 - tail, 0)) for tail in tails]


def build_skeleton(
    clock: Steps | Arrivals, depths: Sequence[int], spacings: jax.Array, times: jax.Array, forced: Forced | None = None
) -> Skeleton:
    """With standard exponential spacings and uniform times, this is the skeleton's own law."""
    sources, walk = sources_of(clock), isinstance(clock, Steps)
    split = [spacings[rows] for rows in row_slices(depths)]
    tails = _walk_tails(clock, split, forced) if isinstance(clock, Steps) else _poisson_tails(clock, split, forced)
    last = [_last(ranks) for ranks in tails]
    largest = jnp.finfo(spacings.dtype).max / 1e3  # so that a few can be added
    # All the rows at once wherever that is possible, since a network has many sources and each pass must be compiled.
    ranks = Rank(*map(jnp.concatenate, zip(*tails, strict=True)))
    extents = np.array([source.extent for source in sources])[row_sources(depths), None]
    log_tails = jnp.minimum(ranks.log(), -smallest() if walk else floats(np.log(extents)))
    sizes, low, high = [], [], []
    for index, (source, own) in enumerate(zip(sources, row_slices(depths), strict=True)):
        sizes.append((quantile if walk else near)(source.law, source.side, log_tails[own]))
        rivals = [last[i] for i, other in enumerate(sources) if walk and i != index and other.stream == source.stream]
        high.append(jnp.minimum(rivals[0].rest / source.extent, 1) if rivals else 1.0)
        low.append(jnp.minimum(last[index].tail / source.extent, high[-1]))
    exists = jnp.full(ranks.tail.shape, True) if walk else ranks.tail < floats(extents)
    return Skeleton(ranks.tail, jnp.clip(jnp.concatenate(sizes), -largest, largest), exists, times, low, high)


def distinct_ticks(times: jax.Array, exists: jax.Array, ticks: Any) -> jax.Array:
    """Gives each jump its own tick out of `ticks`, uniformly; a jump that does not exist gets -1."""
    if not len(times):
        return times.astype(np.int32)
    free = ticks - (running_sum(exists.astype(float)) - exists)
    ranks = jnp.where(exists, jnp.minimum(jnp.floor(times * free), free - 1), -1).astype(np.int32)
    row = np.arange(len(times))[:, None]

    # Each rank counts only the ticks that earlier rows left free, so put those back, latest first.
    def restore(step: Any, ranks: jax.Array) -> jax.Array:
        earlier = len(times) - 2 - step
        return ranks + ((row > earlier) & (ranks >= ranks[earlier]) & (ranks[earlier] >= 0))

    return jax.lax.fori_loop(0, len(times) - 1, restore, ranks)
