"""Reinsurance terms: what they pay on a claim, and on a year of claims."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.numerics import floats
from jaxrare.core.types import Number
from jaxrare.events.statistics import Statistic
from jaxrare.processes.base import Point

_WHOLE = 1 + 1e-9  # shares that add up to one, to their rounding


@dataclass(frozen=True)
class ExcessLayer:
    """A layer of a reinsurance tower: `limit` in excess of `attachment`, on each claim.

    Args:
        limit: The most that it pays on a claim.
        attachment: The part of each claim that lies below it.
        share: The part of the layer that is reinsured.
        aggregate_deductible: What the year's losses to the whole layer must pass before it pays.
        reinstatements: How often its limit is restored in a year; by default, without end.

    Examples:
        >>> rare.ExcessLayer(10, 5, share=0.8, reinstatements=2).aggregate_limit
        30
    """

    limit: float
    attachment: float
    _: KW_ONLY
    share: float = 1.0
    aggregate_deductible: float = 0.0
    reinstatements: int | None = None

    def __post_init__(self) -> None:
        checks.positive("a layer's limit", self.limit, infinite=True)
        if checks.positive("a layer's share", self.share) > 1:
            raise ValueError(f"a layer's share must be at most 1, got {self.share}: write 80% as 0.8")
        for name in ("attachment", "aggregate_deductible"):
            if checks.number(f"a layer's {name}", getattr(self, name)) < 0:
                raise ValueError(f"a layer's {name} must be 0 or more, got {getattr(self, name)}")
        if self.reinstatements is not None:
            checks.count("a layer's reinstatements", self.reinstatements, low=0)

    @property
    def aggregate_limit(self) -> float:
        """The most that the whole layer pays in a year."""
        return math.inf if self.reinstatements is None else self.limit * (1 + self.reinstatements)

    @property
    def has_aggregate_terms(self) -> bool:
        return self.aggregate_deductible > 0 or self.aggregate_limit < math.inf

    def __str__(self) -> str:
        return f"{self.limit:,.12g} xs {self.attachment:,.12g}".replace("inf", "unlimited")


class Payment(NamedTuple):
    """A part of each claim: a share of what lies within each of some bands, which rise and do not overlap."""

    lows: np.ndarray
    highs: np.ndarray
    shares: np.ndarray

    @classmethod
    def within(cls, low: float, high: float) -> "Payment":
        return cls(np.array([low], float), np.array([high], float), np.ones(1))

    @classmethod
    def net_of(cls, tower: Sequence[ExcessLayer]) -> "Payment":
        """What the layers leave of a claim, before their aggregate terms."""
        spans = [(layer.attachment, layer.attachment + layer.limit) for layer in tower]
        edges = np.unique([0.0, *itertools.chain(*spans), math.inf])
        ceded = np.zeros(len(edges) - 1)
        for layer, (low, high) in zip(tower, spans, strict=True):
            ceded += layer.share * ((edges[:-1] >= low) & (edges[1:] <= high))
        # Decimal limits leave slivers where one layer's top meets the next one's attachment.
        ceded[np.isclose(edges[:-1], edges[1:], rtol=1e-12, atol=0)] = 1
        if ceded.max() > _WHOLE:
            raise ValueError(
                f"`tower` reinsures more than all of a claim above {edges[ceded.argmax()]:,.12g}: each layer is "
                "(limit, attachment), and layers that overlap need shares that add up to at most 1"
            )
        is_kept = ceded * _WHOLE < 1
        return cls(edges[:-1][is_kept], edges[1:][is_kept], 1 - ceded[is_kept])

    def capped(self, limit: float) -> "Payment":
        """The same part, of a claim that a policy limit has capped."""
        return self._replace(lows=np.minimum(self.lows, limit), highs=np.minimum(self.highs, limit))

    def on(self, claims: np.ndarray | float) -> np.ndarray:
        return (np.clip(np.asarray(claims)[..., None], self.lows, self.highs) - self.lows) @ self.shares


class NetTotal(Statistic):
    """The sum of a path's jumps, less what a tower recovers on them."""

    def __init__(self, tower: Sequence[ExcessLayer]) -> None:
        self.limits = np.array([layer.limit for layer in tower], float)
        self.attachments = np.array([layer.attachment for layer in tower], float)
        self.shares = np.array([layer.share for layer in tower], float)
        self.deductibles = np.array([layer.aggregate_deductible for layer in tower], float)
        self.aggregate_limits = np.array([layer.aggregate_limit for layer in tower], float)
        self.kept = Payment.net_of(tower)

    def start(self, point: Point) -> tuple[Number, jax.Array]:
        """What is kept of the claims, and the losses to each layer. A total less its recoveries would lose digits."""
        return 0.0, jnp.zeros(len(self.limits))

    def update(self, state: tuple[Number, jax.Array], point: Point) -> tuple[Number, jax.Array]:
        kept, losses = state
        claim = floats(point.jump)
        lows, highs, shares = self.kept
        kept += jnp.minimum(claim, 0) + jnp.sum(shares * (jnp.clip(claim, lows, highs) - lows))
        return kept, losses + jnp.clip(claim - self.attachments, 0, self.limits)

    def finish(self, state: tuple[Number, jax.Array], point: Point) -> Number:
        kept, losses = state
        unpaid = jnp.minimum(losses, self.deductibles) + jnp.maximum(
            losses - self.deductibles - self.aggregate_limits, 0
        )
        return kept + jnp.sum(self.shares * unpaid)
