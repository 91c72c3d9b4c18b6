import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import KEY, assert_near, crude

import jaxrare as rare
from jaxrare.distributions.host import evaluate


def own(law):
    return rare.RandomWalk(law, 1).increment


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (rare.Poisson(197.0), stats.poisson(197)),
        (rare.NegativeBinomial(6.0, 15.0), stats.nbinom(4, 0.4)),
        (stats.binom(1000, 0.3), stats.binom(1000, 0.3)),
        (stats.geom(0.2, loc=3), stats.geom(0.2, loc=3)),
    ],
)
def test_a_discrete_law_matches_scipy_in_both_tails(law, reference):
    law, values = own(law), np.append(reference.ppf([1e-12, 1e-3, 0.5]), reference.isf([1e-3, 1e-12]))
    for name in ("sf", "cdf"):
        np.testing.assert_allclose(evaluate(law, name, values), getattr(reference, name)(values), rtol=2e-5)
    np.testing.assert_array_equal(
        evaluate(law, "isf", [0.9, 0.4, 1e-3, 1e-6, 1e-12]), reference.isf([0.9, 0.4, 1e-3, 1e-6, 1e-12])
    )
    assert law.mean() == pytest.approx(reference.mean())


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=8), st.sampled_from([-0.1, 2.0]))
def test_the_empirical_law_counts_ties_exactly(data, scale):
    law, values, points = rare.Discrete(data) * scale, np.multiply(data, scale), np.arange(-9, 10) * scale
    np.testing.assert_allclose(evaluate(law, "sf", points), (values > points[:, None]).mean(1), atol=1e-6)
    assert law.mean() == pytest.approx(values.mean())


@pytest.mark.slow
def test_a_rare_atom_keeps_its_probability():
    law = rare.Discrete([-1, 0, 1], [1e-10, 1 - 2e-10, 1e-10])
    np.testing.assert_allclose([law.cdf(-1), law.sf(0), np.exp(law.logpmf(1))], 1e-10, rtol=1e-5)
    assert_near(rare.estimate(KEY, rare.RandomWalk(law, 1), rare.Final() >= 1), 1e-10)


@pytest.mark.parametrize(("event", "heads"), [(rare.Final() > 9.0, 91), (rare.Final() >= 9.0, 90)])
def test_a_tie_on_a_decimal_lattice_is_exact(event, heads):
    result = rare.estimate(KEY, rare.RandomWalk(rare.Discrete([0.0, 0.1]), 100), event)
    assert_near(result, stats.binom.sf(heads - 1, 100, 0.5))
    assert isinstance(result.method, rare.ExponentialTilt)


def test_sums_of_uniforms_and_what_their_support_rules_out():
    walk = rare.RandomWalk(rare.Uniform(0.0, 1.0), 12)
    assert_near(rare.estimate(KEY, walk, rare.Final() < 1), 1 / math.factorial(12))
    for event in (rare.Final() >= 12, rare.Min() < 0, (rare.LargestJump() > 1) & (rare.Max() > 1)):
        assert rare.estimate(KEY, walk, event).interval == (0, 0)


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (stats.norm(1, 2), rare.Normal),
        (stats.chi2(df=3), rare.Gamma),
        (stats.lomax(2, scale=3), rare.Lomax),
        (stats.uniform(1, 2), rare.Uniform),
    ],
)
def test_scipys_families_become_our_own(law, kind):
    assert isinstance(own(law), kind)
    np.testing.assert_allclose(evaluate(own(law), "isf", [0.9, 1e-9]), law.isf([0.9, 1e-9]), rtol=1e-5)


@pytest.mark.parametrize(
    "law",
    [stats.invgauss(0.5), stats.gumbel_r(1, 2), stats.beta(2, 5), stats.levy(), stats.logistic(), stats.triang(0.3)],
)
def test_a_table_holds_in_both_tails_with_its_density(law):
    points = np.concatenate([law.ppf([1e-9, 0.01, 0.4]), law.isf([0.3, 1e-3, 1e-6])])
    for name in ("sf", "cdf"):
        np.testing.assert_allclose(evaluate(own(law), name, points), getattr(law, name)(points), rtol=1e-3)
    np.testing.assert_allclose(evaluate(own(law), "logpdf", points), law.logpdf(points), atol=0.01)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="SciPy has no random variables before 1.15")
@pytest.mark.slow
def test_scipys_newer_random_variables():
    variable = 2 * stats.make_distribution(stats.gumbel_r)() + 1
    assert_near(crude(rare.RandomWalk(variable, 1), rare.Final() > 5), stats.gumbel_r.sf(2))


@pytest.mark.slow
def test_an_estimate_beyond_a_tables_trust_says_so():
    class Rough(stats.rv_continuous):
        def _pdf(self, x):
            return 2 / (1 + x) ** 3

        def _cdf(self, x):
            return 1 - (1 + x) ** -2

    walk = rare.RandomWalk(Rough(a=0, name="rough")(), 5)
    assert_near(rare.estimate(KEY, walk, rare.Final() > 100), 5.34164e-4)
    with pytest.warns(rare.EstimateWarning, match="can be trusted only"):
        rare.estimate(KEY, walk, rare.Final() > 1e9)
