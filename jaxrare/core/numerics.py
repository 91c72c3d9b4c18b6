"""Small numerical pieces that stay accurate in float32."""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from numpy.typing import ArrayLike
from scipy import special

from jaxrare.core.doubt import announce, wider_floats
from jaxrare.core.modes import has_wide_range, platform
from jaxrare.core.pytree import canonical, is_traced, numpy_for
from jaxrare.core.types import Array, Index, Number

LOG_HALF = math.log(0.5)
_UNTHREADED = 2**18  # multiplications, up to which OpenBLAS uses one thread
_MOST_PIECES = 32  # a larger product gains from the threads


def smallest() -> float:
    """The smallest tail probability that kernels represent: a little above underflow."""
    return float(np.finfo(np.float64 if has_wide_range() else np.float32).tiny) * 100


def epsilon() -> float:
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def log_rounding() -> float:
    """The relative error of a logarithm. JAX's own tests of accuracy allow a TPU a thousand times what others get."""
    return (4000 if platform() == "tpu" else 4) * epsilon()


def floats(value: Number | Sequence[Number]) -> jax.Array:
    return jnp.asarray(value, float)


def fits(value: ArrayLike) -> bool:
    """Whether numbers from the host survive being narrowed to the float width."""
    if isinstance(value, jax.Array) or is_traced(value) or has_wide_range():
        return True
    sizes = np.abs(np.asarray(value, float))
    limits = np.finfo(np.float32)
    return not np.any(((sizes > 0) & (sizes < limits.tiny)) | ((sizes > limits.max) & (sizes < np.inf)))


def argument(value: Number) -> jax.Array:
    """`floats`, for a number that a user may have given."""
    if not fits(value):
        announce([f"an argument is beyond float32's range, and became 0 or infinite: {wider_floats('rescale it')}"])
    return floats(value)


def log_complement(log_p: Number) -> jax.Array:
    """log(1 - p) from log(p)."""
    near_one = log_p > LOG_HALF
    return jnp.where(
        near_one,
        jnp.log(-jnp.expm1(jnp.where(near_one, log_p, -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(near_one, -1.0, log_p))),
    )


def matmul(left: Number, right: Number) -> jax.Array:
    """Accelerators multiply matrices in reduced precision unless told otherwise."""
    return jnp.matmul(left, right, precision="highest")


def product(left: Array, right: Array) -> Array:
    """`matmul` by a matrix, for code that runs on the host too.

    BLAS's threads spin long after a product, on the cores that the next batch needs. So a modest product is cut into
    pieces too small to wake them.
    """
    if numpy_for(left, right) is not np:
        return matmul(left, right)
    pieces = math.ceil(left.size * right.shape[1] / _UNTHREADED)
    if not 1 < pieces <= _MOST_PIECES:
        return left @ right
    length = max(max(right.shape) // pieces, 1)
    cuts = [slice(start, start + length) for start in range(0, max(right.shape), length)]
    if len(right) > right.shape[1]:
        return functools.reduce(operator.add, (left[..., cut] @ right[cut] for cut in cuts))
    result = np.empty((*left.shape[:-1], right.shape[1]), np.result_type(left, right))
    for cut in cuts:
        np.matmul(left, right[:, cut], out=result[..., cut])
    return result


def log_row_sums(logs: Array) -> Array:
    """`logsumexp` of rows that each have a finite entry, on the host or in a kernel. SciPy's is many times slower."""
    xp = numpy_for(logs)
    largest = logs.max(1, keepdims=True)
    return (largest + xp.log(product(xp.exp(logs - largest), np.ones((logs.shape[1], 1), logs.dtype))))[:, 0]


def running_sum(rows: Array) -> jax.Array:
    """Cumulative sum down a short first axis, as a product: `cumsum` is slow on CPUs."""
    return matmul(np.tri(len(rows), dtype=rows.dtype), rows)


def normal_score(exponential: Array) -> Array:
    """The standard normal with the same quantile as a standard exponential, on the host or in a kernel."""
    xp = numpy_for(exponential)
    low = exponential < -LOG_HALF
    score = (special.ndtri if xp is np else ndtri)(xp.where(low, -xp.expm1(-exponential), xp.exp(-exponential)))
    return xp.where(low, score, -score)


def nearer_tail(scores: Number) -> jax.Array:
    """The chance that a standard normal lies beyond each score, on the score's own side of zero."""
    return jnp.maximum(0.5 * erfc(jnp.abs(scores) * math.sqrt(0.5)), smallest())


def exponential_score(normal: Array) -> jax.Array:
    tail = nearer_tail(normal)
    return jnp.where(normal < 0, -jnp.log1p(-tail), -jnp.log(tail))


def one_or_each(given: Number | Sequence[Number], count: int) -> tuple[Number, ...]:
    """The items of a sequence or a vector, or else one number repeated."""
    if isinstance(given, Sequence) or (isinstance(given, Array) and given.ndim):
        return tuple(given)
    return (given,) * count


def pick(index: Index, options: Sequence[Array] | Array) -> Array:
    """options[index] path by path, as selects: they vectorise where a gather does not."""
    chosen = options[0]
    for number in range(1, len(options)):
        chosen = jnp.where(index == number, options[number], chosen)
    return chosen


def just_below(value: Number) -> Array:
    """The next float down. Subnormal numbers are skipped, since devices read them as zero."""
    xp = numpy_for(value)
    x = value if isinstance(value, jax.Array) else canonical(np.asarray(value))
    return xp.minimum(xp.nextafter(x, xp.asarray(-np.inf, x.dtype)), x - xp.asarray(smallest(), x.dtype))


def compensated(total: jax.Array, lost: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Kahan's sum, for very many small terms: the new total, and what rounding has lost."""
    after = total + (term - lost)
    return after, (after - total) - (term - lost)
