"""Compound Poisson jumps on top of noise with infinite activity, with unbiased suprema."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.elementary import larger, stored
from jaxrare.core.identity import overridden, trace_array
from jaxrare.core.numerics import exponential_score, floats, smallest
from jaxrare.core.pytree import is_traced, replaced, select
from jaxrare.core.streams import Channel, Streams, rows, to_normal
from jaxrare.core.types import Index, Number, State, Tree
from jaxrare.processes.base import PATHS_AXIS, Arrivals, Process, Tick, refuse_redefinition
from jaxrare.processes.capabilities import (
    Bending,
    Debiased,
    Demands,
    ExactJumps,
    Peak,
    ScoredNoise,
    Specialising,
    Trending,
)
from jaxrare.processes.helpers.bridge import bridge_peak, directions
from jaxrare.processes.models.compound_poisson import CompoundPoisson
from jaxrare.processes.models.noise import REFUSED, Brownian, Noise, sticking
from jaxrare.processes.properties import detrended


class Bridged(NamedTuple):
    value: Number
    to_come: Number  # the Brownian motion's change from now to the horizon


class Broken(NamedTuple):
    value: Number
    extra_sticks: Number


class Sticks(NamedTuple):
    taken: Number
    left: Number
    change: Number
    rises: Number
    early_falls: Number
    early_rises: Number
    last_two: tuple[Number, Number]


Breaking = tuple[Index, Sticks, jax.Array]  # the turn's number, the sticks, and the share of one that was refused


class Levy(Process, ScoredNoise, Bending, Debiased, Trending, ExactJumps, Specialising):
    """A `CompoundPoisson` process plus `Brownian`, `VarianceGamma` or your own `Noise`.

    Suprema have no grid bias. Except for Brownian noise they come from stick-breaking with Rhee and Glynn's
    debiasing, as in Wang and Rhee, "Importance Sampling Strategy for Heavy-Tailed Systems with Catastrophe
    Principle". An event's `Max` and `Min` must have one drift, and only Brownian noise allows both.
    `LargestJump` ignores the noise.

    Args:
        compound_poisson: The jumps, the drift and the horizon.
        noise: What is added between the jumps.

    Examples:
        >>> claims = rare.CompoundPoisson(1.0, rare.Pareto(1.8), horizon=200.0).compensated()
        >>> surplus = rare.Levy(claims, rare.Brownian(1.0))
    """

    _both = False  # whether the bridge must give its highest and lowest points together
    _endpoint_first = True
    _extreme: tuple[Number, Number] | None = None  # the weight and drift of the supremum that the sticks must follow

    def __init__(self, compound_poisson: CompoundPoisson, noise: Noise) -> None:
        example = "rare.CompoundPoisson(1.0, rare.Pareto(2.0), 100.0)"
        self.compound_poisson = checks.instance("compound_poisson", compound_poisson, CompoundPoisson, example)
        self.noise = checks.instance("noise", noise, Noise, "rare.Brownian(1.0)")
        refuse_redefinition(compound_poisson, "initial", "jump", "flow", "observe")
        refuse_redefinition(self, "initial", "flow", "observe")
        self._bridged = isinstance(noise, Brownian) and not overridden(noise, "increment")
        if shape := trace_array("noise.increment", noise.increment, jax.random.key(0), 1.0).shape:
            raise ValueError(f"noise.increment must return one number, got shape {shape}")

    @property
    def normals(self) -> int:
        return int(self._bridged and self._endpoint_first)

    @property
    def _sigma(self) -> float:
        assert isinstance(self.noise, Brownian)
        return self.noise.sigma

    def scored(self) -> Process:
        return replaced(self, _endpoint_first=False)

    @property
    def noise_scores(self) -> int:
        return len(self._noise_channels)

    @property
    def _noise_channels(self) -> tuple[Channel, ...]:
        """Of a bridge's change over a tick, and of each extreme that is asked for."""
        if not self._bridged:
            return ()
        return (Channel.NOISE, Channel.PEAK, Channel.TROUGH) if self._both else (Channel.NOISE, Channel.PEAK)

    def noise_from(self, scores: jax.Array) -> Tree:
        return scores[0], *exponential_score(scores[1:])

    def clock(self) -> Arrivals:
        return self.compound_poisson.clock()

    def initial(self) -> Bridged:
        return Bridged(0.0, 0.0)

    def observe(self, state: Bridged | Broken) -> Number:
        return state.value

    def specialised(self, demands: Demands) -> Process:
        both = directions(demands) > 1
        if self._bridged or not demands.peaks:
            return replaced(self, _both=both)
        weights = [float(peak[1]) for peak in demands.peaks if not is_traced(peak)]
        if both or not np.allclose(weights, weights[:1]):
            raise ValueError(
                "unless the noise is Brownian, event can use only one of Max and Min, since their joint law between "
                "jumps is not sampled: estimate each alone, or use a Recursion with small steps"
            )
        return replaced(self, _extreme=demands.peaks[0][1:])

    def without_noise(self) -> Process:
        base = self.compound_poisson
        return replaced(base, drift=base.drift + (0.0 if self._bridged else sticking(self.noise).trend(base.horizon)))

    def detrended(self) -> tuple[Process, Number]:
        jumps, slope = detrended(self.compound_poisson)
        return replaced(self, compound_poisson=jumps), slope

    def begin(self, streams: Streams, normals: jax.Array) -> Bridged | Broken:
        if self._bridged:
            return Bridged(0.0, self._sigma * jnp.sqrt(self.compound_poisson.horizon) * normals.sum())
        extra_sticks = self.effort(streams)
        return Broken(0.0, 0.0 if extra_sticks is None else extra_sticks)

    def effort(self, streams: Streams) -> jax.Array | None:
        """How many sticks a path breaks beyond the first few."""
        if self._extreme is None:
            return None
        return 1 + jnp.floor(streams.exponential(Channel.PEAK) / -np.log(sticking(self.noise).odds))

    def noise_block(self, streams: Streams, first: Index, length: int) -> Tree:
        if not self._bridged:
            return streams.split(Channel.NOISE, rows(length, first))
        radii, *peaks = (streams.exponential_block(channel, first, length) for channel in self._noise_channels)
        return to_normal(radii, streams.block(Channel.ANGLE, first, length)), *peaks

    def correction(self, state: Any) -> jax.Array | None:
        odds = sticking(self.noise).odds
        return None if self._extreme is None else odds ** (1 - state.extra_sticks) / (1 - odds)

    def bend(self, state: Any, tick: Tick) -> tuple[Bridged | Broken, Peak | None]:
        return self._bridge(state, tick) if self._bridged else self._break_sticks(state, tick)

    def jump(self, state: Bridged | Broken, size: Number) -> Bridged | Broken:
        return state._replace(value=state.value + size)

    def jump_seen(self, before: State, after: State, sizes: Number) -> Number:
        return sizes

    def _bridge(self, state: Bridged, tick: Tick) -> tuple[Bridged, Peak]:
        """The endpoint is drawn first, where a sampler can shift it, and the way there is filled in."""
        duration = tick.duration
        sigma = self._sigma
        share = jnp.minimum(duration / jnp.maximum(self.compound_poisson.horizon - tick.time + duration, smallest()), 1)
        share = share * self._endpoint_first
        normal, *exponentials = tick.noise
        noise = share * state.to_come + sigma * jnp.sqrt(duration * (1 - share)) * normal
        change = noise + self.compound_poisson.drift * duration
        peak = bridge_peak(state.value, change, sigma, tick, exponentials)
        return Bridged(state.value + change, (state.to_come - noise) * self._endpoint_first), peak

    def _break_sticks(self, state: Broken, tick: Tick) -> tuple[Broken, Peak | None]:
        """The supremum is the sum of the rises over sticks broken uniformly off the interval."""
        streams = tick.noise
        slope = self.compound_poisson.drift
        first = sticking(self.noise).first
        weight, drift = (0.0, 0.0) if self._extreme is None else self._extreme
        last = 0.0 if self._extreme is None else first + state.extra_sticks  # the stick that takes all that is left

        def take_one(carry: Breaking) -> Breaking:
            turn, sticks, retried = carry
            share, randoms = sticking(self.noise).randoms(streams, turn)
            # Refusals depend on the length, so a retry must keep it.
            share = jnp.where(retried > 0, retried, share)
            length = jnp.where(sticks.taken < last, sticks.left * share, sticks.left)
            change = stored(
                lambda: sticking(self.noise).attempt(randoms, larger(length, smallest())) + slope * length, turn
            )
            rise = weight * change + drift * length
            early = sticks.taken < first
            after = Sticks(
                sticks.taken + 1,
                sticks.left - length,
                sticks.change + change,
                sticks.rises + larger(rise, 0.0),
                sticks.early_falls + jnp.where(early, larger(-rise, 0.0), 0),
                sticks.early_rises + jnp.where(early, larger(rise, 0.0), 0),
                (sticks.last_two[1], rise),
            )
            refused = change == REFUSED
            return turn + 1, select(~refused & (sticks.taken <= last), after, sticks), jnp.where(refused, share, 0)

        def any_left(carry: Breaking) -> jax.Array:
            """Whether any path of the batch has a stick left.

            The turn's number is then one for all, as `stored` needs.
            """
            return jax.lax.pmax(floats(carry[1].taken <= last), PATHS_AXIS) > 0

        zero = floats(0)
        start: Breaking = 0, Sticks(zero, tick.duration, zero, zero, zero, zero, (zero, zero)), zero
        _, sticks, _ = jax.lax.while_loop(any_left, take_one, start)
        after = state._replace(value=state.value + sticks.change)
        if self._extreme is None:
            return after, None
        # Three suprema: with all but the first sticks lumped as one, with the last two lumped, and with none.
        whole = weight * sticks.change + drift * tick.duration
        one, other = sticks.last_two
        lumped = sticks.rises - (larger(one, 0.0) + larger(other, 0.0) - larger(one + other, 0.0))
        rises = jnp.stack([larger(sticks.early_rises, whole + sticks.early_falls), lumped, sticks.rises])
        return after, lambda *_: weight * state.value + drift * (tick.time - tick.duration) + rises
