"""Long-run flows in a fluid network: section 6.2 of Chen, Blanchet, Rhee and Zwart."""

import math
from typing import NamedTuple

import numpy as np

_UNBOUNDED = 1e300  # stands for an infinite mean, since zero times it must be zero


class Balance(NamedTuple):
    offered: np.ndarray  # work from outside, in unit time
    rates: np.ndarray
    routing: np.ndarray

    def loads(self) -> np.ndarray:
        visits = np.linalg.inv(np.eye(len(self.rates)) - self.routing.T)
        arriving = np.where(visits > 1e-12, visits, 0) @ np.minimum(self.offered, _UNBOUNDED)
        return np.where(arriving > math.sqrt(_UNBOUNDED), np.inf, arriving) / self.rates

    def growth(self, busy: np.ndarray) -> np.ndarray:
        """Proposition 4: the rate at which work piles up at each station that is not held `busy`."""
        offered = np.minimum(self.offered, _UNBOUNDED)
        served = self.rates
        idle = np.zeros(len(busy), bool)
        # Stations only ever join those that keep up, so this ends within one turn a station.
        while not np.array_equal(idle, keeping_up := idle | (~busy & (offered + served @ self.routing < self.rates))):
            idle = keeping_up
            served = np.linalg.solve(
                np.eye(len(busy)) - idle[:, None] * self.routing.T, np.where(idle, offered, self.rates)
            )
        return np.where(busy | idle, 0, offered + served @ self.routing - self.rates)


def cheapest(balance: Balance, prices: np.ndarray, weights: np.ndarray, rate: float) -> tuple[int, ...] | None:
    """The knapsack problem, by branch and bound: more busy stations never slow the growth."""
    stations = np.arange(len(prices))
    watched = weights > 0

    def enough(chosen: list[int]) -> bool:
        return bool(weights @ balance.growth(np.isin(stations, chosen)) > rate)

    # One big job at a watched station always does it.
    best_cost, best = min(((prices[i], [i]) for i in stations[watched]), default=(math.inf, []))
    pending: list[tuple[list[int], list[int]]] = [([], sorted(stations[~watched], key=prices.__getitem__))]
    while pending:
        chosen, rest = pending.pop()
        cost = prices[chosen].sum()
        if cost < best_cost and enough(chosen):
            best_cost = cost
            best = chosen
        elif (rest := [i for i in rest if cost + prices[i] < best_cost]) and enough(chosen + rest):
            pending += [(chosen, rest[1:]), ([*chosen, rest[0]], rest[1:])]
    return tuple(np.isin(stations, best).astype(int).tolist()) if best_cost < math.inf else None
