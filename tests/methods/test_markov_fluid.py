import math

import numpy as np
import pytest
from support import KEY, assert_near, assert_near_frequency

import jaxrare as rare

FOUR_STATES = np.ones((4, 4)) - 4 * np.eye(4)
OPPOSED = rare.MarkovFluid(FOUR_STATES, [[-8, -6, 8, 2], [3, 9, -5, -9]])


def on_off(count, leaks):
    on = np.arange(count + 1.0)
    moves = np.diag(2 * (count - on[:-1]), 1) + np.diag(3 * on[1:], -1)
    return rare.MarkovFluid(moves - np.diag(moves.sum(1)), [3 * on - leaks[0], 4 * on - leaks[1]])


@pytest.mark.parametrize(
    ("fluid", "tilt"),
    [
        (on_off(20, (30.5, 47.5)), (0, 1.004049)),
        (on_off(5, (8.5, 12.5)), (0.128098, 1.072485)),
        (rare.MarkovFluid(FOUR_STATES, [[-8, -6, 8, 2], [-5, -9, 3, 9]]), (0.093509, 0.001461)),
        (OPPOSED, (0.343595, 0.324966)),
    ],
)
def test_the_optimal_tilts_of_the_papers_examples(fluid, tilt):
    assert fluid.optimal_tilt() == pytest.approx(tilt, abs=1e-6)
    assert fluid.decay_rate() == pytest.approx(sum(tilt), abs=2e-6)


def test_many_sources_have_the_tilt_of_one():
    many = on_off(150, (225, 1))
    assert rare.MarkovFluid(many.generator, many.rates[0]).decay_rate() == pytest.approx(3 / 1.5 - 2 / 1.5)


def test_one_source_in_closed_form(x64):
    fluid = rare.MarkovFluid([[-1, 1], [1, -1]], [1, -2])
    assert_near(rare.estimate(KEY, fluid, rare.Max() > 400, method=rare.EigenvectorTilt()), 0.75 * math.exp(-200))


def test_entry_between_transitions_at_unequal_levels():
    generator, paths, levels = np.random.default_rng(0), 40_000, np.array([[1.0], [2.0]])
    state, position, hits = generator.integers(4, size=paths), np.zeros((2, paths)), np.zeros(paths, bool)
    for _ in range(150):
        move = OPPOSED.rates[:, state] * generator.exponential(1 / 3, paths)
        # Opposed coordinates are jointly highest where they are equally far above their levels.
        share = np.clip(-np.diff(position - levels, axis=0) / np.diff(move, axis=0), 0, 1)
        hits |= (position + share * move > levels).all(0)
        position, state = position + move, (state + generator.integers(1, 4, paths)) % 4
    assert_near_frequency(rare.estimate(KEY, OPPOSED, rare.JointMax(levels=[1, 2]) > 0), hits)


def test_sets_that_are_out_of_reach_or_certain():
    apart = rare.MarkovFluid([[-1, 1], [1, -1]], [[1, -2], [-2, 1]])
    assert not apart.reachable() and apart.reachable([1, -5]) and apart.decay_rate() == math.inf
    assert rare.estimate(KEY, apart, rare.JointMax() > 1).interval == (0, 0)
    assert rare.estimate(KEY, rare.MarkovFluid(apart.generator, [[3, -2], [-2, 3]]), rare.JointMax() > 1e3).value == 1


def test_paths_end_on_entering_the_set():
    for values in rare.conditioned_paths(KEY, OPPOSED, rare.JointMax() > 10, 5).values:
        assert values[-1].min() == pytest.approx(10, abs=1e-3) and values[:-1].min(1).max() < 10
