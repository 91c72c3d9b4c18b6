import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxrare.core.elementary import half_turn_sine, quick_expm1, quick_log
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import normal_score, product
from jaxrare.core.poisson import poisson
from jaxrare.core.streams import Streams, rows, threefry
from jaxrare.methods.mixture.scores import from_score, to_score


def streams(count):
    return Streams.numbered(np.array([3, 4], np.uint32), jnp.arange(count, dtype=np.uint32), np.uint32(0))


def test_threefry_is_jaxs_at_twenty_rounds():
    key, words = np.array([1, 2], np.uint32), np.arange(8, dtype=np.uint32)
    np.testing.assert_array_equal(
        np.concatenate(threefry(key[:1], key[1:], words[:4], words[4:], 20)), threefry_2x32(key, words)
    )


@broadcasting
def test_a_block_holds_the_numbers_of_its_ticks():
    block = jax.jit(lambda first: streams(4096).block(7, first, 64))(10)
    np.testing.assert_array_equal(block, streams(4096).at_ticks(7, rows(64, 10)))


@broadcasting
def test_quick_normals_are_normal_and_uncorrelated():
    normals = np.asarray(jax.jit(lambda: streams(200_000).central_normal(1, rows(2)))())
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(normals)[0, 1]) < 4 / 200_000**0.5


@pytest.mark.parametrize(
    ("quick", "exact", "points"),
    [
        (quick_log, np.log, np.geomspace(1e-37, 0.999999, 100_000)),
        (quick_expm1, np.expm1, np.outer([-1, 1], np.geomspace(1e-30, 88, 50_000))),
        (half_turn_sine, lambda share: -np.cos(np.pi * share), np.linspace(0, 0.4, 1000)),
    ],
)
@broadcasting
def test_elementary_functions_keep_float32_accuracy(quick, exact, points):
    points = points.astype(np.float32)
    np.testing.assert_allclose(jax.jit(quick)(points), exact(points.astype(float)), rtol=4e-7)


@broadcasting
def test_the_mixtures_scores_keep_float32_accuracy():
    exact = np.linspace(-12.5, 12.5, 100_001).astype(np.float32)
    coordinates = -stats.norm.logsf(exact.astype(float))
    narrowed = coordinates.astype(np.float32)
    for found in (to_score(narrowed), jax.jit(to_score)(narrowed)):
        np.testing.assert_allclose(found, exact, rtol=1e-6, atol=5e-7)
    np.testing.assert_allclose(normal_score(np.asarray(jax.jit(from_score)(exact), float)), exact, rtol=1e-6, atol=5e-7)


@pytest.mark.parametrize(
    ("left", "right"), [((96, 16), (16, 2049)), ((16, 4099), (4099, 16)), ((3, 50, 14), (14, 999)), ((4, 0), (0, 9))]
)
def test_a_product_in_pieces_is_the_whole(left, right):
    left, right = (np.random.default_rng(0).normal(size=shape) for shape in (left, right))
    np.testing.assert_allclose(product(left, right), left @ right, atol=1e-10)


@pytest.mark.parametrize("mean", [0.01, 3.0, 10.0, 197.0, 900_000.5])
@broadcasting
def test_poisson_counts_follow_their_law(mean):
    counts = np.asarray(jax.jit(poisson)(streams(100_000), mean))
    spread = stats.poisson.cdf(counts - 1, mean) + np.random.default_rng(0).random(len(counts)) * stats.poisson.pmf(
        counts, mean
    )
    assert stats.kstest(spread, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_threefry_at_thirteen_rounds_gives_random123s_known_answers(counter, key, expected):
    assert tuple(np.concatenate(threefry(*np.array([*key, *counter], np.uint32)[:, None]))) == expected
