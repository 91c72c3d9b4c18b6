"""A model against its file's years, and the options that answer a failed check."""

import json
import warnings

import numpy as np
import pytest
from support import KEY

import jaxrare as rare
from jaxrare.cli.main import main

YEARS = np.arange(2005, 2021)
STEADY = np.random.default_rng(1).poisson(60, len(YEARS))


def lognormal(count):
    return np.random.default_rng(2).lognormal(7, 0.8, count)


@pytest.fixture
def file_of(tmp_path):
    def written(dates, amounts):
        rows = (f"{date},{amount:.6f}\n" for date, amount in zip(dates, amounts, strict=True))
        (path := tmp_path / "claims.csv").write_text("date,loss\n" + "".join(rows))
        return path

    return written


@pytest.fixture
def with_counts(file_of):
    return lambda counts: file_of(np.repeat(YEARS, counts), lognormal(sum(counts)))


def capital(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rare.EstimateWarning)
        return rare.capital(KEY, path, **{"threshold": 3000.0} | options)


def failures(found):
    failed = {check.name: check for check in found.checks if not check.passed}
    assert found.warnings == tuple(check.finding for check in failed.values())
    return failed


def test_a_steady_file_passes_and_keeps_its_poisson_figure(with_counts):
    found = capital(path := with_counts(STEADY))
    assert len(found.checks) == 6 and not failures(found) and "Poisson" in found.model
    assert found.value_at_risk == capital(rare.read_claims(path).amounts, years=16).value_at_risk
    assert sum(year.total_band[0] < year.total < year.total_band[1] for year in found.by_year) >= 14


def test_spread_counts_get_their_own_variance_unless_poisson_is_asked_for(with_counts):
    counts = np.random.default_rng(0).negative_binomial(15, 0.2, len(YEARS))
    path = with_counts(counts)
    found, poisson = capital(path), capital(path, poisson=True)
    assert not failures(found) and "negative binomial" in found.model
    given = capital(path, count_variance=counts.var(ddof=1))
    assert found.value_at_risk.value == pytest.approx(given.value_at_risk.value, rel=1e-3)
    assert found.parameter_interval[1] > given.parameter_interval[1]
    change = failures(poisson)["spread of the counts"].figure_change
    assert 1 + change == pytest.approx(found.value_at_risk.value / poisson.value_at_risk.value, rel=2e-3)


def test_growing_counts_warn_until_a_trend_or_an_exposure_answers(with_counts):
    exposure = {year: 20 * 1.1 ** (year - 2005) for year in range(2005, 2024)}
    path = with_counts([round(exposure[year]) for year in YEARS])
    assert "`trend`" in failures(capital(path))["trend in the counts"].finding
    amounts = rare.read_claims(path).amounts
    expected = capital(amounts, years=len(amounts) / exposure[2023]).value_at_risk.value
    for answer in ({"trend": "counts"}, {"exposure": exposure}):
        found = capital(path, target_year=2023, **answer)
        assert not failures(found) and found.value_at_risk.value == pytest.approx(expected, rel=0.005)


def test_inflated_claims_warn_until_a_rate_an_index_or_a_trend_answers(file_of):
    years = np.repeat(YEARS, STEADY)
    today = lognormal(len(years))
    path = file_of(years, today * 1.06 ** (years - 2021.0))
    assert failures(capital(path, threshold=2000.0))["trend in the sizes"].figure_change > 0.3
    expected = capital(today, years=16).value_at_risk.value
    index = {year: 1.06 ** (year - 2000) for year in range(2000, 2022)}
    for answer, tolerance in (({"inflation": 0.06}, 0.005), ({"inflation": index}, 0.005), ({"trend": "sizes"}, 0.1)):
        found = capital(path, **answer)
        assert not failures(found) and found.value_at_risk.value == pytest.approx(expected, rel=tolerance)


def test_the_reporting_threshold_moves_with_inflation(file_of):
    years = np.repeat(YEARS, 5 * STEADY)
    today = lognormal(len(years))
    amounts = today * 1.06 ** (years - 2021.0)
    path = file_of(years[amounts >= 800], amounts[amounts >= 800])
    assert failures(capital(path))["trend in the sizes"].figure_change > 0.3
    found = capital(path, inflation=0.06, reporting_threshold=800)
    expected = capital(today[today >= 800 * 1.06**16], years=16)
    assert not failures(found) and found.value_at_risk.value == pytest.approx(expected.value_at_risk.value, rel=1e-3)
    assert "claims from 2,032 up" in found.model
    assert (
        "attaches below 2,032" in capital(path, inflation=0.06, reporting_threshold=800, layer=(1e3, 1e3)).warnings[0]
    )


def test_a_thin_last_year_is_pointed_out(with_counts):
    path = with_counts([*STEADY[:-1], 20])
    assert "set `last_year` to 2019" in failures(capital(path))["the last year's count"].finding
    found = capital(path, last_year=2019)
    assert not failures(found) and found.target_year == 2021 and len(found.law.data) == STEADY[:-1].sum()


def test_part_years_count_as_parts(file_of):
    offsets = np.random.default_rng(0).integers(0, 3835, 2000)  # to the end of March 2021
    days = np.datetime64("2010-10-01") + offsets.astype("timedelta64[D]")
    found = capital(file_of(days, lognormal(2000)))
    assert [year.part for year in found.by_year] == pytest.approx([0.25, *[1] * 10, 0.25], abs=0.02)
    assert not failures(found) and "Poisson" in found.model


def test_a_year_of_many_large_claims_is_pointed_out(file_of):
    years = np.repeat(YEARS, STEADY)
    found = capital(file_of(years, lognormal(len(years)) * np.where(years == 2012, 3, 1)))
    assert "the claims of 2012" in failures(found)["each year's sizes"].finding


def test_a_total_that_the_model_cannot_make_is_pointed_out(with_counts):
    found = capital(with_counts(STEADY * np.where(YEARS == 2012, 4, 1)), poisson=True)
    assert "2012 had a total" in failures(found)["each year's total"].finding


@pytest.mark.parametrize(
    ("dates", "years", "period"),
    [
        (["98", "99", "01", "00"], [1998, 1999, 2001, 2000], 4),
        (["2001-01-01", "2002-01-01", "2003-01-01", "2003-01-01"], [2001, 2002, 2003, 2003], 3),
        (["31/12/2002 10:30", "", "01/01/2001", "15/06/2001"], [2002, np.nan, 2001, 2001], 2),
    ],
)
def test_the_reader_keeps_each_claims_year(tmp_path, dates, years, period):
    rows = (f"{date};{amount}\n" for date, amount in zip(dates, (5, 17, 3, 11), strict=True))
    (path := tmp_path / "claims.csv").write_text("year;loss\n" + "".join(rows))
    claims = rare.read_claims(path)
    np.testing.assert_array_equal(claims.claim_years, years)
    assert claims.years == period == sum(claims.year_parts.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflation": 3}, "such as 0.03"),
        ({"exposure": dict.fromkeys(YEARS.tolist(), 1)}, "no value for 2021"),
        ({"trend": "up"}, "'counts', 'sizes' or 'both'"),
        ({"trend": "sizes", "inflation": 0.02}, "not both"),
        ({"trend": "counts", "last_year": 2006}, "needs 4 years"),
        ({"inflation": -0.05, "limit": 5000}, "falls below it"),
    ],
)
def test_bad_options_name_their_cure(with_counts, options, message):
    with pytest.raises(ValueError, match=message):
        capital(with_counts(STEADY), **options)


def test_the_command_leads_with_the_figure_and_names_its_flags(with_counts, tmp_path, capsys):
    path = with_counts(np.linspace(10, 100, 16).astype(int))
    main(["capital", str(path), "--threshold", "3000", "--json", "--report", str(tmp_path / "page.html")])
    found = json.loads(capsys.readouterr().out)
    assert not found["checks"][0]["passed"] and "--trend" in found["warnings"][0] and len(found["by_year"]) == 16
    page = (tmp_path / "page.html").read_text()
    assert page.index("Once in 200 years") < page.index("Warning: the counts grow") < page.index("<table>")
    assert page.count("data:image/png") == 7


def test_a_year_that_the_model_all_but_rules_out_fails_however_small_its_total(with_counts):
    exposure = {year: 20 * 1.25 ** (year - 2005) for year in range(2005, 2022)}
    counts = [round(exposure[year]) for year in YEARS]
    found = capital(with_counts([1, *counts[1:]]), exposure=exposure, poisson=True)
    assert "2005" in failures(found)["each year's total"].finding and "passes all" not in repr(found)
