import math

import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_near, crude, drawn

import jaxrare as rare

QUIET = rare.CompoundPoisson(1e-9, rare.Pareto(2.0), 1.0)


def stays_between(low, high):
    k = np.arange(1, 200, 2)
    return np.sum(
        4 / (k * np.pi) * np.sin(k * np.pi * -low / (high - low)) * np.exp(-((k * np.pi / (high - low)) ** 2) / 2)
    )


@pytest.mark.parametrize(
    "process", [rare.BrownianMotion(1.0, 1.0), rare.Levy(QUIET, rare.Brownian(1.0))], ids=["alone", "levy"]
)
@pytest.mark.slow
def test_the_two_extremes_have_their_joint_law(process):
    event = (rare.Max() < 0.5) & (rare.Min() > -0.8)
    highs, lows, ranges = drawn(process, event, rare.Crude(), 60_000, [rare.Max() - rare.Min()]).values
    for low, high in ((-0.8, 0.5), (-0.3, 1.5), (-2.0, 0.2)):
        inside = (highs < high) & (lows > low)
        assert inside.mean() == pytest.approx(stays_between(low, high), abs=4 * stats.sem(inside))
    assert ranges.mean() == pytest.approx(math.sqrt(8 / math.pi), abs=4 * float(stats.sem(ranges)))


@pytest.mark.slow
def test_a_rare_fall_with_drift():
    exact = stats.norm.cdf(-5.5 + 0.5) + math.exp(5.5) * stats.norm.cdf(-5.5 - 0.5)
    assert_near(rare.estimate(KEY, rare.BrownianMotion(1.0, 1.0, drift=-0.5), rare.Min() < -5.5), exact)


@pytest.mark.parametrize(
    ("event", "exact"),
    [
        (-rare.Final() > 1, stats.norm.sf(1)),
        (3 - 2 * rare.Final() <= 1, stats.norm.sf(1)),
        (abs(rare.Final()) / 2 > 1, 2 * stats.norm.sf(2)),
        (rare.Final() * rare.Final() > 4, 2 * stats.norm.sf(2)),
    ],
)
def test_arithmetic_on_statistics(event, exact):
    assert_near(crude(rare.RandomWalk(rare.Normal(0.0, 1.0), 1), event), exact)
