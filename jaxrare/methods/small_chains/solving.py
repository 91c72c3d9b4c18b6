"""Probabilities, mean times and long-run shares of a listed chain. Each is None where it would take too long."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrare.core.absorption import collected_from_first
from jaxrare.methods.small_chains.listing import Listing
from jaxrare.methods.small_chains.transient import chance_at

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_CLASSES = 64  # closed ones with several states, each of which is solved apart
_MOST_LOST = 1e-9  # of the answer, that the states beyond a listing's edge may account for
_UNDERFLOW = 1e-305  # below which float64 loses digits
_LEAK = 1e-10  # of each state's rate, which makes a closed class's equations solvable


class Solution(NamedTuple):
    value: float
    lost: float  # the share of it that cutting the listing may have cost
    reason: str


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


def _at_horizon(listing: Listing, ends: np.ndarray, horizon: float) -> float | None:
    """The chance of being in one of the `ends` at the horizon, or with no horizon of reaching one."""
    if horizon == math.inf or not ends.any():
        return _mean_at_exit(listing.rates, ends, np.ones(len(ends)))
    return chance_at(listing.rates, ends, horizon, counts_steps=listing.counts_steps)


def _solution(listing: Listing, value: float | None, lost: float | None = 0.0) -> Solution | None:
    """`lost` is the share of the value that the edge of a listing may have cost."""
    if value is None or lost is None or math.isnan(value) or not lost <= _MOST_LOST:
        return None
    if not listing.edge.any():
        return Solution(value, 0.0, f"the chain's {len(listing.inside):,} states were listed, and solved exactly")
    return Solution(
        value,
        lost,
        f"the chain's nearest {len(listing.inside):,} states were listed and solved, and it goes further so seldom "
        f"that this changes the answer by a share of about {max(lost, 1e-300):.0e} or less",
    )


def _is_worth_solving(listing: Listing) -> bool:
    return bool(listing.inside.any()) or not listing.edge.any()


def probability(listing: Listing, horizon: float) -> Solution | None:
    """The chance of being in the target at the horizon, or in the end. A cut loses at most the paths that meet it."""
    if not _is_worth_solving(listing) or (value := _at_horizon(listing, listing.inside, horizon)) is None:
        return None
    if value < _UNDERFLOW and _leading_to(listing.rates, listing.inside)[0] and not listing.counts_steps:
        return None
    beyond = _at_horizon(listing, listing.edge, horizon)
    return _solution(listing, min(value, 1.0), beyond and beyond / (value or _UNDERFLOW))


def mean_time(listing: Listing) -> Solution | None:
    """The mean time until the target, which is infinite if the chain can fail to reach it."""
    ends = listing.inside | listing.edge
    if listing.inside[0]:
        return _solution(listing, 0.0)
    if not _leading_to(listing.rates, ends).all():
        return _solution(listing, math.inf)
    if not _is_worth_solving(listing):
        return None
    found = _until_leaving(listing.rates, ~ends, np.stack([np.ones(len(ends)), listing.rates @ listing.edge], 1))
    return None if found is None else _solution(listing, float(found[0]), float(found[1]))


def _likeliest(rates: "csr_array") -> int:
    """The state in which a closed class spends most time. An ordinary solver finds that, though no rare share."""
    from scipy.sparse import diags_array  # slow to import
    from scipy.sparse.linalg import spsolve

    totals = rates.sum(1)
    return int(spsolve((diags_array(totals * (1 + _LEAK)) - rates.T).tocsc(), np.ones(len(totals))).argmax())


def _shares_on_a_cycle(rates: "csr_array", sets: np.ndarray, home: int) -> np.ndarray | None:
    """The time in each set over the whole time, on a cycle from home. `sets` has a column for each."""
    order = np.roll(np.arange(len(sets)), -home)
    rates = rates[order][:, order]
    onward = rates.multiply(order != home).tocsr()
    onward.eliminate_zeros()
    found = collected_from_first(onward, rates[:, [0]].toarray()[:, 0], np.c_[sets[order], np.ones(len(sets))])
    if found is None:
        return None
    return found[:-1] / found[-1] if np.isfinite(found).all() else np.full(sets.shape[1], math.nan)


def _shares_in_closed_class(rates: "csr_array", sets: np.ndarray) -> np.ndarray | None:
    shares = _shares_on_a_cycle(rates, sets, 0)
    if shares is not None and np.isnan(shares).any():  # a cycle from so rare a state is too long for a float
        return _shares_on_a_cycle(rates, sets, _likeliest(rates))
    return shares


def long_run(listing: Listing) -> Solution | None:
    """The long-run share of time in the target, averaged over the closed classes that the chain can end in.

    Where the listing was cut, the chain is kept from the edge. The time that it then spends next to the edge shows
    whether that mattered.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    if not _is_worth_solving(listing):
        return None
    kept = ~listing.edge
    rates = listing.rates[kept][:, kept]
    shares = np.stack([listing.inside, listing.rates @ listing.edge > 0], 1)[kept].astype(float)
    _, classes = connected_components(rates, connection="strong")
    rows, columns = rates.nonzero()
    closed = ~np.isin(classes, classes[rows[classes[rows] != classes[columns]]])
    labels, sizes = np.unique(classes[closed], return_counts=True)
    if np.sum(sizes > 1) > _MOST_CLASSES:
        return None
    for label in labels[sizes > 1]:
        members = classes == label
        if (found := _shares_in_closed_class(rates[members][:, members], shares[members])) is None:
            return None
        shares[members] = found
    if np.isnan(shares).any() or (share := _mean_at_exit(rates, closed, shares[:, 0])) is None:
        return None
    # On its way to a closed class, the chain may pass the edge too.
    ends = closed | (shares[:, 1] > 0)
    beside_edge = _mean_at_exit(rates, ends, shares[:, 1]) if listing.edge.any() else 0.0
    return _solution(listing, share, beside_edge and beside_edge / (share or _UNDERFLOW))
