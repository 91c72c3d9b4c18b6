"""With exponential claims, a total given its count is a gamma law."""

import numpy as np
import pytest
from scipy import stats
from support import KEY, assert_near, crude

import jaxrare as rare
from jaxrare.calls.risk.contributions import gap_doubts

COUNT, COUNTS = rare.NegativeBinomial(6.0, 15.0), np.arange(1, 400)
CHANCES = stats.nbinom.pmf(COUNTS, 4, 0.4)
YEAR = rare.Compound(COUNT, rare.Exponential(1.0))


def largest_above(tail):
    return CHANCES @ -np.expm1(COUNTS * np.log1p(-tail))


def assert_total_is_right(level, method):
    result = rare.estimate(KEY, YEAR, rare.Final() > level, method=method, audit=False)
    assert_near(result, CHANCES @ stats.gamma.sf(level, COUNTS))


@pytest.mark.parametrize(("level", "method"), [(60.0, None), (10.0, rare.Crude()), (10.0, rare.AsmussenKroese())])
@pytest.mark.slow
def test_a_total_with_any_count(level, method):
    assert_total_is_right(level, method)


@pytest.mark.parametrize("method", [None, rare.BigJump(900.0, 0.1, 1)])
@pytest.mark.slow
def test_the_largest_claim_by_big_jumps(method):
    result = rare.estimate(
        KEY, rare.Compound(COUNT, rare.Pareto(2.0)), rare.LargestJump() > 1000, method=method, audit=False
    )
    assert_near(result, largest_above(1e-6))


def test_lines_with_different_counts_are_independent():
    lines = rare.Independent(YEAR, rare.Compound(rare.Poisson(2.0), rare.Discrete([1.0])))
    both = (rare.Final([1, 0]) > 5) & (rare.Final([0, 1]) >= 2)
    assert_near(crude(lines, both), CHANCES @ stats.gamma.sf(5, COUNTS) * stats.poisson.sf(1, 2))


@pytest.mark.slow
def test_contributions_add_up_and_follow_the_variances():
    walk = rare.RandomWalk(rare.MultivariateNormal([0.0, 0.0], np.diag([1.0, 0.75])), 1)
    risk = rare.tail_risk(KEY, walk, rare.Final([1.0, 2.0]), 1e-4)
    shortfall = 2 * stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4
    for part, share in zip(risk.contributions, (0.25, 0.75), strict=True):
        assert_near(part, share * shortfall)
    assert not gap_doubts(risk.contributions, risk.expected_shortfall)
    assert "add up to" in gap_doubts(risk.contributions[1:], risk.expected_shortfall)[0]
