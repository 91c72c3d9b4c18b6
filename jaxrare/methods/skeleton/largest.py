"""The largest jumps of each source, as order statistics built from exponential spacings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats, running_sum, smallest
from jaxrare.methods.skeleton.layout import groups_of, row_slices, sources_of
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


def _uniform_order(spacings: jax.Array, ends: list[Any], edges: list[Any]) -> jax.Array:
    """The smallest of points that are uniform within bins; bin b ends at the rank ends[b] and the value edges[b]."""
    rank = np.arange(len(spacings))[:, None]
    tails, begin, floor = jnp.zeros_like(spacings), 0, 0.0
    for end, edge in zip(ends, edges, strict=True):
        inside = (rank >= begin) & (rank < end)
        decay = running_sum(jnp.where(inside, spacings / jnp.maximum(end - rank, 1), 0))
        tails = jnp.where(inside, floor - (edge - floor) * jnp.expm1(-decay), tails)
        begin, floor = end, edge
    return tails


def _walk_tails(clock: Steps, spacings: list[jax.Array], forced: Forced | None) -> list[jax.Array]:
    tails: list[Any] = []
    for group in groups_of(clock):
        remaining, ceiling = clock.steps, floats(1)
        for index in group:
            ends, edges = [], []
            if forced is not None:
                ends += [forced.counts[index], *(clock.steps - forced.counts[i] for i in group if i != index)]
                edges += [forced.cutoffs[index], *(1 - forced.cutoffs[i] for i in group if i != index)]
            ends = [*(jnp.minimum(end, remaining) for end in ends), remaining]
            edges = [*(jnp.minimum(edge, ceiling) for edge in edges), ceiling]
            tails.append(_uniform_order(spacings[index], ends, edges))
            if len(spacings[index]):
                remaining, ceiling = remaining - len(spacings[index]), 1 - tails[-1][-1]
    return tails


def _poisson_tails(clock: Arrivals, spacings: list[jax.Array], forced: Forced | None) -> list[jax.Array]:
    tails = []
    for index, (source, gaps) in enumerate(zip(sources_of(clock), spacings, strict=True)):
        if forced is None:
            tails.append(running_sum(gaps) / source.expected)
            continue
        count, cutoff = forced.counts[index], forced.cutoffs[index]
        big = np.arange(len(gaps))[:, None] < count
        beyond = cutoff + running_sum(jnp.where(big, 0, gaps)) / source.expected
        tails.append(jnp.where(big, _uniform_order(gaps, [count], [cutoff]), beyond))
    return tails


def build_skeleton(
    clock: Steps | Arrivals, depths: Sequence[int], spacings: jax.Array, times: jax.Array, forced: Forced | None = None
) -> Skeleton:
    """With standard exponential spacings and uniform times, this is the skeleton's own law."""
    sources, walk = sources_of(clock), isinstance(clock, Steps)
    split = [spacings[rows] for rows in row_slices(depths)]
    tails = _walk_tails(clock, split, forced) if isinstance(clock, Steps) else _poisson_tails(clock, split, forced)
    last = [tail[-1] if len(tail) else jnp.zeros(spacings.shape[1]) for tail in tails]
    largest = jnp.finfo(spacings.dtype).max / 1e3  # so that a few can be added
    sizes, exists, low, high = [], [], [], []
    for index, (source, tail) in enumerate(zip(sources, tails, strict=True)):
        log_tail = jnp.log(jnp.clip(tail, smallest(), 1.0 if walk else source.extent))
        whole = source.law._quantile if walk and source.extent < 1 else source.law._near
        sizes.append(jnp.clip(whole(source.side, log_tail), -largest, largest))
        exists.append(jnp.full(tail.shape, True) if walk else tail < source.extent)
        rivals = [last[i] for i, other in enumerate(sources) if walk and i != index and other.stream == source.stream]
        high.append(jnp.minimum((1 - rivals[0]) / source.extent, 1) if rivals else 1.0)
        low.append(jnp.minimum(last[index] / source.extent, high[-1]))
    return Skeleton(jnp.concatenate(tails), jnp.concatenate(sizes), jnp.concatenate(exists), times, low, high)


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
