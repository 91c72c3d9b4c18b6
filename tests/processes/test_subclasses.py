"""What a subclass overrides is what is sampled."""

import math

import jax.numpy as jnp
import pytest
from scipy import stats
from support import KEY, assert_near, crude

import jaxrare as rare

NORMAL = rare.Normal(0.0, 1.0)


class Halved(rare.RandomWalk):
    def jump(self, total, size):
        return total + size / 2


class Paying(rare.CompoundPoisson):
    def flow(self, total, duration):
        return total + duration


class Stretched(rare.Exponential):
    def sf(self, x):
        return super().sf(x / 2)


class Negated(rare.Final):
    def finish(self, state, point):
        return -point.value


class Doubled(rare.Brownian):
    def increment(self, key, duration):
        return 2 * super().increment(key, duration)


@pytest.mark.slow
def test_a_walks_own_jump():
    assert_near(rare.estimate(KEY, Halved(NORMAL, 1), rare.Final() > 2), stats.norm.sf(4))
    assert_near(crude(Halved(NORMAL, 1), rare.LargestJump() > 1), stats.norm.sf(2))


@pytest.mark.parametrize(
    ("process", "statistic"),
    [
        (Paying(1.0, NORMAL, 1.0), rare.Final()),
        (rare.Independent(Halved(NORMAL, 1)), rare.Final([1.0])),
        (rare.RandomWalk(NORMAL, 1), Negated()),
    ],
)
def test_a_parents_closed_forms_are_not_assumed(process, statistic):
    with pytest.raises(ValueError, match="does not apply"):
        rare.estimate(KEY, process, statistic > 3, method=rare.ExponentialTilt())


@pytest.mark.slow
def test_a_laws_own_survival_function():
    assert_near(rare.estimate(KEY, rare.RandomWalk(Stretched(1.0), 1), rare.Final() > 40), math.exp(-20))
    assert float(Stretched(1.0).centered().sf(0.0)) == pytest.approx(math.exp(-1), rel=1e-3)


@pytest.mark.slow
def test_a_noises_own_increment():
    quiet = rare.CompoundPoisson(1e-9, NORMAL, 1.0)
    assert_near(crude(rare.Levy(quiet, Doubled(1.0)), rare.Final() > 2), stats.norm.sf(1))


def test_an_override_that_cannot_be_honoured_is_refused():
    class Faster(rare.Exponential):
        def isf(self, q):
            return -2 * jnp.log(q)

    with pytest.raises(TypeError, match="overrides flow"):
        rare.Levy(Paying(1.0, NORMAL, 1.0), rare.Brownian(1.0))
    with pytest.raises(ValueError, match="define sf too"):
        rare.RandomWalk(Faster(1.0), 1)


def test_an_integer_first_state_neither_truncates_nor_stops_indexing(x64):
    class Total(rare.Process):
        def clock(self):
            return rare.Steps(rare.Exponential(1.0), 2)

        def initial(self):
            return jnp.array(0), jnp.array(0)

        def jump(self, state, size):
            return state[0] + jnp.array([0.5, 0.5])[state[1]] * size, state[1] + 1

        def observe(self, state):
            return state[0]

    assert_near(crude(Total(), rare.Final() > 1), stats.gamma.sf(2, 2))
