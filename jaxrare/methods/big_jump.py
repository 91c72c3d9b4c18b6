"""The mixture of Chen, Blanchet, Rhee and Zwart."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.numerics import one_or_each
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Index, Number
from jaxrare.methods.base import Method
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.skeleton.completion import SkeletonSampler
from jaxrare.paths.skeleton.counts import MAX_BOXES, BigJumpCounts, Counts, disjoint_boxes
from jaxrare.paths.skeleton.largest import Forced, build_skeleton
from jaxrare.paths.skeleton.layout import finite_clock, jump_sources, row_slices
from jaxrare.processes.properties import horizon_of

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
            _check_length("jumps", vector, sources)
        return union

    def sampler(self, problem: Problem) -> "BigJumpSampler":
        union = self.union_for(len(jump_sources(finite_clock(problem.process))))
        return BigJumpSampler(problem, per_source(self.gamma, len(union[0])), self.w, union)


def _checked_jumps(jumps: Any) -> Any:
    if not isinstance(jumps, Sequence | np.ndarray) or isinstance(jumps, str):
        return checks.count("jumps", jumps, high=MAX_JUMPS)
    if len(jumps) and all(isinstance(vector, Sequence | np.ndarray) for vector in jumps):
        return [_checked_jumps(tuple(vector)) for vector in jumps]
    vector = tuple(checks.count("each entry of jumps", count, 0, MAX_JUMPS) for count in jumps)
    if not any(vector):
        raise ValueError(f"jumps must ask for at least one jump, got {jumps}")
    return vector


def _check_length(name: str, values: Sequence[object], sources: int) -> None:
    if len(values) != sources:
        raise ValueError(
            f"{name} has {len(values)} entries, but the process has {sources} source(s) of jumps: "
            "give one for each, with (down, up) for a two-sided law"
        )


def per_source(gamma: Number | Sequence[Number], sources: int) -> tuple[Number, ...]:
    values = one_or_each(gamma, sources)
    _check_length("gamma", values, sources)
    return values


def log_density_inside(w: Number, log_probability: Number) -> jax.Array:
    """log dQ/dP on B."""
    return jnp.logaddexp(jnp.log(w), jnp.log1p(-w) - log_probability)


class BigJumpSampler(SkeletonSampler):
    def __init__(self, problem: Problem, gamma: tuple[Number, ...], w: Number, union: Counts) -> None:
        needed = tuple(int(depth) for depth in np.max(union, axis=0))
        super().__init__(problem, needed)
        if self.depths[: len(needed)] != needed:
            raise ValueError(f"jumps asks for up to {needed} jumps, more than the walk has steps")
        disjoint_boxes(union)
        self.gamma = gamma
        self.w = w
        self.union = union

    def counts(self) -> BigJumpCounts:
        horizon = horizon_of(self.problem.process)
        return BigJumpCounts(self.clock, [gamma * horizon for gamma in self.gamma], self.union)

    def draw(self, streams: Streams) -> Draws:
        counts = self.counts()
        conditioned = streams.uniform(Channel.CHOICE) >= self.w
        background: list[Index] = [0] * (len(self.depths) - len(self.gamma))
        wanted: list[Number] = [*counts.sample(streams), *background]
        cutoffs: list[Number] = [*map(jnp.exp, counts.log_cutoffs), *background]
        forced = Forced(
            [jnp.where(conditioned, count, 0) for count in wanted],
            [jnp.where(conditioned, cutoff, 0) for cutoff in cutoffs],
        )
        skeleton = build_skeleton(self.clock, self.depths, *self.nominal_spacings(streams), forced)
        inside = conditioned | counts.contain([skeleton.tails[own] for own in row_slices(self.depths)])
        log_density = jnp.where(inside, log_density_inside(self.w, counts.log_probability()), jnp.log(self.w))
        outcome, _ = self.complete(streams, skeleton)
        return outcome.weighted(-log_density)

    def weight_bound(self) -> float:
        return 1 / float(self.w)
