"""A tower of layers, against a transform and a simulation that share no code with it."""

import numpy as np
import pytest
from scipy import stats
from support import KEY

import jaxrare as rare

AMOUNTS = stats.lomax(2.5).rvs(1000, random_state=0)
LAW = rare.fit_tail(AMOUNTS, 1.0)
TOWER = [
    rare.ExcessLayer(2, 1, share=0.8, aggregate_deductible=1.5, reinstatements=1),
    rare.ExcessLayer(5, 3, reinstatements=0),
    rare.ExcessLayer(np.inf, 8, share=0.5),
]


@pytest.fixture(scope="module")
def found():
    return rare.capital(KEY, AMOUNTS, years=100, threshold=1.0, tower=TOWER, rel_error=0.02)


def recovered(layer, losses):
    return layer.share * np.clip(losses - layer.aggregate_deductible, 0, layer.aggregate_limit)


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.slow
def test_a_layers_row_agrees_with_a_plain_transform(found, place):
    layer, row, cell = TOWER[place], found.tower[1 + place], 2.0**-12
    losses = cell * np.arange(2**19)
    passing = (
        LAW.excesses / 1000 * stats.genpareto.sf(layer.attachment - 1 + losses + cell / 2, LAW.shape, 0, LAW.scale)
    )
    masses = -np.diff(passing * (losses < layer.limit), prepend=1)
    chances = np.fft.irfft(np.exp(10 * (np.fft.rfft(masses) - 1)))
    paid = recovered(layer, losses)
    expected = chances @ paid, chances @ (paid > 0), chances @ (paid == paid.max())
    assert (row.expected_loss, row.attaching, row.exhausting) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_net_year_agrees_with_plain_simulation(found):
    generator, years = np.random.default_rng(0), 400_000
    year = np.repeat(np.arange(years), generator.poisson(10, years))
    claims = generator.choice(AMOUNTS, len(year))
    claims[claims > 1] = stats.genpareto.rvs(LAW.shape, 1, LAW.scale, np.sum(claims > 1), random_state=generator)
    gross = np.bincount(year, claims, years)
    net = gross - sum(
        recovered(layer, np.bincount(year, np.clip(claims - layer.attachment, 0, layer.limit), years))
        for layer in TOWER
    )
    for row, totals in ((found.tower[0], gross), (found.tower[-1], net)):
        assert abs(row.expected_loss - totals.mean()) < 4 * totals.std() / years**0.5
        assert np.mean(totals > row.value_at_risk) == pytest.approx(0.005, rel=0.12)
    assert found.tower[-1].value_at_risk == found.value_at_risk.value == found.return_periods[200][0].value
    assert found.parameter_interval[0] < found.value_at_risk.value < found.parameter_interval[1]


def test_one_plain_layer_is_net_of_it():
    tower, net_of = (
        rare.capital(KEY, AMOUNTS, years=100, threshold=1.0, **terms)
        for terms in ({"tower": [rare.ExcessLayer(5, 3)]}, {"net_of": (5, 3)})
    )
    assert tower.value_at_risk == net_of.value_at_risk and tower.tower[1].exhausting is None


def test_decimal_layers_that_meet_do_not_overlap():
    tower = [rare.ExcessLayer(0.2, 0.1), rare.ExcessLayer(0.7, 0.3)]
    two, one = (
        rare.capital(KEY, AMOUNTS, years=100, threshold=1.0, tower=each)
        for each in (tower, [rare.ExcessLayer(0.9, 0.1)])
    )
    assert two.value_at_risk.value == pytest.approx(one.value_at_risk.value, rel=1e-4)
