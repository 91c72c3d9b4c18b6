"""Populations: their moves, their estimates, and the programs that only they solve."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import random
from scipy import special, stats
from support import KEY, assert_mean, assert_near

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.core.streams import Streams
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.choice import model_of
from jaxrare.population.moves import MOVES, Menu, Randoms, proposed
from jaxrare.population.particles import nominal
from jaxrare.population.step import chain_streams, parents_by

NORMAL = rare.Normal(0.0, 1.0)
CORRELATION = rare.Simulator(lambda key: jnp.corrcoef(random.normal(key, (2, 20)))[0, 1])


def correlation_tail(level):
    return stats.t.sf(level * math.sqrt(18 / (1 - level**2)), 18)


@broadcasting
def test_every_move_leaves_the_normal_law_alone():
    model, count = model_of(Problem(rare.RandomWalk(NORMAL, 6), rare.Final() > 0)), 20_000

    @jax.jit
    def moved(shares):
        streams = chain_streams(Streams(np.uint32(1), np.uint32(2)), jnp.int32(0), count)
        menu, before = Menu(shares, np.full(len(MOVES), 0.5), np.linspace(0.3, 1, 6)), nominal(model, streams)
        randoms = jax.tree.map(lambda leaf: leaf[0], Randoms.of(streams, 2))
        return before, proposed(
            model, before, menu, jnp.zeros(count, bool), randoms, streams, jnp.int32(1), shifts=True
        )[0]

    for shares in np.eye(len(MOVES)):
        before, after = moved(shares)
        assert np.mean((after.scores != before.scores).any(1) | (after.ease != before.ease)) > 0.3
        assert np.abs(np.cov(after.scores.T) - np.eye(6)).max() < 4.5 * math.sqrt(2 / count)
        assert np.abs(np.mean(after.scores, 0)).max() < 4.5 / math.sqrt(count)


@given(st.lists(st.integers(0, 9), min_size=2, max_size=12).filter(any), st.floats(0, 0.999))
def test_resampling_gives_each_parent_its_share_to_within_one(weights, uniform):
    weights = np.array(weights, float)
    children = np.bincount(parents_by(weights, uniform), minlength=len(weights))
    assert np.all(np.abs(children - len(weights) * weights / weights.sum()) < 1 + 1e-9)


@pytest.mark.slow
def test_an_event_about_how_draws_relate_gets_an_answer_by_itself():
    found = rare.estimate(KEY, CORRELATION, rare.Final() > 0.9, rel_error=0.05)
    assert_near(found, correlation_tail(0.9))
    assert found.evidence.moments.forecast_cv2 > 0
    assert rare.Estimate.from_dict(found.to_dict()).to_dict() == found.to_dict()


@pytest.mark.slow
def test_a_tie_in_exact_arithmetic_is_counted():
    """The 8 largest of 24 tenths. Float32 adds them to less than their sum in some orders."""
    items = np.arange(1, 25) / 10
    model = rare.Simulator(lambda key: random.permutation(key, items)[:8].mean() - items.mean())
    level = items[-8:].mean() - items.mean()
    found = rare.estimate(KEY, model, rare.Final() >= level, method=rare.Splitting(), rel_error=0.05)
    assert_near(found, 1 / special.comb(24, 8))


@pytest.mark.slow
def test_a_nan_that_only_the_moves_meet_is_reported():
    model = rare.StaticModel(lambda x: jnp.where(x[0] > 5.1, jnp.nan, x[0]), [NORMAL] * 2)
    with pytest.warns(rare.EstimateWarning, match="NaN"):
        rare.estimate(KEY, model, rare.Final() > 5, method=rare.Splitting(), rel_error=0.1)


@pytest.mark.slow
def test_a_bare_splitting_runs_under_vmap_over_data():
    def one(key, weights):
        model = rare.Simulator(lambda key: random.normal(key, (3,)) @ weights)
        return rare.sample(key, model, rare.Final() > 4, rare.Splitting())

    data = np.array([[1.0, 0, 0], [0.5, 0.5, 0.5]], np.float32)
    found = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(random.split(KEY, 32), data)
    for values, weights in zip(found, data, strict=True):
        exact = stats.norm.sf(4 / np.linalg.norm(weights))
        assert_mean(values, exact, most_error=0.1 * exact)


@pytest.mark.slow
def test_a_cause_that_needs_many_draws_at_once_is_found():
    model = rare.StaticModel(lambda x, y: jnp.where(jnp.all(x > 0), 9.0, y), [NORMAL] * 22, NORMAL)
    assert_near(rare.estimate(KEY, model, rare.Final() > 5, rel_error=0.04), 2.0**-22 + stats.norm.sf(5))


def test_a_run_that_is_stopped_early_gives_a_rough_figure():
    with pytest.warns(rare.EstimateWarning):
        found = rare.estimate(KEY, CORRELATION, rare.Final() > 0.9, method=rare.Splitting(), samples=1)
    assert found.interval[0] < correlation_tail(0.9) < found.interval[1] < 100 * found.interval[0]
    assert "roughly" in repr(found) and rare.Estimate.from_dict(found.to_dict()).interval == found.interval


def test_too_many_inputs_are_refused_at_once():
    with pytest.raises(ValueError, match="the most is 32,768"):
        rare.StaticModel(jnp.sum, [NORMAL] * 40_000)


@pytest.mark.slow
def test_populations_that_reach_the_main_cause_too_late_say_so():
    """Thirty lognormals pass low levels by all being large, and this one by one being huge."""
    total = rare.StaticModel(jnp.sum, [rare.LogNormal(0.0, 0.35)] * 30)
    with pytest.warns(rare.EstimateWarning) as caught:
        rare.estimate(random.key(1), total, rare.Final() > 75, method=rare.Splitting(), samples=20)
    assert any("the design points hold" in str(each.message) for each in caught)
