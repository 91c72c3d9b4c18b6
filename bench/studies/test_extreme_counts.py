"""Sums whose counts are huge, or nearly always zero."""

import pytest
from methods.test_edges import COIN, DIE, FINAL, assert_right, walk
from scipy import stats

import jaxrare as rare


@pytest.mark.parametrize(
    ("process", "event", "exact"),
    [
        (walk(rare.Poisson(4e6), 1), FINAL >= 4_012_000, stats.poisson.sf(4_011_999, 4e6)),
        (walk(rare.Poisson(4e6), 2), FINAL <= 7_983_000, stats.poisson.cdf(7_983_000, 8e6)),
        (walk(rare.Poisson(1e6), 100), FINAL >= 100_060_000, 1.004 * stats.norm.sf(6)),  # with its skew
        (walk(rare.Gamma(5e4, 1.0), 20), FINAL > 1.006e6, stats.gamma.sf(1.006e6, 1e6)),
        (rare.Compound(rare.Poisson(1e-6), DIE), FINAL >= 7, 0.5e-12 * 21 / 36),
        (walk(COIN, 10**5), FINAL >= 32, stats.binom.sf(31, 10**5, 1e-4)),
    ],
)
def test_a_sum_with_an_extreme_count(process, event, exact):
    assert_right(process, event, exact)
