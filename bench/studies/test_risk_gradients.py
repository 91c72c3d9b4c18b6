"""Slopes and designs of risk measures, against exact values."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import optimize, stats
from support import KEY, assert_near, assert_slopes

import jaxrare as rare

NORMAL = rare.Normal(0.0, 1.0)
TAIL, DENSITY = stats.norm.sf, stats.norm.pdf
WEIGHTS = np.array([0.6, 0.8, 0.0])


@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_the_gradient_of_a_student_portfolios_risk(measure):
    def book(weights):
        def loss(key):
            returns, scale = random.split(key)
            return random.normal(returns, (3,)) @ weights / jnp.sqrt(random.chisquare(scale, 6.0) / 6)

        return rare.Simulator(loss), rare.Final()

    quantile = stats.t.isf(1e-4, 6)
    risk = quantile if measure == "value_at_risk" else stats.t.pdf(quantile, 6) * (6 + quantile**2) / 5 / 1e-4
    found = rare.sensitivity(KEY, book, {"weights": WEIGHTS}, measure=measure, tail=1e-4)
    assert_near(found.risk, risk)
    assert_slopes(found.derivatives["weights"], risk * WEIGHTS)


def test_a_hedge_that_moves_the_tail_to_other_scenarios():
    """The loss is max(3 a (1 - h), 4 b h) for h in (0, 1). Hedging a brings in b, which has no paths at the start."""

    def book(hedge):
        return rare.StaticModel(
            lambda a, b: jnp.maximum(3 * a * (1 - hedge), 4 * b * hedge), NORMAL, NORMAL
        ), rare.Final()

    def shortfall(hedge):
        spreads = np.array([3 * (1 - hedge), 4 * hedge])
        level = optimize.brentq(lambda x: TAIL(x / spreads).sum() - 1e-4, 1, 20)
        return spreads @ DENSITY(level / spreads) / 1e-4

    found = rare.design(
        KEY, book, {"hedge": 0.1}, bounds={"hedge": (0, 1)}, measure="expected_shortfall", tail=1e-4, steps=150
    )
    assert shortfall(found.parameters["hedge"]) < 1.01 * optimize.minimize_scalar(shortfall, bounds=(0.1, 0.9)).fun
    assert_near(found.risk, shortfall(found.parameters["hedge"]))
