"""The mixture of Chen, Blanchet, Rhee and Zwart, as a method."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.core import checks
from jaxrare.core.numerics import one_or_each
from jaxrare.core.types import Number
from jaxrare.methods.base import Check, Method
from jaxrare.methods.big_jump import BigJumpSampler, check_length, per_source
from jaxrare.methods.request import Request
from jaxrare.paths.problem import Problem
from jaxrare.paths.skeleton.counts import MAX_BOXES, Counts
from jaxrare.paths.skeleton.layout import finite_clock, jump_sources
from jaxrare.tuning.mixture.audit import Audit

MAX_JUMPS = 64  # the tables of counts grow with its square

JumpCounts = int | Sequence[int] | Sequence[Sequence[int]]  # in all, by source, or a union of such


class BigJump(Method):
    """With probability `w` a nominal path, otherwise one conditioned on B: enough jumps above gamma × horizon.

    Each path in the event counts 1 / (w + (1 - w) 1{B} / P(B)), as in section 3 of Chen, Blanchet, Rhee and Zwart,
    "Efficient Rare-Event Simulation for Multiple Jump Events in Regularly Varying Random Walks and Compound Poisson
    Processes".

    `gamma` and `jumps` are numbers, or tuples with one entry a source of jumps; a two-sided law has the sources
    (down, up). A list of tuples for `jumps` is their union, and one number on several sources counts them together.

    Args:
        gamma: A jump is big if it is above gamma × horizon.
        w: The share of nominal paths, between 0 and 1.
        jumps: How many big jumps put a path in B.

    Examples:
        >>> rare.BigJump(gamma=(0.5, 0.9), w=0.05, jumps=(1, 1))
        BigJump(gamma=(0.5, 0.9), w=0.05, jumps=(1, 1))
    """

    def __init__(self, gamma: Number | Sequence[Number], w: Number, jumps: JumpCounts) -> None:
        self.gamma: Any = (
            tuple(checks.positive("gamma", each) for each in one_or_each(gamma, 1))
            if isinstance(gamma, Sequence) or np.ndim(gamma)
            else checks.positive("gamma", gamma)
        )
        self.w = checks.number("w", w, 0.0, 1.0)
        self.jumps: Any = _checked_jumps(jumps)

    def union_for(self, sources: int) -> Counts:
        if isinstance(self.jumps, int):
            if math.comb(sources + self.jumps - 1, self.jumps) > MAX_BOXES:
                raise ValueError(f"jumps can be shared among {sources} sources in too many ways: give tuples")
            shares = itertools.combinations_with_replacement(range(sources), self.jumps)
            return tuple(tuple(share.count(source) for source in range(sources)) for share in shares)
        union = (self.jumps,) if isinstance(self.jumps[0], int) else tuple(map(tuple, self.jumps))
        for vector in union:
            check_length("jumps", vector, sources)
        return union

    def sampler(self, problem: Problem) -> BigJumpSampler:
        union = self.union_for(len(jump_sources(finite_clock(problem.process))))
        return BigJumpSampler(problem, per_source(self.gamma, len(union[0])), self.w, union)

    def own_check(self, request: Request) -> Check:
        return Audit(request, self.sampler(request.problem))


def _checked_jumps(jumps: Any) -> Any:
    if not isinstance(jumps, Sequence | np.ndarray) or isinstance(jumps, str):
        return checks.count("jumps", jumps, high=MAX_JUMPS)
    if len(jumps) and all(isinstance(vector, Sequence | np.ndarray) for vector in jumps):
        return [_checked_jumps(tuple(vector)) for vector in jumps]
    vector = tuple(checks.count("each entry of jumps", count, 0, MAX_JUMPS) for count in jumps)
    if not any(vector):
        raise ValueError(f"jumps must ask for at least one jump, got {jumps}")
    return vector
