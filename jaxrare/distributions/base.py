"""What every law can do, and affine maps of laws."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.identity import code_of, overridden, trace, user_code
from jaxrare.core.modes import broadcasting, is_float64, on_host
from jaxrare.core.numerics import LOG_HALF, argument, fits, floats, log_complement, smallest
from jaxrare.core.pytree import Number, Pytree, canonical, is_traced
from jaxrare.core.streams import Channel, Streams

DOWN, UP = "down", "up"
_NEARLY_ONE = 0.999  # past this, float32 keeps too few digits of the distance to one
_DEFINING = ("sf", "logsf", "cdf", "isf", "ppf")


class Distribution(Pytree):
    """A law on the real line.

    A subclass defines `logsf` or `sf` with `jax.numpy`, and for speed `isf`; the rest is derived. One that is
    unbounded below sets ``tails = ("down", "up")`` and defines `cdf` too, and for speed `ppf`.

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
    _nonnegative = False
    _tabulation_error = 0.0  # relative, of logsf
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

    def isf(self, q: Number) -> jax.Array:
        """The level exceeded with probability q."""
        log_q = jnp.minimum(jnp.log(argument(q)), -smallest())  # q = 1 gives the lower end of the support
        return _bisect(lambda x: self.logsf(x) <= log_q, log_q)

    def ppf(self, p: Number) -> jax.Array:
        """The p-quantile."""
        p = argument(p)
        if DOWN in self.tails:
            return _bisect(lambda x: self.cdf(x) >= p, p)
        if overridden(self, "cdf"):  # which then knows the low end better than 1 - p does
            return _bisect(lambda x: self.cdf(x) >= jnp.maximum(p, smallest()), p)
        return self.isf(1 - p)

    def mean(self) -> Number:
        """The expectation: infinite if one tail is too heavy, NaN if both are."""
        return sum(_tail_mean(checks.concrete("a law without its own mean()", self), side) for side in (DOWN, UP))

    @broadcasting
    def sample(self, key: jax.Array, shape: Any = ()) -> jax.Array:
        """Independent draws, with tails that reach a probability of 2^-63 in either width."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        return as_defined(self)._draw(Streams.of(key), Channel.JUMPS, jnp.arange(math.prod(shape)).reshape(shape))

    def centered(self) -> "Distribution":
        """This law less its mean."""
        return self - finite_mean(as_defined(self), "centered()")

    def _logcdf(self, x: Number) -> jax.Array:
        return jnp.log(self.cdf(argument(x)))

    def _upper(self, log_q: jax.Array) -> jax.Array:
        """`isf` from a log probability. Laws with two tails need it only for q ≤ 1/2; `_lower` mirrors it."""
        return self.isf(jnp.exp(log_q))

    def _lower(self, log_p: jax.Array) -> jax.Array:
        return self.ppf(jnp.exp(log_p))

    def _near(self, side: str, log_tail: jax.Array) -> jax.Array:
        return self._upper(log_tail) if side == UP else self._lower(log_tail)

    def _quantile(self, side: str, log_tail: jax.Array) -> jax.Array:
        """The value with this log probability beyond it on `side`, always read from the nearer tail."""
        near = self._near(side, jnp.minimum(log_tail, LOG_HALF))
        far = self._near(DOWN if side == UP else UP, jnp.minimum(log_complement(log_tail), LOG_HALF))
        return jnp.where(log_tail <= LOG_HALF, near, far)

    def _log_beyond(self, side: str, size: Number) -> jax.Array:
        """The log probability of a jump larger than `size` in the direction `side`."""
        return self.logsf(size) if side == UP else self._logcdf(-size)

    def _draw(self, streams: Streams, channel: int, counter: Any) -> jax.Array:
        return self._at(*streams.tail(channel, counter))

    def _at(self, upper: jax.Array, distance: jax.Array) -> jax.Array:
        """The value at this distance in probability from the upper or the lower end."""
        if self.tails == (UP,):
            return self._upper(jnp.where(upper, jnp.log(distance), jnp.log1p(-distance)))
        return jnp.where(upper, self._upper(jnp.log(distance)), self._lower(jnp.log(distance)))

    def _index(self, side: str) -> float:
        """The index of regular variation: infinite for a lighter tail. Here it is read off far quantiles."""
        log_tails = np.array([-16.0, -24.0, -32.0])
        with np.errstate(all="ignore"):
            sizes = np.abs(evaluate(self, "_near", log_tails, side))
            nearer, farther = 8 / np.diff(np.log(sizes))
        return round(float(farther), 3) if side in self.tails and 0 < farther < 1.05 * nearer < math.inf else math.inf

    def _tilt_range(self) -> tuple[float, float] | None:
        """Where the cumulant generating function is finite, if the law can be tilted in closed form."""
        return None

    def _cgf(self, theta: Number) -> Number:
        raise NotImplementedError

    def _tilt(self, theta: Number, draw: Number) -> Number:
        """Turns a draw from this law into one from its exponential tilt by `theta`."""
        raise NotImplementedError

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


class LogTailed(Distribution):
    """A built-in law: it is written in log probabilities, and the plain functions follow."""

    def cdf(self, x: Number) -> jax.Array:
        return jnp.exp(self._logcdf(x))

    def isf(self, q: Number) -> jax.Array:
        return self._invert(UP, q)

    def ppf(self, p: Number) -> jax.Array:
        return self._invert(DOWN, p)

    @broadcasting
    def _invert(self, side: str, tail: Number) -> jax.Array:
        if not is_float64() and not is_traced((self, tail)) and not isinstance(tail, jax.Array):
            tail = np.asarray(tail, float)
            if not fits(tail) or np.any((tail > _NEARLY_ONE) & (tail < 1)):
                with on_host():
                    wide = np.asarray(self._invert(side, tail))
                return argument(wide)
        tail = floats(tail)
        near = self._near(side, jnp.log(jnp.minimum(tail, 0.5)))
        far = self._near(DOWN if side == UP else UP, jnp.log(jnp.minimum(1 - tail, 0.5)))
        return jnp.where((tail >= 0) & (tail <= 1), jnp.where(tail <= 0.5, near, far), jnp.nan)

    def _logcdf(self, x: Number) -> jax.Array:
        return log_complement(self.logsf(x))

    def _lower(self, log_p: jax.Array) -> jax.Array:
        return self._upper(log_complement(log_p))

    def _index(self, side: str) -> float:
        return math.inf


class Affine(LogTailed):
    """scale × law + shift."""

    law: Distribution
    scale: Number
    shift: Number
    _flipped: bool

    def __init__(self, law: Distribution, scale: Number, shift: Number) -> None:
        scale, shift = checks.number("a law's multiplier", scale), checks.number("a law's shift", shift)
        known = not is_traced((scale, shift))
        if known and scale == 0:
            raise ValueError("a law's multiplier must not be zero")
        law = as_defined(law)
        # The sign fixes the sources of jumps, so it is static; a traced multiplier is taken as positive.
        flipped = bool(not is_traced(scale) and scale < 0)
        if isinstance(law, Affine):
            scale, shift, flipped = scale * law.scale, scale * law.shift + shift, flipped != law._flipped
            law = law.law
        self.law, self.scale, self.shift, self._flipped = law, scale, shift, flipped

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(side for side in (DOWN, UP) if self._inner(side) in self.law.tails)

    def _inner(self, side: str) -> str:
        return UP if (side == UP) != self._flipped else DOWN

    def _standard(self, x: Number) -> jax.Array:
        return (argument(x) - self.shift) / self.scale

    def logsf(self, x: Number) -> jax.Array:
        return (self.law._logcdf if self._flipped else self.law.logsf)(self._standard(x))

    def _logcdf(self, x: Number) -> jax.Array:
        return (self.law.logsf if self._flipped else self.law._logcdf)(self._standard(x))

    def _upper(self, log_q: jax.Array) -> jax.Array:
        return self._mapped(self.law._near(self._inner(UP), log_q))

    def _lower(self, log_p: jax.Array) -> jax.Array:
        return self._mapped(self.law._near(self._inner(DOWN), log_p))

    def _mapped(self, x: jax.Array) -> jax.Array:
        return jnp.where((self.scale < 0) == self._flipped, self.scale, jnp.nan) * x + self.shift

    def mean(self) -> Number:
        return self.scale * self.law.mean() + self.shift

    def _index(self, side: str) -> float:
        return self.law._index(self._inner(side))

    def _tilt_range(self) -> tuple[float, float] | None:
        inner = self.law._tilt_range()
        return inner and (min(end / self.scale for end in inner), max(end / self.scale for end in inner))

    def _cgf(self, theta: Number) -> Number:
        return theta * self.shift + self.law._cgf(theta * self.scale)

    def _tilt(self, theta: Number, draw: Number) -> Number:
        return self.scale * self.law._tilt(theta * self.scale, (draw - self.shift) / self.scale) + self.shift


class Redefined(Distribution):
    """A user's subclass of a built-in law. Only what they wrote is used, since the rest describes the parent."""

    def __init__(self, law: Distribution) -> None:
        self.law = law

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.law.tails

    def _source(self, *names: str) -> Any:
        return self.law if overridden(self.law, *names) else super()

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
def _(law: Distribution, shape: tuple[int, ...]) -> list[str]:
    def digest(name: str) -> str:
        return trace(f"{type(law).__name__}.{name}", lambda law, x: getattr(law, name)(x), law, np.ones(2)).digest

    return [name + digest(name) for name in overridden(law, *_DEFINING)]


@functools.partial(jax.jit, static_argnums=(1, 3, 4))
def _call(law: Distribution, name: str, values: jax.Array, leading: tuple[str, ...], code: str) -> jax.Array:
    return getattr(law, name)(*leading, values)


@broadcasting
def evaluate(law: Distribution, name: str, values: Any, *leading: str) -> np.ndarray:
    """One of a law's functions for host code: compiled whole, which is far quicker than op by op."""
    code = code_of(law)
    with jax.ensure_compile_time_eval():
        return np.asarray(_call(canonical(law), name, canonical(np.asarray(values, float)), leading, code), float)


def _half_quantiles(law: Distribution, side: str, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Values and masses of a fine quadrature from the median out to a tail probability of exp(-depth)."""
    edges = LOG_HALF - np.linspace(0, math.sqrt(max(depth + LOG_HALF, 0)), 8193) ** 2
    return evaluate(law, "_near", (edges[1:] + edges[:-1]) / 2, side), -np.diff(np.exp(edges))


def quadrature(law: Distribution, depth: float) -> tuple[np.ndarray, np.ndarray]:
    values, masses = zip(*(_half_quantiles(law, side, depth) for side in (DOWN, UP)), strict=True)
    return np.concatenate(values), np.concatenate(masses)


def _tail_mean(law: Distribution, side: str) -> float:
    index = law._index(side)
    if index <= 1:
        return math.inf if side == UP else -math.inf
    values, masses = _half_quantiles(law, side, 32.0)
    return float(values @ masses + values[-1] * math.exp(-32.0) / (1 - 1 / index))


def finite_mean(law: Distribution, purpose: str) -> Number:
    mean = law.mean()
    if not is_traced(mean) and not np.isfinite(mean).all():
        raise ValueError(f"{purpose} needs a finite mean, and {law} has none: use a tail index above 1")
    return mean


def _bisect(reached: Any, like: jax.Array) -> jax.Array:
    """The smallest float at which a monotone condition holds, by halving the range of bit patterns."""
    integer = np.dtype(f"int{8 * like.dtype.itemsize}")
    infinity = np.array(np.inf, like.dtype).view(integer)

    def to_float(rank: jax.Array) -> jax.Array:
        return jnp.sign(rank) * jax.lax.bitcast_convert_type(jnp.abs(rank), like.dtype)

    def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        holds = reached(to_float(middle))
        return jnp.where(holds, low, middle), jnp.where(holds, middle, high)

    start = (jnp.full(like.shape, -infinity, integer), jnp.full(like.shape, infinity, integer))
    return to_float(jax.lax.fori_loop(0, 8 * integer.itemsize, halve, start)[1])
