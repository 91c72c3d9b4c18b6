"""Sums of independent increments."""

import math

import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Number, Sizes, State
from jaxrare.distributions.properties import centre_and_spread, has_atoms, rounding_shows, without_location
from jaxrare.distributions.vectors.multivariate import (
    Increment,
    MultivariateNormal,
    VectorLaw,
    assemble,
    increment_law,
    independent_parts,
)
from jaxrare.processes.base import Process, Steps
from jaxrare.processes.capabilities import ExactJumps, IndependentIncrements, LinearMap, Trending
from jaxrare.processes.properties import typical_horizon


class RandomWalk(Process, IndependentIncrements, Trending, ExactJumps):
    """S(k) = X(1) + ... + X(k) for k = 0, ..., `steps`, which is at most 1,000,000 or `math.inf`.

    Args:
        increment: The law of a step, which may be a vector.
        steps: How many there are, or `math.inf`.

    Examples:
        >>> rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80).steps
        80
    """

    def __init__(self, increment: Increment, steps: float) -> None:
        self.increment = increment_law("increment", increment)
        self._steps = checks.steps(steps)

    @property
    def steps(self) -> float:
        return self._steps or math.inf

    @property
    def value_names(self) -> tuple[str, ...] | None:
        return self.increment.names if isinstance(self.increment, VectorLaw) else None

    def clock(self) -> Steps:
        return Steps(independent_parts(self.increment), self.steps)

    def initial(self) -> Number:
        return jnp.zeros(self.increment.size if isinstance(self.increment, VectorLaw) else ())

    def jump(self, state: Number, size: Sizes) -> Number:
        return state + assemble(self.increment, size)

    def jump_seen(self, before: State, after: State, sizes: Sizes) -> Number:
        return assemble(self.increment, sizes)

    def linear_map(self) -> LinearMap | None:
        if isinstance(self.increment, MultivariateNormal):
            return LinearMap(self.increment.factor, self.increment.loc)
        return None if isinstance(self.increment, VectorLaw) else LinearMap(np.ones((1, 1)), np.zeros(1))

    def detrended(self) -> tuple[Process, Number]:
        law = self.increment
        steps = typical_horizon(self)
        if isinstance(law, MultivariateNormal):
            shows = any(map(rounding_shows, steps * law.loc, np.sqrt(np.diag(law.cov))))
            return (replaced(self, increment=law.centered()), law.loc) if shows else (self, 0 * law.loc)
        if isinstance(law, VectorLaw) or has_atoms(law):  # a shift would break ties
            return self, np.zeros(law.size) if isinstance(law, VectorLaw) else 0.0
        centre, spread = centre_and_spread(law)
        if not rounding_shows(steps * (abs(centre) + spread), spread):
            return self, 0.0
        law, location = without_location(law)
        mean = float(law.mean()) if math.isfinite(law.mean()) else 0.0
        if not rounding_shows(steps * (location + mean), spread):
            return self, 0.0
        return replaced(self, increment=law - mean if mean else law), location + mean
