"""State-dependent tilts."""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.numerics import floats
from jaxrare.distributions.tilts import tilts_of
from jaxrare.methods.base import Trusted
from jaxrare.methods.tilting.chernoff import Piece, pieces_of
from jaxrare.methods.tilting.kernel import TiltSampler, loadings
from jaxrare.paths.linear import tilt_ranges
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler, Unsuited
from jaxrare.processes.properties import horizon_of, shape_of


class Subsolution(Trusted):
    """At each step, one of several exponential tilts: tilt j, a row of `tilts`, with weight ∝ exp(tilt_j·x - offset_j).

    This is section 4.2 of Blanchet and Lam, "State-dependent importance sampling for rare-event simulation". Each way
    into the event needs a tilt. With no arguments they are built from the event, for walks and compound Poisson
    processes: unions of half-spaces, and knock-in events, whose tilt switches at the barrier.

    Args:
        tilts: One row a tilt, and one column a coordinate.
        offsets: One for each tilt.

    Examples:
        >>> walk = rare.RandomWalk(rare.Normal(0.0, 1.0), 50)
        >>> knock_in = (rare.Min() <= -12.5) & (rare.Final() > 25)
        >>> f"{rare.estimate(jax.random.key(0), walk, knock_in, method=rare.Subsolution()).value:.0e}"
        '2e-13'
    """

    def __init__(self, tilts: ArrayLike | None = None, offsets: ArrayLike | None = None) -> None:
        if (tilts is None) != (offsets is None):
            raise ValueError("give both tilts and offsets, or neither")
        rows = None if tilts is None else checks.array("tilts", tilts, 1, 2)
        self.tilts = None if rows is None else rows.reshape(len(rows), -1)
        self.offsets = None if offsets is None else checks.array("offsets", offsets, 1)
        if rows is not None and self.offsets is not None and len(rows) != len(self.offsets):
            raise ValueError(f"offsets has {len(self.offsets)} entries, but tilts has {len(rows)} rows: give one a row")

    def trusted_on(self, problem: Problem) -> bool:
        return self.tilts is None

    def sampler(self, problem: Problem) -> Sampler:
        if self.tilts is None:
            return TiltSampler(problem, pieces_of(problem))
        process = problem.process
        tilts = np.asarray(checks.concrete("tilts", self.tilts))
        low, high = tilt_ranges(process.clock().laws)
        coordinates = math.prod(shape_of(process))
        if tilts.shape[1] != coordinates:
            raise Unsuited(f"each tilt needs {coordinates} entries, one a coordinate, and has {tilts.shape[1]}")
        of_laws = tilts @ np.asarray(loadings(process, jax.tree.map(floats, process.initial())))
        if np.any((of_laws <= low) | (of_laws >= high)):
            raise Unsuited("a tilt lies where the moment generating function is infinite, so use a smaller one")
        pieces = [Piece(0.0, tilt, tilt, 0, self._duration(problem, tilts, of_laws)) for tilt in tilts]
        return TiltSampler(problem, pieces, self.offsets)

    def _duration(self, problem: Problem, tilts: np.ndarray, of_laws: np.ndarray) -> float:
        """Roughly, from how far each tilt moves a draw in standard deviations, and the levels in the tilts' units."""
        if (horizon := horizon_of(problem.process)) < math.inf:
            return float(horizon)
        clock = problem.process.clock()
        halfway = sum(
            tilts_of(law).cgf(of_laws[:, s]) - 2 * tilts_of(law).cgf(of_laws[:, s] / 2)
            for s, law in enumerate(clock.laws)
        )
        reach = max(abs(condition.level) for condition in problem.event.conditions()) * np.abs(tilts).max()
        return float((reach + 10) / max(np.max(halfway), 1e-3) / sum(getattr(clock, "rates", [1.0])))
