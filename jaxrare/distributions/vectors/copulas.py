"""Copulas, as functions of independent standard normals that are accurate far into both tails.

A coordinate is given as the log of its probability to be exceeded, which keeps its digits near 0 and near 1.
Whatever the coordinates share comes from the first normals, where a guide can steer it before the rest.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.numerics import exponential_score, log_complement, matmul, smallest
from jaxrare.core.pytree import Pytree, is_traced
from jaxrare.core.types import Number
from jaxrare.distributions.laws.light import Gamma
from jaxrare.distributions.laws.two_sided import StudentT

_THETA_RANGE = (1e-4, 90.0)  # of Clayton's, within the shapes of the gamma law that drives it


class Copula(Pytree):
    size: int | None = None  # if it fixes how many coordinates there are
    shared = 0  # normals beyond one a coordinate

    def log_tails(self, normals: jax.Array) -> jax.Array:
        raise NotImplementedError

    def survival(self) -> "Copula":
        """The same dependence with the upper and lower tails swapped."""
        return Survival(self)


class Survival(Copula):
    def __init__(self, copula: Copula) -> None:
        self.copula = copula
        self.size = copula.size
        self.shared = copula.shared

    def log_tails(self, normals: jax.Array) -> jax.Array:
        return log_complement(jnp.minimum(self.copula.log_tails(normals), -smallest()))

    def survival(self) -> Copula:
        return self.copula


def _rank_correlations(correlation: ArrayLike) -> np.ndarray:
    matrix = checks.array("correlation", checks.concrete("correlation", correlation), 2)
    if np.abs(matrix).max() > 1 + 1e-6:
        raise ValueError("correlation must lie between -1 and 1: divide percentages by 100")
    return matrix


class _Elliptical(Copula):
    def __init__(self, correlation: ArrayLike) -> None:
        matrix = checks.array("correlation", checks.concrete("correlation", correlation), 2)
        if matrix.shape[0] != matrix.shape[1] or not np.allclose(matrix, matrix.T, atol=1e-6):
            raise ValueError(f"correlation must be a square, symmetric matrix; got one of shape {matrix.shape}")
        if not np.allclose(np.diag(matrix), 1, atol=1e-6):
            raise ValueError("correlation must have ones on its diagonal: divide a covariance by its deviations")
        variances, axes = np.linalg.eigh(matrix)
        if variances[0] < -1e-7 * variances[-1]:
            raise ValueError(
                f"correlation is not positive semi-definite: its least eigenvalue is {variances[0]:.3g}, "
                "so no variables have these correlations"
            )
        self.correlation = matrix
        self.size = len(matrix)
        self._factor = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]

    def correlated(self, normals: jax.Array) -> jax.Array:
        return matmul(self._factor, normals)

    def survival(self) -> Copula:
        return self


class GaussianCopula(_Elliptical):
    """The dependence of normal variables with this `correlation` matrix. Extremes are asymptotically independent.

    Args:
        correlation: A square matrix with ones on its diagonal.

    Examples:
        >>> pair = rare.Joint([rare.Pareto(2.0), rare.LogNormal(0.0, 1.0)], rare.GaussianCopula([[1, 0.5], [0.5, 1]]))
    """

    @classmethod
    def from_spearman(cls, correlation: ArrayLike) -> "GaussianCopula":
        """The copula with this matrix of Spearman's rank correlations.

        Examples:
            >>> round(float(rare.GaussianCopula.from_spearman([[1, 0.5], [0.5, 1]]).correlation[0, 1]), 4)
            0.5176
        """
        return cls(2 * np.sin(math.pi / 6 * _rank_correlations(correlation)))

    @classmethod
    def from_kendall(cls, correlation: ArrayLike) -> "GaussianCopula":
        """The copula with this matrix of Kendall's tau.

        Examples:
            >>> round(float(rare.GaussianCopula.from_kendall([[1, 0.5], [0.5, 1]]).correlation[0, 1]), 4)
            0.7071
        """
        return cls(np.sin(math.pi / 2 * _rank_correlations(correlation)))

    def log_tails(self, normals: jax.Array) -> jax.Array:
        return -exponential_score(self.correlated(normals))


class StudentCopula(_Elliptical):
    """The dependence of Student's variables with `df` degrees of freedom. Extremes come together, in both tails.

    Args:
        correlation: A square matrix with ones on its diagonal.
        df: The degrees of freedom.

    Examples:
        >>> pair = rare.Joint([rare.Pareto(2.0)] * 2, rare.StudentCopula([[1, 0.5], [0.5, 1]], df=4.0))
    """

    shared = 1

    def __init__(self, correlation: ArrayLike, df: float) -> None:
        super().__init__(correlation)
        self.df = checks.number("df", checks.concrete("df", df), 0.1, 1e5)
        self._student = StudentT(self.df)
        self._mixing = Gamma(self.df / 2, 1.0)

    @classmethod
    def from_kendall(cls, correlation: ArrayLike, df: float) -> "StudentCopula":
        """The copula with this matrix of Kendall's tau.

        Examples:
            >>> round(float(rare.StudentCopula.from_kendall([[1, 0.5], [0.5, 1]], df=4.0).correlation[0, 1]), 4)
            0.7071
        """
        return cls(GaussianCopula.from_kendall(correlation).correlation, df)

    def log_tails(self, normals: jax.Array) -> jax.Array:
        log_variance = self._mixing.log_standard(-exponential_score(normals[0])) - jnp.log(self.df / 2)
        return self._student.logsf(self.correlated(normals[1:]) * jnp.exp(-log_variance / 2))


class ClaytonCopula(Copula):
    """Small values come together, the more so for a larger `theta` > 0. Its `survival()` joins large ones.

    Args:
        theta: The strength of the dependence, from 1e-4 to 90.

    Examples:
        >>> pair = rare.Joint([rare.Pareto(2.0)] * 2, rare.ClaytonCopula(1.2).survival())
    """

    shared = 1

    def __init__(self, theta: float) -> None:
        self.theta = checks.number("theta", checks.concrete("theta", theta), *_THETA_RANGE)
        self._frailty = Gamma(1 / self.theta, 1.0)

    @classmethod
    def from_kendall(cls, tau: float) -> "ClaytonCopula":
        """The copula in which every pair has this Kendall's tau.

        Examples:
            >>> rare.ClaytonCopula.from_kendall(0.5).theta
            2.0
        """
        return cls(2 / (1 - checks.number("tau", tau, 0.0, 1.0)) - 2)

    def log_tails(self, normals: jax.Array) -> jax.Array:
        """Marshall and Olkin's construction: U = (1 + E / V)^(-1 / theta)."""
        log_frailty = self._frailty.log_standard(-exponential_score(normals[0]))
        return log_complement(-jax.nn.softplus(jnp.log(exponential_score(-normals[1:])) - log_frailty) / self.theta)


class GumbelCopula(Copula):
    """Large values come together, the more so for a larger `theta` ≥ 1.

    Args:
        theta: The strength of the dependence; 1 is independence.

    Examples:
        >>> pair = rare.Joint([rare.Pareto(2.0)] * 2, rare.GumbelCopula(1.5))
    """

    shared = 2

    def __init__(self, theta: Number) -> None:
        self.theta = checks.number("theta", theta)
        if not is_traced(theta) and self.theta < 1:
            raise ValueError(f"theta must be at least 1, which is independence; got {theta}")

    @classmethod
    def from_kendall(cls, tau: float) -> "GumbelCopula":
        """The copula in which every pair has this Kendall's tau.

        Examples:
            >>> rare.GumbelCopula.from_kendall(0.5).theta
            2.0
        """
        return cls(1 / (1 - (tau and checks.number("tau", tau, 0.0, 1.0))))

    def log_tails(self, normals: jax.Array) -> jax.Array:
        """U = exp(-(E / V)^alpha), with the positive stable V from Kanter's formula."""
        alpha = 1 / self.theta
        near = math.pi * jnp.maximum(0.5 * jax.lax.erfc(jnp.abs(normals[0]) * 0.5**0.5), smallest())
        angle = jnp.where(normals[0] > 0, math.pi - near, near)
        rest = jnp.maximum(1 - alpha, 0)
        first = jnp.where(rest > 0, jnp.sin(alpha * angle), jnp.sin(near))
        log_power = alpha * jnp.log(first) - jnp.log(jnp.sin(near))  # of V^alpha
        log_power += jnp.where(rest > 0, rest * jnp.log(jnp.sin(rest * angle) / exponential_score(-normals[1])), 0)
        return log_complement(-jnp.exp(alpha * jnp.log(exponential_score(-normals[2:])) - log_power))
