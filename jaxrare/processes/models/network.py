"""A network of fluid queues fed by Poisson streams of jobs."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.elementary import larger, smaller
from jaxrare.core.numerics import floats
from jaxrare.core.types import Number, Sizes
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_nonnegative, scalar_law
from jaxrare.processes.base import Arrivals, Process, Tick, refuse_redefinition
from jaxrare.processes.capabilities import Bending, Demands, ExactJumps, Peak, Specialising
from jaxrare.processes.helpers import overload, sweeps

_TABULATED_STATIONS = 4  # the table has a row for each subset of them


Workloads = tuple[Number, ...] | jax.Array  # separate numbers while the stations are few


class FluidNetwork(Process, Bending, ExactJumps, Specialising):
    """The workloads of stations that start empty. Station i receives jobs from `jobs[i]` at `arrival_rates[i]`,
    serves fluid at `service_rates[i]`, and sends the share `routing[i][j]` of it on to station j.

    Workloads, and their `Max` and `Min`, are exact between arrivals. Stations are numbered from zero.

    Args:
        jobs: The law of each station's jobs.
        service_rates: The fluid that each serves in unit time.
        routing: A square matrix whose rows sum to at most 1.
        horizon: The time at which it ends.
        arrival_rates: Jobs in unit time: one number, or one for each station.

    Examples:
        >>> jobs = [rare.Pareto(1.5, 0.8 / 3), rare.Pareto(1.5, 0.8 / 3), rare.Pareto(2.2, 1.2 / 2.2)]
        >>> network = rare.FluidNetwork(jobs, [1, 1, 2.5], [[0, 0.1, 0.8], [0.1, 0, 0.8], [0, 0, 0]], horizon=1200)
        >>> network.stable, round(network.overload_rate([0, 1], weights=[0, 0, 1]), 6)
        (True, 0.1)
        >>> network.cheapest_overload(0.05, weights=[0, 0, 1])
        (1, 1, 0)
    """

    def __init__(
        self,
        jobs: Sequence[Distribution],
        service_rates: ArrayLike,
        routing: ArrayLike,
        horizon: Number,
        *,
        arrival_rates: ArrayLike = 1.0,
    ) -> None:
        if not isinstance(jobs, Sequence):
            raise TypeError(f"jobs must be a list with one law for each station, got {jobs!r}")
        self.jobs = tuple(scalar_law("each of jobs", law) for law in jobs)
        if not all(is_nonnegative(law, unknown=True) for law in self.jobs):
            raise ValueError("jobs has a law that can be negative: give laws of sizes, such as rare.Pareto(2.0)")
        self.service_rates = self._per_station("service_rates", service_rates)
        self.arrival_rates = self._per_station("arrival_rates", arrival_rates)
        if min(self.service_rates) <= 0 or min(self.arrival_rates) < 0 or not self.arrival_rates.any():
            raise ValueError("service_rates must be positive, and arrival_rates not negative and not all zero")
        self._fed = tuple(np.flatnonzero(self.arrival_rates).tolist())
        self.routing = _checked_routing(routing, len(jobs))
        self.horizon = checks.positive("horizon", horizon)
        self._policies = _policies(self.routing, self.service_rates)
        self.clock()

    def _per_station(self, name: str, values: ArrayLike) -> np.ndarray:
        values = checks.array(name, checks.concrete(name, values), 0, 1)
        if values.ndim and len(values) != len(self.jobs):
            raise ValueError(
                f"{name} has {len(values)} entries, but jobs has {len(self.jobs)}: give one for each station"
            )
        return values + np.zeros(len(self.jobs))

    def clock(self) -> Arrivals:
        return Arrivals([self.jobs[i] for i in self._fed], [self.arrival_rates[i] for i in self._fed], self.horizon)

    def initial(self) -> Workloads:
        """A few stations run faster as separate numbers than as a vector."""
        return (0.0,) * len(self.jobs) if len(self.jobs) <= _TABULATED_STATIONS else jnp.zeros(len(self.jobs))

    def observe(self, state: Workloads) -> jax.Array:
        return floats(state)

    def _arrived(self, size: Sizes) -> list[Number]:
        sizes = dict(zip(self._fed, size if isinstance(size, tuple) else [size], strict=True))
        return [sizes.get(station, 0.0) for station in range(len(self.jobs))]

    def jump(self, state: Workloads, size: Sizes) -> Workloads:
        return (
            tuple(map(jnp.add, state, self._arrived(size)))
            if isinstance(state, tuple)
            else state + sweeps.vector(list(map(floats, self._arrived(size))))
        )

    def jump_seen(self, before: Workloads, after: Workloads, sizes: Sizes) -> Number:
        return floats(self._arrived(sizes))

    def flow(self, state: Workloads, duration: Number) -> Workloads:
        inflow = self._inflow(state, duration)
        if isinstance(state, tuple):
            return tuple(
                larger(0.0, state[i] + (inflow[i] - self.service_rates[i] * duration)) for i in range(len(state))
            )
        return larger(0.0, state + (inflow - self.service_rates * duration))

    def _inflow(self, workloads: Workloads, duration: Number) -> Workloads:
        """What each station receives from the others while no job arrives.

        Inflows then only fall, so a station that empties stays empty, and the amounts served solve
        D = min(rates × duration, workloads + routingᵀ D). Guessing which stations empty makes that linear, and
        every guess gives an upper bound.
        """
        from_work, from_time = self._policies
        if isinstance(workloads, tuple):
            numbers = range(len(workloads))
            guesses = list(enumerate(_guesses(len(workloads))))

            def guessed(i: int, guess: int, empty: tuple[bool, ...]) -> Number:
                return sum(
                    (from_work[guess, i, j] * workloads[j] for j in numbers if empty[j]),
                    from_time[guess, i] * duration,
                )

            # A station that ends with work is busy throughout, and the inflow to any other does not matter.
            return tuple(
                functools.reduce(smaller, (guessed(i, *guess) for guess in guesses if not guess[1][i])) for i in numbers
            )
        stations = sweeps.Stations(*map(floats, (self.service_rates, self.routing.T, from_work)))
        return sweeps.inflow(stations, floats(workloads), floats(duration))

    def specialised(self, demands: Demands) -> Process:
        if demands.peaks:
            refuse_redefinition(self, "flow", "observe")
        return self

    def bend(self, before: Workloads, tick: Tick) -> tuple[Workloads, Peak]:
        """Follows the path from one station's emptying to the next."""

        def peak(weights: Number, drift: Number) -> jax.Array:
            def to_next_kink(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
                left, workloads, best = carry
                enough = jnp.where(workloads > 0, self.service_rates, 0)
                net = (
                    floats(self._inflow(tuple(enough) if isinstance(before, tuple) else enough, 1.0))
                    - self.service_rates
                )
                empties_in = jnp.where((workloads > 0) & (net < 0), -workloads / net, jnp.inf)
                step = jnp.minimum(left, empties_in.min())
                workloads = jnp.where(empties_in <= step, 0, jnp.maximum(workloads + net * step, 0))
                left = left - step
                return left, workloads, jnp.maximum(best, jnp.sum(weights * workloads) + drift * (tick.time - left))

            start = (floats(tick.duration), floats(before), floats(-jnp.inf))
            return jax.lax.while_loop(lambda carry: carry[0] > 0, to_next_kink, start)[2]

        return self.flow(before, tick.duration), peak

    def _balance(self) -> overload.Balance:
        offered = np.zeros(len(self.jobs))
        for i in self._fed:
            offered[i] = self.arrival_rates[i] * float(self.jobs[i].mean())
        return overload.Balance(offered, self.service_rates, self.routing)

    @property
    def loads(self) -> np.ndarray:
        """The work that reaches each station in the long run, over what it can serve."""
        return self._balance().loads()

    @property
    def stable(self) -> bool:
        """Whether every load is below one."""
        return bool(np.all(self.loads < 1))

    def overload_rate(self, stations: Sequence[int], weights: ArrayLike) -> float:
        """How fast weights·workloads grows at the other stations while `stations` never run out of work."""
        busy = np.zeros(len(self.jobs), bool)
        busy[[checks.count("each of stations", station, 0, len(busy) - 1) for station in stations]] = True
        return float(self._per_station("weights", weights) @ self._balance().growth(busy))

    def cheapest_overload(self, rate: float, weights: ArrayLike) -> tuple[int, ...] | None:
        """The big jobs, one or none a station, that most cheaply take weights·workloads above rate × horizon.

        A big job costs its tail index less one. The result is None if no jobs with a power tail can do it.
        """
        weights = self._per_station("weights", weights)
        if min(weights) < 0:
            raise ValueError("weights must not be negative: for other events use rare.analyze")
        prices = np.array([tail_index(law, UP) - 1 if i in self._fed else np.inf for i, law in enumerate(self.jobs)])
        return overload.cheapest(self._balance(), prices, weights, checks.positive("rate", rate))


def _checked_routing(routing: ArrayLike, stations: int) -> np.ndarray:
    routing = checks.array("routing", checks.concrete("routing", routing), 2)
    if routing.shape != (stations, stations):
        raise ValueError(f"routing must have shape {(stations, stations)} to match jobs, got {routing.shape}")
    if routing.min() < 0 or routing.sum(1).max() > 1 + 1e-6:
        raise ValueError("routing must be substochastic: no entry negative, and no row summing to more than 1")
    if np.abs(np.linalg.eigvals(routing)).max() > 1 - 1e-6:
        raise ValueError("routing never drains: some stations pass all their fluid among themselves, so let some leave")
    return routing


def _guesses(stations: int) -> list[tuple[bool, ...]]:
    return list(itertools.product([False, True], repeat=stations))


def _policies(routing: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, Any]:
    """Inflows per unit of workload and of time, for each guess; with many stations, for all empty alone."""
    identity = np.eye(len(rates))
    if len(rates) > _TABULATED_STATIONS:
        return routing.T @ np.linalg.inv(identity - routing.T), None
    empty = np.array(_guesses(len(rates)))
    passed_on = routing.T @ np.linalg.inv(identity - empty[:, :, None] * routing.T)
    return passed_on * empty[:, None, :], (passed_on * ~empty[:, None, :]) @ rates
