"""Probabilities, mean times and long-run shares of a listed chain. Each is None where it would take too long."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxrare.core.absorption import collected_from_first
from jaxrare.core.deadline import check_deadline
from jaxrare.methods.small_chains.listing import Listing

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_WORK = 2e9  # entries of the matrix, over all the steps of a uniformised chain: a few seconds
_STEP_WORK = 10_000  # entries that a step's fixed cost is worth
_MOST_CLASSES = 64  # closed ones with several states, each of which is solved apart
_TOLERANCE = 1e-12  # of the answer, that later steps may leave out
_CHECKED_EVERY = 256  # steps


def _leading_to(rates: "csr_array", ends: np.ndarray) -> np.ndarray:
    """The states from which one of the `ends` can be reached, those included."""
    from scipy.sparse.csgraph import dijkstra  # slow to import

    if not ends.any():
        return ends
    return np.isfinite(dijkstra(rates.T, indices=np.flatnonzero(ends), unweighted=True, min_only=True))


def _until_leaving(rates: "csr_array", within: np.ndarray, rewards: np.ndarray) -> np.ndarray | None:
    """The rewards that are collected from the first state `within` until the chain leaves that set."""
    rows = rates[within]
    return collected_from_first(rows[:, within], rows[:, ~within].sum(1), rewards[within])


def _mean_at_exit(rates: "csr_array", ends: np.ndarray, values: np.ndarray) -> float | None:
    """The mean of `values` at the first of the `ends` that the chain reaches, or 0 if it reaches none."""
    within = _leading_to(rates, ends) & ~ends
    if not within[0]:
        return float(values[0] * ends[0])
    found = _until_leaving(rates, within, (rates @ (values * ends))[:, None])
    return None if found is None else float(found[0])


def _inside_at(listing: Listing, horizon: float) -> float | None:
    """The chance of being in the target at the horizon, by uniformisation."""
    from scipy.sparse import diags_array  # slow to import

    totals = listing.rates.sum(1)
    pace = totals.max() or 1.0
    mean = pace * horizon
    most_steps = _MOST_WORK / (listing.rates.nnz + _STEP_WORK)
    if mean > most_steps:
        return None
    step = ((listing.rates + diags_array(pace - totals)) / pace).tocsr()
    chances = listing.inside.astype(float)
    total = 0.0
    for count in range(int(2 * most_steps)):
        total += chances[0] * math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
        if count % _CHECKED_EVERY == 0:
            check_deadline()
            if special.pdtrc(count, mean) <= _TOLERANCE * total:
                return total
        chances = step @ chances
    return None


def probability(listing: Listing, horizon: float) -> float | None:
    """The chance of being in the target at the horizon, or in the end."""
    if horizon < math.inf and listing.inside.any():
        return _inside_at(listing, horizon)
    return _mean_at_exit(listing.rates, listing.inside, np.ones(len(listing.inside)))


def mean_time(listing: Listing) -> float | None:
    """The mean time until the target, which is infinite if the chain can fail to reach it."""
    if listing.inside[0]:
        return 0.0
    if not _leading_to(listing.rates, listing.inside).all():
        return math.inf
    found = _until_leaving(listing.rates, ~listing.inside, np.ones((len(listing.inside), 1)))
    return None if found is None else float(found[0])


def _share_in_closed_class(rates: "csr_array", inside: np.ndarray) -> float | None:
    """The time in the target over the whole time, on a cycle from the first state."""
    returns = rates[:, [0]].toarray()[:, 0]
    onward = rates.multiply(np.arange(len(inside)) > 0).tocsr()
    onward.eliminate_zeros()
    found = collected_from_first(onward, returns, np.stack([inside, np.ones(len(inside))], axis=1))
    return None if found is None else float(found[0] / found[1])


def long_run(listing: Listing) -> float | None:
    """The long-run share of time in the target, averaged over the closed classes that the chain can end in."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    _, classes = connected_components(listing.rates, connection="strong")
    rows, columns = listing.rates.nonzero()
    closed = ~np.isin(classes, classes[rows[classes[rows] != classes[columns]]])
    shares = listing.inside.astype(float)
    labels, sizes = np.unique(classes[closed], return_counts=True)
    if np.sum(sizes > 1) > _MOST_CLASSES:
        return None
    for label in labels[sizes > 1]:
        members = classes == label
        share = _share_in_closed_class(listing.rates[members][:, members], listing.inside[members])
        if share is None:
            return None
        shares[members] = share
    return _mean_at_exit(listing.rates, closed, shares)
