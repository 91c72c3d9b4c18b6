"""A first-come, first-served queue with several servers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.elementary import larger, smaller
from jaxrare.core.pytree import replaced, select
from jaxrare.core.types import Flags, Number, Tally
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.properties import is_nonnegative, scalar_law, typical_value
from jaxrare.processes.base import Point, Process, Steps, Tick, Visit, refuse_redefinition
from jaxrare.processes.capabilities import Demands, OpenEnded, Specialising, Turns

MAX_SERVERS = 1000  # every arrival touches each
_FEW_SERVERS = 8  # up to here they are quicker as separate numbers


Servers = tuple[Number, ...] | jax.Array  # separate numbers while they are few, since that is faster


class Queue(NamedTuple):
    time_left: Number
    waiting: Number
    busy_for: Servers  # for each server, in increasing order
    # Kept only by the map that follows every event: the time until the next arrival and the next service, or -1.
    next_arrival: Any = ()
    next_service: Any = ()


def _aged(busy_for: Servers, duration: Number) -> Servers:
    if isinstance(busy_for, tuple):
        return tuple(larger(0.0, each - duration) for each in busy_for)
    return larger(0.0, busy_for - duration)


def _assigned(busy_for: Servers, service: Number) -> Servers:
    """Gives a job to the server that is free first, and keeps the order."""
    done = busy_for[0] + service
    if isinstance(busy_for, tuple):
        return tuple(map(smaller, (larger(each, done) for each in busy_for), (*busy_for[1:], math.inf)))
    return smaller(larger(busy_for, done), jnp.append(busy_for[1:], math.inf))


class MultiServerQueue(Process, OpenEnded, Specialising):
    """The number of customers waiting, not counting those in service, in a queue that starts empty.

    Service times are its one source of big jumps. `Final` is the fast case: other statistics need every arrival and
    departure in turn, which takes twice the steps.

    Args:
        servers: How many there are.
        interarrival: The law of the time between customers.
        service: The law of a customer's time at a server.
        horizon: The time at which it ends.

    Examples:
        >>> queue = rare.MultiServerQueue(3, rare.Exponential(0.625), rare.Pareto(2.2, 0.545), horizon=500.0)
        >>> backlog = rare.Final() > 150
    """

    _by_event = False

    def __init__(self, servers: int, interarrival: Distribution, service: Distribution, horizon: float) -> None:
        self.servers = checks.count("servers", servers, high=MAX_SERVERS)
        self.interarrival = scalar_law("interarrival", checks.concrete("interarrival", interarrival))
        self.service = scalar_law("service", service)
        self.horizon = checks.positive("horizon", checks.concrete("horizon", horizon))
        for name, law in (("interarrival", self.interarrival), ("service", self.service)):
            if not is_nonnegative(law, unknown=True):
                raise ValueError(f"{name} can be negative: give a law of durations, such as rare.Exponential(1.0)")
        customers = self.horizon / max(typical_value(self.interarrival, 1000), 1e-300)
        if customers > checks.MAX_STEPS / 4:
            raise ValueError(
                f"horizon brings {customers:.3g} customers, past the limit of {checks.MAX_STEPS // 4:,}: shorten it"
            )
        # Rounded up coarsely, so that nearby rates share a compilation. A path that has more customers runs on.
        self._customers = math.ceil(1.1 ** math.ceil(math.log(customers + 2 * math.sqrt(customers) + 4, 1.1)))

    def clock(self) -> Steps:
        return Turns([self.service, self.interarrival], self._customers * (2 if self._by_event else 1))

    def specialised(self, demands: Demands) -> Process:
        by_event = demands.whole_path
        unused = ("flow", "jump", "observe") if by_event else ("flow",)
        refuse_redefinition(self, *unused)
        return replaced(self, _by_event=by_event)

    def initial(self) -> Queue:
        idle = (0.0,) * self.servers if self.servers <= _FEW_SERVERS else jnp.zeros(self.servers)
        empty = Queue(self.horizon, 0.0, idle)
        return empty._replace(next_arrival=-1.0, next_service=-1.0) if self._by_event else empty

    def observe(self, state: Queue) -> Number:
        return state.waiting

    def finished(self, state: Queue) -> Flags:
        return jnp.logical_not(state.time_left >= 0)

    def uses(self, state: Queue) -> list[Flags]:
        return [state.next_service < 0, state.next_arrival < 0] if self._by_event else [True, True]

    def jump(self, state: Queue, size: tuple[Number, Number]) -> Queue:
        """Kiefer and Wolfowitz's recursion: one customer arrives, and is counted if still waiting at the horizon."""
        service, gap = size
        time_left = state.time_left - gap
        busy_for = _aged(state.busy_for, gap)
        still_waiting = (time_left >= 0) & (busy_for[0] > time_left)
        return Queue(time_left, state.waiting + still_waiting, _assigned(busy_for, service))

    def _next_event(self, state: Queue, service: Number, gap: Number) -> Queue:
        """An arrival, or a waiting customer's turn. A draw is dropped while the last of its law is still held."""
        next_arrival = jnp.where(state.next_arrival < 0, gap, state.next_arrival)
        service = jnp.where(state.next_service < 0, service, state.next_service)
        turn = (state.waiting > 0) & (state.busy_for[0] <= next_arrival)
        duration = jnp.where(turn, state.busy_for[0], next_arrival)
        time_left = state.time_left - duration
        busy_for = _aged(state.busy_for, duration)
        starts = busy_for[0] <= 0
        waiting = state.waiting + jnp.where(time_left >= 0, jnp.where(turn, -1.0, jnp.where(starts, 0.0, 1.0)), 0.0)
        busy_for = select(starts, _assigned(busy_for, service), busy_for)
        return Queue(
            time_left,
            waiting,
            busy_for,
            jnp.where(turn, next_arrival - duration, -1.0),
            jnp.where(starts, -1.0, service),
        )

    def turn(self, state: Queue, tally: Tally, tick: Tick, visit: Visit) -> tuple[Queue, Tally]:
        if not self._by_event:
            return self.jump(state, tick.sizes), tally
        after = self._next_event(state, *tick.sizes)
        time = self.horizon - jnp.maximum(after.time_left, 0)
        tally = select(state.time_left >= 0, visit(tally, Point(time, state.waiting, jnp.zeros_like(time))), tally)
        changed = Point(time, after.waiting, after.waiting - state.waiting)
        return after, select(after.time_left >= 0, visit(tally, changed), tally)
