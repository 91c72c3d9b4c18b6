"""Fluids whose rates follow a Markov chain."""

import math
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.types import Number
from jaxrare.processes.base import Process, refuse_redefinition
from jaxrare.processes.capabilities import OwnTime
from jaxrare.processes.helpers.spectrum import Spectrum

MAX_STATES = 512  # the host solves dense systems of this size many times


class MarkovFluid(Process, OwnTime):
    """Coordinate i changes at `rates[i][j]` while a Markov chain with this `generator` is in state j.

    It starts from zero with the chain stationary, and its horizon is infinite. `levels` below has one entry a
    coordinate, and is all ones by default. From Cahen, Mandjes and Zwart, "Rare Event Analysis and Efficient
    Simulation for a Multi-Dimensional Ruin Problem".

    Args:
        generator: The chain's rates, as a square matrix whose rows sum to 0.
        rates: One row a coordinate, and one column a state.

    Examples:
        >>> fluid = rare.MarkovFluid([[-1, 1], [1, -1]], [[1, -2], [2, -5]])
        >>> fluid.reachable(), round(fluid.decay_rate(), 4)
        (True, 0.5)
    """

    horizon = math.inf

    def __init__(self, generator: ArrayLike, rates: ArrayLike) -> None:
        from scipy.sparse.csgraph import connected_components  # slow to import

        refuse_redefinition(self, "clock", "initial", "jump", "flow", "observe")
        generator = checks.array("generator", checks.concrete("generator", generator), 2)
        states = len(generator)
        moves = generator * (1 - np.eye(*generator.shape))
        if generator.shape != (states, states) or not 2 <= states <= MAX_STATES:
            raise ValueError(f"generator must be square, with 2 to {MAX_STATES} states; got shape {generator.shape}")
        if moves.min() < 0 or np.any(np.abs(generator.sum(1)) > 1e-6 * moves.sum(1)):
            raise ValueError("generator's rows must sum to zero, with rates that are not negative off the diagonal")
        if connected_components(moves > 0, connection="strong")[0] > 1:
            raise ValueError("generator is reducible: keep only states that can all reach one another")
        self.generator = moves - np.diag(moves.sum(1))
        self.rates = np.atleast_2d(checks.array("rates", checks.concrete("rates", rates), 1, 2))
        if self.rates.shape[1] != states:
            raise ValueError(f"rates must have one row a coordinate and {states} columns, got shape {self.rates.shape}")

    @property
    def stationary(self) -> np.ndarray:
        """The stationary law, by Grassmann, Taksar and Heyman's elimination, which keeps tiny chances accurate."""
        moves = np.array(self.generator)
        weights = np.ones(len(self.generator))
        for last in range(len(moves) - 1, 0, -1):
            moves[:last, last] /= moves[last, :last].sum()
            moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
        for state in range(1, len(moves)):
            weights[state] = weights[:state] @ moves[:state, state]
        return weights / weights.sum()

    def _levels(self, levels: ArrayLike | None) -> np.ndarray:
        levels = np.ones(len(self.rates)) if levels is None else checks.array("levels", levels, 1)
        if len(levels) != len(self.rates):
            raise ValueError(f"levels has {len(levels)} entries, but the fluid has {len(self.rates)} coordinates")
        return levels

    def reachable(self, levels: ArrayLike | None = None) -> bool:
        """Whether some times spent in the states take every coordinate above its level: Theorem 3.1."""
        from scipy.optimize import linprog  # slow to import

        levels = self._levels(levels)
        states = len(self.generator)
        rates = self.rates / np.maximum(np.abs(self.rates).max(1, keepdims=True), 1e-300)
        levels = levels / np.maximum(np.abs(self.rates).max(1), 1e-300)
        constraints = np.hstack([-rates, np.ones((len(levels), 1))])
        bounds = [(0, None)] * states + [(None, 1)]
        return bool(
            -linprog(-np.eye(states + 1)[-1], constraints, -levels / (np.abs(levels).max() or 1), bounds=bounds).fun
            > 1e-9
        )

    def never_falls(self) -> bool:
        return bool(np.all(self.rates @ self.stationary >= -1e-12 * np.abs(self.rates).max(1)))

    def optimal_tilt(self, levels: ArrayLike | None = None) -> np.ndarray:
        """θ*: of the θ ≥ 0 under which E exp(θ·X(t)) does not grow, the one with the largest θ·levels."""
        levels = self._levels(levels)
        if not self.reachable(levels):
            raise ValueError("the fluid cannot pass these levels in every coordinate at once, so no tilt is optimal")
        if self.never_falls():
            return np.zeros(len(levels))
        return Spectrum(self.generator, self.rates).best_tilt(levels, self.stationary)

    def decay_rate(self, levels: ArrayLike | None = None) -> float:
        """θ*·levels: the probability of passing u × levels falls like exp(-u times this). Theorem 2.2."""
        return float(self.optimal_tilt(levels) @ self._levels(levels)) if self.reachable(levels) else math.inf

    def clock(self) -> NoReturn:
        raise ValueError(
            "a MarkovFluid has no jumps: only EigenvectorTilt samples it, for events such as JointMax() > level"
        )

    def initial(self) -> Number:
        return jnp.zeros(len(self.rates)) if len(self.rates) > 1 else 0.0
