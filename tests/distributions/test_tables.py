"""Tables of SciPy's laws, against the laws themselves at points that are not their nodes."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont
from support import KEY, assert_near

import jaxrare as rare
from jaxrare.core.modes import float_width
from jaxrare.distributions.host import evaluate
from jaxrare.distributions.properties import scalar_law
from jaxrare.distributions.scipy_laws.tabulated import Tabulated

TOO_SLOW = ("studentized_range",)  # SciPy takes minutes over its mean alone
REFUSED = ("levy_stable",)  # SciPy's tail has a step near its median
needs_mixtures = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="SciPy has no mixtures before 1.15")


def two_normals(share, apart):
    return stats.Mixture([stats.Normal(), stats.Normal(mu=apart, sigma=1)], weights=[1 - share, share])


def assert_follows(table, sf, cdf, deepest=1e-25):
    for side, tail, own, inverse in (("up", sf, "sf", "isf"), ("down", cdf, "cdf", "ppf")):
        chances = np.geomspace(0.499, max(np.exp(table.log_trusted(side) + 1), deepest), 41)
        with float_width(True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = evaluate(table, inverse, chances)
            # Beside an end, the next float can have another tail.
            sharp = np.abs(tail(values * (1 + 1e-14)) / tail(values) - 1) < 1e-5
            assert sharp.sum() > 3
            rounding = 1e-14 if table.log_trusted(side) == -np.inf else 0  # of SciPy's own tail, beside an end
            np.testing.assert_allclose(tail(values)[sharp], chances[sharp], rtol=5e-4, atol=rounding)
            np.testing.assert_allclose(evaluate(table, own, values)[sharp], chances[sharp], rtol=5e-4, atol=rounding)


@pytest.mark.parametrize(("name", "shapes"), [each for each in distcont if each[0] not in TOO_SLOW], ids=str)
def test_every_continuous_law(name, shapes):
    law = getattr(stats, name)(*shapes)
    if name in REFUSED:
        with pytest.raises(ValueError, match=f"{name}.*could not be tabulated"):
            scalar_law("law", law)
    elif isinstance(own := scalar_law("law", law), Tabulated):
        assert_follows(own, law.sf, law.cdf)
    else:
        np.testing.assert_allclose(evaluate(own, "sf", law.isf([0.9, 1e-5])), [0.9, 1e-5], rtol=5e-3)


@needs_mixtures
@pytest.mark.parametrize(("share", "apart"), [(0.5, 30), (0.1, 20), (1e-4, 10), (1e-9, -12)])
def test_mixtures(share, apart):
    law = two_normals(share, apart)
    table = scalar_law("law", law)
    assert_follows(table, law.ccdf, law.cdf)
    between = np.linspace(0, apart, 23)
    np.testing.assert_allclose(evaluate(table, "sf", between), law.ccdf(between), rtol=1e-3)


@pytest.mark.parametrize("bins", [5, 60, 1000])
def test_histograms_with_empty_bins(bins):
    data = stats.lomax(2.5).rvs(20_000, random_state=bins)
    counts, edges = np.histogram(data, bins, (-1, 1.2 * data.max()))
    law = stats.rv_histogram((counts, edges), density=False)
    table, middles = scalar_law("law", law), (edges[1:] + edges[:-1]) / 2
    assert_follows(table, law.sf, law.cdf, deepest=1e-9)
    np.testing.assert_allclose(evaluate(table, "sf", middles), law.sf(middles), rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    ("law", "levels"),
    [(stats.truncpareto(1.5, 1e9), [1.001, 2, 1e4, 9e8]), (stats.pearson3(-1.0, 3, 0.25), [1, 3.4, 3.49, 3.6])],
    ids=["a far end", "an undeclared end"],
)
def test_ends_in_float32(law, levels):
    np.testing.assert_allclose(evaluate(scalar_law("law", law), "sf", levels), law.sf(levels), rtol=1e-3)


@needs_mixtures
@pytest.mark.slow
def test_the_gap_between_two_modes():
    model = rare.StaticModel(lambda x: x, two_normals(0.1, 20))
    assert_near(rare.estimate(KEY, model, (rare.Final() > 7) & (rare.Final() < 13)), stats.norm.sf(7))


@pytest.mark.slow
def test_a_discrete_power_tail_goes_on_past_its_list():
    law = scalar_law("law", stats.zipf(2))
    np.testing.assert_allclose(evaluate(law * 2, "sf", 2e9), 6 / np.pi**2 / 1e9, rtol=1e-3)
    with pytest.warns(rare.EstimateWarning, match="the mean is infinite"):
        risk = rare.tail_risk(KEY, rare.RandomWalk(law, 1), rare.Final(), 1e-3, rel_error=0.05)
    assert risk.expected_shortfall.value == np.inf
