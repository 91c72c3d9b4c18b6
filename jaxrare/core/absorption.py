"""What a Markov chain collects until it leaves a set of states, by elimination with no subtraction.

As in Grassmann, Taksar and Heyman's method, a state's total rate is always summed from the rates that are left. Every
term is positive, so an answer of 1e-300 is as accurate as one of 0.5.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxrare.core.deadline import check_deadline

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FEW = 64  # states, which are quicker as a dense matrix
_DENSE = 0.03  # the share of entries past which more are
_MOST_DENSE = 4000  # states: about two seconds' work
_MOST_ENTRIES = 2**21  # of a sparse matrix, which each round copies several times


def collected(rates: np.ndarray, exits: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """The expected total of each column of `rewards`, which accrue in unit time, from each state until an exit.

    `rates` is dense, and its diagonal is ignored. Every state must lead to one whose rate of `exits` is above 0. The
    chance of leaving by some of the exits is the total of their rates, taken as a reward.
    """
    if len(rates) == 1:
        return rewards / exits[0]
    half = len(rates) // 2
    first, second = slice(half), slice(half, None)

    # From each state of the first half: where it enters the second, whether it exits first, and its rewards.
    onward = rates[first, second]
    outcomes = np.hstack([onward, exits[first, None], rewards[first]])
    through = collected(rates[first, first], onward.sum(1) + exits[first], outcomes)
    entries, _, gains = np.split(through, [onward.shape[1], onward.shape[1] + 1], axis=1)

    more_rates, more_exits, more_rewards = np.split(
        rates[second, first] @ through, [onward.shape[1], onward.shape[1] + 1], axis=1
    )
    later = collected(
        rates[second, second] + more_rates, exits[second] + more_exits[:, 0], rewards[second] + more_rewards
    )
    return np.vstack([gains + entries @ later, later])


def _unlinked(rates: "csr_array", generator: np.random.Generator) -> np.ndarray:
    """States with no transition between any two, each with fewer links than its neighbours. The first is kept out."""
    links = (rates + rates.T).tocsr()
    degrees = np.diff(links.indptr) + generator.random(rates.shape[0])
    degrees[0] = np.inf
    least_beside = np.full(len(degrees), np.inf)
    linked = np.diff(links.indptr) > 0
    least_beside[linked] = np.minimum.reduceat(degrees[links.indices], links.indptr[:-1][linked])
    return degrees < least_beside


@np.errstate(over="ignore", divide="ignore", invalid="ignore")  # a total too large for a float is inf or NaN
def collected_from_first(rates: "csr_array", exits: np.ndarray, rewards: np.ndarray) -> np.ndarray | None:
    """`collected` from the first state, for sparse rates with no diagonal. None if too many entries fill in."""
    from scipy.sparse import diags_array  # slow to import

    generator = np.random.default_rng(0)
    while len(exits) > _FEW and rates.nnz < _DENSE * len(exits) ** 2:
        check_deadline()
        if rates.nnz > _MOST_ENTRIES:
            return None
        gone = _unlinked(rates, generator)
        leaving = rates[gone]
        staying = rates[~gone]
        detours = staying[:, gone] @ diags_array(1 / (leaving.sum(1) + exits[gone]))
        rates = (staying[:, ~gone] + detours @ leaving[:, ~gone]).tocsr()
        rates = rates - diags_array(rates.diagonal(), format="csr")  # exactly zero
        exits = exits[~gone] + detours @ exits[gone]
        rewards = rewards[~gone] + detours @ rewards[gone]
    return collected(rates.toarray(), exits, rewards)[0] if len(exits) <= _MOST_DENSE else None
