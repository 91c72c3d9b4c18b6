"""Quantiles at a normal score, for laws whose parameters are not known until the function runs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxrare.core.numerics import floats, nearer_tail, smallest
from jaxrare.core.types import Array, Number
from jaxrare.distributions.laws.special import normal_logsf

_LARGE_SHAPE = 100.0  # from here on, Temme's expansion is more accurate than float32's incomplete gamma function
_NEWTON_STEPS = 5  # from either start, they reach float32's precision
_SMALL_GAMMA = -16.0  # a log below which the first term of the distribution function's series is exact
_LARGE_VARIANCE = 400.0  # of a count, past which Cornish and Fisher's expansion is off by under a hundredth of one
_LEFT_OUT = 12.0  # in logs: a sum leaves out this small a share of the tail that it makes
_NEWTON_STEPS_TO_END = 2  # after which the first mass of a sum is within a float's range of the last
_OFF_THE_END = 1e-3  # of the counts, where the exponent's slope is infinite
_SUMMED_AT_ONCE = 8  # masses in one turn of the loop, which XLA joins into one pass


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


def log_gamma_at(scores: jax.Array, shape: Number) -> jax.Array:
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


def _divergence(count: jax.Array, mean: jax.Array) -> jax.Array:
    """count × log(count / mean) - count + mean, in a form that subtracts no large numbers."""
    gap = count - mean
    is_near = jnp.abs(gap) < mean / 2
    log_ratio = jnp.where(is_near, jnp.log1p(gap / mean), jnp.log(jnp.maximum(count, smallest())) - jnp.log(mean))
    return count * log_ratio - gap


def _log_root(count: jax.Array) -> jax.Array:
    """The log of count! over (count / e)^count, by Stirling's series."""
    k = jnp.maximum(count, 1.0)
    series = jnp.log(2 * math.pi * k) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    return jnp.where(count < 2, count, series)


_Summing = tuple[jax.Array, jax.Array, jax.Array]  # a count, its mass, and the total so far


class _Count(NamedTuple):
    """A binomial count of `tries`, at a `chance` of at most a half. With no `tries` it is a Poisson count."""

    mean: jax.Array
    chance: jax.Array
    tries: jax.Array | None

    def exponent(self, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Chernoff's: the tail beyond a count is at most exp(-this). Its slope comes too."""
        exponent, slope = _divergence(count, self.mean), jnp.log(count) - jnp.log(self.mean)
        if self.tries is None:
            return exponent, slope
        rest, mean = self.tries - count, self.tries - self.mean
        return exponent + _divergence(rest, mean), slope - jnp.log(rest / mean)

    def log_mass(self, count: jax.Array) -> jax.Array:
        roots = 0 if self.tries is None else _log_root(self.tries) - _log_root(self.tries - count)
        return roots - _log_root(count) - self.exponent(count)[0]

    def far_end(self, depth: jax.Array, upper: jax.Array) -> jax.Array:
        """A count beyond which the tail is under exp(-depth), but not by far. Newton's steps near it from outside."""
        most = jnp.inf if self.tries is None else self.tries
        reach = jnp.sqrt(2 * depth * self.mean)
        count = jnp.where(upper, self.mean + reach + 2 * depth / 3, self.mean - reach)
        for _ in range(_NEWTON_STEPS_TO_END):
            inside = jnp.clip(count, _OFF_THE_END, most - _OFF_THE_END)
            exponent, slope = self.exponent(inside)
            count = jnp.where(exponent > depth, inside - (exponent - depth) / slope, count)
        return jnp.clip(jnp.where(upper, jnp.floor(count), jnp.ceil(count)), 0, most)

    def by_sums(self, scores: jax.Array, wanted: jax.Array) -> jax.Array:
        """Adds up masses from the far end, until they make the score's tail. Only the `wanted` are waited for."""
        upper = scores > 0
        log_tail = jnp.log(nearer_tail(scores))
        end = self.far_end(_LEFT_OUT - log_tail, upper)
        stride = jnp.where(upper, -1.0, 1.0)

        def inwards(state: _Summing) -> _Summing:
            count, mass, total = state
            for _ in range(_SUMMED_AT_ONCE):
                lower = jnp.where(upper, count - 1, count)
                rise = self.mean - lower * self.chance, (lower + 1) * (1 - self.chance)
                mass *= jnp.where(upper, rise[1], rise[0]) / jnp.where(upper, rise[0], rise[1])
                count = jnp.where(total < 1, count + stride, count)
                total = jnp.where(total < 1, total + mass, total)
            return count, mass, total

        def is_short(state: _Summing) -> jax.Array:
            return jnp.any((state[2] < 1) & (state[1] > 0))

        mass = jnp.where(wanted, jnp.exp(self.log_mass(end) - log_tail), 1)
        return jax.lax.while_loop(is_short, inwards, (end, mass, mass))[0]


def _count_at(scores: jax.Array, mean: Array, chance: Number, tries: jax.Array | None) -> jax.Array:
    scores, mean, chance, tries = jax.lax.stop_gradient((scores, floats(mean), floats(chance), tries))
    is_large = mean * (1 - chance) > _LARGE_VARIANCE
    summed = _Count(mean, chance, tries).by_sums(scores, ~is_large & (mean > 0))
    count = jnp.where(is_large, jnp.clip(_count_by_expansion(scores, mean, chance), 0, tries), summed)
    return jnp.where(mean > 0, count, 0)


def poisson_at(scores: jax.Array, rate: Array) -> jax.Array:
    """-1 for a rate that is negative or NaN, as JAX gives."""
    return jnp.where(rate >= 0, _count_at(scores, rate, 0.0, None), -1)


def binomial_at(scores: jax.Array, tries: Number, chance: Number) -> jax.Array:
    tries = jnp.floor(floats(tries))
    counts_failures = chance > 0.5
    lesser = jnp.where(counts_failures, 1 - chance, chance)
    count = _count_at(jnp.where(counts_failures, -scores, scores), tries * lesser, lesser, tries)
    return jnp.where((tries >= 0) & (lesser >= 0), jnp.where(counts_failures, tries - count, count), jnp.nan)
