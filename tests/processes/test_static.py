import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from support import KEY, assert_near, crude

import jaxrare as rare
from jaxrare.tuning.guided.ordering import _standing_out

NORMAL = rare.Normal(0.0, 1.0)


def defaults(own, market):
    return jnp.sum(0.6 * market + 0.8 * own > 2.5)


CREDIT = rare.StaticModel(defaults, [stats.norm()] * 60, NORMAL)


@pytest.mark.slow
def test_a_count_with_a_common_factor_given_last():
    exact = integrate.quad(
        lambda z: stats.norm.pdf(z) * stats.binom.sf(39, 60, stats.norm.sf((2.5 - 0.6 * z) / 0.8)), 0, 9
    )[0]
    assert_near(rare.estimate(KEY, CREDIT, rare.Final() >= 40), exact)


@pytest.mark.slow
def test_points_given_the_event_show_the_input_that_drives_it():
    points = rare.conditioned_paths(KEY, CREDIT, rare.Final() >= 40, 50)
    own, market = points.inputs
    np.testing.assert_array_equal(points.values, (0.6 * market[:, None] + 0.8 * own > 2.5).sum(1))
    assert points.values.min() >= 40
    assert rare.plot.inputs(points, Figure().subplots()).get_yticklabels()[0].get_text().startswith("market ≈ 4")


@pytest.mark.slow
def test_a_list_keeps_its_order_whatever_its_kinds():
    laws = [rare.Exponential(1.0), NORMAL, rare.Exponential(3.0), stats.beta(2, 3)]
    model = rare.StaticModel(lambda x: x, laws)
    for place, exact in enumerate([math.exp(-0.5), stats.norm.sf(0.5), math.exp(-0.5 / 3), stats.beta.sf(0.5, 2, 3)]):
        assert_near(crude(model, rare.Final(np.eye(4)[place]) > 0.5), exact)


PAIR = rare.Joint([rare.Exponential(1.0)] * 2, rare.ClaytonCopula(2.0))


class Lesser(rare.Process):
    def clock(self):
        return rare.Steps([PAIR, NORMAL], 1)

    def initial(self):
        return jnp.zeros(2)

    def jump(self, state, size):
        return state + size[0] + 0 * size[1]


@pytest.mark.parametrize("process", [rare.RandomWalk(PAIR, 1), rare.Recursion(jnp.zeros_like, PAIR, 1, 1.0), Lesser()])
@pytest.mark.slow
def test_a_joint_law_is_a_steps_increment(process):
    both_low = (rare.Final([1, 0]) < 0.1) & (rare.Final([0, 1]) < 0.1)
    assert_near(crude(process, both_low), (2 * (1 - math.exp(-0.1)) ** -2 - 1) ** -0.5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_region_with_a_hundredth_of_the_probability_is_not_lost(seed):
    model = rare.StaticModel(lambda x: jnp.maximum(-0.1 * (x[0] + 5.2), x[1] - 4.2), [NORMAL] * 2)
    result = rare.estimate(jax.random.key(seed), model, rare.Final() > 0)
    assert_near(result, stats.norm.sf(5.2) + stats.norm.sf(4.2))
    assert result.cv2 < 10  # a guide that meets the region only by chance has 25 or more


def test_two_inputs_of_hundreds_that_the_event_ties_together_stand_out():
    generator = np.random.default_rng(0)
    scores = generator.normal(generator.normal(0, 0.25, (300, 1)), 1, (300, 1024))
    scores[[7, 200]] = generator.normal(0, 0.7, 1024) + generator.normal(0, 0.15, (2, 1024))
    assert set(np.argsort(-_standing_out(scores))[:2]) == {7, 200}
