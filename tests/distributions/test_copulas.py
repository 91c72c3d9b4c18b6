import math

import jax
import numpy as np
import pytest
from scipy import stats
from support import KEY

import jaxrare as rare

HALF = [[1, 0.5], [0.5, 1]]
# Each with its P(U ≤ u, V ≤ u).
DIAGONALS = {
    "gaussian": (rare.GaussianCopula(HALF), lambda u: stats.multivariate_normal(cov=HALF).cdf([stats.norm.ppf(u)] * 2)),
    "student": (
        rare.StudentCopula(HALF, 3.0),
        lambda u: stats.multivariate_t(shape=HALF, df=3, seed=0).cdf([stats.t.ppf(u, 3)] * 2, maxpts=10**5),
    ),
    "clayton": (rare.ClaytonCopula(2.0), lambda u: (2 * u**-2 - 1) ** -0.5),
    "strong clayton": (rare.ClaytonCopula(50.0), lambda u: u * (2 - u**50) ** -0.02),
    "gumbel": (rare.GumbelCopula(2.0), lambda u: u ** math.sqrt(2)),
    "independent gumbel": (rare.GumbelCopula(1.0), lambda u: u**2),
    "survival gumbel": (rare.GumbelCopula(2.0).survival(), lambda u: 2 * u - 1 + (1 - u) ** math.sqrt(2)),
}


@pytest.mark.parametrize("name", DIAGONALS)
@pytest.mark.slow
def test_margins_are_uniform_and_the_diagonal_is_the_copulas(name):
    copula, diagonal = DIAGONALS[name]
    draws = np.asarray(jax.jit(lambda: rare.Joint([rare.Uniform(0.0, 1.0)] * 2, copula).sample(KEY, 100_000))())
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-3
    for u in (0.05, 0.5, 0.95):
        below = (draws <= u).all(1)
        assert below.mean() == pytest.approx(diagonal(u), abs=4 * stats.sem(below))
