import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
from lattice import capped_ruin, sum_tail
from scipy import stats
from support import KEY, assert_near, ruin

import jaxrare as rare

INSURER = rare.CompoundPoisson(1.0, rare.Exponential(1.0), math.inf, -1.5)


def one_loss(alpha):
    return rare.RandomWalk(rare.Pareto(alpha), 1)


@pytest.mark.parametrize("alpha", [3.0, 2.0, 1.2])
def test_risk_of_a_pareto_loss(alpha):
    risk, level = rare.tail_risk(KEY, one_loss(alpha), rare.Final(), 1e-4), 1e4 ** (1 / alpha)
    assert_near(risk.value_at_risk, level)
    assert_near(risk.expected_shortfall, level * alpha / (alpha - 1))
    assert max(risk.value_at_risk.rel_error, risk.expected_shortfall.rel_error) <= 0.01


def test_an_infinite_or_unreachable_mean_is_announced():
    with pytest.warns(rare.EstimateWarning, match="mean is infinite"):
        risk = rare.tail_risk(KEY, one_loss(0.9), rare.Final(), 1e-3)
    assert_near(risk.value_at_risk, 1e3 ** (1 / 0.9))
    assert json.loads(json.dumps(risk.to_dict(), allow_nan=False))["expected_shortfall"]["value"] is None
    with pytest.warns(rare.EstimateWarning, match="float64"):
        rare.tail_risk(KEY, one_loss(1.02), rare.Final(), 1e-3)


def test_risk_of_a_count_lands_on_its_atom():
    big_steps = rare.PathFunction(lambda path: jnp.sum(jnp.diff(path) > 4))
    risk, law = rare.tail_risk(KEY, rare.RandomWalk(rare.Pareto(2.0), 10), big_steps, 1e-3), stats.binom(10, 1 / 16)
    assert risk.value_at_risk.value == pytest.approx(law.isf(1e-3))
    assert_near(risk.expected_shortfall, law.isf(1e-3) + law.sf(np.arange(law.isf(1e-3), 11)).sum() / 1e-3)


def test_capital_against_ultimate_ruin():
    risk, level = rare.tail_risk(KEY, INSURER, rare.Max(), 1e-6), 3 * math.log(1e6 / 1.5)
    assert_near(risk.value_at_risk, level)
    assert_near(risk.expected_shortfall, level + 3)


def test_a_tail_curve_holds_at_every_level():
    levels = np.geomspace(3e4, 2, 12)
    curve = rare.tail_curve(KEY, one_loss(2.0), rare.Max(), levels)
    assert np.all(np.abs(curve.values - levels[::-1] ** -2) < 4 * curve.std_errors)
    assert np.all(
        (curve.std_errors <= 0.02 * curve.values) & (curve.lower < curve.values) & (curve.values < curve.upper)
    )


@pytest.mark.slow
def test_the_time_of_ruin_and_a_function_of_the_deficit():
    event = rare.Max() > 100
    assert_near(rare.expectation(KEY, INSURER, event, rare.HittingTime(event)).given_event, (1 + 100 / 1.5) / 0.5)
    squared = rare.expectation(KEY, INSURER, event, rare.Overshoot(event), payoff=jnp.square)
    assert_near(squared.on_event, 2 * math.exp(-100 / 3) / 1.5)


def test_a_payoff_with_infinite_variance_or_mean():
    found = rare.expectation(KEY, one_loss(1.3), rare.Final() >= 1e4, rare.Final())
    assert_near(found.given_event, 1e4 * 1.3 / 0.3)
    assert_near(found.probability, 1e4**-1.3)
    with pytest.warns(rare.EstimateWarning, match="mean is infinite"):
        assert (
            rare.expectation(
                KEY, one_loss(1.3), rare.Final() >= 1e4, rare.Final(), payoff=lambda x: -(x**1.5)
            ).on_event.value
            == -math.inf
        )


def test_resampled_paths_have_the_conditional_law():
    ends = np.array(rare.conditioned_paths(KEY, one_loss(2.0), rare.Final() > 1e3, 1000).values)[:, -1]
    assert stats.kstest(ends, stats.pareto(2, scale=1e3).cdf).pvalue > 1e-3


def slope(function, value):
    return (function(value * 1.002) - function(value * 0.998)) / (0.004 * value)


@pytest.mark.slow
def test_sensitivities_of_ruin_are_differences_of_exact_values():
    found = rare.sensitivity(KEY, ruin, {"alpha": 2.0, "drift": -0.05}, rel_error=0.03).derivatives
    assert_near(found["alpha"], slope(lambda alpha: capped_ruin(80, alpha, 160, 96), 2.0))
    assert_near(found["drift"], (capped_ruin(80, 2.0, 160, 96, -0.04) - capped_ruin(80, 2.0, 160, 96, -0.06)) / 0.02)


@pytest.mark.slow
def test_sensitivities_to_a_rate_and_a_scale():
    def total(rate, scale):
        return rare.CompoundPoisson(rate, rare.Lomax(2.0, scale), 1.0), rare.Final() > 100

    found = rare.sensitivity(KEY, total, {"rate": 3.0, "scale": 1.0}).derivatives
    assert_near(found["rate"], slope(lambda rate: sum_tail(stats.lomax(2).sf, rate, 100, poisson=True), 3.0))
    assert_near(
        found["scale"], slope(lambda scale: sum_tail(stats.lomax(2, scale=scale).sf, 3.0, 100, poisson=True), 1.0)
    )


def test_a_plot_draws_the_results_numbers_on_the_given_axes():
    from matplotlib.figure import Figure

    curve, ax = rare.tail_curve(KEY, one_loss(2.0), rare.Max(), [10, 100]), Figure().subplots()
    assert rare.plot.tail_curve(curve, ax) is ax
    estimate, asymptote = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(estimate, curve.values)
    np.testing.assert_allclose(asymptote, [1e-2, 1e-4], rtol=0.06)


def test_a_payoff_that_is_always_zero_ends_and_says_so():
    with pytest.warns(rare.EstimateWarning, match="payoff was 0"):
        found = rare.expectation(KEY, one_loss(1.3), rare.Final() >= 1e4, rare.Final(), payoff=lambda x: 0 * x)
    assert_near(found.probability, 1e4**-1.3)


@pytest.mark.slow
def test_the_shortfall_of_a_layer_that_is_seldom_reached():
    """The value at risk is the atom at 0, and the whole shortfall lies in one outcome in a million."""
    risk = rare.tail_risk(KEY, rare.RandomWalk(rare.Pareto(2.0).layer(1000, 1000), 1), rare.Final(), 0.005)
    assert risk.value_at_risk.value == 0
    assert_near(risk.expected_shortfall, (1 / 1000 - 1 / 2000) / 0.005)


@pytest.mark.slow
def test_a_risk_that_is_cut_short_blames_the_clock(monkeypatch):
    monkeypatch.setattr("jaxrare.calls.risk.finite._APPROACH_SHARE", 0.0)
    with pytest.warns(rare.EstimateWarning) as caught:
        rare.tail_risk(KEY, rare.RandomWalk(rare.Normal(0.0, 1.0), 5), rare.Final(), 1e-25, max_seconds=600)
    said = " ".join(str(each.message) for each in caught)
    assert "raise max_seconds" in said and "missed" not in said
