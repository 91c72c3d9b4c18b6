"""The functions of the innermost loops, in half the instructions that XLA spends on a CPU in float32.

They keep to two units in the last place. What they give up is stated on each.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import bitcast_convert_type

from jaxrare.core.pytree import Same
from jaxrare.core.types import Flags, Index, Number

_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LOG_TWO_HEAD = 0.693359375  # few enough bits that its multiples are exact
# (log(1 + f) - f) / f², a minimax fit for 1 + f between √½ and √2; and the Taylor series of (exp(f) - 1 - f) / f².
_LOG_SERIES = (0.08733799, -0.14307103, 0.14918153, -0.16570573, 0.19962062, -0.25001753, 0.33333950, -0.49999992)
_EXP_SERIES = tuple(1 / math.factorial(order) for order in range(7, 1, -1))
_SINE_SERIES = tuple((-1) ** order / math.factorial(2 * order + 1) for order in range(5, -1, -1))


def _polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """Estrin's scheme, highest power first: its short chains of dependence let a CPU overlap the work."""
    terms: list[Number] = list(coefficients[::-1])
    while len(terms) > 1:
        unpaired = [terms[-1]] if len(terms) % 2 else []
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)] + unpaired
        x = x * x
    return cast(jax.Array, terms[0])


def stored(compute: Callable[[], Same], count: Index) -> Same:
    """`compute()`, in a pass of its own on a CPU, where long fused loops stall and shared results are recomputed.

    `count` is any traced number that is not negative: XLA does not fuse across a branch that it cannot decide.
    """
    compute = jax.jit(compute)  # so that its three uses share one trace
    shapes = jax.eval_shape(compute)
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(count >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, shapes)), default=compute
    )


def unshared(rows: jax.Array, count: Index) -> jax.Array:
    """`rows`, for their last reader: XLA's quick CPU code does not vectorise a pass that overwrites its own input.

    A pass that might also read the first path's entry cannot overwrite it. `count` is as for `stored`.
    """
    return jax.lax.select(count >= 0, rows, jnp.broadcast_to(rows[..., :1], rows.shape))


def smaller(first: Number, second: Number) -> jax.Array:
    return jnp.where(first < second, first, second)


def larger(first: Number, second: Number) -> jax.Array:
    """The maximum in one instruction. A NaN in `second` is passed on; one in `first` is not."""
    return jnp.where(first > second, first, second)


def quick_log(x: jax.Array) -> jax.Array:
    """The logarithm, for positive, finite, normal numbers only, and with no derivative."""
    if x.dtype != np.float32:
        return jnp.log(x)
    bits = bitcast_convert_type(x, np.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    f = bitcast_convert_type(bits - (exponent << 23), np.float32) - 1
    return _polynomial(_LOG_SERIES, f) * (f * f) + f + exponent.astype(np.float32) * math.log(2)


def quick_expm1(x: jax.Array) -> jax.Array:
    """exp(x) - 1. It overflows at 88.4, a little early."""
    if x.dtype != np.float32:
        return jnp.expm1(x)
    x = larger(-80.0, smaller(88.9, x))
    whole = jnp.floor(x * (1 / math.log(2)) + 0.5)
    f = x - whole * _LOG_TWO_HEAD - whole * (math.log(2) - _LOG_TWO_HEAD)
    power = bitcast_convert_type((whole.astype(np.int32) + 127) << 23, np.float32)
    return jnp.where(x > 88.37, np.inf, power * (_polynomial(_EXP_SERIES, f) * (f * f) + f) + (power - 1))


def half_turn_sine(share: jax.Array) -> jax.Array:
    """sin(π × (share - 1/2)), for a share between 0 and 1."""
    angle = math.pi * (share - 0.5)
    return angle * _polynomial(_SINE_SERIES, angle * angle) if share.dtype == np.float32 else jnp.sin(angle)


def either(flag: Flags, if_true: Callable[[], jax.Array], if_false: Callable[[], jax.Array]) -> jax.Array:
    """A choice between two cheap results. An accelerator works out both, since it would wait for its host to choose."""
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(flag, if_true, if_false), default=lambda: jnp.where(flag, if_true(), if_false())
    )
