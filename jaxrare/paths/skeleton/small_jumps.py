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
from jaxrare.core.numerics import pick, product, smallest
from jaxrare.core.pytree import numpy_for
from jaxrare.distributions.tails import near
from jaxrare.paths.skeleton.layout import Source, groups_of, sources_of
from jaxrare.processes.base import Arrivals, Steps


class Range(NamedTuple):
    """r^(1 + δ) is uniform between `floor` and `floor + span`."""

    floor: Any
    span: Any
    power: Any  # 1 / (1 + δ)

    @property
    def mass(self) -> Any:
        return self.span * self.power


def twisted_range(low: Any, high: Any, twist: Any) -> Range:
    if twist is None:
        return Range(low, high - low, 1.0)
    floor, top = (jnp.exp((1 + twist) * jnp.log(jnp.maximum(end, smallest()))) for end in (low, high))
    return Range(floor, top - floor, 1 / (1 + twist))


def masses(sources: Sequence[Source], ranges: Sequence[Range]) -> list[Any]:
    """The expected number of small jumps from each source, before any normalisation."""
    return [source.expected * source.extent * span.mass for source, span in zip(sources, ranges, strict=True)]


def ranks(sources: Sequence[Source], ranges: Sequence[Range], integers: jax.Array) -> tuple[Any, jax.Array]:
    """Turns 31 random bits each into (source within the group, -log r)."""
    label: Any = 0
    width: Any = 2.0**31
    floor, span, power = ranges[0]
    offset = integers
    if len(sources) > 1:
        # The same bits choose the source and the place within it; integer edges keep both exact.
        totals = jnp.cumsum(jnp.stack(jnp.broadcast_arrays(*masses(sources, ranges))), axis=0)
        shares = jnp.minimum(totals / jnp.maximum(totals[-1], smallest()) * 2.0**31, 2.0**31 - 128).astype(np.int32)
        edges: list[Any] = [*shares[:-1], 2**31 - 1]
        width = edges[0].astype(float)
        for index in range(1, len(sources)):
            later = integers >= edges[index - 1]
            label = label + later.astype(np.int32)
            offset = jnp.where(later, integers - edges[index - 1], offset)
            width = jnp.where(later, (edges[index] - edges[index - 1]).astype(float), width)
            floor, span, power = (
                jnp.where(later, *pair) for pair in zip(ranges[index], (floor, span, power), strict=True)
            )
    ratio = floor + span / width * (offset.astype(float) + 0.5)
    return label, quick_log(smaller(ratio, 1.0)) * -power


def sizes_at(sources: Sequence[Source], label: Any, hazard: jax.Array) -> jax.Array:
    sizes = [near(source.law, source.side, math.log(source.extent) - hazard) for source in sources]
    return pick(label, sizes)


def log_twist_ratio(
    clock: Steps | Arrivals, depths: Sequence[int], low: Any, high: Any, hazards: Any, twists: Any
) -> Any:
    """The log density of the small jumps under each row of `twists`, against their own law.

    `hazards` holds each source's sum of -log r. The result has one row a twist and one column a path.
    """
    sources, xp = sources_of(clock), numpy_for(hazards)
    total = xp.zeros((len(twists), len(hazards[0])))
    for group in groups_of(clock):
        count = None if isinstance(clock, Arrivals) else clock.steps - sum(depths[index] for index in group)
        if count == 0:  # the skeleton is the whole path
            continue
        own = slice(group[0], group[-1] + 1)
        twist, widths = twists[:, own, None], high[own] - low[own]
        log_ends = [xp.log(xp.maximum(end[own], smallest())) for end in (low, high)]
        # The change in mass, with its small terms kept apart: it is multiplied by the number of steps.
        moved = [xp.exp(log_end) * xp.expm1(twist * log_end) for log_end in log_ends]
        scales = xp.asarray([[source.expected * source.extent] for source in sources[own]], total.dtype)
        gained, plain = (scales * (moved[1] - moved[0] - twist * widths) / (1 + twist)).sum(1), (scales * widths).sum(0)
        total -= product(twists[:, own], hazards[own])
        total -= gained if count is None else count * xp.log1p(gained / xp.maximum(plain, smallest()))
    return total
