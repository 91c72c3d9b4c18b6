"""The jumps outside the skeleton: independent, conditioned to be smaller, and optionally twisted.

A twist δ multiplies the density of a source's tail probability r by r^δ, which is hazard-rate twisting. It costs no
extra logarithm, and the likelihood ratio of any δ needs only the sum of -log r.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import quick_log, smaller
from jaxrare.core.numerics import pick, product, running_sum, smallest
from jaxrare.core.pytree import numpy_for, select, take
from jaxrare.core.types import Array, Index
from jaxrare.distributions.tails import near
from jaxrare.paths.skeleton.layout import Source, expected_draws, groups_of, sources_of
from jaxrare.processes.base import Arrivals, Steps, steps_of


class Ranges(NamedTuple):
    """For a group of sources, one row each: r^(1 + δ) is uniform between `floor` and `floor + span`."""

    floor: Array
    span: Array
    power: Array  # 1 / (1 + δ)
    mass: Array  # the group's expected number of small jumps, before any normalisation
    edges: jax.Array  # where each source's share of 31 random bits ends


def ranges_of(
    clock: Steps | Arrivals, group: list[int], low: jax.Array, high: jax.Array, twists: Array | None
) -> Ranges:
    own = slice(group[0], group[-1] + 1)
    floor = low[own]
    top = high[own]
    power: Array = np.ones((len(group), 1), low.dtype)
    if twists is not None:
        floor, top = (jnp.exp((1 + twists[own]) * jnp.log(jnp.maximum(end, smallest()))) for end in (floor, top))
        power = 1 / (1 + twists[own])
    totals = running_sum(_scales(clock)[own] * ((top - floor) * power))
    # Integer edges keep both the source and the place within it exact.
    edges = jnp.minimum(totals / jnp.maximum(totals[-1], smallest()) * 2.0**31, 2.0**31 - 128).astype(np.int32)
    return Ranges(floor, top - floor, power, totals[-1], edges)


def _scales(clock: Steps | Arrivals) -> Array:
    return expected_draws(clock) * np.array([[source.extent] for source in sources_of(clock)])


def ranks(ranges: Ranges, integers: jax.Array) -> tuple[Index, jax.Array]:
    """Turns 31 random bits each into (source within the group, -log r)."""
    edges: list[Any] = [*ranges.edges[:-1], np.int32(2**31 - 1)]
    by_source = ranges.floor, ranges.span, ranges.power
    label: Index = 0
    offset = integers
    width = edges[0].astype(float)
    chosen = take(by_source, 0)
    for index in range(1, len(edges)):
        later = integers >= edges[index - 1]
        label = label + later.astype(np.int32)
        offset = jnp.where(later, integers - edges[index - 1], offset)
        width = jnp.where(later, (edges[index] - edges[index - 1]).astype(float), width)
        chosen = select(later, take(by_source, index), chosen)
    floor, span, power = chosen
    ratio = floor + span / width * (offset.astype(float) + 0.5)
    return label, quick_log(smaller(ratio, 1.0)) * -power


def sizes_at(sources: Sequence[Source], label: Index, hazard: jax.Array) -> Array:
    sizes = [near(source.law, source.side, math.log(source.extent) - hazard) for source in sources]
    return pick(label, sizes)


def log_twist_ratio(
    clock: Steps | Arrivals, depths: Sequence[int], low: Array, high: Array, hazards: Array, twists: Array
) -> Array:
    """The log density of the small jumps under each row of `twists`, against their own law.

    `hazards` holds each source's sum of -log r. The result has one row a twist and one column a path.
    """
    xp = numpy_for(hazards)
    total = xp.zeros((len(twists), len(hazards[0])))
    for group in groups_of(clock):
        count = None if isinstance(clock, Arrivals) else steps_of(clock) - sum(depths[index] for index in group)
        if count == 0:  # the skeleton is the whole path
            continue
        own = slice(group[0], group[-1] + 1)
        twist = twists[:, own, None]
        widths = high[own] - low[own]
        log_ends = [xp.log(xp.maximum(end[own], smallest())) for end in (low, high)]
        # The change in mass, with its small terms kept apart: it is multiplied by the number of steps.
        moved = [xp.exp(log_end) * xp.expm1(twist * log_end) for log_end in log_ends]
        scales = xp.asarray(_scales(clock)[own], total.dtype)
        gained = (scales * (moved[1] - moved[0] - twist * widths) / (1 + twist)).sum(1)
        plain = (scales * widths).sum(0)
        total -= product(twists[:, own], hazards[own])
        total -= gained if count is None else count * xp.log1p(gained / xp.maximum(plain, smallest()))
    return total
