"""Each process against a slow version of it, path by path."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrare as rare
from jaxrare.core.modes import broadcasting, float_width
from jaxrare.core.pytree import canonical, stacked
from jaxrare.core.streams import Streams
from jaxrare.paths import fold
from jaxrare.paths.problem import Problem
from jaxrare.processes.base import Tick, sizes_for

seeds = st.integers(0, 2**31)


@jax.jit
def _follow(problem, durations, sizes):
    def step(carry, row):
        time, duration, drawn = row
        tick = Tick(time, duration, sizes_for(list(drawn)), None, None)
        return fold.advance(problem, carry, tick), None

    times = jnp.arange(1.0, len(sizes) + 1) if durations is None else jnp.cumsum(durations)
    carry = fold.begin(problem, Streams(*[jnp.zeros(1, np.uint32)] * 2), jnp.zeros((0, 1)))
    return fold.conclude(problem, jax.lax.scan(step, carry, (times, durations, sizes))[0]).values[1:]


@broadcasting
def follow(process, statistics, sizes, durations=None):
    """The statistics of the one path that has these jumps, in float64."""
    with float_width(True):
        problem = canonical(Problem(process, statistics[0] > 0, statistics))
        return np.ravel(_follow(problem, durations, np.reshape(sizes, (len(sizes), -1))))


class Drawdown(rare.Statistic):
    def start(self, point):
        return point.value, 0

    def update(self, state, point):
        high = jnp.maximum(state[0], point.value)
        return high, jnp.maximum(state[1], high - point.value)

    def finish(self, state, point):
        return state[1]


@given(seeds)
def test_statistics_of_a_walk(seed):
    steps = np.random.default_rng(seed).standard_t(2, 30)
    path, crossing = np.append(0, np.cumsum(steps)), rare.Max() > 2
    tilted, first = path - 0.3 * np.arange(31), np.argmax(path > 2)
    statistics = [
        rare.Final(),
        rare.Max(-0.3),
        rare.Min(-0.3),
        rare.LargestJump(),
        rare.PathFunction(jnp.mean),
        Drawdown(),
    ]
    expected = [
        path[-1],
        tilted.max(),
        tilted.min(),
        steps.max(),
        path.mean(),
        (np.maximum.accumulate(path) - path).max(),
    ]
    passage = [first, path[first] - 2] if first else [np.inf, 0]
    found = follow(
        rare.RandomWalk(rare.StudentT(2.0), 30),
        [*statistics, rare.HittingTime(crossing), rare.Overshoot(crossing)],
        steps,
    )
    np.testing.assert_allclose(found, expected + passage, atol=1e-9)


@given(seeds)
def test_independent_poisson_processes_between_their_jumps(seed):
    generator = np.random.default_rng(seed)
    durations, sizes = (
        generator.exponential(1, 12),
        generator.normal(0, 2, (12, 1)) * np.eye(2)[generator.integers(2, size=12)],
    )
    times, horizon = np.cumsum(durations), durations.sum()
    grid = np.sort(np.concatenate([np.linspace(0, horizon, 20_001), times, times - 1e-9]))
    path = (grid[:, None] >= times) @ sizes + np.outer(grid, [1, -0.5])
    pair = rare.Independent(
        *(rare.CompoundPoisson(1.0, rare.Normal(0.0, 2.0), horizon, drift) for drift in (1.0, -0.5))
    )
    high = path[:, 0] > 1.5
    statistics = [rare.JointMax([0, -2]), rare.Min(weights=[1, 1]), rare.HittingTime(rare.Max(weights=[1, 0]) > 1.5)]
    expected = [
        (path + np.array([0, 2])).min(1).max(),
        path.sum(1).min(),
        grid[high.argmax()] if high.any() else np.inf,
    ]
    np.testing.assert_allclose(follow(pair, statistics, sizes, durations), expected, atol=2e-3)


def swirl(x):
    return jnp.array([x[1], -x[0]]) - x


def mixing(x):
    return jnp.array([[1, 0.5, 0], [0, x[0], 1]])


@given(seeds, st.floats(0.1, 3))
def test_a_clipped_recursion(seed, clip):
    noise, x, largest = np.random.default_rng(seed).standard_cauchy((20, 3)), np.array([0.5, -1.0]), -np.inf
    process = rare.Recursion(swirl, rare.StudentT(2.0), 20, 0.1, scale=mixing, clip=clip, start=x)
    for z in noise:
        move = 0.1 * (np.array([x[1], -x[0]]) - x + np.array([[1, 0.5, 0], [0, x[0], 1]]) @ z)
        move *= min(1, clip / np.linalg.norm(move))
        x, largest = x + move, max(largest, *move)
    np.testing.assert_allclose(
        follow(process, [rare.Final([1, 0]), rare.Final([0, 1]), rare.LargestJump()], noise), [*x, largest], atol=1e-9
    )


def waiting_at(times, servers, arrivals, services):
    free, starts = [0.0] * servers, []
    for arrival, service in zip(arrivals, services, strict=True):
        starts.append(max(arrival, heapq.heappop(free)))
        heapq.heappush(free, starts[-1] + service)
    return [np.sum((arrivals <= time) & (np.array(starts) > time)) for time in times]


@pytest.mark.parametrize("servers", [3, 10])
@given(seed=seeds)
def test_a_queue_customer_by_customer(servers, seed):
    generator = np.random.default_rng(seed)
    gaps, services = generator.exponential(1, 100), servers * generator.pareto(2, 100)
    queue = rare.MultiServerQueue(servers, rare.Exponential(1.0), rare.Lomax(2.0), 50.0)
    assert follow(queue, [rare.Final()], np.c_[services, gaps]) == waiting_at([50], servers, np.cumsum(gaps), services)


@given(st.floats(0.51, 2), st.floats(1, 9))
def test_a_queue_event_by_event(gap, service):
    gap, service = gap * (1 + 1e-6 * np.pi), service * (1 + 1e-6 * np.e)  # no ties
    arrivals, queue = gap * np.arange(1, 101), rare.MultiServerQueue(3, rare.Exponential(1.0), rare.Lomax(2.0), 50.0)
    waiting = waiting_at([*arrivals[arrivals <= 50], 50], 3, arrivals, [service] * 100)
    assert list(follow(queue, [rare.Final(), rare.Max()], np.tile([service, gap], (220, 1)))) == [
        waiting[-1],
        max(waiting),
    ]


def reflected(inputs, routing):
    """Result 6 of Chen, Blanchet, Rhee and Zwart: the regulator as a fixed point, on a grid."""
    pushed = np.zeros_like(inputs)
    while True:
        before, pushed = pushed, np.maximum.accumulate(np.maximum(pushed @ routing - inputs, 0))
        if np.abs(pushed - before).max() < 1e-12:
            return inputs + pushed - pushed @ routing


@pytest.mark.parametrize("stations", [3, 6])
@given(seed=seeds)
def test_a_network_is_the_skorokhod_map(stations, seed):
    generator = np.random.default_rng(seed)
    routing = generator.dirichlet(np.full(stations, 0.4), stations) * generator.uniform(0.3, 0.95, (stations, 1))
    rates, weights = generator.uniform(0.3, 2, stations), np.eye(stations)[0] - 0.2 * np.eye(stations)[1]
    durations, sizes = (
        generator.exponential(1, 10),
        generator.exponential(2, (10, 1)) * np.eye(stations)[generator.integers(stations, size=10)],
    )
    times = np.cumsum(durations)
    grid = np.sort(np.concatenate([np.linspace(0, times[-1], 4001), times, times - 1e-10]))
    workloads = reflected((grid[:, None] >= times) @ sizes - np.outer(grid, rates - rates @ routing), routing)
    network = rare.FluidNetwork([rare.Pareto(2.0)] * stations, rates, routing, times[-1])
    found = follow(network, [rare.Max(-0.1, weights), *map(rare.Final, np.eye(stations))], sizes, durations)
    np.testing.assert_allclose(found[1:], workloads[-1], atol=1e-7)
    assert -1e-7 <= found[0] - (workloads @ weights - 0.1 * grid).max() < 0.02


@pytest.mark.parametrize("axes", [(None, 0, 0), (None, 0, None), (None, None, 0), (0, 0, 0), (0, None, None)])
def test_a_large_network_moves_alike_in_any_batch(axes):
    generator = np.random.default_rng(0)
    routings = generator.dirichlet(np.ones(7), (5, 7)) * 0.9
    networks = [rare.FluidNetwork([rare.Pareto(2.0)] * 7, generator.uniform(1, 3, 7), each, 9.0) for each in routings]
    columns = networks, generator.exponential(1, (5, 7)) * (generator.random((5, 7)) < 0.5), generator.random(5)

    def tick(network, workloads, duration):
        return network.jump(network.flow(workloads, duration), (duration, *[1.0] * 6))

    alone = [
        tick(*(column[0 if axis is None else i] for column, axis in zip(columns, axes, strict=True))) for i in range(5)
    ]
    together = (column[0] if axis is None else stacked(column) for column, axis in zip(columns, axes, strict=True))
    np.testing.assert_allclose(jax.vmap(tick, axes)(*together), alone, rtol=1e-5)


def test_a_large_networks_steps_have_derivatives():
    tandem = rare.FluidNetwork([rare.Pareto(2.0)] * 6, 4.0, np.eye(6, k=1) / 2, 5.0)
    assert jax.grad(lambda size: tandem.jump(jnp.ones(6), (size,) * 6).sum())(1.0) == 6
    # Every station is busy, and all but the first receive half of what they serve.
    slopes = jax.jacfwd(lambda duration: tandem.flow(jnp.ones(6), duration))(0.1)
    np.testing.assert_allclose(slopes, [-4, -2, -2, -2, -2, -2], rtol=1e-6)
