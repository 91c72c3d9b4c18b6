"""One exponential tilt throughout."""

from typing import Any

import numpy as np

from jaxrare.core import checks
from jaxrare.methods.base import Method, Trusted
from jaxrare.methods.tilting.chernoff import pieces_of
from jaxrare.methods.tilting.kernel import TiltSampler
from jaxrare.methods.tilting.subsolution import Subsolution
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler, Unsuited


class ExponentialTilt(Method, Trusted):
    """Draws each increment x with its density multiplied by exp(theta·x), until the event is certain.

    Without `theta` the event must be a single `Final`, `Max` or `Min` against a level: theta is then the saddle
    point for a total, and Lundberg's root for ruin, which is Siegmund's algorithm.

    >>> insurer = rare.CompoundPoisson(1.0, rare.Exponential(1.0), float("inf"), drift=-1.5)
    >>> f"{rare.estimate(jax.random.key(0), insurer, rare.Max() > 200, method=rare.ExponentialTilt()).value:.0e}"
    '7e-30'
    """

    def __init__(self, theta: Any = None) -> None:
        self.theta = None if theta is None else checks.array("theta", theta, 0, 1)

    def trusted_on(self, problem: Problem) -> bool:
        return self.theta is None

    def sampler(self, problem: Problem) -> Sampler:
        if self.theta is not None:
            return Subsolution(np.reshape(self.theta, (1, -1)), [0.0]).sampler(problem)
        pieces = pieces_of(problem)
        if len(problem.event.conditions()) > 1:
            raise Unsuited("one tilt can miss part of an event with several conditions, and Subsolution() does not")
        return TiltSampler(problem, pieces)
