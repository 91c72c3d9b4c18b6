"""Whole estimates of built-in models whose guides take long to learn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes.test_compound import assert_total_is_right
from scipy import stats
from support import KEY, assert_near, assert_near_frequency, ruin
from tuning.test_routes import assert_solves_a_random_problem

import jaxrare as rare

NORMAL = rare.Normal(0.0, 1.0)


def test_both_far_tails_keep_their_digits():
    model = rare.StaticModel(lambda x: x, rare.Joint([rare.Exponential(1.0)] * 2, rare.GumbelCopula(2.0)))
    first, second, level = rare.Final([1, 0]), rare.Final([0, 1]), 25.0
    assert_near(rare.estimate(KEY, model, (first > level) & (second > level)), (2 - math.sqrt(2)) * math.exp(-level))
    assert_near(rare.estimate(KEY, model, (first < 1e-10) & (second < 1e-10)), 1e-10 ** math.sqrt(2))


def test_a_guided_total_with_any_count():
    assert_total_is_right(60.0, rare.Guided())


def test_brownian_noise_alone_can_cause_a_rare_event():
    silent = rare.CompoundPoisson(0.5, rare.Pareto(4.0, 1e-9), 4.0)
    assert_near(rare.estimate(KEY, rare.Levy(silent, rare.Brownian(1.0)), rare.Max() > 10), 2 * stats.norm.sf(5))


def test_one_heavy_input_its_shortfall_and_an_infinite_mean():
    risk = rare.tail_risk(KEY, rare.StaticModel(jnp.positive, rare.Pareto(1.5)), rare.Final(), 1e-6)
    assert_near(risk.value_at_risk, 1e4)
    assert_near(risk.expected_shortfall, 3e4)
    with pytest.warns(rare.EstimateWarning, match="mean is infinite"):
        rare.tail_risk(KEY, rare.StaticModel(jnp.positive, rare.Pareto(0.9)), rare.Final(), 1e-3)


class Earning(rare.Process):
    def clock(self):
        return rare.Arrivals([rare.Exponential(1.0), rare.Uniform(0.0, 3.0)], [1.0, 0.5], 2.0)

    def initial(self):
        return 0.0

    def flow(self, total, duration):
        return total * jnp.exp(-0.5 * duration)

    def jump(self, total, sizes):
        return total + sizes[0] + sizes[1]


def test_scores_of_arrivals_from_several_streams():
    generator, paths = np.random.default_rng(0), 400_000
    kept = np.arange(24) < generator.poisson(3, (paths, 1))
    sizes = np.where(
        generator.random(kept.shape) < 2 / 3, generator.exponential(size=kept.shape), 3 * generator.random(kept.shape)
    )
    totals = (kept * sizes * np.exp(-generator.random(kept.shape))).sum(1)
    assert_near_frequency(rare.estimate(KEY, Earning(), rare.Final() > 9, method=rare.Guided()), totals > 9)


def test_a_law_with_no_method_of_its_own_falls_back_and_says_so():
    result = rare.estimate(KEY, rare.RandomWalk(rare.Weibull(1.0), 20), rare.Max() > 60)
    assert_near(result, stats.gamma.sf(60, 20))
    assert "a guide was learned" in result.reason


def test_the_analysis_says_when_no_few_jumps_will_do():
    """Nearly every step must come close to the cap, with a chance near 1e-87 that no sampler fits well."""
    with pytest.warns(rare.EstimateWarning, match="fits this event poorly"):
        found = rare.analyze(KEY, *ruin(cap=3.0))
    assert found.jumps is None and "No few big jumps" in str(found) and found.routes[0].drivers == ("noise up",)


def test_a_short_process_whose_routes_fit_only_fairly_gets_networks():
    """Populations would be quicker than networks here, but the guide is what is run. Routes alone have a cv² of 6."""

    class Garch(rare.Process):
        def clock(self):
            return rare.Steps([NORMAL], 10)

        def initial(self):
            return jnp.array([0.0, 1.0])  # the total return, and the variance

        def jump(self, state, shock):
            daily = jnp.sqrt(state[1]) * shock
            return jnp.stack([state[0] + daily, 0.02 + 0.1 * daily**2 + 0.88 * state[1]])

        def observe(self, state):
            return state[0]

    found = rare.estimate(jax.random.key(2), Garch(), rare.Final() < -25)
    assert found.cv2 < 2
    assert_near(found, 3.383e-7, 1.4e-9)  # from an independent simulation


@pytest.mark.parametrize("seed", range(1003, 1006))  # the tests take the seeds before these
def test_more_random_problems_with_many_causes(seed):
    assert_solves_a_random_problem(seed)
