"""What a law can offer beyond its public functions. Samplers ask through `tails.py` and `tiltable`."""

import math
from typing import Protocol

import jax

from jaxrare.core.types import Number

DOWN = "down"
UP = "up"


class Law(Protocol):
    """The public functions of a `Distribution`, for the helpers that it is itself built on."""

    @property
    def tails(self) -> tuple[str, ...]: ...

    def logsf(self, x: Number) -> jax.Array: ...

    def cdf(self, x: Number) -> jax.Array: ...

    def isf(self, q: Number) -> jax.Array: ...

    def ppf(self, p: Number) -> jax.Array: ...

    def mean(self) -> Number: ...


class Rescaled:
    """A law that is `scale` × `law` + `shift`."""

    law: Law
    scale: Number
    shift: Number

    @property
    def flipped(self) -> bool:
        """Whether the scale is negative."""
        raise NotImplementedError


class LogTails:
    """Both tails in log probabilities, which neither underflow nor cancel."""

    nonnegative = False  # whatever its parameters

    def logcdf(self, x: Number) -> jax.Array:
        raise NotImplementedError

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        """The level with this log probability above it.

        Laws with two tails need it only for q ≤ 1/2; `ppf_of_log` mirrors it.
        """
        raise NotImplementedError

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        raise NotImplementedError

    def tail_index(self, side: str) -> float:
        """The index of regular variation: infinite for a lighter tail."""
        return math.inf


class Tiltable:
    """Exponential tilts in closed form."""

    def tilt_range(self) -> tuple[float, float]:
        """Where the cumulant generating function is finite."""
        raise NotImplementedError

    def cgf(self, theta: Number) -> Number:
        raise NotImplementedError

    def tilt(self, theta: Number, draw: Number) -> Number:
        """Turns a draw from the law into one from its tilt by `theta`."""
        raise NotImplementedError


class OfScore:
    """A simple function of a standard normal, which is quicker than its quantile and reaches further."""

    def at_score(self, score: jax.Array) -> jax.Array:
        raise NotImplementedError


class Bounded:
    def support(self) -> tuple[float, float]:
        """The least and the greatest value, exactly, on the host."""
        raise NotImplementedError


class HasAtoms:
    """A law with values that have a probability of their own: ties matter, and rounding must not shift it."""


class Integrable:
    def integral_of_sf(self, low: float, high: float) -> float:
        """The integral of P(X > x) from `low` to `high`, in closed form, on the host."""
        raise NotImplementedError


class Trusting:
    """A law whose values come from elsewhere, and are known to be right only so far out."""

    def log_trusted(self, side: str) -> float:
        """The log of the tail probability beyond which it is a guess."""
        raise NotImplementedError
