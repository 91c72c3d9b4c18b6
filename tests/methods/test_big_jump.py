import jax
import mpmath
import numpy as np
import pytest
from lattice import sum_tail
from scipy import stats
from support import KEY, RUIN, assert_near, assert_near_frequency, assert_same_mean, drawn, ruin

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.events.recorder import Recorder
from jaxrare.paths.problem import Problem


def two_sided_steps(generator, shape):
    kind, uniform = generator.integers(3, size=shape), 1 - generator.random(shape)
    return np.choose(kind, [-(uniform**-0.5), 2 * uniform - 1, uniform ** (-1 / 1.5)])


def drawn_jumps(process, method, slots):
    draws = drawn(process, rare.Final() > 0, method, 40_000, [Recorder(slots, 1.0)])
    return draws.values[-1][1][2], np.exp(draws.log_weight)


def test_the_conditional_law_on_a_walk_is_that_of_rejection():
    method = rare.BigJump((0.5, 0.8), 1e-9, [(2, 0), (1, 1)])
    jumps, weights = drawn_jumps(rare.RandomWalk(rare.TwoSidedPareto(2.0, 1.5), 6), method, 7)
    nominal = two_sided_steps(np.random.default_rng(0), (1_000_000, 6))
    down, up = (nominal < -3).sum(1), (nominal > 4.8).sum(1)
    inside = (down >= 2) | ((down >= 1) & (up >= 1))
    assert weights == pytest.approx(inside.mean(), abs=4 * inside.std() / 1000)
    for feature in (np.sum, np.argmax, np.argmin, np.max, np.min, np.median, lambda steps, axis: steps[:, 0]):
        assert stats.ks_2samp(feature(jumps[:, 1:], axis=1), feature(nominal[inside], axis=1)).pvalue > 1e-3


def test_the_conditional_law_of_poisson_jumps_is_that_of_rejection():
    jumps, weights = drawn_jumps(rare.CompoundPoisson(1.5, rare.Pareto(1.5), 2.0), rare.BigJump(2.0, 1e-9, 2), 48)
    generator = np.random.default_rng(0)
    nominal = (1 + generator.pareto(1.5, (400_000, 20))) * (np.arange(20) < generator.poisson(3, (400_000, 1)))
    nominal = nominal[(nominal > 4).sum(1) >= 2]
    assert weights == pytest.approx(stats.poisson.sf(1, 3 / 8), rel=1e-5)
    assert stats.ks_2samp(jumps.sum(1), nominal.sum(1)).pvalue > 1e-3
    for size in (0, 2, 4):
        assert_same_mean((jumps > size).sum(1), (nominal > size).sum(1))


@broadcasting
def test_the_probability_of_b_does_not_cancel():
    problem = Problem(rare.RandomWalk(rare.TwoSidedPareto(2.0, 2.0), 1000), rare.Final() > 0)
    sampler = rare.BigJump(1e3, 0.5, (3, 2)).sampler(problem)
    exact = mpmath.log(mpmath.binomial(1000, 3) * mpmath.binomial(997, 2) * (mpmath.mpf(1e-12) / 3) ** 5)
    assert float(jax.jit(lambda: sampler.counts().log_probability())()) == pytest.approx(float(exact), abs=1e-4)


def test_ruin_matches_convolution(x64):
    assert_near(rare.estimate(KEY, *ruin(), method=rare.BigJump(0.22, 0.16, 2), rel_error=0.03, audit=False), RUIN)


def test_a_poisson_total_matches_convolution():
    total = rare.CompoundPoisson(2.0, rare.Lomax(1.5), 3.0)
    result = rare.estimate(KEY, total, rare.Final() > 2000, method=rare.BigJump(300.0, 0.1, 1), audit=False)
    assert_near(result, sum_tail(stats.lomax(1.5).sf, 6.0, 2000, poisson=True))


def test_extremes_are_exact_in_continuous_time():
    generator = np.random.default_rng(0)
    times = np.minimum(np.cumsum(generator.exponential(1, (200_000, 24)), axis=1), 4)
    jumps = two_sided_steps(generator, times.shape) * (times < 4)
    after = np.cumsum(jumps, axis=1) - 0.5 * times
    process, event = (
        rare.CompoundPoisson(1.0, rare.TwoSidedPareto(2.0, 1.5), 4.0, -0.5),
        (rare.Max() > 1) & (rare.Min() < -1),
    )
    hits = (after.max(1) > 1) & (np.minimum(after, after - jumps).min(1) < -1)
    assert_near_frequency(rare.estimate(KEY, process, event, method=rare.Crude()), hits)


def test_sample_works_inside_jit_and_vmap_with_traced_parameters():
    def mean(alpha, gamma):
        def one(key):
            return rare.sample(
                key, rare.RandomWalk(rare.Lomax(alpha), 5), rare.Final() > 100, rare.BigJump(gamma, 0.1, 1)
            )

        replications = jax.vmap(one)(jax.random.split(jax.random.PRNGKey(0), 50_000))
        return replications.mean(), replications.std() / 50_000**0.5

    alphas = np.array([1.5, 2.0])
    for alpha, value, error in zip(alphas, *jax.jit(jax.vmap(mean))(alphas, np.array([8.0, 9.0])), strict=True):
        assert abs(value - sum_tail(stats.lomax(alpha).sf, 5, 100)) < 4 * error < 0.1 * value


def test_the_gradient_of_a_sample_is_refused():
    with pytest.raises(TypeError, match=r"rare\.sensitivity"):
        jax.grad(lambda level: rare.sample(KEY, *ruin(level), rare.Crude()))(160.0)
