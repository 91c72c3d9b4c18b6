"""A user's JAX context, the clock, and what warnings say. The whole suite runs under strict promotion."""

import jax
import pytest
from scipy import stats
from support import KEY, assert_near, compilations, crude, ruin

import jaxrare as rare

NORMAL = rare.Normal(0.0, 1.0)


def test_it_runs_inside_a_users_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Explicit,))):
        assert_near(crude(rare.RandomWalk(NORMAL, 1), rare.Final() > 1), stats.norm.sf(1))


def test_a_users_context_reaches_every_batch():
    def drift(x):
        return 0 * x + (100.0 if jax.config.jax_default_matmul_precision == "bfloat16" else -100.0)

    with jax.default_matmul_precision("bfloat16"):
        result = rare.estimate(
            KEY,
            rare.Recursion(drift, NORMAL, 1, 1.0),
            rare.Final() > 0,
            method=rare.Crude(),
            samples=8000,
            batch_size=1000,
        )
    assert result.value == 1


def test_nothing_is_compiled_once_the_time_is_up():
    with compilations() as compiled, pytest.warns(rare.EstimateWarning, match="raise max_seconds"):
        result = rare.estimate(KEY, *ruin(), max_seconds=1e-6)
    assert result.status == "max_seconds"
    assert not [each for each in compiled if "draw" in each.get("fun_name", "")]


def test_a_warning_advises_only_what_is_left_to_do():
    with pytest.warns(rare.EstimateWarning) as automatic:
        rare.estimate(KEY, *ruin(), samples=20)
    with pytest.warns(rare.EstimateWarning, match="leave `method` out"):
        crude(*ruin(), samples=20)
    assert not [each for each in automatic if "`method`" in str(each.message)]


def test_a_small_error_is_not_printed_as_zero():
    assert "0.00%" not in str(rare.estimate(KEY, rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 1e6))


def test_a_cross_check_that_fails_says_so(monkeypatch):
    monkeypatch.setattr("jaxrare.driver.cross_check._MOST_PATHS", 50)
    with pytest.warns(rare.EstimateWarning, match="did not reach an estimate"):
        rare.estimate(KEY, rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100, method=rare.DupuisLederWang())
