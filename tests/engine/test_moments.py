import dataclasses

import numpy as np
import pytest

from jaxrare.core.modes import broadcasting
from jaxrare.engine.moments import Moments, reduce_batch
from jaxrare.paths.sampler import Draws


@pytest.mark.parametrize("on_host", [False, True])
def test_sums_are_those_of_the_wanted_paths(on_host):
    generator, wanted = np.random.default_rng(0), 900
    log_weight = generator.normal(-200, 1, 1000).astype(np.float32)
    score = generator.integers(-1, 3, (1000, 2)).astype(np.float32)
    score[3, 0] = np.nan
    draws = Draws(log_weight, score, np.arange(1000) % 100 == 0)
    moments = Moments.unpack(*broadcasting(reduce_batch)(draws, wanted, on_host=on_host))
    values = (np.nan_to_num(score) * np.exp(log_weight.astype(float))[:, None])[:wanted]
    np.testing.assert_allclose(moments.values, values.mean(0), rtol=1e-4)
    assert moments.std_error([1, -1]) == pytest.approx(np.std(values @ [1, -1], ddof=1) / 30, rel=1e-4, abs=0)
    assert (moments.invalid.tolist(), moments.unfinished.tolist()) == ([1, 0], [9, 9])


def test_populations_that_agree_better_than_their_pilot_foresaw_get_a_wider_error():
    def populations(count, cv2, forecast_cv2):
        sums = Moments.unpack(count, [0, 0, count, 0, 0.5, 0.25 * cv2 * (count - 1)], pooled=True)
        return dataclasses.replace(sums, forecast_cv2=forecast_cv2)

    def widening(count, cv2, forecast_cv2):
        return populations(count, cv2, forecast_cv2).rel_errors[0] / populations(count, cv2, 0).rel_errors[0]

    assert widening(21, 0.01, 0.03) == pytest.approx(2**0.5)
    assert widening(21, 0.03, 0.01) == 1
    assert 1 < widening(2000, 0.01, 0.03) < 1.01
    assert (populations(10, 0.01, 0.02) + populations(30, 0.01, 0.06)).forecast_cv2 == pytest.approx(0.05)
