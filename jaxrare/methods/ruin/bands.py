"""The host's part of the Lyapunov mixture: the chance of ruin from each gap, roughly, and the mixtures it suggests.

A *gap* is the distance below the level. A *stage* is one draw: a walk has one a step, and a compound Poisson process
two, the wait and the claim. Errors here cost variance, never bias.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.numerics import LOG_HALF, smallest
from jaxrare.core.types import Array
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.host import evaluate

GAPS = 384  # on a grid that is even near the level and geometric far from it
BANDS = 64  # a power of two, for the binary search
_SLICES = 1024  # of each half of a law
_FARTHEST = 1e5  # times the level
_NEGLIGIBLE = -700.0  # in log probability, near where float64 underflows
_MOST_ITERATIONS = 40  # of Newton's method. Stopping early costs only variance


class Stage(NamedTuple):
    """A draw z of `law` closes the gap by load × z + shift."""

    law: Distribution
    load: float
    shift: float


class Table(NamedTuple):
    """One row a gap and one column a band of tail probabilities: the lower half's bands, then the upper half's."""

    starts: Array  # a band is chosen when 31 random bits are at least this, and below the next
    log_tops: Array
    floors: Array  # as a share of the top
    log_ratios: Array


class Landscape:
    def __init__(self, stages: Sequence[Stage], level: float, mean_move: float) -> None:
        depth = min(-math.log(smallest()), 200.0)
        self.edges = LOG_HALF - np.linspace(0, math.sqrt(depth + LOG_HALF), _SLICES + 1) ** 2
        self.log_masses = np.tile(np.log(-np.diff(np.exp(self.edges))), 2)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        draws = [np.concatenate([evaluate(stage.law, side, middles) for side in (DOWN, UP)]) for stage in stages]
        self.moves = [
            np.clip(stage.load * z + stage.shift, -1e35, 1e35) for stage, z in zip(stages, draws, strict=True)
        ]
        self.unit = float(max(np.exp(self.log_masses) @ np.abs(moves) for moves in self.moves))
        self.spacing = math.asinh(_FARTHEST * (1 + level / self.unit)) / (GAPS - 1)
        self.gaps = self.unit * np.sinh(self.spacing * np.arange(GAPS))
        self._landings = [self._landing(moves) for moves in self.moves]
        # The one-big-jump asymptote starts the solution, and stands for it at the farthest gap.
        excess = sum(np.maximum(moves - self.gaps[:, None], 0) @ np.exp(self.log_masses) for moves in self.moves)
        self.log_ruin = np.tile(np.clip(np.log(excess / -mean_move + 1e-305), _NEGLIGIBLE, 0), (len(stages), 1))
        for _ in range(_MOST_ITERATIONS):
            if self._improve() < 0.01:
                break

    def _landing(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each gap and for each slice: the grid point below the new gap, and the weights of it and the next."""
        after = self.gaps[:, None] - moves
        position = np.interp(after, self.gaps, np.arange(GAPS))
        below = np.minimum(position.astype(int), GAPS - 2)
        return below, (below + 1 - position) * (after >= 0), (position - below) * (after >= 0)

    def _log_ruin_after(self, stage: int) -> np.ndarray:
        below, lower, upper = self._landings[stage]
        following = self.log_ruin[(stage + 1) % len(self.moves)]
        return lower * following[below] + upper * following[below + 1]

    def _improve(self) -> float:
        """A Newton step on log v(gap) = log E v(gap - move). In logs, exponential and power decay both fit the grid."""
        stages = len(self.moves)
        system = np.eye(stages * GAPS).reshape(stages, GAPS, stages, GAPS)
        residuals = np.zeros((stages, GAPS))
        for stage, (below, lower, upper) in enumerate(self._landings):
            terms = self.log_masses + self._log_ruin_after(stage)
            total = logsumexp(terms, axis=1)
            chances = np.exp(terms - total[:, None])
            cells = (below + GAPS * np.arange(GAPS)[:, None]).ravel()
            flows = sum(
                np.bincount(cells + i, (chances * part).ravel(), GAPS**2) for i, part in enumerate((lower, upper))
            )
            system[stage, :-1, (stage + 1) % stages] -= np.reshape(flows, (GAPS, GAPS))[:-1]
            residuals[stage, :-1] = (total - self.log_ruin[stage] - logsumexp(self.log_masses))[:-1]
        change = np.linalg.solve(system.reshape(stages * GAPS, -1), residuals.ravel()).reshape(stages, GAPS)
        before = self.log_ruin
        self.log_ruin = np.clip(self.log_ruin + change, _NEGLIGIBLE, 0)
        return float(np.abs(self.log_ruin - before).max())

    def log_chance(self, gap: float) -> float:
        return float(np.interp(gap, self.gaps, self.log_ruin[0]))

    def table(self, stage: int) -> Table:
        """Bands are narrow where the chance of ruin changes fast, and drawn by their root mean square of it."""
        half = BANDS // 2
        log_ruin = self._log_ruin_after(stage).reshape(2 * GAPS, _SLICES)
        log_masses = self.log_masses[:_SLICES]
        slope = np.minimum(np.abs(np.diff(log_ruin, append=log_ruin[:, -1:])), 3) + 1e-12
        weight = (log_masses + np.maximum(log_ruin, np.roll(log_ruin, -1, 1)) + 2 * np.log(slope)) / 3
        effort = np.cumsum(np.exp(weight - weight.max(1, keepdims=True)), axis=1)
        cuts = np.array([np.searchsorted(row, row[-1] * np.arange(half) / half) for row in effort]) + (
            np.arange(half) > 0
        )
        cuts = np.minimum(np.maximum.accumulate(cuts - np.arange(half), axis=1), _SLICES - half) + np.arange(half)
        flat = (cuts + _SLICES * np.arange(2 * GAPS)[:, None]).ravel()
        log_squares = np.logaddexp.reduceat((log_masses + 2 * log_ruin).ravel(), flat).reshape(GAPS, BANDS)
        log_tops = self.edges[cuts]
        floors = np.exp(np.diff(log_tops, append=np.full((2 * GAPS, 1), -np.inf))).reshape(GAPS, BANDS)
        log_tops = log_tops.reshape(GAPS, BANDS)
        log_bands = log_tops + np.log1p(-floors)
        wanted = (log_bands + log_squares) / 2
        widths = 1 + np.floor(np.exp(wanted - logsumexp(wanted, axis=1, keepdims=True)) * (2**31 - 2 * BANDS))
        widths[np.arange(GAPS), widths.argmax(1)] += 2**31 - widths.sum(1)
        return Table(
            (np.cumsum(widths, axis=1) - widths).astype(np.int32), log_tops, floors, log_bands - np.log(widths / 2**31)
        )
