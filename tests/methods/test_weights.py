"""Every sampler's weights average 1.

Where a sampler sees whole paths, that is checked over all of them. The others stop at the event or integrate part of
the path away, so they are asked about an event that is all but certain.
"""

import math

import numpy as np
import pytest
from support import KEY, assert_mean, drawn, ruin

import jaxrare as rare
from jaxrare.core.pytree import replaced

TOTAL = rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 1e-2
SLOW = rare.CompoundPoisson(1.0, rare.Exponential(1.0), math.inf, -1.005), rare.Max() > 0.0
NORMALS = rare.RandomWalk(rare.Normal(0.0, 1.0), 4)
WHOLE = {
    "Crude": lambda: (*ruin(), rare.Crude()),
    "BigJump": lambda: (*ruin(), rare.BigJump(0.22, 0.16, 2)),
    "Mixture": lambda: (*ruin(), rare.estimate(KEY, *ruin()).method),
    "Mixture, with Poisson laws": lambda: (*ruin(320.0), rare.estimate(KEY, *ruin(320.0)).method),
    "HazardTwist": lambda: (*TOTAL, rare.HazardTwist(0.2)),
    "ExponentialTilt": lambda: (NORMALS, rare.Final() > 2, rare.ExponentialTilt()),
    "Subsolution": lambda: (NORMALS, (rare.Max() > 2) | (rare.Min() < -2), rare.Subsolution()),
}
# The method, the problem, and the chance of missing the event.
STOPPED = {
    "AsmussenKroese": (rare.AsmussenKroese(), TOTAL, 0),
    "AsmussenBinswanger": (rare.AsmussenBinswanger(), TOTAL, 0),
    "DupuisLederWang": (rare.DupuisLederWang(), TOTAL, 0),
    "PollaczekKhinchine": (rare.PollaczekKhinchine(), SLOW, 1 - 1 / 1.005),
    "LyapunovMixture": (rare.LyapunovMixture(), (replaced(SLOW[0], drift=-1.2), SLOW[1]), 1 - 1 / 1.2),
    "EigenvectorTilt": (
        rare.EigenvectorTilt(),
        (rare.MarkovFluid([[-1, 1], [1, -1]], [1, -1.25]), rare.Max() > 0),
        0.1,
    ),
    "TargetBridge": (rare.TargetBridge(), (rare.GaussianProcess(np.minimum, lambda k: 2 * k, 9), rare.Max() > 0), 0),
}


@pytest.mark.parametrize("name", [*WHOLE, *STOPPED])
def test_weights_average_one(name):
    method, (process, event), missed = STOPPED.get(name, (None, (None, None), 0))
    if name in WHOLE:
        process, event, method = WHOLE[name]()
    weights = np.exp(drawn(process, event, method, 40_000).log_weight.astype(float))
    assert_mean(weights + missed, 1, most_error=0.04)
