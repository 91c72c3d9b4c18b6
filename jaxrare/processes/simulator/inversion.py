"""Quantiles at a normal score, for laws whose parameters are not known until the function runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxrare.core.numerics import floats, smallest
from jaxrare.core.types import Array
from jaxrare.distributions.laws.special import normal_logsf

_LARGE_SHAPE = 100.0  # from here on, Temme's expansion is more accurate than float32's incomplete gamma function
_NEWTON_STEPS = 5  # from either start, they reach float32's precision
_SMALL_GAMMA = -16.0  # a log below which the first term of the distribution function's series is exact
_LARGE_VARIANCE = 400.0  # of a count, past which Cornish and Fisher's expansion is off by under a hundredth of one
_WINDOW = 14.0  # standard deviations on each side of a count's mean: beyond any score
_WINDOW_MARGIN = 40.0  # further counts, for the long upper tail of a small mean


def _log_gamma_of_large_shape(scores: jax.Array, shape: jax.Array) -> jax.Array:
    """Temme, "Asymptotic inversion of incomplete gamma functions", to first order in 1 / shape."""
    eta = scores / jnp.sqrt(shape)
    eta += jnp.polyval(floats([-7 / 6480, 1 / 1620, 1 / 36, -1 / 3]), eta) / shape
    series = floats([-139 / 5443200, 1 / 17010, 1 / 4320, -1 / 270, 1 / 36, 1 / 3, 1, 0])
    return jnp.log(shape) + jnp.log1p(jnp.maximum(jnp.polyval(series, eta), -0.99))


def _log_gamma_of_small_shape(scores: jax.Array, shape: jax.Array) -> jax.Array:
    """Newton's method on the log of the nearer tail, which is concave in the log of the value."""
    upper = scores > 0
    log_tail = normal_logsf(jnp.abs(scores))
    floor = (normal_logsf(-scores) + gammaln(shape + 1)) / shape
    cube_root = 1 - 1 / (9 * shape) + scores / (3 * jnp.sqrt(shape))  # Wilson and Hilferty's
    far = shape - log_tail + jnp.sqrt(-2 * shape * log_tail)  # a bound, which keeps the tail from underflowing at once
    start = jnp.minimum(shape * jnp.maximum(cube_root, 1e-3) ** 3, jnp.where(upper, far, shape))

    def step(log_value: jax.Array, shape: jax.Array, log_tail: jax.Array) -> jax.Array:
        log_value = jnp.maximum(log_value, _SMALL_GAMMA)
        value = jnp.exp(log_value)
        # Each function sees only its own half, so that neither loops for long.
        above = gammaincc(shape, jnp.where(upper, value, shape))
        below = gammainc(shape, jnp.where(upper, shape, value))
        log_reached = jnp.log(jnp.maximum(jnp.where(upper, above, below), smallest()))
        slope = jnp.exp(shape * log_value - value - gammaln(shape) - log_reached)
        move = jnp.clip((log_reached - log_tail) / jnp.maximum(slope, smallest()), -2, 2)
        return log_value + jnp.where(upper, move, -move)

    start, fixed_shape, fixed_tail = jax.lax.stop_gradient((jnp.maximum(jnp.log(start), floor), shape, log_tail))
    near = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, each: step(each, fixed_shape, fixed_tail), start)
    return jnp.where(floor < _SMALL_GAMMA, floor, step(near, shape, log_tail))  # one more step carries the gradient


def log_gamma_at(scores: jax.Array, shape: Array) -> jax.Array:
    """The log of a standard gamma variable."""
    shape = jnp.broadcast_to(floats(shape), scores.shape)
    small = _log_gamma_of_small_shape(scores, jnp.minimum(shape, _LARGE_SHAPE))
    return jnp.where(shape < _LARGE_SHAPE, small, _log_gamma_of_large_shape(scores, jnp.maximum(shape, _LARGE_SHAPE)))


def _count_by_expansion(z: jax.Array, mean: jax.Array, chance: jax.Array) -> jax.Array:
    """Cornish and Fisher's expansion for a binomial count, or with no `chance` a Poisson one."""
    variance = jnp.maximum(mean * (1 - chance), 1)
    spread = jnp.sqrt(variance)
    # Cumulants, over the variance.
    third = 1 - 2 * chance
    fourth = 1 - 6 * chance * (1 - chance)
    fifth = third * (1 - 12 * chance * (1 - chance))
    square = z * z
    first_order = third * (square - 1) / 6
    second_order = z * (fourth * (square - 3) / 24 - third**2 * (2 * square - 5) / 36 - 1 / 24)
    third_order = fifth * (square**2 - 6 * square + 3) / 120 - third * fourth * (square**2 - 5 * square + 2) / 24
    third_order += third**3 * (12 * square**2 - 53 * square + 17) / 324
    return jnp.floor(mean + 0.5 + spread * z + first_order + second_order / spread + third_order / variance)


def _count_by_sums(
    scores: jax.Array, low: jax.Array, high: jax.Array, log_rise: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """Adds up masses from the nearer end of a window. `log_rise(k)` is the log of the mass at k + 1 over that at k."""
    upper = scores > 0
    width = high - low
    turns = 1 + jnp.max(jnp.nan_to_num(width), initial=0).astype(int)

    def swept(log_wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log of the whole mass, and how many partial sums fall short of what is wanted."""

        def step(number: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            log_mass, log_sum, passed = state
            log_sum = jnp.where(number <= width, jnp.logaddexp(log_sum, log_mass), log_sum)
            rise = log_rise(jnp.where(upper, high - 1 - number, low + number))
            log_mass += jnp.where(upper, -rise, rise)
            return log_mass, log_sum, passed + ((log_sum < log_wanted) & (number < width))

        zeros = jnp.zeros_like(scores)
        return jax.lax.fori_loop(0, turns, step, (zeros, zeros - jnp.inf, zeros))[1:]

    log_total, _ = swept(jnp.zeros_like(scores))
    _, passed = swept(log_total + normal_logsf(jnp.abs(scores)))
    return jnp.where(upper, high - passed, low + passed)


def _count_at(scores: jax.Array, mean: Array, chance: Array, most: Array) -> jax.Array:
    """A binomial count of `most` tries, at a `chance` of at most a half; or, with no end to them, a Poisson count."""
    scores, mean, chance, most = jax.lax.stop_gradient(jnp.broadcast_arrays(scores, *map(floats, (mean, chance, most))))
    variance = mean * (1 - chance)
    is_large = variance > _LARGE_VARIANCE
    reach = _WINDOW * jnp.sqrt(variance)
    low = jnp.floor(jnp.maximum(mean - reach, 0))
    high = jnp.where(is_large, low, jnp.minimum(jnp.ceil(mean + reach + _WINDOW_MARGIN), most))
    summed = _count_by_sums(scores, low, high, lambda k: jnp.log((mean - k * chance) / ((k + 1) * (1 - chance))))
    count = jnp.where(is_large, jnp.clip(_count_by_expansion(scores, mean, chance), 0, most), summed)
    return jnp.where(mean == 0, 0, count)


def poisson_at(scores: jax.Array, rate: Array) -> jax.Array:
    """-1 for a rate that is negative or NaN, as JAX gives."""
    return jnp.where(rate >= 0, _count_at(scores, rate, jnp.zeros(()), jnp.full((), jnp.inf)), -1)


def binomial_at(scores: jax.Array, tries: Array, chance: Array) -> jax.Array:
    tries = jnp.floor(floats(tries))
    counts_failures = chance > 0.5
    lesser = jnp.where(counts_failures, 1 - chance, chance)
    count = _count_at(jnp.where(counts_failures, -scores, scores), tries * lesser, lesser, tries)
    return jnp.where((tries >= 0) & (lesser >= 0), jnp.where(counts_failures, tries - count, count), jnp.nan)
