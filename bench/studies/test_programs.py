"""Whole estimates of simulators that take populations or networks, and the law of every steered sampler."""

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from population.test_populations import CORRELATION, correlation_tail
from processes.test_simulator import STEERED, assert_same_law, one_of_each
from scipy import stats
from support import KEY, assert_near

import jaxrare as rare


def test_steered_samplers_keep_their_laws():
    """With so many runs, a shift of 0.04 standard deviations shows."""
    assert not assert_same_law(one_of_each(STEERED), 60_000).model_doubts("steered")


def test_a_loop_of_coins_is_steered_by_its_carry_though_all_its_misses_tie():
    def gamble(key):
        def step(carried):
            key, own = random.split(carried[0])
            return key, carried[1] + jnp.where(random.uniform(own) > 0.8, 1, -1)

        return lax.while_loop(lambda carried: (carried[1] > 0) & (carried[1] < 12), step, (key, 1))[1]

    found = rare.estimate(KEY, rare.Simulator(gamble, while_turns=96), rare.Final() >= 12)
    assert_near(found, 3 / (4**12 - 1))
    assert found.samples * found.rel_error**2 < 3


def test_populations_serve_the_other_calls():
    level = 0.9
    assert_near(rare.tail_risk(KEY, CORRELATION, rare.Final(), correlation_tail(level)).value_at_risk, level)
    curve = rare.tail_curve(KEY, CORRELATION, rare.Final(), [0.88, 0.9], rel_error=0.05)
    assert np.all(
        np.abs(curve.values / correlation_tail(0.88) - [1, correlation_tail(0.9) / correlation_tail(0.88)]) < 0.2
    )
    points = rare.conditioned_paths(KEY, CORRELATION, rare.Final() > level, 200)
    assert (
        stats.kstest([correlation_tail(each) / correlation_tail(level) for each in points.values], "uniform").pvalue
        > 1e-3
    )


def test_a_guide_is_not_trusted_for_covering_the_few_modes_that_one_climb_kept():
    """Any of 16 nodes can be cut off. With this key the climb keeps three or four of them."""
    nodes, absent = 16, 0.25

    def unreached(key):
        links = jnp.triu(random.bernoulli(key, 1 - absent, (nodes, nodes)), 1)
        reach = (links | links.T | jnp.eye(nodes, dtype=bool)).astype(float)
        for _ in range(5):
            reach = jnp.minimum(reach @ reach, 1)
        return nodes - reach[0].sum()

    found = rare.estimate(random.key(11), rare.Simulator(unreached), rare.Final() >= 1, rel_error=0.07)
    assert_near(found, nodes * absent ** (nodes - 1))  # two nodes are cut off ten million times less often
