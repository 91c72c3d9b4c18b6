"""Derivatives in many parameters, objectives, designs, and results by name."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import random
from matplotlib.figure import Figure
from scipy import stats
from support import KEY, assert_near, assert_slopes

import jaxrare as rare
from jaxrare.gradients import tracking
from jaxrare.gradients.boundary import kernel_at

NORMAL = rare.Normal(0.0, 1.0)
TAIL, DENSITY = stats.norm.sf, stats.norm.pdf


def weighted(weights, level):
    return rare.Simulator(lambda key: random.normal(key, (3,)) @ weights), rare.Final() > level


WEIGHTS = np.array([0.6, 0.8, 0.0])


def test_the_kernel_takes_any_quadratic_to_its_value_at_the_boundary():
    hazards, masses = np.polynomial.laguerre.laggauss(80)
    np.testing.assert_allclose(
        [masses @ (kernel_at(hazards) * hazards**power) for power in range(3)], [1, 0, 0], atol=1e-9
    )


@pytest.mark.slow
def test_an_array_and_a_level_from_one_run(x64):
    found = rare.sensitivity(KEY, weighted, {"weights": WEIGHTS, "level": 5.0})
    assert_slopes(found.derivatives["weights"], 5 * DENSITY(5) * WEIGHTS)
    assert_slopes(found.derivatives["level"], -DENSITY(5))
    assert not found.steps and "dP/d(weights) [" in repr(found) and json.dumps(found.to_dict())


@pytest.mark.slow
def test_causes_in_very_different_units_both_have_their_slopes():
    def frame(limits):
        return rare.StaticModel(
            lambda a, b: jnp.maximum(1e5 * (a - limits[0]), 1e-4 * (b - limits[1])), NORMAL, NORMAL
        ), rare.Final() > 0

    assert_slopes(rare.sensitivity(KEY, frame, {"limits": [5.0, 5.1]}).derivatives["limits"], -DENSITY([5, 5.1]))


@pytest.mark.slow
def test_a_parameter_that_moves_the_model_by_a_jump_falls_back_on_differences():
    def tripped(trip, level):
        return rare.StaticModel(lambda a, b: b + 2.0 * (a > trip), NORMAL, NORMAL), rare.Final() > level

    found = rare.sensitivity(KEY, tripped, {"trip": 2.0, "level": 6.0})
    assert_slopes(found.derivatives["trip"], -DENSITY(2) * (TAIL(4) - TAIL(6)))
    assert_slopes(found.derivatives["level"], -TAIL(2) * DENSITY(4) - TAIL(-2) * DENSITY(6))
    assert list(found.steps) == ["trip"] and "differences in trip" in found.reason


@pytest.mark.slow
def test_the_chance_of_a_coin_has_a_slope():
    def failures(chance):
        return rare.Simulator(lambda key: random.bernoulli(key, chance, (6,)).sum()), rare.Final() >= 4

    found = rare.sensitivity(KEY, failures, {"chance": 0.01})
    assert_slopes(found.derivatives["chance"], 6 * stats.binom.pmf(3, 5, 0.01))
    assert not found.steps


@pytest.mark.slow
def test_an_objective_runs_in_a_scan_and_goes_stale():
    start = {"weights": WEIGHTS, "level": 5.0}
    log_probability = rare.objective(KEY, weighted, start)
    assert log_probability.weights.sum() == pytest.approx(1, abs=1e-3)

    def at(_, level):
        moved = start | {"level": level}
        return None, (log_probability(moved), log_probability.is_stale(moved))

    levels = np.array([4.9, 5.0, 5.1, 5.6])
    values, is_stale = jax.jit(lambda: jax.lax.scan(at, None, levels)[1])()
    np.testing.assert_allclose(values[:3], stats.norm.logsf(levels[:3]), atol=0.06)
    assert is_stale.tolist() == [False, False, False, True]


def bar(strength):
    return rare.Simulator(lambda key: random.normal(key) - strength), rare.Final() > 0


def designed(**options):
    return rare.design(
        KEY, bar, {"strength": 4.0}, **{"cost": lambda strength: strength, "probability": 1e-7} | options
    )


@pytest.mark.slow
def test_a_design_meets_its_limit_and_plots():
    found = designed(steps=60)
    assert 0.8e-7 < TAIL(found.parameters["strength"]) <= 1e-7
    assert_near(found.probabilities[0], TAIL(found.parameters["strength"]))
    assert len(rare.plot.design(found, Figure().subplots()).lines[0].get_xdata()) == 60 and json.dumps(found.to_dict())


@pytest.mark.slow
def test_a_limit_that_the_bounds_rule_out_is_said():
    with pytest.warns(rare.EstimateWarning, match="widen the bounds"):
        assert designed(bounds={"strength": (3, 4.5)}, steps=40).parameters["strength"] == pytest.approx(4.5)


@pytest.mark.slow
def test_a_descent_that_has_not_settled_is_said():
    with pytest.warns(rare.EstimateWarning, match="has not settled"):
        rare.design(KEY, bar, {"strength": 2.0}, optimizer=optax.adam(0.02), steps=40)


def test_an_interrupted_design_returns_what_it_has(monkeypatch):
    looks, look = [], tracking.Tracker.look

    def interrupted(*arguments, **keywords):
        if len(looks) == 3:
            raise KeyboardInterrupt
        looks.append(1)
        return look(*arguments, **keywords)

    monkeypatch.setattr(tracking.Tracker, "look", interrupted)
    with pytest.warns(rare.EstimateWarning, match="stopped after 3|not been checked"):
        found = designed()
    assert found.status == "interrupted" and found.parameters["strength"] > 4 and not found.probabilities


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": None}, "cost and probability go together"),
        ({"probability": [1e-3, 1e-4]}, "one for each of build's 1"),
        ({"bounds": {"width": (0, 1)}}, "bounds must map"),
        ({"bounds": {"strength": (5, 6)}}, "must start within"),
        ({"cost": lambda strength: math.exp(strength)}, "cost must be a jax.numpy function"),
        ({"measure": "variance"}, "measure must be one of"),
        ({"tail": 0.01}, "tail goes with"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        designed(**options)


DESKS = rare.StaticModel(lambda a, b: {"rates": 3 * a, "credit": 4 * b}, NORMAL, NORMAL)


@pytest.mark.slow
def test_names_choose_values_and_stay_on_the_contributions():
    risk = rare.tail_risk(KEY, DESKS, rare.Final({"credit": 1, "rates": 1}), 1e-4)
    assert_near(risk.contributions["credit"], 0.64 * 5 * DENSITY(stats.norm.isf(1e-4)) / 1e-4)
    assert "from credit" in repr(risk)
    for statistic, message in ((rare.Final("fx"), "use rates, credit"), (rare.Final(), r"Final\('rates'\)")):
        with pytest.raises(ValueError, match=message):
            rare.estimate(KEY, DESKS, statistic > 1)


def test_a_joint_laws_names_reach_a_walk_and_a_model():
    law = rare.Joint({"fire": NORMAL, "flood": NORMAL * 2}, rare.GaussianCopula(np.eye(2)))
    found = rare.estimate(KEY, rare.RandomWalk(law, 1), rare.Final("flood") > 2, method=rare.Crude())
    assert_near(found, TAIL(1))
    assert rare.StaticModel(jnp.sum, law).coordinate_names == ["fire", "flood"]


def test_a_simulators_draws_are_plotted_by_line_in_their_own_units():
    model = rare.Simulator(lambda key: random.exponential(key, (2,)).sum())
    points = rare.conditioned_paths(KEY, model, rare.Final() > 3, 50)
    np.testing.assert_allclose(points.coordinates.sum(1), points.values, rtol=1e-5)
    labels = [each.get_text() for each in rare.plot.inputs(points, Figure().subplots()).get_yticklabels()]
    assert len(labels) == 2 and all(each.startswith("test_gradients.py:") and "≈" in each for each in labels)


@pytest.mark.parametrize(
    ("copula", "rank_correlation"),
    [
        (rare.GaussianCopula.from_spearman([[1, 0.6], [0.6, 1]]), stats.spearmanr),
        (rare.GaussianCopula.from_kendall([[1, 0.6], [0.6, 1]]), stats.kendalltau),
        (rare.StudentCopula.from_kendall([[1, 0.6], [0.6, 1]], 4.0), stats.kendalltau),
        (rare.ClaytonCopula.from_kendall(0.6), stats.kendalltau),
        (rare.GumbelCopula.from_kendall(0.6), stats.kendalltau),
    ],
)
def test_a_copula_has_the_rank_correlation_that_it_was_given(copula, rank_correlation):
    draws = jax.jit(lambda: rare.Joint([NORMAL] * 2, copula).sample(KEY, 100_000))()
    assert rank_correlation(*draws.T).statistic == pytest.approx(0.6, abs=0.008)
