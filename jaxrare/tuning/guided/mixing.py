"""A guide's routes and shares: adding routes, refitting them to weighted hits, and dividing the paths among them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxrare.core.numerics import log_row_sums
from jaxrare.core.pytree import joined, take
from jaxrare.core.types import Array
from jaxrare.methods.guided.bursts import Burst
from jaxrare.methods.guided.routes import LAWS, Routes
from jaxrare.methods.guided.sampler import Guide, Trail
from jaxrare.paths.scores.model import ScoreModel, StaticScores
from jaxrare.tuning.guided import fitting
from jaxrare.tuning.guided.neglect import log_densities
from jaxrare.tuning.shares import best_shares

_SLOTS = (16, 40, 96, 256)  # routes are padded to one of these, so that few samplers are compiled
MOST_ROUTES = _SLOTS[-1]
_SPARE = 4  # slots, for routes that are found later
_FIRST_LAW_SHARES = np.array([0.3, 0.15, 0.25, 0.15, 0.15])  # before any hit has been weighed
# Kept whatever the hits say, so that no round loses a way into the event.
_LEAST_OF_ROUTES = 0.12  # all together
_LEAST_BESIDE_NETWORKS = 0.06  # the same, where networks do most of the work
_LEAST_OF_NETWORK = 0.1  # for each, and for each burst
_LEAST_LAW_SHARES = np.array([0.1, 0.1, 0.5, 0.15, 0.15])  # mostly for the law that is safe on any boundary
_DIVIDING_STEPS = 12  # of expectation-maximisation for the routes' probabilities
_TINY = 1e-30  # keeps a route with no hits from a division by zero
_FEW = 4  # routes that stay beside networks in any case
_FAR_BETTER = 3.0  # in logs


def _slots_for(routes: int) -> int:
    return next((each for each in _SLOTS if each >= routes), MOST_ROUTES)


def _padded(guide: Guide, routes: Routes, shares: np.ndarray, other_shares: Array) -> Guide:
    slots = max(guide.routes.size, _slots_for(routes.size))
    shares = np.append(other_shares, np.pad(shares, ((0, 0), (0, slots - routes.size))))
    padded = take(routes.tilted(guide.routes.is_tilted), np.arange(slots) % routes.size)
    return guide._replace(routes=padded, shares=shares / shares.sum())


def first_guide(routes: Routes, masses: np.ndarray, bursts: Sequence[Burst], model: ScoreModel) -> Guide:
    """A guide with no networks. Half of the routes' paths follow their rough `masses`, and half are even."""
    shares = np.outer(_FIRST_LAW_SHARES, masses / masses.sum() + 1 / len(masses))
    routes = routes.tilted(model.has_bounded_inputs)
    slots = take(routes, np.zeros(_slots_for(routes.size + _SPARE), int))
    empty = Guide(
        networks=(),
        frames=(),
        routes=slots,
        bursts=tuple(bursts),
        shares=np.zeros(0),
        past_certain=np.False_,
        learning_past_certain=np.False_,
        is_static=np.bool_(isinstance(model, StaticScores)),
    )
    return _padded(empty, routes, shares, np.full(len(bursts), shares.sum()))


def with_routes(guide: Guide, new: Routes, share: float) -> Guide:
    """Adds routes, which take this `share` together."""
    count = guide.route_count
    added = np.outer(_FIRST_LAW_SHARES, np.full(new.size, share / (1 - share) / new.size))
    routes = joined(take(guide.routes, slice(count)), new.tilted(guide.routes.is_tilted))
    shares = np.hstack([guide.route_shares[:, :count], added])
    return _padded(guide, routes, shares, guide.shares[: guide.first_route])


def parts_by_route(guide: Guide, trail: Trail) -> np.ndarray:
    """How much of each path belongs to each route, among the routes alone: one row a path."""
    by_law = special.softmax(log_densities(guide, trail)[:, guide.first_route :], axis=1)
    return by_law.reshape(len(by_law), len(LAWS), guide.routes.size).sum(1)[:, : guide.route_count]


def with_routes_refitted(guide: Guide, trail: Trail, log_masses: Array) -> Guide:
    count = guide.route_count
    masses = special.softmax(log_masses)
    # Hits are divided by the routes' probabilities, not by their shares. A small route's share is far above its
    # probability, and would win it enough of a large neighbour's hits to pull it out of its own region.
    probabilities = guide.route_shares.sum(0)[:count]
    densities = parts_by_route(guide, trail) / probabilities
    for _ in range(_DIVIDING_STEPS):
        probabilities = probabilities * ((masses / (densities @ probabilities)) @ densities) + _TINY
    weights = (masses / (densities @ probabilities))[:, None] * densities * probabilities
    routes = fitting.refitted(take(guide.routes, slice(count)), trail.scores, weights)
    return _padded(guide, routes, guide.route_shares[:, :count], guide.shares[: guide.first_route])


def with_best_shares(guide: Guide, trail: Trail, log_masses: Array, generator: np.random.Generator) -> Guide:
    """The shares that make the least of the second moment, of which `log_masses` are the paths' nominal parts."""
    live = guide.shares > 0
    count = guide.route_count
    of_routes = _LEAST_BESIDE_NETWORKS if guide.first_route else _LEAST_OF_ROUTES
    least = np.append(
        np.full(guide.first_route, _LEAST_OF_NETWORK), np.repeat(_LEAST_LAW_SHARES * of_routes / count, count)
    )
    log_ratios = log_densities(guide, trail)[:, live] - np.log(guide.shares[live]).astype(trail.scores.dtype)
    shares = np.zeros(len(live))
    shares[live], _ = best_shares(np.asarray(guide.shares[live]), least, log_ratios, log_masses, generator)
    return guide._replace(shares=shares)


def pruned(guide: Guide, neglected: Trail) -> Guide:
    """The routes that the `neglected` paths belong to and a few of the likeliest, as a guide with no networks."""
    shares = guide.route_shares[:, : guide.route_count]
    densities = log_densities(guide, neglected)
    # A path counts only if a route serves it far better than the networks do.
    helped = densities.max(1, initial=-np.inf) > log_row_sums(densities[:, : guide.first_route]) + _FAR_BETTER
    needed = np.unique(parts_by_route(guide, take(neglected, helped)).argmax(1))
    kept = np.union1d(needed, np.argsort(-shares.sum(0))[:_FEW])
    slots = take(guide.routes, np.zeros(_slots_for(len(kept) + _SPARE), int))
    bare = guide._replace(networks=(), frames=(), routes=slots)
    return _padded(
        bare, take(guide.routes, kept), shares[:, kept], guide.shares[len(guide.networks) : guide.first_route]
    )
