"""The tails of any law: from `LogTails` where it has them, and otherwise from its public functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.numerics import LOG_HALF, floats, log_complement, nearer_tail, smallest
from jaxrare.core.types import Flags, Number
from jaxrare.distributions.capabilities import DOWN, UP, Law, LogTails, OfScore

_NEVER = 40.0  # no float holds the probability of a score beyond this


def opposite(side: str) -> str:
    return DOWN if side == UP else UP


def log_cdf(law: Law, x: Number) -> jax.Array:
    return law.logcdf(x) if isinstance(law, LogTails) else jnp.log(law.cdf(floats(x)))


def log_beyond(law: Law, side: str, size: Number) -> jax.Array:
    """The log probability of a jump larger than `size` in the direction `side`."""
    return law.logsf(size) if side == UP else log_cdf(law, -size)


def near(law: Law, side: str, log_tail: jax.Array) -> jax.Array:
    """The value with this log probability beyond it on `side`, within the part of the law that the side covers."""
    if isinstance(law, LogTails):
        return law.isf_of_log(log_tail) if side == UP else law.ppf_of_log(log_tail)
    return (law.isf if side == UP else law.ppf)(jnp.exp(log_tail))


def quantile(law: Law, side: str, log_tail: jax.Array) -> jax.Array:
    """`near`, anywhere in the law and always read from the nearer tail."""
    own = near(law, side, jnp.minimum(log_tail, LOG_HALF))
    other = near(law, opposite(side), jnp.minimum(log_complement(log_tail), LOG_HALF))
    return jnp.where(log_tail <= LOG_HALF, own, other)


def value_at(law: Law, upper: Flags, distance: jax.Array) -> jax.Array:
    """The value at this distance in probability from the upper or the lower end."""
    if law.tails == (UP,):
        return near(law, UP, jnp.where(upper, jnp.log(distance), jnp.log1p(-distance)))
    return jnp.where(upper, near(law, UP, jnp.log(distance)), near(law, DOWN, jnp.log(distance)))


def at_score(law: Law, score: Number) -> jax.Array:
    """The value with the same quantile as a standard normal score, read from the nearer tail."""
    largest = jnp.finfo(jnp.result_type(score)).max / 1e3  # so that a few can be added
    if isinstance(law, OfScore):
        return jnp.clip(law.at_score(jnp.clip(score, -_NEVER, _NEVER)), -largest, largest)
    return jnp.clip(value_at(law, score > 0, nearer_tail(score)), -largest, largest)


def farthest_score() -> float:
    """The score past which a tail probability underflows."""
    return float(-special.ndtri(smallest()))


def bisect(reached: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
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
