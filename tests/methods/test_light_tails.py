import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_near

import jaxrare as rare

PLANE = rare.RandomWalk(rare.MultivariateNormal([-0.5, -0.6], np.eye(2)), math.inf)


def either(level):
    return (rare.Max(weights=[1, 0]) >= level) | (rare.Max(weights=[0, 1]) >= level)


def gaussian_ruin(drift, level):
    """By the integral equation, on Gauss-Legendre nodes and tilted so that it is of order one."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    gaps, weights, root = (nodes + 1) * (level + 30) / 2, weights * (level + 30) / 2, -2 * drift

    def parts(start):
        return np.exp(root * start) * stats.norm.sf(start - drift), stats.norm.pdf(
            start[:, None] - gaps + drift
        ) * weights

    (direct, kernel), (first, row) = parts(gaps), parts(np.array([level]))
    return (first + row @ np.linalg.solve(np.eye(400) - kernel, direct)).item() * math.exp(-root * level)


@pytest.mark.slow
def test_lundbergs_formula(x64):
    result = rare.estimate(KEY, rare.CompoundPoisson(1.0, rare.Exponential(1.0), math.inf, -1.5), rare.Max() > 600)
    assert isinstance(result.method, rare.ExponentialTilt) and result.cv2 < 0.15
    assert_near(result, math.exp(-200) / 1.5)


def test_a_tilt_for_a_total_found_or_given():
    walk = rare.RandomWalk(rare.Gamma(2.0, 0.5), 20)
    for method in (rare.ExponentialTilt(), rare.ExponentialTilt(1.1)):
        assert_near(rare.estimate(KEY, walk, rare.Final() > 50, method=method), stats.gamma.sf(50, 40, scale=0.5))


def test_a_poisson_total_in_both_directions():
    total, counts = rare.CompoundPoisson(50.0, rare.Exponential(1.0), 2.0), np.arange(1, 600)
    assert_near(
        rare.estimate(KEY, total, rare.Final() > 220), stats.poisson.pmf(counts, 100) @ stats.gamma.sf(220, counts)
    )
    assert_near(
        rare.estimate(KEY, total, rare.Final() < 30), stats.poisson.pmf(counts, 100) @ stats.gamma.cdf(30, counts)
    )


def test_a_knock_in_event():
    spacing, barrier = 0.02, -5.0
    grid = barrier + spacing * (np.arange(-600, 1200) + 0.5)
    kernel = stats.norm.pdf(grid[:, None] - grid) * spacing
    alive, exact = stats.norm.pdf(grid) * spacing, 0.0
    for left in range(19, 0, -1):
        exact += alive[:600] @ stats.norm.sf((10 - grid[:600]) / math.sqrt(left))
        alive = kernel[:, 600:] @ alive[600:]
    result = rare.estimate(
        KEY, rare.RandomWalk(rare.Normal(0.0, 1.0), 20), (rare.Min() <= barrier) & (rare.Final() > 10)
    )
    assert isinstance(result.method, rare.Subsolution) and result.cv2 < 15
    assert_near(result, exact)


@pytest.mark.slow
def test_a_union_of_half_spaces_and_the_single_tilt_that_misses_one():
    first, second = gaussian_ruin(-0.5, 10.0), gaussian_ruin(-0.6, 10.0)
    assert_near(rare.estimate(KEY, PLANE, either(10), method=rare.Subsolution()), first + second - first * second)
    with pytest.warns(rare.EstimateWarning, match="independent run"):
        rare.estimate(KEY, PLANE, either(10), method=rare.ExponentialTilt([1.0, 0.0]))


def test_a_users_subsolution_on_a_recursion():
    """With a constant drift it is the walk above, reached through the recursion's own scale and step size."""
    noise = rare.MultivariateNormal(np.zeros(2), np.eye(2))
    process = rare.Recursion(lambda x: jnp.array([-1.0, -1.2]), noise, math.inf, 0.5, scale=lambda x: 2.0)
    result = rare.estimate(KEY, process, either(20), method=rare.Subsolution(np.diag([1.0, 1.2]), [20, 24]))
    assert_near(result, gaussian_ruin(-0.5, 20.0) + gaussian_ruin(-0.6, 20.0))
    assert result.cv2 < 0.5


@pytest.mark.slow
def test_student_steps_knock_in_by_two_big_jumps():
    walk, event = rare.RandomWalk(rare.StudentT(2.0), 10), (rare.Min() <= -10) & (rare.Final() > 10)
    paths = np.cumsum(np.random.default_rng(0).standard_t(2, (3_000_000, 10)), axis=1)
    hits = (paths.min(1) <= -10) & (paths[:, -1] > 10)
    result = rare.estimate(KEY, walk, event)
    assert "(1, 1) big jump" in result.reason
    assert_near(result, hits.mean(), hits.std() / len(hits) ** 0.5)
