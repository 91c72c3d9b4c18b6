import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrare as rare
from jaxrare.core.modes import broadcasting
from jaxrare.paths.fluid import FluidPaths, Jumps
from jaxrare.paths.problem import Problem

SIGNED = rare.TwoSidedPareto(2.0, 1.5)
PROCESSES = {
    "one step": (rare.RandomWalk(SIGNED, 1), None),
    "crowded": (rare.RandomWalk(SIGNED, 5), None),
    "long": (rare.RandomWalk(SIGNED, 300), None),
    "poisson": (rare.CompoundPoisson(3.0, SIGNED, 7.0, drift=-2.0), None),
    "two walks": (rare.Independent(*[rare.RandomWalk(law, 9) for law in (SIGNED, rare.Lomax(2.0))]), [1.0, -0.5]),
    "two lines": (rare.Independent(*[rare.CompoundPoisson(rate, SIGNED, 4.0, 1.0) for rate in (1.0, 5.0)]), [1.0, 2.0]),
}


@pytest.mark.parametrize("name", PROCESSES)
@given(seed=st.integers(0, 2**32), count=st.integers(0, 6))
@broadcasting
def test_going_from_jump_to_jump_is_going_through_every_tick(name, seed, count):
    (process, weights), generator = PROCESSES[name], np.random.default_rng(seed)
    statistics = [rare.Max(-0.3, weights), rare.Min(0.2, weights), rare.LargestJump()]
    fluid, shape = FluidPaths(Problem(process, rare.Final(weights) > 3, statistics)), (64, count)
    times = generator.choice([0.0, 1.0, *generator.random(5)], shape)  # with ties, and both ends
    jumps = Jumps(generator.integers(-1, len(fluid.sources), shape), generator.uniform(-6, -1, shape), times)
    assert fluid._in_lumps
    quick, fluid._in_lumps = fluid.judge(jumps), False
    np.testing.assert_allclose(quick.values, fluid.judge(jumps).values, rtol=1e-3, atol=1e-2)
