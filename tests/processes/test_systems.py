"""Each system's estimator against an exact value or a plain simulation."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice import sum_tail
from scipy import stats
from support import KEY, assert_near, assert_near_frequency

import jaxrare as rare
from jaxrare.core.pytree import replaced

pytestmark = pytest.mark.slow

EXAMPLE_ROUTING = [[0, 0.1, 0.8], [0.1, 0, 0.8], [0, 0, 0]]


def example_network(indices=(1.5, 1.5, 2.2), horizon=10.0, rates=(1, 1, 2.5)):
    jobs = [rare.Pareto(index, load * (index - 1) / index) for index, load in zip(indices, (0.8, 0.8, 1), strict=True)]
    return rare.FluidNetwork(jobs, rates, EXAMPLE_ROUTING, horizon)


def test_independent_lines_multiply():
    lines = rare.Independent(rare.RandomWalk(rare.Lomax(2.5), 4), rare.RandomWalk(rare.Lomax(1.5), 4))
    both = (rare.Final([1, 0]) > 100) & (rare.Final([0, 1]) > 1000)
    exact = sum_tail(stats.lomax(2.5).sf, 4, 100) * sum_tail(stats.lomax(1.5).sf, 4, 1000)
    assert_near(rare.estimate(KEY, lines, both, method=rare.BigJump((10.0, 100.0), 0.1, (1, 1))), exact)


def test_clipped_sgd():
    generator, x, left = np.random.default_rng(0), np.zeros(1_000_000), False
    for _ in range(20):
        x += np.clip(0.05 * (generator.pareto(1.5, len(x)) * generator.choice([-1, 1], len(x)) - x), -0.5, 0.5)
        left |= (x >= 1.3) | (x <= -1.6)
    sgd = rare.Recursion(jnp.negative, rare.Symmetric(rare.Lomax(1.5)), 20, 0.05, clip=0.5)
    assert_near_frequency(rare.estimate(KEY, sgd, (rare.Max() >= 1.3) | (rare.Min() <= -1.6)), left)


def test_a_queue_at_its_end_and_at_its_longest():
    generator, paths = np.random.default_rng(0), 300_000
    arrivals, free, starts = np.cumsum(generator.exponential(0.8, (55, paths)), axis=0), np.zeros((2, paths)), []
    for arrival in arrivals:
        starts.append(np.maximum(arrival, free[0]))
        free = np.sort([starts[-1] + generator.pareto(2, paths), free[1]], axis=0)
    starts = np.array(starts)
    queue = rare.MultiServerQueue(2, rare.Exponential(0.8), rare.Lomax(2.0), 20.0)
    assert_near_frequency(rare.estimate(KEY, queue, rare.Final() > 8), ((arrivals <= 20) & (starts > 20)).sum(0) > 8)
    nine_waiting = (starts[:-8] > arrivals[8:]) & (arrivals[8:] <= 20)
    assert_near_frequency(
        rare.estimate(KEY, queue, rare.Max() > 8, method=rare.BigJump(0.2, 0.5, 2), audit=False), nine_waiting.any(0)
    )


def test_a_network():
    generator, paths, network = np.random.default_rng(0), 100_000, example_network(horizon=5.0)
    work, left = np.zeros((paths, 3)), np.full((paths, 1), 5.0)
    while left.any():
        gap = np.minimum(generator.exponential(1 / 3, (paths, 1)), left)
        served, left = gap * [1, 1, 2.5], left - gap
        for _ in range(5):
            served = np.minimum(served, work + served @ EXAMPLE_ROUTING)
        jobs = (1 + generator.pareto([1.5, 1.5, 2.2], (paths, 3))) * [0.8 / 3, 0.8 / 3, 1.2 / 2.2]
        work += served @ EXAMPLE_ROUTING - served + (left > 0) * jobs * np.eye(3)[generator.integers(3, size=paths)]
    assert_near_frequency(rare.estimate(KEY, network, rare.Final([0, 0, 1]) > 4), work[:, 2] > 4)


def test_the_papers_network_analysis():
    network, third = example_network(), [0, 0, 1]
    assert [network.overload_rate(busy, third) for busy in ([0, 1], [0], [1], [])] == pytest.approx(
        [0.1, 0.02, 0.02, 0]
    )
    assert network.cheapest_overload(0.05, third) == (1, 1, 0)
    assert network.cheapest_overload(0.2, third) == (0, 0, 1)
    assert network.stable and network.loads == pytest.approx([8 / 9, 8 / 9, (1 + 1.6 * 8 / 9) / 2.5])
    assert not example_network(rates=(1, 1, 2)).stable


@pytest.mark.parametrize("seed", range(3))
def test_the_knapsack_is_that_of_enumeration(seed):
    generator = np.random.default_rng(seed)
    indices, routing, last = (
        np.append(generator.uniform(1.2, 3, 6), 30),
        generator.dirichlet(np.ones(7), 7) * 0.8,
        np.eye(7)[-1],
    )
    rates = np.linalg.solve(np.eye(7) - routing.T, np.ones(7)) / np.append(np.full(6, 0.6), 0.95)
    network = rare.FluidNetwork([rare.Lomax(index, index - 1) for index in indices], rates, routing, 10.0)
    rate = 0.6 * network.overload_rate(range(6), last)
    enough = [
        jumps
        for jumps in itertools.product([0, 1], repeat=6)
        if network.overload_rate(np.flatnonzero(jumps), last) > rate
    ]
    assert network.cheapest_overload(rate, last) == (*min(enough, key=lambda jumps: (indices[:6] - 1) @ jumps), 0)


class BrownianBySticks(rare.Noise):
    def increment(self, key, duration):
        return jnp.sqrt(duration) * jax.random.normal(key)


def test_brownian_suprema_by_bridge_and_by_sticks():
    silent = rare.CompoundPoisson(0.5, rare.Pareto(2.0, 1e-9), 4.0, drift=-0.5)
    exact = stats.norm.sf((1 + 2) / 2) + math.exp(-1) * stats.norm.sf((1 - 2) / 2)
    bridged, broken = rare.Levy(silent, rare.Brownian(1.0)), rare.Levy(silent, BrownianBySticks())
    for process in (bridged, broken):
        assert_near(rare.estimate(KEY, process, rare.Max() > 1, method=rare.Crude(), rel_error=0.005), exact)
    loud = replaced(silent, jumps=rare.Pareto(2.0, 0.5))
    by_bridge, by_sticks = (
        rare.estimate(KEY, rare.Levy(loud, noise), rare.Max() > 1, method=rare.Crude())
        for noise in (bridged.noise, broken.noise)
    )
    assert_near(by_sticks, by_bridge.value, by_bridge.std_error)


def test_variance_gamma_against_a_fine_grid():
    generator, x, high, step = np.random.default_rng(0), np.zeros(100_000), 0, 1 / 400
    for _ in range(400):
        clock = 0.5 * generator.gamma(step / 0.5, size=len(x))
        x += -0.2 * clock + np.sqrt(clock) * generator.standard_normal(len(x)) - step
        x += (generator.random(len(x)) < step) * generator.pareto(2, len(x))
        high = np.maximum(high, x)
    process = rare.Levy(rare.CompoundPoisson(1.0, rare.Lomax(2.0), 1.0, -1.0), rare.VarianceGamma(1.0, 0.5, -0.2))
    assert_near_frequency(
        rare.estimate(KEY, process, rare.Max() > 1, method=rare.BigJump(1.0, 0.7, 1), audit=False), high > 1
    )
