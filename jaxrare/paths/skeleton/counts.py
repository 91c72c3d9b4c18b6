"""The law of the numbers of big jumps, and the set B that they define.

Every probability here is a sum of positive terms taken in logs, so nothing cancels.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from scipy.special import gammaln

from jaxrare.core.numerics import epsilon, floats, smallest
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Number
from jaxrare.distributions.tails import log_beyond
from jaxrare.paths.skeleton.layout import Source, groups_of, jump_sources
from jaxrare.processes.base import Arrivals, Steps, steps_of

MAX_BOXES = 256  # each has a row in every table

Counts = tuple[tuple[int, ...], ...]


def disjoint_boxes(union: Counts) -> list[tuple[tuple[float, float], ...]]:
    """Splits the count vectors that reach some member of `union` into boxes of half-open ranges."""
    if any(not any(vector) for vector in union):
        return [((0, math.inf),) * len(union[0])]
    cuts = sorted({vector[0] for vector in union})
    boxes = []
    for low, high in zip(cuts, [*cuts[1:], math.inf], strict=True):
        boxes += [((low, high), *rest) for rest in disjoint_boxes(tuple(v[1:] for v in union if v[0] <= low))]
        if len(boxes) > MAX_BOXES:
            raise ValueError(f"jumps splits into more than {MAX_BOXES} cases: list fewer combinations")
    return boxes


class BigJumpCounts:
    """The numbers of jumps beyond each source's threshold. It lives inside one trace."""

    def __init__(self, clock: Steps | Arrivals, thresholds: Sequence[Number], union: Counts) -> None:
        self.sources = jump_sources(clock)
        self.union = union
        self.clock = clock
        # Past this mean a source has its jumps with probability above 1 - 1e-12. Raising the threshold to that point
        # bounds the tables; the weights use the raised threshold too, so nothing is biased.
        self.saturation = 32 + 2.5 * max(map(max, union))
        self.log_cutoffs = [
            self._log_cutoff(source, size) for source, size in zip(self.sources, thresholds, strict=True)
        ]
        indices = range(len(self.sources))
        self.groups = (
            [[i] for i in indices] if isinstance(clock, Arrivals) else [g for g in groups_of(clock) if g[0] in indices]
        )
        self.boxes = np.array(disjoint_boxes(union))
        self.tables = [self._table(group) for group in self.groups]
        self.log_boxes = sum(logsumexp(table, axis=1) for _, table in self.tables)

    def _log_cutoff(self, source: Source, threshold: Number) -> jax.Array:
        most = source.extent if isinstance(self.clock, Arrivals) else 1 - 2 * epsilon()
        log_most = jnp.log(jnp.minimum(most, self.saturation / source.expected))
        return jnp.clip(log_beyond(source.law, source.side, threshold), math.log(smallest()) + 8, log_most)

    def _table(self, group: list[int]) -> tuple[np.ndarray, jax.Array]:
        """The possible counts of a group, largest first, and their log probabilities within each box."""
        width = int(self.saturation + 9 * math.sqrt(self.saturation))
        counts: np.ndarray = np.indices((width,) * len(group)).reshape(len(group), -1)[:, ::-1]
        if isinstance(self.clock, Steps):
            counts = counts[:, counts.sum(0) <= steps_of(self.clock)]
            small = steps_of(self.clock) - counts.sum(0)
            big = jnp.minimum(sum(jnp.exp(self.log_cutoffs[i]) for i in group), 1 - epsilon())
            ways = gammaln(steps_of(self.clock) + 1) - gammaln(small + 1) - gammaln(counts + 1).sum(0)
            log_pmf = floats(ways) + small * jnp.log1p(-big)
            log_pmf += sum(count * self.log_cutoffs[i] for count, i in zip(counts, group, strict=True))
        else:
            log_mean = self.log_cutoffs[group[0]] + jnp.log(self.sources[group[0]].expected)
            log_pmf = counts[0] * log_mean - jnp.exp(log_mean) - floats(gammaln(counts[0] + 1))
        ranges = self.boxes[:, group, :, None]
        inside = ((counts >= ranges[:, :, 0]) & (counts < ranges[:, :, 1])).all(axis=1)
        return counts.astype(np.int32), jnp.where(inside, log_pmf, -1e30)

    def log_probability(self) -> jax.Array:
        """log P(B)."""
        return jnp.minimum(logsumexp(self.log_boxes), 0)

    def sample(self, streams: Streams) -> list[jax.Array]:
        """Each source's count, given B."""
        box = streams.choice(Channel.COUNT, jax.nn.softmax(self.log_boxes))
        drawn: list[jax.Array] = []
        for number, (counts, table) in enumerate(self.tables):
            totals = jnp.cumsum(jax.nn.softmax(table, axis=1), axis=1)
            target = streams.uniform(Channel.COUNT, number + 1) * totals[box, -1]
            cells = jax.vmap(jnp.searchsorted, in_axes=(0, None))(totals, target)
            drawn.extend(jnp.asarray(counts)[:, cells[box, jnp.arange(streams.lanes)]])
        return drawn

    def contain(self, tails: Sequence[jax.Array]) -> jax.Array:
        """Whether skeletons are in B, from each source's tail probabilities."""
        counts = jnp.stack(
            [jnp.sum(own < jnp.exp(cut), axis=0) for own, cut in zip(tails, self.log_cutoffs, strict=False)]
        )
        return jnp.any(jnp.all(counts >= np.array(self.union)[:, :, None], axis=1), axis=0)
