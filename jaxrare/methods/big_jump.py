"""The sampler of Chen, Blanchet, Rhee and Zwart."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import one_or_each
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Index, Number
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.skeleton.completion import SkeletonSampler
from jaxrare.paths.skeleton.counts import BigJumpCounts, Counts, disjoint_boxes
from jaxrare.paths.skeleton.largest import Forced, build_skeleton
from jaxrare.paths.skeleton.layout import row_slices
from jaxrare.processes.properties import horizon_of


def check_length(name: str, values: Sequence[object], sources: int) -> None:
    if len(values) != sources:
        raise ValueError(
            f"{name} has {len(values)} entries, but the process has {sources} source(s) of jumps: "
            "give one for each, with (down, up) for a two-sided law"
        )


def per_source(gamma: Number | Sequence[Number], sources: int) -> tuple[Number, ...]:
    values = one_or_each(gamma, sources)
    check_length("gamma", values, sources)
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
