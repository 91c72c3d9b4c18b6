"""Laws of vectors, as functions of independent standard normals."""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import matmul, smallest
from jaxrare.core.pytree import Pytree, replaced
from jaxrare.core.types import Array, Number, Sizes
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.laws.light import Normal
from jaxrare.distributions.properties import scalar_law

Normals = jax.Array | tuple[Number, ...]  # a vector of them, or separate numbers


class VectorLaw(Pytree):
    @property
    def names(self) -> tuple[str, ...] | None:
        """Of its coordinates, if they have any."""
        return None

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def normals(self) -> int:
        """How many make one draw."""
        return self.size

    def of_normals(self, normals: Normals) -> jax.Array:
        raise NotImplementedError

    def margin_scores(self, normals: jax.Array) -> Array:
        """Each coordinate of that draw, as the standard normal with the same quantile."""
        raise NotImplementedError

    @broadcasting
    def sample(self, key: jax.Array, shape: int | Sequence[int] = ()) -> jax.Array:
        """Independent draws, with the coordinates along the last axis."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        normals = Normal(0.0, 1.0).sample(key, (math.prod(shape), self.normals))
        return jax.vmap(self.of_normals)(normals).reshape(*shape, self.size)


class MultivariateNormal(VectorLaw):
    """The normal law on vectors, as the increment of a walk or the noise of a recursion.

    Args:
        mean: A vector.
        cov: The covariance matrix.

    Examples:
        >>> law = rare.MultivariateNormal([0.0, 1.0], [[1.0, 0.5], [0.5, 1.0]])
        >>> law.sample(jax.random.key(0), (5,)).shape
        (5, 2)
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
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

    @property
    def size(self) -> int:
        return len(self.loc)

    def of_normals(self, normals: Normals) -> jax.Array:
        if not isinstance(normals, tuple):
            return self.loc + matmul(self.factor, normals)
        # Term by term: under a user's own `jit`, jaxlib 0.10.2 gets a sum over a broadcast wrong.
        return cast(jax.Array, sum((self.factor[:, place] * part for place, part in enumerate(normals)), self.loc))

    def margin_scores(self, normals: jax.Array) -> Array:
        return matmul(self.factor, normals) / jnp.sqrt(jnp.maximum(jnp.diag(self.cov), smallest()))


Increment = Distribution | VectorLaw


def increment_law(name: str, law: Any) -> Increment:
    if type(law).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(law.mean, law.cov)
    return law if isinstance(law, VectorLaw) else scalar_law(name, law)


def independent_parts(law: Increment) -> tuple[Distribution, ...]:
    return (Normal(0.0, 1.0),) * law.normals if isinstance(law, VectorLaw) else (law,)


def assemble(law: Increment, parts: Sizes) -> Number:
    """A draw of `law` from draws of its independent parts."""
    if isinstance(law, VectorLaw):
        return law.of_normals(parts if isinstance(parts, tuple) else (parts,))
    assert not isinstance(parts, tuple)
    return parts
