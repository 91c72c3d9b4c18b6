"""The big-jump mixture with many components, as `tune` builds it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import matmul, smallest
from jaxrare.core.pytree import Aside
from jaxrare.core.streams import Channel, Streams, rows
from jaxrare.methods.base import Draws, Method, Problem, Sampler
from jaxrare.methods.skeleton.largest import build_skeleton
from jaxrare.methods.skeleton.paths import SkeletonSampler
from jaxrare.methods.skeleton.proposals import Gaussians, Intensities, Ladder, spans
from jaxrare.methods.skeleton.small_jumps import log_twist_ratio


def largest_coordinate() -> float:
    """A spacing this long reaches the far end of a law as closely as the float width allows."""
    return -math.log(smallest()) - 1


class Footprint(NamedTuple):
    """All that the density of any component needs to know of a path. Paths lie along the first axis."""

    coordinates: Any
    normals: Any
    low: Any
    high: Any
    hazards: Any


class Details(NamedTuple):
    footprint: Footprint
    sizes: Any
    margin: Any
    component: Any


class Mixture(Method):
    """The nominal law, a ladder of (γ, w) rungs, and fitted laws for the skeleton, weighted as one density.

    Components are numbered: nominal, rungs, Gaussians, their wider twins, intensities. The fitted ones also twist
    the small jumps and shift the process's own normals. Because the nominal law has a share, the estimate is
    unbiased whatever the others are.
    """

    tuned_for: Aside

    def __init__(
        self,
        depths: tuple[int, ...],
        ladder: Ladder,
        gaussians: Gaussians,
        intensities: Intensities,
        twists: Any,
        shifts: Any,
        shares: Any,
    ) -> None:
        self.depths = depths
        self.ladder, self.gaussians, self.intensities = ladder, gaussians, intensities
        self.twists, self.shifts = twists, shifts  # one row a Gaussian, then one an intensity
        self.shares = shares

    def _audited_on(self, problem: Problem) -> bool:
        return not self.tuned_for.value.matches(problem.identity)

    def _sampler(self, problem: Problem) -> Sampler:
        return MixtureSampler(problem, self)

    def _per_fitted(self, values: jax.Array) -> jax.Array:
        """Repeats the Gaussians' rows for their twins."""
        return jnp.concatenate([values[: len(self.gaussians.means)], values])

    def __repr__(self) -> str:
        return f"Mixture({len(self.shares)} components on the {sum(self.depths)} largest jumps)"


class MixtureSampler(SkeletonSampler):
    _twists = True

    def __init__(self, problem: Problem, mixture: Mixture) -> None:
        super().__init__(problem, mixture.depths)
        sources = sum(len(law.tails) for law in self.clock.laws)
        if (self.depths, sources, problem.process._normals) != (
            mixture.depths,
            len(self.depths),
            mixture.shifts.shape[1],
        ):
            raise ValueError("method was tuned for another kind of process: call tune on this one")
        self.mixture = mixture

    def _propose(self, streams: Streams, component: jax.Array) -> jax.Array:
        mixture, depths = self.mixture, self.depths
        rungs, gaussians = len(mixture.ladder.counts), len(mixture.gaussians.means)
        nominal = streams.exponential(Channel.SKELETON, rows(2 * sum(depths)))
        log_uniforms = -streams.exponential(Channel.CHOICE, rows(len(depths), 1))
        fitted = component - 1 - rungs
        coordinates = jnp.select(
            [component == 0, fitted < 0, fitted < 2 * gaussians],
            [
                nominal,
                mixture.ladder.draw(depths, jnp.clip(component - 1, 0, rungs - 1), nominal, log_uniforms),
                mixture.gaussians.draw(fitted // gaussians, fitted % gaussians, nominal),
            ],
            mixture.intensities.draw(depths, fitted - 2 * gaussians, nominal),
        )
        return jnp.clip(coordinates, smallest(), largest_coordinate())

    def log_ratios(self, footprint: Footprint) -> jax.Array:
        """The log density of each component against the nominal law: one row a component, one column a path."""
        return jnp.concatenate(self._log_ratios_by_family(footprint))

    def _log_ratios_by_family(self, footprint: Footprint) -> list[jax.Array]:
        mixture = self.mixture
        coordinates, normals, low, high, hazards = (part.T for part in footprint)
        starts, ends = spans(self.depths, coordinates)
        background = log_twist_ratio(self.clock, self.depths, low, high, hazards, mixture.twists)
        background += matmul(mixture.shifts, normals) - jnp.sum(mixture.shifts**2, axis=1, keepdims=True) / 2
        laws = len(mixture.gaussians.means)
        gaussians = mixture.gaussians.log_ratios(coordinates).reshape(2, laws, -1) + background[:laws]
        intensities = mixture.intensities.log_ratios(starts, ends) + background[laws:]
        return [jnp.zeros_like(ends[:1]), mixture.ladder.log_ratios(self.depths, ends), *gaussians, intensities]

    def _log_density(self, footprint: Footprint) -> jax.Array:
        """Family by family: XLA does not vectorise a loop over a concatenation."""
        families = self._log_ratios_by_family(footprint)
        shares = jnp.split(jnp.log(self.mixture.shares), np.cumsum([len(family) for family in families[:-1]]))
        terms = [family + share[:, None] for family, share in zip(families, shares, strict=True)]
        top = functools.reduce(jnp.maximum, [each.max(0) for each in terms])
        return top + jnp.log(sum(jnp.exp(each - top).sum(0) for each in terms))

    def draw(self, streams: Streams) -> Draws:
        mixture, depth = self.mixture, sum(self.depths)
        component = streams.choice(Channel.CHOICE, mixture.shares)
        fitted = component - 1 - len(mixture.ladder.counts)

        def chosen(table: jax.Array) -> jax.Array:
            return jnp.where(fitted >= 0, mixture._per_fitted(table).T[:, jnp.maximum(fitted, 0)], 0)

        coordinates = self._propose(streams, component)
        normals = chosen(mixture.shifts) + streams.normal(Channel.PROPOSAL, rows(mixture.shifts.shape[1]))
        skeleton = build_skeleton(self.clock, self.depths, coordinates[:depth], -jnp.expm1(-coordinates[depth:]))
        outcome, hazards = self.complete(streams, skeleton, chosen(mixture.twists), normals)
        low, high = (jnp.stack([jnp.broadcast_to(end, (streams.lanes,)) for end in ends]) for ends in skeleton[-2:])
        footprint = Footprint(coordinates.T, normals.T, low.T, high.T, jnp.stack(hazards, 1))
        details = Details(footprint, jnp.where(skeleton.exists, skeleton.sizes, 0).T, outcome.margin, component)
        return outcome.weighted(-self._log_density(footprint), details=details)

    def weight_bound(self) -> float:
        return 1 / float(self.mixture.shares[0])
