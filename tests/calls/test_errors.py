"""Bad input gets an error that names the argument."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY, ruin

import jaxrare as rare

LAW = rare.Pareto(2.0)
WALK, EVENT = ruin()
POISSON = rare.CompoundPoisson(1.0, LAW, 10.0)
FOREVER = rare.RandomWalk(LAW - 3, math.inf)
SWITCH = [[-1, 1], [1, -1]]


def estimating(process, event, **options):
    return lambda: rare.estimate(KEY, process, event, **options)


CASES = {
    "alpha must be": lambda: rare.Pareto(math.nan),
    "scale must be": lambda: rare.Lomax(2.0, -1),
    "w must be": lambda: rare.BigJump(0.5, 1.0, 2),
    "needs a finite mean": lambda: rare.Pareto(1.0).centered(),
    "give weights": estimating(rare.Independent(WALK, WALK), rare.Max() > 1),
    "join events with": lambda: (rare.Max() > 1) and (rare.Final() < 0),
    r"jax.random.key\(7\)": lambda: rare.estimate(7, WALK, EVENT),
    "data holds 1 NaN": lambda: rare.fit_tail([1.0, math.nan], 0.5),
    "above threshold": lambda: rare.fit_tail(np.arange(100.0), 95),
    "steps must be at least 1 and at most": lambda: rare.RandomWalk(LAW, 10**7),
    "past the limit": lambda: rare.CompoundPoisson(1e4, LAW, 1e4),
    "rel_error must be": estimating(WALK, EVENT, rel_error=0),
    "gamma has 2 entries": estimating(WALK, EVENT, method=rare.BigJump((1, 1), 0.1, 1)),
    r"use rare\.sample inside": lambda: jax.jit(lambda key: rare.estimate(key, WALK, EVENT))(KEY),
    "start must be": lambda: rare.tune(KEY, WALK, EVENT, start=rare.Crude()),
    "substochastic": lambda: rare.FluidNetwork([LAW] * 2, [1, 1], [[0, 1.2], [0, 0]], 10),
    "never drains": lambda: rare.FluidNetwork([LAW] * 2, [1, 1], [[0, 1], [1, 0]], 10),
    "service_rates has 3": lambda: rare.FluidNetwork([LAW] * 2, [1, 1, 1], np.zeros((2, 2)), 10),
    "cannot trace drift": lambda: rare.Recursion(lambda x: -x if x > 0 else x, LAW, 10, 0.1),
    "drift returns shape": lambda: rare.Recursion(lambda x: jnp.ones(3), LAW, 10, 0.1),
    "cannot trace the function": estimating(WALK, rare.PathFunction(lambda path: np.asarray(path).max()) > 1),
    "mixes steps": lambda: rare.Independent(WALK, POISSON),
    "service can be negative": lambda: rare.MultiServerQueue(2, LAW, LAW - 3, 10),
    "only one of Max and Min": estimating(
        rare.Levy(POISSON, rare.VarianceGamma(1, 1)), (rare.Max() > 1) | (rare.Min() < -1)
    ),
    "no moment generating function": estimating(WALK, rare.Final() > 9, method=rare.ExponentialTilt()),
    "generating function is infinite": estimating(
        rare.RandomWalk(rare.Exponential(1.0), 5), rare.Final() > 9, method=rare.ExponentialTilt(1.5)
    ),
    "AsmussenKroese does not apply": estimating(WALK, EVENT, method=rare.AsmussenKroese()),
    "needs a finite horizon": estimating(FOREVER, rare.Max() > 9, method=rare.Crude()),
    "has no end": estimating(FOREVER, rare.Final() > 9),
    "no method fits": estimating(FOREVER, EVENT),
    "sum to zero": lambda: rare.MarkovFluid([[-1, 2], [1, -1]], [1, -2]),
    "reducible": lambda: rare.MarkovFluid([[-1, 1], [0, 0]], [1, -2]),
    "levels has 3": estimating(rare.MarkovFluid(SWITCH, [[1, -2], [1, -3]]), rare.JointMax([1, 2, 3]) > 0),
    "not positive semi-definite": lambda: rare.GaussianProcess(lambda s, t: 1.0 * (abs(s - t) < 3), lambda k: -k),
    "past the limit of 8,192": estimating(rare.FractionalBrownian(0.7, -0.05), rare.Max() > 100),
    "does not outrun": estimating(rare.GaussianProcess(np.minimum, 0.0), rare.Max() > 5),
    "probability .of exceeding": lambda: rare.tail_risk(KEY, WALK, rare.Final(), 0.995),
    "cannot trace function": lambda: rare.StaticModel(lambda x: max(x, 0), LAW),
    "one argument for each": lambda: rare.StaticModel(lambda x, y: x, [LAW, LAW]),
    "has no path": estimating(rare.StaticModel(jnp.abs, LAW), rare.Max() > 1),
    "must be a frozen law": lambda: rare.RandomWalk(stats.gamma, 5),
    "must sum to 1": lambda: rare.Discrete([0, 1], [0.5, 0.6]),
    "variance must be above": lambda: rare.NegativeBinomial(5.0, 5.0),
    "high must be": lambda: rare.Uniform(1.0, 1.0),
    "least eigenvalue": lambda: rare.GaussianCopula(2 * np.eye(3) - 1),
    "theta must be at least 1": lambda: rare.GumbelCopula(0.5),
    "correlation has 2 rows": lambda: rare.Joint([LAW] * 3, rare.GaussianCopula(np.eye(2))),
    "count must be a law of whole numbers": lambda: rare.Compound(LAW, LAW),
    "only a Poisson count": estimating(rare.Compound(rare.Discrete([1, 2]), LAW), rare.Max(-1.0) > 9),
    "must have one drift": estimating(rare.BrownianMotion(1.0, 1.0), (rare.Max(1.0) > 1) | (rare.Min() < -1)),
    "build must return": lambda: rare.sweep(KEY, lambda level: WALK, [1.0]),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_says_what_is_wrong(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
