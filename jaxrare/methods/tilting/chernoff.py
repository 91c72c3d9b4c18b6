"""Finds the tilts for an event made of half-spaces, by making Chernoff's bound on each of its pieces tight."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrare.events.events import conjunctions
from jaxrare.events.statistics import Final
from jaxrare.paths.linear import HalfSpace, Increments, half_space, tilt_ranges
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited

_IMPOSSIBLE = 1e7  # a cost that only a bound running off to infinity reaches


class Piece(NamedTuple):
    """One way into the event. Its tilt is `before` until the condition numbered `barrier` is met, then `after`."""

    cost: float  # minus the log of the bound on its probability
    before: np.ndarray
    after: np.ndarray
    barrier: int
    time: float  # roughly how long its paths are


def _crossing(below: Callable[[float], bool]) -> float:
    """Where a condition stops holding, whatever the units."""
    low = -100.0
    high = 100.0
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if below(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _ultimate(increments: Increments, barrier: int, along: HalfSpace) -> Piece:
    """Lundberg's root."""

    def growth(size: float) -> float:
        return increments.cgf(size * along.normal) + size * along.drift

    root = _crossing(lambda size: growth(size) < 0)
    speed = -growth(root * (1 - 1e-6)) / (root * 1e-6)
    time = (max(along.level, 0) + 10 / root) / speed if speed > 0 else math.inf
    cost = root * along.level if increments.can_rise(along) else math.inf
    return Piece(cost, root * along.normal, 0 * along.normal, barrier, time)


def _finite(increments: Increments, barrier: int, spaces: list[HalfSpace], passage: np.ndarray) -> Piece:
    """The tilts for one piece on a finite horizon.

    One multiplier a condition. A path spends its time before or after the barrier, and the bound allows for both.
    """
    from scipy.optimize import minimize  # slow to import

    normals, drifts, levels = (np.array(part) for part in zip(*spaces, strict=True))
    horizon = increments.horizon
    cgf = increments.cgf

    def unit_along(normal: np.ndarray) -> float:
        return _crossing(lambda size: horizon * (cgf(size * normal) + cgf(-size * normal)) < 1)

    units = np.array([unit_along(normal) for normal in normals])

    def log_bound(roots: np.ndarray) -> float:
        multipliers = units * roots**2
        spent = horizon * (cgf(multipliers @ normals) + multipliers @ drifts)
        if passage.any():
            spent = np.logaddexp(spent, horizon * cgf(multipliers * ~passage @ normals))
        return max(spent - multipliers @ levels, -_IMPOSSIBLE)

    roots = np.full(len(spaces), 0.3 / len(spaces))
    for _ in range(3):
        simplex = roots + 0.2 * np.eye(len(roots) + 1, len(roots), -1)
        roots = minimize(log_bound, roots, method="Nelder-Mead", options={"initial_simplex": simplex, "fatol": 1e-8}).x
    multipliers = units * roots**2
    return Piece(-log_bound(roots), multipliers @ normals, multipliers * ~passage @ normals, barrier, horizon)


def pieces_of(problem: Problem) -> list[Piece]:
    increments = Increments(problem)
    conditions = problem.event.conditions()
    tilt_ranges(increments.laws)
    pieces = []
    for members in conjunctions(problem.event):
        spaces = [half_space(conditions[i]) for i in members]
        passage = np.array([conditions[i].lasting for i in members])
        if passage.sum() > 1 or not all(
            conditions[i].lasting or isinstance(conditions[i].statistic, Final) for i in members
        ):
            raise Unsuited(
                "each way into the event may cross one barrier, with Max or Min, and have conditions on Final"
            )
        barrier = members[int(passage.argmax())]
        if increments.horizon == math.inf:
            pieces.append(_ultimate(increments, barrier, spaces[0]))
        else:
            pieces.append(_finite(increments, barrier, spaces, passage))
    if not (pieces := [piece for piece in pieces if piece.cost < _IMPOSSIBLE]):
        raise Unsuited("no tilt leads to the event, which may be impossible or have too many pieces")
    return pieces
