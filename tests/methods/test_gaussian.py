import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_near, assert_near_frequency, assert_same_mean
from test_light_tails import gaussian_ruin

import jaxrare as rare

TIMES = np.arange(1.0, 33)


def test_a_walk_against_its_integral_equation(x64):
    result = rare.estimate(KEY, rare.GaussianProcess(min, lambda k: -2 * k), rare.Max() > 50)
    assert isinstance(result.method, rare.TargetBridge) and 0 < result.bias_bound <= 1e-3
    assert_near(result, gaussian_ruin(-2.0, 50.0), 1e-4 * result.value)


def test_the_bias_bound_covers_what_is_cut_off():
    result = rare.estimate(
        KEY, rare.FractionalBrownian(0.5, -0.5), rare.Max() > 12, method=rare.TargetBridge(0.9), rel_error=0.001
    )
    exact = gaussian_ruin(-0.5, 12.0)
    assert result.value - 4 * result.std_error < exact < result.interval[1] and result.bias_bound < 0.9


def test_a_singular_covariance_in_float32():
    """X(k) = k × Z less k² / 8 passes 50 exactly when Z passes 5."""
    process = rare.GaussianProcess(np.outer(TIMES, TIMES).astype(np.float32), -(TIMES**2) / 8)
    assert_near(rare.estimate(KEY, process, rare.Max() > 50), stats.norm.sf(5))


@pytest.mark.slow
def test_the_estimate_and_the_paths_match_rejection():
    power = TIMES**1.6
    covariance = (power + power[:, None] - np.abs(TIMES - TIMES[:, None]) ** 1.6) / 2
    crude = np.random.default_rng(0).multivariate_normal(-0.8 * TIMES, covariance, 400_000)
    hits, process = crude.max(1) > 6, rare.FractionalBrownian(0.8, -0.8, steps=32)
    for method in (None, rare.Crude()):
        assert_near_frequency(rare.estimate(KEY, process, rare.Max() > 6, method=method), hits)
    drawn = rare.conditioned_paths(KEY, process, rare.Max() > 6, 4000)
    paths = np.array(drawn.values)[:, 1:]
    assert drawn.exact and len(paths) == 4000
    for feature in (lambda x: np.argmax(x > 6, axis=1), lambda x: x[:, -1], lambda x: x[:, 2], lambda x: x.max(1)):
        assert_same_mean(feature(paths), feature(crude[hits]))


def test_a_smooth_stationary_process_going_down():
    process = rare.GaussianProcess(lambda s, t: jnp.exp(-(((s - t) / 8) ** 2)), 1.0, 32)
    crude = np.random.default_rng(0).multivariate_normal(
        np.ones(32), np.exp(-(((TIMES - TIMES[:, None]) / 8) ** 2)), 400_000
    )
    assert_near_frequency(rare.estimate(KEY, process, rare.Min() < -1.5), crude.min(1) < -1.5)


def test_an_upward_drift_is_certain():
    assert rare.estimate(KEY, rare.FractionalBrownian(0.7, 0.0), rare.Max() > 1e3).value == 1
    assert math.isinf(rare.FractionalBrownian(0.7, 0.0).steps)
