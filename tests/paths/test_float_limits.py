"""Short paths, far lower tails, NaN, ties and numbers at the edge of the float width."""

import math

import jax.numpy as jnp
import pytest
from scipy import stats
from support import KEY, assert_near, crude

import jaxrare as rare
from jaxrare.core.modes import float_width

NORMAL = rare.Normal(0.0, 1.0)


def last(path):
    return path[-1]


@pytest.mark.parametrize(
    ("law", "level", "exact"),
    [(NORMAL, -6.0, stats.norm.sf(6)), (rare.Exponential(1.0), 1e-10, 1e-10)],
)
@pytest.mark.slow
def test_one_step_reaches_its_far_lower_tail(law, level, exact):
    assert_near(rare.estimate(KEY, rare.RandomWalk(law, 1), rare.PathFunction(last) < level), exact)


@pytest.mark.slow
def test_the_lower_shortfall_of_one_step():
    risk = rare.tail_risk(KEY, rare.RandomWalk(rare.StudentT(3.0), 1), rare.Final([-1.0]), 0.05)
    assert_near(risk.expected_shortfall, -stats.t(3).expect(ub=stats.t(3).ppf(0.05), conditional=True))


@pytest.mark.slow
def test_one_step_of_three_normals():
    """jaxlib 0.10.2 miscompiles this one unless its library fusions are off."""

    class Mixed(rare.Process):
        def clock(self):
            return rare.Steps([NORMAL] * 3, 1)

        def initial(self):
            return jnp.zeros(3)

        def jump(self, state, size):
            return state + jnp.sum(jnp.eye(3) * jnp.asarray(size)[None], axis=-1)

    assert_near(rare.estimate(KEY, Mixed(), rare.PathFunction(lambda path: path[-1, 0]) > 3.5), stats.norm.sf(3.5))


@pytest.mark.parametrize(
    ("event", "exact"),
    [(rare.Final() > 2540.004, stats.norm.sf(4)), (rare.LargestJump() > 25.4003, 1 - stats.norm.cdf(3) ** 100)],
)
def test_a_linear_path_keeps_steps_far_smaller_than_its_trend(event, exact):
    assert_near(rare.estimate(KEY, rare.RandomWalk(rare.Normal(25.4, 1e-4), 100), event), exact)


def test_a_steep_drift_between_small_jumps():
    def above(drift):
        return crude(rare.CompoundPoisson(3.0, NORMAL * 1e-3, 1.0, drift), rare.Max(-drift) > 3e-3).value

    assert above(1e6) == pytest.approx(above(0.0), rel=1e-3)


@pytest.mark.parametrize(
    ("process", "level", "cause"),
    [
        (rare.Recursion(lambda x: 0 * x, NORMAL, 100, 0.01, start=1e5), 1e5, "steps are so small"),
        (rare.RandomWalk(rare.LogNormal(math.log(1e5), 3e-6), 1), 1e5, "so narrow"),
        (rare.RandomWalk(rare.Normal(0.0, 1e-20), 1), 0.0, "underflow"),
    ],
)
@pytest.mark.slow
def test_rounding_that_cannot_be_avoided_is_told_with_its_cure(process, level, cause):
    with pytest.warns(rare.EstimateWarning, match=f"{cause}.*JAX_ENABLE_X64"):
        crude(process, rare.Final() > level)
    with float_width(True):
        assert_near(crude(process, rare.Final() > level), 0.5)


def test_arguments_beyond_float32_are_right_or_say_why_not():
    assert float(NORMAL.isf(1e-50)) == pytest.approx(stats.norm.isf(1e-50))
    assert float(NORMAL.ppf(1 - 1e-10)) == pytest.approx(stats.norm.isf(1e-10))
    with pytest.warns(rare.EstimateWarning, match="beyond float32"):
        rare.Pareto(1.0).logsf(1e50)


class Capped(rare.Process):
    def clock(self):
        return rare.Steps(rare.Exponential(1.0), 5)

    def initial(self):
        return 7.0

    def jump(self, level, size):
        return level + jnp.minimum(size, 0.7)


def test_a_jump_exactly_at_its_cap_is_at_it():
    assert crude(Capped(), rare.LargestJump() <= 0.7).value == 1
    assert_near(crude(Capped(), rare.LargestJump() >= 0.7), 1 - (1 - math.exp(-0.7)) ** 5)


def test_a_passing_nan_is_not_forgotten():
    class LogWealth(rare.RandomWalk):
        def observe(self, total):
            return jnp.log(1 + total)

    with pytest.warns(rare.EstimateWarning, match="NaN"):
        crude(LogWealth(rare.Normal(1.0, 1.0), 60), rare.Min() < -1)


def test_a_member_of_a_sweep_that_is_nan_spoils_no_other():
    def build(start):
        return rare.Recursion(jnp.sqrt, NORMAL, 1, 1.0, start=start), rare.Final() > 14, rare.Crude()

    with pytest.warns(rare.EstimateWarning):
        good, bad = rare.sweep(KEY, build, [9.0, -1.0])
    assert_near(good, stats.norm.sf(2))
    assert (good.status, good.warnings, bad.status) == ("rel_error", (), "invalid")


def test_infinite_levels():
    walk = rare.RandomWalk(NORMAL, 1)
    assert_near(rare.estimate(KEY, walk, (rare.Final() > 4) & (rare.LargestJump() <= math.inf)), stats.norm.sf(4))
    assert rare.estimate(KEY, walk, rare.Final() > math.inf).interval == (0, 0)
    assert_near(crude(walk, rare.HittingTime(rare.Max() > 1) < math.inf), stats.norm.sf(1))


@pytest.mark.slow
def test_a_value_at_risk_on_an_atom_is_that_atom():
    year = rare.CompoundPoisson(0.002, rare.LogNormal(18.0, 0.5), 1.0)
    risk = rare.tail_risk(KEY, year, rare.Final(), 0.005)
    assert (risk.value_at_risk.value, risk.value_at_risk.std_error) == (0, 0)
    assert_near(risk.expected_shortfall, 0.002 * math.exp(18.125) / 0.005)


@pytest.mark.parametrize(("limit", "count", "level"), [(0.7, 3, 2.1), (0.1, 7, 0.7), (0.3, 3, 0.9)])
def test_full_layers_reach_their_sum_and_do_not_pass_it(limit, count, level):
    walk = rare.RandomWalk(rare.Lomax(2.0).layer(limit, 0.2), count)
    assert_near(crude(walk, rare.Final() >= level, 10**6), (1.2 + limit) ** (-2 * count))
    assert rare.estimate(KEY, walk, rare.Final() > level).interval == (0, 0)


def test_claims_that_underflow_warn_only_where_that_matters():
    year = rare.Compound(rare.Poisson(0.1), rare.Gamma(0.02, 1.0))
    with pytest.warns(rare.EstimateWarning, match="underflow in float32"):
        crude(year, rare.Final() > 0)
    assert not crude(year, rare.Final() > 0.001).warnings
