"""Moves a mixture's laws with its model's, so that it goes on drawing jumps of the sizes that it was tuned to.

A mixture knows a jump by its rarity: the expected number of larger ones. Under another tail, a jump of the same size
has nearly a power of that rarity. Any mixture is unbiased, so the power need only be roughly right.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import is_traced, numpy_for
from jaxrare.core.types import Array, Number
from jaxrare.distributions.tails import log_beyond
from jaxrare.methods.mixture.proposals import Gaussians, Intensities, Ladder
from jaxrare.methods.mixture.scores import from_score, to_score
from jaxrare.paths.skeleton.layout import Source, row_sources

_BIG = -2.0  # the log rarity of a jump that is no longer ordinary
_POWERS = (0.2, 5.0)  # beyond these, another model needs its own tuning


class Anchors(NamedTuple):
    """For each source, a typical largest jump in the event."""

    sizes: Array
    log_rarities: Array

    def powers(self, sources: Sequence[Source]) -> Array:
        """Those that take each anchor's rarity to what it is under these sources."""
        xp = jnp if is_traced([(each.law, each.expected) for each in sources]) else np

        def log_rarity(source: Source, size: Number) -> Array:
            return xp.log(xp.maximum(source.expected, 1)) + xp.asarray(log_beyond(source.law, source.side, size))

        now = xp.stack([log_rarity(*pair) for pair in zip(sources, self.sizes, strict=True)])
        powers = xp.nan_to_num(now / np.minimum(self.log_rarities, _BIG), nan=1.0)
        return xp.where(self.log_rarities < _BIG, xp.clip(powers, *_POWERS), 1.0)


def _raised(rarities: Array, powers: Array) -> Array:
    """Ordinary jumps stay as they are."""
    xp = numpy_for(rarities, powers)
    return xp.where(rarities < 1, xp.minimum(rarities, 1) ** powers, rarities)


def followed(
    depths: Sequence[int], laws: tuple[Ladder, Gaussians, Intensities | None], powers: Array
) -> tuple[Ladder, Gaussians, Intensities | None]:
    """The three families of laws, with each source's rarities raised to its power."""
    xp = numpy_for(powers)
    ladder, gaussians, intensities = laws
    by_coordinate = xp.concatenate([powers[row_sources(depths)], np.ones(sum(depths))])  # times do not move
    ladder = ladder._replace(log_cutoffs=xp.where(ladder.log_cutoffs < 0, powers, 1) * ladder.log_cutoffs)

    centres = xp.maximum(_raised(xp.asarray(from_score(gaussians.means)), by_coordinate), smallest())
    gaussians = gaussians._replace(means=to_score(centres))
    if intensities is not None:
        moved = intensities._replace(edges=_raised(intensities.edges, by_coordinate[:, None]))
        # Each bin keeps its chance.
        stretch = xp.maximum(moved.widths(), smallest()) / xp.maximum(intensities.widths(), smallest())
        intensities = moved._replace(rates=intensities.rates / stretch)
    return ladder, gaussians, intensities
