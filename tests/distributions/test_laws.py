import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import KEY

import jaxrare as rare
from jaxrare.distributions.host import evaluate, tail_index
from jaxrare.distributions.laws.integrated import IntegratedTail


class LogLogistic(rare.Distribution):
    def __init__(self, beta):
        self.beta = beta

    def sf(self, x):
        return 1 / (1 + jnp.maximum(x, 0) ** self.beta)


PAIRS = [
    (rare.Pareto(1.5, 2.0), stats.pareto(1.5, scale=2)),
    (rare.Lomax(2.5, 3.0), stats.lomax(2.5, scale=3)),
    (rare.GeneralizedPareto(0.4, 2.0), stats.genpareto(0.4, scale=2)),
    (rare.GeneralizedPareto(0.0, 2.0), stats.expon(scale=2)),
    (rare.Burr(2.0, 1.5, 3.0), stats.burr12(2, 1.5, scale=3)),
    (rare.StudentT(3.0), stats.t(3)),
    (rare.LogNormal(0.5, 1.2), stats.lognorm(1.2, scale=math.exp(0.5))),
    (rare.Weibull(0.5, 2.0), stats.weibull_min(0.5, scale=2)),
    (rare.Normal(1.0, 2.0), stats.norm(1, 2)),
    (rare.Exponential(2.0), stats.expon(scale=2)),
    (rare.Gamma(2.5, 0.5), stats.gamma(2.5, scale=0.5)),
    (rare.Symmetric(rare.Exponential(1.0)), stats.laplace()),
    (1 - 2 * rare.StudentT(3.0), stats.t(3, 1, 2)),
]
NAMES = [repr(law) for law, _ in PAIRS]


@pytest.mark.parametrize(("law", "reference"), PAIRS, ids=NAMES)
def test_both_tails_match_scipy(law, reference, x64):
    tails, tolerance = np.geomspace(1e-30, 0.4, 30), 1e-7 if x64 else 2e-4
    high, low = reference.isf(tails), reference.ppf(tails)
    np.testing.assert_allclose(evaluate(law, "isf", tails), high, rtol=tolerance)
    np.testing.assert_allclose(evaluate(law, "sf", high), tails, rtol=tolerance)
    held = (np.abs(low) > 1e-30) & ((reference.support()[0] in (0, -np.inf)) | (tails > 0.01))
    np.testing.assert_allclose(evaluate(law, "ppf", tails)[held], low[held], rtol=tolerance)
    np.testing.assert_allclose(evaluate(law, "cdf", low)[held], tails[held], rtol=tolerance)
    assert law.mean() == pytest.approx(reference.mean())


@pytest.mark.parametrize(
    ("law", "x", "exact"),
    [
        (rare.GeneralizedPareto(0.01, 1.0), 1e10, -1842.068075),
        (rare.Normal(0.0, 1.0), 200.0, mpmath.log(mpmath.ncdf(-200))),
        (rare.Gamma(2.5, 1.0), 5000.0, mpmath.log(mpmath.gammainc(2.5, 5000, regularized=True))),
        (
            rare.StudentT(30.0),
            1e20,
            mpmath.log(mpmath.betainc(15, 0.5, 0, mpmath.mpf(30) / 10**40, regularized=True) / 2),
        ),
        (rare.TwoSidedPareto(2.0, 1.5), 1e30, -45 * math.log(10) - math.log(3)),
    ],
)
def test_logsf_holds_where_sf_underflows(law, x, exact, x64):
    assert float(evaluate(law, "logsf", x)) == pytest.approx(float(exact), rel=1e-8 if x64 else 1e-5)


@pytest.mark.parametrize(("law", "reference"), PAIRS[::3], ids=NAMES[::3])
def test_samples_follow_the_law(law, reference):
    assert stats.kstest(jax.jit(lambda: law.sample(KEY, 50_000))(), reference.cdf).pvalue > 1e-3


@given(
    st.sampled_from([rare.Lomax, rare.Weibull, rare.LogNormal, rare.TwoSidedPareto, rare.Burr]),
    st.floats(0.8, 4),
    st.floats(0.8, 2),
    st.sampled_from([-3.0, 0.5]),
)
def test_quantiles_invert_a_falling_survival_function(family, first, second, multiplier):
    law, tails = multiplier * family(first, second), np.geomspace(1e-8, 0.99, 20)
    levels = evaluate(law, "isf", tails)
    assert np.all(np.diff(levels) < 0)
    np.testing.assert_allclose(evaluate(law, "sf", levels), tails, rtol=1e-3)
    np.testing.assert_allclose(evaluate(law, "sf", levels) + evaluate(law, "cdf", levels), 1, atol=1e-6)


def test_a_users_law_needs_only_its_survival_function():
    law, reference = LogLogistic(2.5), stats.fisk(2.5)
    np.testing.assert_allclose(evaluate(law, "isf", [1e-12, 0.3]), reference.isf([1e-12, 0.3]), rtol=1e-5)
    assert law.mean() == pytest.approx(reference.mean(), rel=1e-4)
    assert tail_index(law, "up") == pytest.approx(2.5, abs=0.01)


def test_the_fit_is_scipys_maximum_likelihood_above_and_the_data_below():
    data = stats.lomax(2.0).rvs(3000, random_state=0)
    shape, _, scale = stats.genpareto.fit(data[data > 2] - 2, floc=0)
    for law in (rare.fit_tail(data, 2.0), rare.fit_tail(list(data), 2), rare.fit_tail(pd.Series(data), 2.0)):
        assert (law.shape, law.scale) == pytest.approx((shape, scale), rel=1e-3)
    expected = [np.mean(data > 1), np.mean(data > 2) * stats.genpareto.sf(998, law.shape, scale=law.scale)]
    np.testing.assert_allclose(evaluate(law, "sf", [1.0, 1000.0]), expected, rtol=1e-5)


def test_a_fit_of_both_tails_mirrors_the_fit_of_minus_the_data():
    data = stats.t(3).rvs(3000, random_state=0)
    both, mirrored = rare.fit_tail(data, 2.0, lower=-2.0), rare.fit_tail(-data, 2.0)
    np.testing.assert_allclose(evaluate(both, "cdf", [-50.0, -3.0]), evaluate(mirrored, "sf", [50.0, 3.0]), rtol=1e-5)


@pytest.mark.parametrize("alpha", [1.02, 2.5])
def test_the_integrated_tail_of_a_lomax_law_is_a_lomax_law(alpha):
    levels = np.geomspace(1e-3, 1e12, 20)
    np.testing.assert_allclose(
        evaluate(IntegratedTail(rare.Lomax(alpha)), "sf", levels), (1 + levels) ** (1 - alpha), rtol=5e-5
    )


def test_a_fit_honours_masks_and_takes_one_column():
    data = stats.lomax(2.0).rvs(2000, random_state=0)
    for other in (np.ma.masked_equal(np.append(data, [9999.0] * 3), 9999.0), pd.DataFrame({"loss": data})):
        assert rare.fit_tail(other, 2.0).shape == rare.fit_tail(data, 2.0).shape


def test_a_pile_at_a_limit_is_told_and_rounding_is_not():
    data = stats.lomax(2.0).rvs(20_000, random_state=0)
    with pytest.warns(rare.EstimateWarning, match="policy limit"):
        rare.fit_tail(np.minimum(data, 20), 3.0)
    settled = np.where((data > 3) & (np.arange(len(data)) % 2 == 0), 2 * np.round(data / 2), data)
    assert rare.fit_tail(settled, 3.0).shape == pytest.approx(0.5, abs=0.15)
    assert rare.fit_tail(np.round(data), 3.5).shape == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(("law", "reference"), PAIRS, ids=NAMES)
def test_densities_match_scipy(law, reference):
    points = reference.ppf([0.01, 0.3, 0.6, 1 - 1e-9])
    np.testing.assert_allclose(evaluate(law, "logpdf", points), reference.logpdf(points), atol=1e-4, rtol=1e-5)


@given(st.floats(0.1, 50), st.floats(0, 50), st.floats(1.2, 4))
def test_a_layer_and_its_net_have_exact_atoms_and_means(limit, attachment, alpha):
    law = rare.Lomax(alpha)
    paid, net = law.layer(limit, attachment), law.net_of(limit, attachment)
    exact = ((1 + attachment) ** (1 - alpha) - (1 + attachment + limit) ** (1 - alpha)) / (alpha - 1)
    assert (paid.mean(), net.mean()) == pytest.approx((exact, law.mean() - exact), rel=1e-7)
    np.testing.assert_allclose(evaluate(paid, "sf", [0, limit]), [(1 + attachment) ** -alpha, 0], rtol=1e-5)
    tails = np.array([0.5, 1e-12])
    np.testing.assert_allclose(
        evaluate(paid, "isf", tails) + evaluate(net, "isf", tails), evaluate(law, "isf", tails), rtol=1e-5
    )


def test_layers_of_a_fitted_law_have_its_means():
    data = stats.lomax(2.0).rvs(3000, random_state=0)
    law = rare.fit_tail(data, 3.0)
    assert law.layer(1.5, 0.5).mean() == pytest.approx(np.clip(data - 0.5, 0, 1.5).mean(), rel=1e-12)
    assert law.layer(np.inf, 0).mean() == pytest.approx(law.mean(), rel=1e-7)


def test_a_limit_censors_the_fit():
    data = stats.lomax(2.0).rvs(5000, random_state=0)
    tail = data[data > 2] - 2
    shape, _, scale = stats.genpareto.fit(stats.CensoredData.right_censored(np.minimum(tail, 6), tail >= 6), floc=0)
    law = rare.fit_tail(np.minimum(data, 8), 2.0, limit=8)
    assert (law.shape, law.scale) == pytest.approx((shape, scale), rel=2e-3)


def test_a_fits_errors_are_the_asymptotic_ones_and_a_chosen_threshold_clears_the_body():
    law = rare.fit_tail(stats.lomax(2.0).rvs(20_000, random_state=0), 0.0)
    assert (law.shape_error, law.scale_error) == pytest.approx(np.array([1.5, 0.5 * 3**0.5]) / 20_000**0.5, rel=0.05)
    spliced = rare.fit_tail(
        np.append(np.linspace(0, 10, 19_000), 10 + stats.lomax(2.0, scale=20).rvs(1000, random_state=0))
    )
    assert spliced.threshold > 9.9 and "lowest of" in spliced.threshold_reason
    assert spliced.shape == pytest.approx(0.5, abs=3 * spliced.shape_error)
