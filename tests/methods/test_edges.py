"""The methods that no audit checks, at their edges: few terms, levels on atoms and ends, and huge counts."""

import math

import numpy as np
import pytest
from scipy import stats
from support import KEY

import jaxrare as rare
from jaxrare.engine.diagnostics import bound_doubts
from jaxrare.engine.moments import Moments

GENES = stats.hypergeom(17_980, 2641, 57)
DIE = rare.Discrete([1, 2, 3, 4, 5, 6])
COIN = rare.Discrete([0, 1], [1 - 1e-4, 1e-4])
FINAL = rare.Final()


def walk(law, steps):
    return rare.RandomWalk(law, steps)


def assert_right(process, event, exact):
    found = rare.estimate(KEY, process, event, rel_error=0.02)
    assert found.rel_error <= 0.02 and abs(found.value - exact) <= 4 * found.std_error + 1e-3 * exact, found


@pytest.mark.parametrize("level", [*range(20, 46), 57])
def test_one_step_of_a_discrete_law_at_every_level(level):
    assert_right(walk(GENES, 1), level <= FINAL, GENES.sf(level - 1))


@pytest.mark.parametrize(
    ("process", "event", "exact"),
    [
        (walk(GENES, 2), FINAL >= 50, np.convolve(*[GENES.pmf(np.arange(58))] * 2)[50:].sum()),
        (walk(DIE, 12), FINAL >= 72, 6.0**-12),
        (walk(DIE, 12), FINAL > 70, 13 * 6.0**-12),
        (walk(DIE, 12), FINAL <= 12, 6.0**-12),
        (walk(COIN, 1), FINAL >= 1, 1e-4),
        (walk(COIN, 2), FINAL > 1, 1e-8),
        (walk(rare.Uniform(0.0, 1.0), 1), FINAL > 0.9999, 1e-4),
        (walk(rare.Uniform(0.0, 1.0), 2), FINAL < 1e-3, 5e-7),
        (walk(rare.Weibull(2.0), 1), FINAL > 5, math.exp(-25)),
        (walk(rare.Normal(0.0, 1.0), 1), FINAL > 30, stats.norm.sf(30)),
        (walk(rare.Exponential(1.0), 1), FINAL > 100, math.exp(-100)),
        (walk(rare.Exponential(1.0), 2), FINAL < 1e-6, 5e-13),
        (walk(rare.Lomax(2.0), 1), FINAL > 1e6, (1 + 1e6) ** -2),
        (walk(rare.Pareto(2.0), 2), FINAL > 1e6, 2e-12),
        (rare.Compound(rare.Discrete([0, 1, 2]), DIE), FINAL >= 12, 1 / 108),
        (rare.Compound(rare.Discrete([0, 9]), DIE), FINAL >= 54, 6.0**-9 / 2),
        (rare.CompoundPoisson(2.0, rare.Discrete([1.0]), 1.0), FINAL >= 25, stats.poisson.sf(24, 2)),
    ],
)
@pytest.mark.slow
def test_a_sum_at_an_edge(process, event, exact):
    assert_right(process, event, exact)


def test_an_estimate_above_its_methods_bound_is_told():
    ones = Moments.unpack(1000, [0, 0, 1000, 0, 1, 0])
    assert "bound" in bound_doubts(ones, math.log(1e-9))[0] and not bound_doubts(ones, 0.0)
