"""Vector increments, as linear maps of independent scalar laws."""

from typing import Any

import jax
import numpy as np

from jaxrare.core import checks
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import matmul
from jaxrare.core.pytree import Number, Pytree, replaced
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.light import Normal
from jaxrare.distributions.properties import scalar_law


class MultivariateNormal(Pytree):
    """The normal law on vectors, as the increment of a walk or the noise of a recursion.

    >>> law = rare.MultivariateNormal([0.0, 1.0], [[1.0, 0.5], [0.5, 1.0]])
    >>> law.sample(jax.random.key(0), (5,)).shape
    (5, 2)
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        self.loc = checks.array("mean", mean, 1)
        self.cov = checks.array("cov", checks.concrete("cov", cov), 2)
        if self.cov.shape != (len(self.loc),) * 2:
            raise ValueError(f"cov must have shape {(len(self.loc),) * 2} to match mean, got {self.cov.shape}")
        variances, axes = np.linalg.eigh(self.cov)
        if not np.allclose(self.cov, self.cov.T) or variances[0] < -1e-7 * variances[-1]:
            raise ValueError("cov must be symmetric and positive semi-definite")
        self._factor = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T

    @property
    def factor(self) -> np.ndarray:
        """The symmetric root of `cov`."""
        return self._factor

    def mean(self) -> Number:
        return self.loc

    def centered(self) -> "MultivariateNormal":
        return replaced(self, loc=self.loc * 0)

    @broadcasting
    def sample(self, key: jax.Array, shape: Any = ()) -> jax.Array:
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        return self.loc + matmul(Normal(0.0, 1.0).sample(key, (*shape, len(self.loc))), self._factor.T)


Increment = Distribution | MultivariateNormal


def increment_law(name: str, law: Any) -> Increment:
    return law if isinstance(law, MultivariateNormal) else scalar_law(name, law)


def independent_parts(law: Increment) -> tuple[Distribution, ...]:
    return (Normal(0.0, 1.0),) * len(law.loc) if isinstance(law, MultivariateNormal) else (law,)


def assemble(law: Increment, parts: Any) -> jax.Array:
    """A draw of `law` from draws of its independent parts."""
    if isinstance(law, MultivariateNormal):
        parts = parts if isinstance(parts, tuple) else (parts,)
        # Term by term: under a user's own `jit`, jaxlib 0.10.2 gets a sum over a broadcast wrong.
        return sum((law.factor[:, place] * part for place, part in enumerate(parts)), law.loc)
    return parts
