"""Jumps at Poisson times, with a drift between them."""

import math

import numpy as np

from jaxrare.core import checks
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Number, State
from jaxrare.distributions.base import Distribution, finite_mean
from jaxrare.distributions.properties import centre_and_spread, rounding_shows, scalar_law
from jaxrare.processes.base import Arrivals, Process
from jaxrare.processes.capabilities import ExactJumps, IndependentIncrements, LinearMap, Trending
from jaxrare.processes.properties import typical_horizon


class CompoundPoisson(Process, IndependentIncrements, Trending, ExactJumps):
    """X(t) = drift × t + the sum of the jumps that arrive, at `rate`, by time t ≤ `horizon`.

    Its maximum and minimum are exact in continuous time.

    Args:
        rate: Jumps in unit time.
        jumps: The law of each.
        horizon: The time at which it ends, or `math.inf`.
        drift: A change in unit time that is not random.

    Examples:
        >>> float(rare.CompoundPoisson(3.0, rare.Pareto(2.0), horizon=10.0).compensated().drift)
        -6.0
    """

    def __init__(self, rate: Number, jumps: Distribution, horizon: Number, drift: Number = 0.0) -> None:
        self.rate = checks.positive("rate", rate)
        self.jumps = scalar_law("jumps", jumps)
        self.horizon = checks.positive("horizon", horizon, infinite=True)
        self.drift = checks.number("drift", drift)
        self.clock()

    def compensated(self) -> "CompoundPoisson":
        """The same process with the mean of its jumps taken off the drift."""
        drift = self.drift - self.rate * finite_mean(self.jumps, "compensated()")
        return CompoundPoisson(self.rate, self.jumps, self.horizon, drift)

    def clock(self) -> Arrivals:
        return Arrivals(self.jumps, self.rate, self.horizon)

    def initial(self) -> Number:
        return 0.0

    def flow(self, state: Number, duration: Number) -> Number:
        return state + self.drift * duration

    def jump(self, state: Number, size: Number) -> Number:
        return state + size

    def jump_seen(self, before: State, after: State, sizes: Number) -> Number:
        return sizes

    def linear_map(self) -> LinearMap:
        return LinearMap(np.ones((1, 1)), np.array([self.drift], float))

    def detrended(self) -> tuple[Process, Number]:
        centre, spread = centre_and_spread(self.jumps)
        horizon = typical_horizon(self)
        if not self.drift or not rounding_shows(self.drift * horizon, abs(centre) + spread):
            return self, 0.0
        from_jumps = self.rate * float(self.jumps.mean()) if math.isfinite(self.jumps.mean()) else 0.0
        return replaced(self, drift=-from_jumps), self.drift + from_jumps
