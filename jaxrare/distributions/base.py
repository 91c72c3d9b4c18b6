"""What every law can do, and the laws that its operations make: affine maps, layers, and what layers leave."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.identity import code_of, overridden, parts_of, trace, user_code
from jaxrare.core.modes import broadcasting, has_wide_range, on_host
from jaxrare.core.numerics import argument, epsilon, fits, floats, just_below, log_complement, smallest
from jaxrare.core.pytree import Pytree, is_traced
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array, Number, Shape
from jaxrare.distributions.capabilities import (
    DOWN,
    UP,
    Bounded,
    HasAtoms,
    Integrable,
    LogTails,
    OfScore,
    Rescaled,
)
from jaxrare.distributions.host import tail_index, tail_mean
from jaxrare.distributions.support import integral_of_sf, support_of
from jaxrare.distributions.tails import at_score, bisect, log_cdf, near, opposite, quantile, value_at

_NEARLY_ONE = 0.999  # past this, float32 keeps too few digits of the distance to one
_DEFINING = ("sf", "logsf", "cdf", "isf", "ppf")


class Distribution(Pytree):
    """A law on the real line.

    A subclass defines `logsf` or `sf` with `jax.numpy`, and for speed `isf`; the rest is derived. One that is
    unbounded below sets ``tails = ("down", "up")`` and defines `cdf` too, and for speed `ppf`.

    Examples:
        >>> class LogLogistic(rare.Distribution):
        ...     def __init__(self, beta):
        ...         self.beta = beta
        ...     def sf(self, x):
        ...         return 1 / (1 + jnp.maximum(x, 0) ** self.beta)
        ...     def isf(self, q):
        ...         return (1 / q - 1) ** (1 / self.beta)
        >>> round(float(LogLogistic(2.0).mean()), 3)
        1.571
    """

    tails: tuple[str, ...] = (UP,)
    __array_ufunc__ = None  # so that `np.float64(2) * law` comes here

    def sf(self, x: Number) -> jax.Array:
        """P(X > x)."""
        return jnp.exp(self.logsf(x))

    def logsf(self, x: Number) -> jax.Array:
        """log P(X > x)."""
        if type(self).sf is Distribution.sf:
            raise NotImplementedError(f"{type(self).__name__} must define sf or logsf")
        return jnp.log(self.sf(argument(x)))

    def cdf(self, x: Number) -> jax.Array:
        """P(X ≤ x)."""
        return -jnp.expm1(self.logsf(x))

    @broadcasting
    def logpdf(self, x: Number) -> jax.Array:
        """The log of the density. Here it is the slope of the nearer tail, just to the right of x."""
        if any(isinstance(part, HasAtoms) for part in parts_of(self)):
            raise TypeError(f"{self} has atoms, so it has no density: use sf and cdf, or a discrete law's logpmf")
        x = argument(x)
        x += jnp.abs(x) * epsilon() + smallest()
        (above, fall), (below, rise) = (
            jax.jvp(tail, (x,), (jnp.ones_like(x),)) for tail in (self.logsf, functools.partial(log_cdf, self))
        )
        log_density = jnp.where(
            (above < below) | (DOWN not in self.tails), above + jnp.log(-fall), below + jnp.log(rise)
        )
        return jnp.where(jnp.isnan(log_density) & ~jnp.isnan(x), -jnp.inf, log_density)

    def isf(self, q: Number) -> jax.Array:
        """The level exceeded with probability q."""
        log_q = jnp.minimum(jnp.log(argument(q)), -smallest())  # q = 1 gives the lower end of the support
        return bisect(lambda x: self.logsf(x) <= log_q, log_q)

    def ppf(self, p: Number) -> jax.Array:
        """The p-quantile."""
        p = argument(p)
        if DOWN in self.tails:
            return bisect(lambda x: self.cdf(x) >= p, p)
        if overridden(self, "cdf"):  # which then knows the low end better than 1 - p does
            return bisect(lambda x: self.cdf(x) >= jnp.maximum(p, smallest()), p)
        return self.isf(1 - p)

    def mean(self) -> Number:
        """The expectation: infinite if one tail is too heavy, NaN if both are."""
        return sum(tail_mean(checks.concrete("a law without its own mean()", self), side) for side in (DOWN, UP))

    @broadcasting
    def sample(self, key: jax.Array, shape: int | Sequence[int] = ()) -> jax.Array:
        """Independent draws, with tails that reach a probability of 2^-63 in either width."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        counters = jnp.arange(math.prod(shape)).reshape(shape)
        return value_at(as_defined(self), *Streams.of(key).tail(Channel.JUMPS, counters))

    def centered(self) -> "Distribution":
        """This law less its mean."""
        return self - finite_mean(as_defined(self), "centered()")

    def layer(self, limit: float, attachment: float) -> "Distribution":
        """min(max(X - attachment, 0), limit): what a layer of `limit` in excess of `attachment` pays on a claim."""
        return Layer(self, limit, attachment)

    def net_of(self, limit: float, attachment: float) -> "Distribution":
        """X less `layer(limit, attachment)`: what is left of a claim after that layer has paid."""
        return Net(self, limit, attachment)

    def __add__(self, shift: Number) -> "Distribution":
        return Affine(self, 1.0, shift)

    def __mul__(self, scale: Number) -> "Distribution":
        return Affine(self, scale, 0.0)

    def __sub__(self, shift: Number) -> "Distribution":
        return self + -checks.number("a law's shift", shift)

    def __rsub__(self, shift: Number) -> "Distribution":
        return -self + shift

    def __truediv__(self, scale: Number) -> "Distribution":
        return self * (1 / scale)

    def __neg__(self) -> "Distribution":
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


class LogTailed(Distribution, LogTails):
    """A built-in law: it is written in log probabilities, and the plain functions follow."""

    def cdf(self, x: Number) -> jax.Array:
        return jnp.exp(self.logcdf(x))

    def isf(self, q: Number) -> jax.Array:
        return self._invert(UP, q)

    def ppf(self, p: Number) -> jax.Array:
        return self._invert(DOWN, p)

    @broadcasting
    def _invert(self, side: str, tail: Number) -> jax.Array:
        if not has_wide_range() and not is_traced((self, tail)) and not isinstance(tail, jax.Array):
            tail = np.asarray(tail, float)
            if (not fits(tail) or np.any((tail > _NEARLY_ONE) & (tail < 1))) and not code_of(self):
                with on_host():
                    wide = np.asarray(self._invert(side, tail))
                return argument(wide)
        tail = floats(tail)
        own = near(self, side, jnp.log(jnp.minimum(tail, 0.5)))
        other = near(self, opposite(side), jnp.log(jnp.minimum(1 - tail, 0.5)))
        return jnp.where((tail >= 0) & (tail <= 1), jnp.where(tail <= 0.5, own, other), jnp.nan)

    def logcdf(self, x: Number) -> jax.Array:
        return log_complement(self.logsf(x))

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self.isf_of_log(log_complement(log_p))


class Affine(LogTailed, OfScore, Rescaled):
    """scale × law + shift."""

    law: Distribution
    scale: Number
    shift: Number
    _flipped: bool

    def __init__(self, law: Distribution, scale: Number, shift: Number) -> None:
        scale = checks.number("a law's multiplier", scale)
        shift = checks.number("a law's shift", shift)
        known = not is_traced((scale, shift))
        if known and scale == 0:
            raise ValueError("a law's multiplier must not be zero")
        law = as_defined(law)
        # The sign fixes the sources of jumps, so it is static; a traced multiplier is taken as positive.
        flipped = bool(not is_traced(scale) and scale < 0)
        if isinstance(law, Affine):
            scale, shift = scale * law.scale, scale * law.shift + shift
            flipped = flipped != law.flipped
            law = law.law
        self.law = law
        self.scale = scale
        self.shift = shift
        self._flipped = flipped

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(side for side in (DOWN, UP) if self._inner(side) in self.law.tails)

    @property
    def flipped(self) -> bool:
        return self._flipped

    def _inner(self, side: str) -> str:
        return UP if (side == UP) != self._flipped else DOWN

    def _below(self, x: Number) -> Array:
        """A flip turns > into <, which differs from ≤ on an atom."""
        return just_below(self._standard(x)) if isinstance(self.law, HasAtoms) else self._standard(x)

    def _standard(self, x: Number) -> Array:
        return (argument(x) - self.shift) / self.scale

    def logsf(self, x: Number) -> jax.Array:
        return log_cdf(self.law, self._below(x)) if self._flipped else self.law.logsf(self._standard(x))

    def logcdf(self, x: Number) -> jax.Array:
        return self.law.logsf(self._below(x)) if self._flipped else log_cdf(self.law, self._standard(x))

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self._mapped(near(self.law, self._inner(UP), log_q))

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self._mapped(near(self.law, self._inner(DOWN), log_p))

    def logpdf(self, x: Number) -> jax.Array:
        return self.law.logpdf(self._standard(x)) - jnp.log(jnp.abs(self.scale))

    def at_score(self, score: jax.Array) -> jax.Array:
        return self._mapped(at_score(self.law, -score if self._flipped else score))

    def _mapped(self, x: jax.Array) -> jax.Array:
        return jnp.where((self.scale < 0) == self._flipped, self.scale, jnp.nan) * x + self.shift

    def mean(self) -> Number:
        return self.scale * self.law.mean() + self.shift

    def tail_index(self, side: str) -> float:
        return tail_index(self.law, self._inner(side))


Claim = TypeVar("Claim", jax.Array, np.ndarray)


class Terms(LogTailed, HasAtoms, Bounded, Integrable):
    def __init__(self, law: Distribution, limit: Number, attachment: Number) -> None:
        self.law = as_defined(law)
        self.limit = checks.positive("limit", limit, infinite=True)
        self.attachment = checks.number("attachment", attachment)

    def of_claim(self, claim: Claim, xp: ModuleType) -> Claim:
        raise NotImplementedError

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        inverse = near if self.law.tails == (UP,) else quantile
        return self.of_claim(inverse(self.law, UP, log_q), jnp)

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self.of_claim(near(self.law, DOWN, log_p), jnp)

    def support(self) -> tuple[float, float]:
        low, high = self.of_claim(np.array(support_of(self.law)), np)
        return float(low), float(high)

    def _layers_mean(self) -> float:
        law, attachment, limit = checks.concrete("a layer's mean", (self.law, self.attachment, self.limit))
        return integral_of_sf(law, float(attachment), float(attachment + limit))


class Layer(Terms):
    nonnegative = True

    def of_claim(self, claim: Claim, xp: ModuleType) -> Claim:
        return xp.clip(claim - self.attachment, 0, self.limit)

    def logsf(self, x: Number) -> jax.Array:
        x = argument(x)
        return jnp.where(x < 0, 0, jnp.where(x >= self.limit, -jnp.inf, self.law.logsf(x + self.attachment)))

    def mean(self) -> Number:
        return self._layers_mean()

    def integral_of_sf(self, low: float, high: float) -> float:
        return integral_of_sf(self.law, low + self.attachment, high + self.attachment)

    def tail_index(self, side: str) -> float:
        return tail_index(self.law, UP) if side == UP and self.limit == math.inf else math.inf


class Net(Terms):
    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return (DOWN, UP) if DOWN in self.law.tails else (UP,)

    def of_claim(self, claim: Claim, xp: ModuleType) -> Claim:
        top = self.attachment + self.limit
        return xp.where(claim > top, claim - xp.where(claim > top, self.limit, 0), xp.minimum(claim, self.attachment))

    def _claim(self, x: Number) -> jax.Array:
        return jnp.where(argument(x) < self.attachment, argument(x), argument(x) + self.limit)

    def logsf(self, x: Number) -> jax.Array:
        return self.law.logsf(self._claim(x))

    def logcdf(self, x: Number) -> jax.Array:
        return log_cdf(self.law, self._claim(x))

    def mean(self) -> Number:
        paid = self._layers_mean()
        least = min(support_of(self.law)[0], self.attachment)
        return self.law.mean() - paid if least == -math.inf else least + integral_of_sf(self, least, math.inf)

    def integral_of_sf(self, low: float, high: float) -> float:
        below = integral_of_sf(self.law, min(low, self.attachment), min(high, self.attachment))
        ends = (max(end, self.attachment) + self.limit for end in (low, high))
        return below + (integral_of_sf(self.law, *ends) if self.limit < math.inf else 0.0)

    def tail_index(self, side: str) -> float:
        return math.inf if side == UP and self.limit == math.inf else tail_index(self.law, side)


class Redefined(Distribution):
    """A user's subclass of a built-in law. Only what they wrote is used, since the rest describes the parent."""

    def __init__(self, law: Distribution) -> None:
        self.law = law

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.law.tails

    def __getattr__(self, name: str) -> Any:
        """Its parameters stay in reach of the user's own process."""
        return vars(self)["law"].__getattribute__(name) if "law" in vars(self) else super().__getattribute__(name)

    def _source(self, *names: str) -> Distribution:
        return self.law if overridden(self.law, *names) else cast(Distribution, super())

    def logsf(self, x: Number) -> jax.Array:
        own = overridden(self.law, "sf", "logsf", "cdf")
        if own and "logsf" not in own:
            return jnp.log(self.law.sf(x)) if "sf" in own else jnp.log1p(-self.law.cdf(x))
        return self.law.logsf(x)

    def cdf(self, x: Number) -> jax.Array:
        return self._source("cdf").cdf(x)

    def isf(self, q: Number) -> jax.Array:
        return self._source("isf").isf(q)

    def ppf(self, p: Number) -> jax.Array:
        return self._source("ppf").ppf(p)

    def mean(self) -> Number:
        return self._source("mean").mean()


def as_defined(law: Distribution) -> Distribution:
    return Redefined(law) if isinstance(law, LogTailed) and overridden(law, *_DEFINING) else law


@user_code.register
def _(law: Distribution, shape: Shape) -> list[str]:
    def digest(name: str) -> str:
        return trace(f"{type(law).__name__}.{name}", lambda law, x: getattr(law, name)(x), law, np.ones(2)).digest

    return [name + digest(name) for name in overridden(law, *_DEFINING)]


def finite_mean(law: Distribution, purpose: str) -> Number:
    mean = law.mean()
    if not is_traced(mean) and not np.isfinite(np.asarray(mean)).all():
        raise ValueError(f"{purpose} needs a finite mean, and {law} has none: use a tail index above 1")
    return mean
