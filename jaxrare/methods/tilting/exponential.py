"""One exponential tilt throughout."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.pytree import is_traced
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.properties import is_heavy
from jaxrare.distributions.support import support_of
from jaxrare.distributions.tilts import tiltable
from jaxrare.methods.base import Trusted
from jaxrare.methods.sums.band_tilt import BandTiltSampler
from jaxrare.methods.sums.base import Sum
from jaxrare.methods.tilting.chernoff import pieces_of
from jaxrare.methods.tilting.kernel import TiltSampler
from jaxrare.methods.tilting.subsolution import Subsolution
from jaxrare.paths.linear import half_space
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler, Unsuited
from jaxrare.processes.models.compound import Lines
from jaxrare.processes.models.markov_fluid import MarkovFluid


class ExponentialTilt(Trusted):
    """Draws each increment x with its density multiplied by exp(theta·x), until the event is certain.

    Without `theta` the event must be a single `Final`, `Max` or `Min` against a level: theta is then the saddle
    point for a total, and Lundberg's root for ruin, which is Siegmund's algorithm. Normal, exponential and gamma laws
    can be tilted for any of these, and every other law with a light tail for a total.

    Args:
        theta: The tilt, a number or a vector; by default it is worked out from the event.

    Examples:
        >>> insurer = rare.CompoundPoisson(1.0, rare.Exponential(1.0), float("inf"), drift=-1.5)
        >>> f"{rare.estimate(jax.random.key(0), insurer, rare.Max() > 200, method=rare.ExponentialTilt()).value:.0e}"
        '7e-30'
    """

    def __init__(self, theta: ArrayLike | None = None) -> None:
        self.theta = None if theta is None else checks.array("theta", theta, 0, 1)

    def sampler(self, problem: Problem) -> Sampler:
        laws = () if isinstance(problem.process, MarkovFluid) else problem.process.clock().laws
        if len(laws) == 1 and not is_traced(problem) and (not tiltable(laws[0]) or isinstance(problem.process, Lines)):
            return self._by_bands(problem)
        if self.theta is not None:
            return Subsolution(np.reshape(self.theta, (1, -1)), [0.0]).sampler(problem)
        pieces = pieces_of(problem)
        if len(problem.event.conditions()) > 1:
            raise Unsuited("one tilt can miss part of an event with several conditions, and Subsolution() does not")
        return TiltSampler(problem, pieces)

    def _by_bands(self, problem: Problem) -> Sampler:
        terms = Sum.of(problem)
        if support_of(terms.law)[1] == math.inf and is_heavy(terms.law, UP):
            raise Unsuited(f"{terms.law} has no moment generating function, so it cannot be tilted")
        along = half_space(problem.event.conditions()[0]).normal
        return BandTiltSampler(
            terms, None if self.theta is None else float(np.ravel(self.theta) @ along / (along @ along))
        )

    def trusted_on(self, problem: Problem) -> bool:
        return self.theta is None
