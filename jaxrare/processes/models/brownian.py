"""Brownian motion, exact in continuous time."""

import math

import jax.numpy as jnp

from jaxrare.core import checks
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Flags, Number, Sizes, Tally
from jaxrare.distributions.laws.light import Exponential, Normal
from jaxrare.distributions.properties import rounding_shows
from jaxrare.processes.base import Point, Process, Steps, Tick, Visit, refuse_redefinition
from jaxrare.processes.capabilities import Bending, Demands, OpenEnded, Specialising, Trending
from jaxrare.processes.helpers.bridge import bridge_peak, directions

_PIECES = 32  # each is exact, so their number only sets how finely a path is steered and shown


class BrownianMotion(Process, OpenEnded, Bending, Trending, Specialising):
    """X(t) = drift × t + sigma × W(t) for t ≤ `horizon`. `Max` and `Min` are exact, alone or together.

    A statistic of your own sees it at 32 evenly spaced times.

    Args:
        sigma: The standard deviation of the change in unit time.
        horizon: The time at which it ends.
        drift: A change in unit time that is not random.

    Examples:
        >>> price = rare.BrownianMotion(sigma=1.0, horizon=1.0)
        >>> round(rare.estimate(jax.random.key(0), price, rare.Max() > 1, method=rare.Crude()).value, 1)
        0.3
    """

    horizon: float
    _directions = 0

    def __init__(self, sigma: Number, horizon: Number, drift: Number = 0.0) -> None:
        refuse_redefinition(self, "clock", "initial", "jump", "flow", "observe")
        self.sigma = checks.positive("sigma", sigma)
        self.horizon = checks.positive("horizon", horizon)
        self.drift = checks.number("drift", drift)

    def clock(self) -> Steps:
        return Steps([Normal(0.0, 1.0), *[Exponential(1.0)] * self._directions], _PIECES)

    def initial(self) -> Number:
        return 0.0

    def jump(self, state: Number, size: Sizes) -> Number:
        normal = size[0] if isinstance(size, tuple) else size
        duration = self.horizon / _PIECES
        return state + (self.drift * duration + self.sigma * jnp.sqrt(duration) * normal)

    def finished(self, state: Number) -> Flags:
        return True

    def uses(self, state: Number) -> list[Flags]:
        return [True] * (1 + self._directions)

    def turn(self, state: Number, tally: Tally, tick: Tick, visit: Visit) -> tuple[Number, Tally]:
        after = self.jump(state, tick.sizes)
        duration = self.horizon / _PIECES
        tick = tick._replace(time=tick.time * duration, duration=duration)
        peak = bridge_peak(state, after - state, self.sigma, tick, tick.sizes[1:]) if self._directions else None
        return after, visit(tally, Point(tick.time, after, jnp.zeros_like(after), peak))

    def detrended(self) -> tuple[Process, Number]:
        shows = rounding_shows(self.drift * self.horizon, self.sigma * math.sqrt(self.horizon / _PIECES))
        return (replaced(self, drift=0.0), self.drift) if shows else (self, 0.0)

    def specialised(self, demands: Demands) -> Process:
        return replaced(self, _directions=directions(demands))
