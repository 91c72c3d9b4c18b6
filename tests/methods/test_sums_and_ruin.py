import math

import numpy as np
import pytest
from lattice import sum_tail, ultimate_ruin
from scipy import special, stats
from support import KEY, assert_near

import jaxrare as rare
from jaxrare.methods.ruin import lyapunov

METHODS = [rare.AsmussenKroese(), rare.AsmussenBinswanger(), rare.HazardTwist(), rare.DupuisLederWang()]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.slow
def test_each_estimator_of_a_sum(method):
    sf = stats.lomax(2.0).sf
    assert_near(
        rare.estimate(KEY, rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100, method=method), sum_tail(sf, 5, 100)
    )
    poisson = rare.CompoundPoisson(1.5, rare.Lomax(2.0), 2.0, drift=-5.0)
    assert_near(rare.estimate(KEY, poisson, rare.Final() > 90, method=method), sum_tail(sf, 3.0, 100, poisson=True))


@pytest.mark.parametrize(
    ("law", "reference", "level"),
    [(rare.LogNormal(0.0, 1.0), stats.lognorm(1), 100), (rare.Weibull(0.5), stats.weibull_min(0.5), 200)],
)
def test_subexponential_sums_get_conditioning(law, reference, level):
    result = rare.estimate(KEY, rare.RandomWalk(law, 10), rare.Final() > level)
    assert isinstance(result.method, rare.AsmussenKroese)
    assert_near(result, sum_tail(reference.sf, 10, level))


def test_conditioning_is_right_with_ties():
    data = np.concatenate([np.repeat([1.0, 2.0], [60, 28]), 3 + np.arange(1, 13) ** 2])
    law = rare.fit_tail(data, 3.0)
    result = rare.estimate(KEY, rare.RandomWalk(law, 2), rare.Final() >= 4, method=rare.AsmussenKroese(), audit=False)
    assert_near(result, 1 - 0.6**2 - 2 * 0.6 * 0.28)


def test_a_poor_method_is_caught_by_an_independent_run():
    with pytest.warns(rare.EstimateWarning, match="independent run"):
        rare.estimate(
            KEY,
            rare.RandomWalk(rare.Weibull(0.5), 10),
            rare.Final() > 200,
            method=rare.DupuisLederWang(0.999),
            samples=5000,
        )


def insurer(claims, premium):
    return rare.CompoundPoisson(1.0, claims, math.inf, drift=-premium)


def weibull_ladder(x):
    return (1 + np.sqrt(x)) * np.exp(-np.sqrt(x))


@pytest.mark.parametrize("alpha", [1.01, 1.5, 2.5])
def test_pollaczek_khinchine_for_any_tail_index(alpha):
    result = rare.estimate(
        KEY, insurer(rare.Lomax(alpha), 2 / (alpha - 1)), rare.Max() > 300, method=rare.PollaczekKhinchine()
    )
    assert_near(result, ultimate_ruin(stats.lomax(alpha - 1).sf, 0.5, 300), 1e-4 * result.value)


@pytest.mark.parametrize("method", [None, rare.LyapunovMixture()], ids=repr)
@pytest.mark.slow
def test_ultimate_ruin_with_weibull_claims(method):
    result = rare.estimate(KEY, insurer(rare.Weibull(0.5), 4.0), rare.Max() > 500, method=method, audit=False)
    assert_near(result, ultimate_ruin(weibull_ladder, 0.5, 500))


@pytest.mark.slow
def test_the_two_routes_agree_on_fitted_claims():
    process = insurer(rare.fit_tail(stats.lomax(4.0).rvs(2000, random_state=1), 0.8), 0.6)
    first, second = (
        rare.estimate(KEY, process, rare.Max() > 30, method=method, audit=False)
        for method in (rare.PollaczekKhinchine(), rare.LyapunovMixture())
    )
    assert_near(first, second.value, second.std_error)


@pytest.mark.slow
def test_ruin_by_many_small_claims_is_not_left_to_conditioning():
    result = rare.estimate(KEY, insurer(rare.Pareto(12.0, 11 / 12), 2.0), rare.Max() > 20)
    assert isinstance(result.method, rare.LyapunovMixture)
    ladder = lambda x: np.where(x < 11 / 12, 1 - x, (11 / 12 / np.maximum(x, 0.1)) ** 11 / 12)  # noqa: E731
    assert_near(result, ultimate_ruin(ladder, 0.5, 20))


def test_the_lyapunov_mixture_on_a_walk():
    """An exponential upper tail gives the answer in closed form, whatever the lower one."""
    root = 1 + float(np.real(special.lambertw(-1.5 * math.exp(-1.5)))) / 1.5
    result = rare.estimate(
        KEY,
        rare.RandomWalk(rare.Weibull(1.0) - 1.5, math.inf),
        rare.Max() > 40,
        method=rare.LyapunovMixture(),
        audit=False,
    )
    assert_near(result, (1 - root) * math.exp(-40 * root))


def test_paths_that_meet_the_cap_are_reported(monkeypatch):
    monkeypatch.setattr(lyapunov, "tick_cap", lambda typical, slack: 100.0)
    with pytest.warns(rare.EstimateWarning, match="met the cap"):
        rare.estimate(KEY, rare.RandomWalk(rare.Weibull(1.0) - 1.5, math.inf), rare.Max() > 60, samples=5000)


@pytest.mark.parametrize(
    ("process", "event", "answer"),
    [
        (insurer(rare.Lomax(2.0), 1.0), rare.Max() > 1e6, 1),
        (insurer(rare.Lomax(0.9), 1e6), rare.Max() > 10, 1),
        (rare.RandomWalk(rare.Pareto(1.7).centered(), math.inf), rare.Max() > 10, 1),
        (insurer(rare.Exponential(1.0), 2.0), rare.Min() < -50, 1),
        (rare.RandomWalk(-rare.Pareto(2.0), math.inf), rare.Max() > 1, 0),
    ],
)
@pytest.mark.parametrize("method", [None, rare.ExponentialTilt()], ids=repr)
def test_the_drift_can_settle_ultimate_ruin(process, event, answer, method):
    result = rare.estimate(KEY, process, event, method=method)
    assert (result.value, result.std_error, result.status) == (answer, 0, "exact")
