"""Sums of independent increments."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.pytree import Number
from jaxrare.distributions.multivariate import Increment, MultivariateNormal, assemble, increment_law, independent_parts
from jaxrare.processes.base import LinearMap, Process, Steps


class RandomWalk(Process):
    """S(k) = X(1) + ... + X(k) for k = 0, ..., `steps`, which is at most 1,000,000 or `math.inf`.

    >>> rare.RandomWalk(rare.Pareto(2.0).centered(), steps=80).steps
    80
    """

    _unroll = 4

    def __init__(self, increment: Increment, steps: float) -> None:
        self.increment = increment_law("increment", increment)
        self._steps = checks.steps(steps)

    @property
    def steps(self) -> Any:
        return self._steps or math.inf

    def clock(self) -> Steps:
        return Steps(independent_parts(self.increment), self.steps)

    def initial(self) -> Number:
        return jnp.zeros(len(self.increment.loc) if isinstance(self.increment, MultivariateNormal) else ())

    def jump(self, state: Number, size: Any) -> Number:
        return state + assemble(self.increment, size)

    def _jump_seen(self, before: Any, after: Any, sizes: Any) -> Number:
        return assemble(self.increment, sizes)

    def _linear_map(self) -> LinearMap:
        if isinstance(self.increment, MultivariateNormal):
            return LinearMap(self.increment._factor, self.increment.loc)
        return LinearMap(np.ones((1, 1)), np.zeros(1))
