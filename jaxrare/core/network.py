"""The small network of guides and committors. Features lie along the first axis, and paths along the last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.elementary import unshared
from jaxrare.core.numerics import matmul
from jaxrare.core.types import Array, Index

HIDDEN = 16  # units in a layer: every score or option pays for them


def _ramp(x: jax.Array) -> jax.Array:
    """A smooth max(x, 0), which costs no exponential."""
    return (x + jnp.sqrt(1 + x * x) - 1) / 2


class Network(NamedTuple):
    """Two hidden layers. The first layer and the outputs have a bias for each kind of input."""

    first: Array
    by_kind: Array  # the first layer's bias, one column a kind
    second: Array
    bias: Array
    last: Array
    starts: Array  # the outputs' bias, one column a kind

    @classmethod
    def untrained(
        cls, features: int, starts: np.ndarray, generator: np.random.Generator, spread: float = 1.0
    ) -> "Network":
        """A network that puts out `starts` whatever it reads. `spread` widens its first layer."""
        return cls(
            first=generator.normal(0, spread * features**-0.5, (HIDDEN, features)),
            by_kind=generator.normal(0, 0.7 * spread, (HIDDEN, 1)) + np.zeros(starts.shape[1]),
            second=generator.normal(0, 1.4 * HIDDEN**-0.5, (HIDDEN, HIDDEN)),
            bias=generator.normal(0, spread - 1, HIDDEN),
            last=np.zeros((len(starts), HIDDEN)),
            starts=starts,
        )

    def __call__(self, features: Array, kinds: Array, count: Index = 0) -> jax.Array:
        """`kinds` has one row a kind, with a one in each column. `count` is for `unshared`."""
        hidden = _ramp(unshared(matmul(self.first, features), count) + matmul(self.by_kind, kinds))
        hidden = _ramp(unshared(matmul(self.second, hidden), count) + self.bias[:, None])
        return matmul(self.last, hidden) + matmul(self.starts, kinds)
