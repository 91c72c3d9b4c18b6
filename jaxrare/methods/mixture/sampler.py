"""The big-jump mixture with many components, as `tune` builds it."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.identity import Identity
from jaxrare.core.numerics import product, smallest
from jaxrare.core.pytree import Aside, is_traced, numpy_for, replaced
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array
from jaxrare.methods.base import Fitted
from jaxrare.methods.mixture.following import Anchors, followed
from jaxrare.methods.mixture.proposals import (
    Bins,
    GaussianDensity,
    Gaussians,
    Intensities,
    Ladder,
    LadderDensity,
    spans,
)
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.skeleton.completion import SkeletonSampler
from jaxrare.paths.skeleton.largest import build_skeleton
from jaxrare.paths.skeleton.layout import sources_of
from jaxrare.paths.skeleton.small_jumps import log_twist_ratio
from jaxrare.processes.properties import normals_of


def largest_coordinate() -> float:
    """A spacing this long reaches the far end of a law as closely as the float width allows."""
    return -math.log(smallest()) - 1


class Footprint(NamedTuple):
    """All that the density of any component needs to know of a path. Paths lie along the first axis."""

    coordinates: Array
    normals: Array
    low: Array
    high: Array
    hazards: Array


class Families(NamedTuple):
    """Something for each of the mixture's components, one entry a member."""

    nominal: Array
    rungs: Array
    gaussians: Array
    twins: Array  # of the Gaussians, and wider
    intensities: Array

    def ranges(self) -> list[tuple[int, int]]:
        """Where each family's components start and end among them all."""
        return list(itertools.pairwise(itertools.accumulate(map(len, self), initial=0)))

    def split(self, joined: Array) -> "Families":
        """One array with an entry a component, cut like these."""
        return Families(*(joined[start:end] for start, end in self.ranges()))


class Background(NamedTuple):
    """How fitted components twist each source's small jumps, and shift the process's own normals: a row each."""

    twists: Array
    shifts: Array


class Details(NamedTuple):
    footprint: Footprint
    sizes: Array
    margin: Array
    gaussian: Array  # which one drew the path, in either width, or -1


class Mixture(Fitted):
    """The nominal law, a ladder of (γ, w) rungs, and fitted laws for the skeleton, weighted as one density.

    Because the nominal law has a share, the estimate is unbiased whatever the others are.
    """

    def __init__(
        self,
        depths: tuple[int, ...],
        ladder: Ladder,
        gaussians: Gaussians,
        intensities: Intensities | None,
        backgrounds: Background,  # the Gaussians', then the intensities'
        shares: Families,
        tuned_for: Identity,
        anchors: Anchors | None,  # by which it follows a model whose laws have moved
    ) -> None:
        self.depths = depths
        self.ladder = ladder
        self.gaussians = gaussians
        self.intensities = intensities
        self.backgrounds = backgrounds
        self.shares = shares
        self.tuned_for = Aside(tuned_for)
        self.anchors = Aside(anchors)

    def sampler(self, problem: Problem) -> "MixtureSampler":
        sampler = MixtureSampler(problem, self)
        if self.anchors.value is None or (not is_traced(problem) and self.trusted_on(problem)):
            return sampler
        powers = self.anchors.value.powers(sources_of(sampler.clock))
        ladder, gaussians, intensities = followed(self.depths, (self.ladder, self.gaussians, self.intensities), powers)
        return MixtureSampler(problem, replaced(self, ladder=ladder, gaussians=gaussians, intensities=intensities))

    def __repr__(self) -> str:
        return f"Mixture({sum(map(len, self.shares))} components on the {sum(self.depths)} largest jumps)"


class Tables(NamedTuple):
    """What follows from a mixture alone. It is worked out on the host, since each pass of a kernel must be compiled."""

    rungs: LadderDensity
    gaussians: GaussianDensity
    bins: Bins | None
    log_shares: Families
    thresholds: Array  # the running sums of the shares
    backgrounds: Background  # one column each, after the plain one of the components that are not fitted

    @classmethod
    def of(cls, mixture: Mixture) -> "Tables":
        xp = numpy_for(mixture)
        totals = xp.cumsum(xp.concatenate(mixture.shares))
        with np.errstate(divide="ignore"):
            log_shares = Families(*(xp.log(own)[:, None] for own in mixture.shares))
        return cls(
            mixture.ladder.density(mixture.depths),
            mixture.gaussians.density(),
            mixture.intensities and mixture.intensities.bins(),
            log_shares,
            totals[:-1, None] / totals[-1],
            Background(*(xp.pad(each, ((1, 0), (0, 0))).T for each in mixture.backgrounds)),
        )


class MixtureSampler(SkeletonSampler):
    _twists = True

    def __init__(self, problem: Problem, mixture: Mixture) -> None:
        super().__init__(problem, mixture.depths)
        sources = sum(len(law.tails) for law in self.clock.laws)
        if (self.depths, sources, normals_of(problem.process)) != (
            mixture.depths,
            len(self.depths),
            mixture.backgrounds.shifts.shape[1],
        ):
            raise ValueError("method was tuned for another kind of process: call tune on this one")
        self.mixture = mixture
        self.tables = Tables.of(mixture)

    def _propose(self, exponentials: jax.Array, member: Families) -> jax.Array:
        mixture = self.mixture
        depths = self.depths
        nominal = exponentials[: 2 * sum(depths)]
        log_uniforms = -exponentials[2 * sum(depths) :]
        coordinates = jnp.select(
            [member.nominal >= 0, member.rungs >= 0],
            [nominal, mixture.ladder.draw(depths, jnp.maximum(member.rungs, 0), nominal, log_uniforms)],
            mixture.gaussians.draw(member.twins >= 0, jnp.maximum(member.gaussians, member.twins), nominal),
        )
        if self.tables.bins:
            drawn = self.tables.bins.draw(depths, member.intensities, nominal)
            coordinates = jnp.where(member.intensities >= 0, drawn, coordinates)
        return jnp.clip(coordinates, smallest(), largest_coordinate())

    def log_ratios(self, footprint: Footprint) -> Array:
        """The log density of each component against the nominal law: one row a component, one column a path."""
        return numpy_for(footprint).concatenate(self._log_ratios_by_family(footprint))

    def _log_ratios_by_family(self, footprint: Footprint) -> Families:
        mixture = self.mixture
        tables = self.tables
        xp = numpy_for(footprint)
        coordinates, normals, low, high, hazards = (part.T for part in footprint)
        starts, ends = spans(self.depths, coordinates)
        twists, shifts = mixture.backgrounds
        background = log_twist_ratio(self.clock, self.depths, low, high, hazards, twists)
        background += product(shifts, normals) - xp.sum(shifts**2, axis=1, keepdims=True) / 2
        of_gaussians, of_intensities = xp.split(background, [len(mixture.shares.gaussians)])
        gaussians, twins = tables.gaussians.log_ratios(coordinates).reshape(2, *of_gaussians.shape) + of_gaussians
        intensities = of_intensities + (tables.bins.log_ratios(starts, ends) if tables.bins else 0)
        rungs = tables.rungs.log_ratios(ends)
        return Families(xp.zeros_like(ends[:1]), rungs, gaussians, twins, intensities)

    def _log_density(self, footprint: Footprint) -> jax.Array:
        """The mixture's log density, summed family by family: XLA does not vectorise a loop over a concatenation."""
        families = self._log_ratios_by_family(footprint)
        pairs = zip(families, self.tables.log_shares, strict=True)
        terms = [family + own for family, own in pairs if len(own)]
        top = functools.reduce(jnp.maximum, [each.max(0) for each in terms])
        return top + jnp.log(sum(jnp.exp(each - top).sum(0) for each in terms))

    def draw(self, streams: Streams) -> Draws:
        mixture = self.mixture
        depth = sum(self.depths)
        exponentials = streams.stored_exponentials(Channel.SKELETON, 2 * depth + len(self.depths) + 1)
        component = jnp.sum(self.tables.thresholds <= -jnp.expm1(-exponentials[-1]), axis=0)
        # Each path's place in its own family, and -1 in the others.
        edges = mixture.shares.ranges()
        member = Families(
            *(jnp.where((first <= component) & (component < end), component - first, -1) for first, end in edges)
        )
        gaussian = jnp.maximum(member.gaussians, member.twins)
        fitted = 1 + jnp.where(member.intensities >= 0, len(mixture.shares.gaussians) + member.intensities, gaussian)
        twists, shifts = (each[:, fitted] for each in self.tables.backgrounds)
        coordinates = streams.stored(lambda: self._propose(exponentials[:-1], member))
        normals = shifts + self.own_normals(streams)
        skeleton = build_skeleton(self.clock, self.depths, coordinates[:depth], -jnp.expm1(-coordinates[depth:]))
        outcome, hazards = self.complete(streams, skeleton, twists, normals)
        assert hazards is not None  # this sampler twists
        footprint = Footprint(coordinates.T, normals.T, skeleton.low.T, skeleton.high.T, hazards.T)
        details = Details(footprint, jnp.where(skeleton.exists, skeleton.sizes, 0).T, outcome.margin, gaussian)
        return outcome.weighted(-self._log_density(footprint), details=details)

    def weight_bound(self) -> float:
        return 1 / float(self.mixture.shares.nominal[0])
