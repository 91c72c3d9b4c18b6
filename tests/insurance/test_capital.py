import json

import numpy as np
import pytest
from lattice import sum_tail
from scipy import optimize, stats
from support import KEY

import jaxrare as rare
from jaxrare.calls.risk import finite
from jaxrare.cli.main import main
from jaxrare.distributions.host import evaluate

AMOUNTS = stats.lomax(3.0).rvs(1000, random_state=0)
WITH_RECOVERIES = np.append(AMOUNTS, -1e-9)  # which no lattice holds, so they are simulated


def chance(level):
    law = rare.fit_tail(AMOUNTS, 1.0)
    return sum_tail(lambda x: evaluate(law, "sf", x), 10.0, level, poisson=True, cells=2**12)


def assert_is_the_years_quantile(level, error, years):
    error = max(error, 2e-4 * level)  # the reference's own
    assert chance(level + 4 * error) < 1 / years < chance(level - 4 * error) and error < 0.03 * level


def test_the_fits_interval_is_the_profile_likelihoods():
    """All the data are in the tail, so a single claim's chance depends on the shape and the scale alone."""
    law = rare.fit_tail(np.append(AMOUNTS, np.full(2, -1.0)), 0.0)

    def fall(chance):
        def loss(shape):
            return -stats.genpareto.logpdf(AMOUNTS, shape, scale=50 * shape / (chance**-shape - 1)).sum()

        best = stats.genpareto.logpdf(AMOUNTS, law.shape, scale=law.scale).sum()
        return 2 * (best + optimize.minimize_scalar(loss, bounds=(0.05, 1)).fun) - stats.chi2.isf(0.05, 1)

    found = rare.fit_uncertainty(KEY, lambda claim: (rare.RandomWalk(claim, 1), rare.Final() > 50), law)
    exact = [optimize.brentq(fall, found.estimate.value, end, xtol=1e-12) for end in (1e-9, 1e-2)]
    assert found.parameter_interval == pytest.approx(exact, rel=0.03)


def test_the_command_gives_the_years_figures_and_a_page(tmp_path, capsys):
    (claims := tmp_path / "claims.csv").write_text("<i>loss</i>\n" + "\n".join(map(str, AMOUNTS)))
    options = ["--years", "100", "--threshold", "1", "--rel-error", "0.02", "--json", "--report"]
    main(["capital", str(claims), *options, str(tmp_path / "page.html")])
    found, law = json.loads(capsys.readouterr().out), rare.fit_tail(AMOUNTS, 1.0)

    level = found["value_at_risk"]
    assert found["claims"] == 1000
    assert_is_the_years_quantile(level, found["value_at_risk_error"], 200)
    assert found["parameter_interval"][0] < 0.95 * level < 1.1 * level < found["parameter_interval"][1]
    century = found["return_periods"][3]
    assert chance(century["total"]) == pytest.approx(0.01, rel=0.05)
    for row in found["return_periods"]:
        assert_is_the_years_quantile(row["total"], row["total_error"], row["years"])
    assert -np.expm1(-10 * law.sf(century["largest_claim"])) == pytest.approx(0.01, rel=1e-4)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;i&gt;loss" in page and "<i>" not in page and page.count("data:image/png") == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give --years"),
        (["--column", "paid"], "names none"),
        (["--years", "-1"], "years must be"),
        (["--years", "x"], "invalid float"),
        (["--years", "9", "--inflation", "0.03"], "--inflation needs each claim's year"),
        (["--years", "9", "--exposure", "2020"], "2020=100"),
        (["--years", "9", "--tower", "10xs5,share=80"], "write 80% as 0.8"),
        (["--years", "9", "--tower", "10,5"], "10xs5"),
        (["--years", "9", "--tower", "10xs5", "10xs10"], "more than all of a claim above 10"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, capsys, arguments, message):
    (claims := tmp_path / "claims.csv").write_text("loss\n" + "\n".join(map(str, AMOUNTS)))
    with pytest.raises(SystemExit, match="2"):
        main(["capital", str(claims), *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize("probability", [0.05, 1e-4])
def test_the_table_does_not_depend_on_the_probability(probability):
    found = rare.capital(KEY, AMOUNTS, years=100, threshold=1.0, probability=probability)
    for years, (total, _) in found.return_periods.items():
        assert_is_the_years_quantile(total.value, total.std_error, years)


@pytest.mark.slow
def test_the_lattice_agrees_with_simulation():
    found = rare.capital(KEY, AMOUNTS, years=100, threshold=1.0, net_of=(2, 3))
    claim = found.law.net_of(2, 3)
    simulated = rare.tail_risk(KEY, rare.Compound(rare.Poisson(10), claim), rare.Final(), 0.005)
    for name in ("value_at_risk", "expected_shortfall"):
        assert abs(getattr(found, name).value - getattr(simulated, name).value) < 4 * getattr(simulated, name).std_error


@pytest.mark.parametrize("options", [{"years": 1e4}, {"years": 1e6}, {"years": 100, "layer": (1, 7)}])
def test_no_total_is_below_its_largest_claim(options):
    """With so few claims that count, the two are all but equal."""
    found = rare.capital(KEY, AMOUNTS, threshold=1.0, **options)
    totals = [total.value for total, _ in found.return_periods.values()]
    assert all(total.value >= largest for total, largest in found.return_periods.values())
    assert totals == sorted(totals) and totals[4] == found.value_at_risk.value


def test_a_policy_limit_caps_the_claims_to_come():
    found = rare.capital(KEY, np.minimum(AMOUNTS, 4), years=100, threshold=1.0, limit=4)
    tail = sum_tail(lambda x: evaluate(found.law, "sf", x) * (x < 4), 10.0, found.value_at_risk.value, True, 2**12)
    assert tail == pytest.approx(0.005, rel=0.01) and found.return_periods[1000][1] == 4


def test_a_chosen_threshold_leaves_more_open_than_a_given_one():
    amounts = stats.lognorm(1.5).rvs(2000, random_state=0)
    chosen = rare.capital(KEY, amounts, years=100)
    given = rare.capital(KEY, amounts, years=100, threshold=chosen.law.threshold)
    assert chosen.value_at_risk == given.value_at_risk
    assert np.ptp(chosen.parameter_interval) > np.ptp(given.parameter_interval)


def test_the_fits_interval_reaches_past_the_fitted_tails_end():
    """An exponential tail is in the likelihood region, so the interval holds its answer."""
    data = np.random.default_rng(3).exponential(size=1000)
    law, excesses = rare.fit_tail(data, 2.3), data[data > 2.3] - 2.3
    found = rare.fit_uncertainty(KEY, lambda claim: (rare.RandomWalk(claim, 1), rare.Final() > 12), law, rel_error=0.05)
    assert found.estimate.value == 0
    assert found.parameter_interval[1] > len(excesses) / 1000 * np.exp(-(12 - 2.3) / excesses.mean())


def test_a_capital_run_that_is_cut_short_says_what_it_lacks():
    with pytest.warns(rare.EstimateWarning) as caught:
        found = rare.capital(KEY, WITH_RECOVERIES, years=100, threshold=1.0, max_seconds=1e-3)
    assert not found.return_periods and any("return periods" in str(each.message) for each in caught)


@pytest.mark.slow
def test_the_table_gives_the_figure_that_the_run_did_not_find(monkeypatch):
    monkeypatch.setattr(finite, "_grid", lambda survey, probability: np.linspace(1, 2, finite._GRID))
    with pytest.warns(rare.EstimateWarning):
        found = rare.capital(KEY, WITH_RECOVERIES, years=100, threshold=1.0, rel_error=0.02)
    assert_is_the_years_quantile(found.value_at_risk.value, found.value_at_risk.std_error, 200)
