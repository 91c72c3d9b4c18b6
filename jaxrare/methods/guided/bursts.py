"""One law for many like modes: in any one of several blocks of scores, some scores lie beyond an edge.

A block may be one symbol of a frame, the disks of one repair period, or all the coins of a line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.numerics import log_row_sums
from jaxrare.core.pytree import numpy_for
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.core.types import Array, Number, Scores
from jaxrare.distributions.laws.special import normal_above


class Burst(NamedTuple):
    """Draws a block evenly, and forces each of its scores beyond the edge with one chance."""

    places: Array  # of the scores, one row a block
    side: Number  # 1 for above, and -1 for below
    edge: Number  # of a score times the side
    chance: Number
    log_gain: Number  # of the density, for each score beyond the edge

    @classmethod
    def of(cls, places: Array, side: float, edge: float, chance: float) -> "Burst":
        log_gain = np.logaddexp(0, special.logit(chance) - special.log_ndtr(-edge))
        return cls(places.astype(np.int32), side, edge, chance, float(log_gain))

    def log_ratios_by_counts(self, counts: Array) -> Array:
        """Its log density over the nominal one, from each block's count of scores beyond the edge: one row a path."""
        blocks, length = self.places.shape
        return log_row_sums(counts * self.log_gain) + length * numpy_for(counts).log1p(-self.chance) - np.log(blocks)

    def log_ratios(self, scores: Scores) -> Array:
        return self.log_ratios_by_counts((self.side * scores[:, self.places] > self.edge).sum(2, dtype=scores.dtype))

    def drawn(self, nominal: jax.Array, is_own: jax.Array, streams: Streams) -> jax.Array:
        """The scores, one row a path, with a burst in each path that is its own."""
        blocks, length = self.places.shape
        places = self.places[jnp.minimum(streams.uniform(Channel.CHOICE) * blocks, blocks - 1).astype(np.int32)]

        def forced() -> jax.Array:
            """NaN for a score that is left as it is."""
            is_forced = is_own & (streams.uniform(Channel.COUNT, rows(length)) < self.chance)
            beyond = normal_above(jnp.asarray(self.edge), streams.exponential(Channel.PEAK, rows(length)))
            beyond = jnp.maximum(beyond, jnp.nextafter(self.edge, jnp.inf))  # so that rounding loses none
            return jnp.where(is_forced, self.side * beyond, jnp.nan).T

        # XLA would compile all that comes before a scatter again for each reader of it, which can take minutes.
        values, paths = streams.stored(forced), jnp.arange(len(nominal))[:, None]
        burst = streams.stored(lambda: jnp.full_like(nominal, jnp.nan).at[paths, places].set(values))
        return streams.stored(lambda: jnp.where(jnp.isnan(burst), nominal, burst))
