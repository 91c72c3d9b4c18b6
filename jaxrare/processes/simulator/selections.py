"""Classes, subsets and permutations from normal scores, with no sort where it can be helped: a CPU sorts slowly."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.numerics import floats, nearer_tail
from jaxrare.core.types import Array

_MOST_COUNTED = 512  # scores that are quicker ranked by counting comparisons than by sorting
_COMPARISONS_A_SORT = 1000  # that take as long as sorting does for one item
_SMALL_SHARE = 0.25  # of the items: a larger subset often picks one place twice, and is smoother as a permutation
_UNROLLED = 8  # turns of a loop over places, which XLA then joins into one pass
EXACT_INTEGERS = 2**12  # beyond so many, a float32 score is too coarse to give each its share


def digits_of(classes: int) -> int:
    return (classes - 1).bit_length()


def categorical(scores: jax.Array, logits: Array, *, axis: int) -> jax.Array:
    """Each score halves the classes that are left. A class of any rarity keeps its chance, since a half always does."""
    logits = jnp.moveaxis(jax.lax.stop_gradient(floats(logits)), axis, -1)
    top = logits.max(-1, keepdims=True)
    masses = jnp.where(logits == top, 1, jnp.exp(logits - top))
    padding = 2 ** scores.shape[-1] - masses.shape[-1]
    levels = [jnp.pad(masses, [(0, 0)] * (masses.ndim - 1) + [(0, padding)])]
    while levels[0].shape[-1] > 2:
        levels.insert(0, levels[0][..., ::2] + levels[0][..., 1::2])
    tails = nearer_tail(scores)
    number = jnp.zeros(scores.shape[:-1], np.int32)
    for digit, level in enumerate(levels):
        left, right = (jnp.take_along_axis(level, 2 * number[..., None] + side, -1, "clip")[..., 0] for side in (0, 1))
        beyond = tails[..., digit] * (left + right)
        number = 2 * number + jnp.where(scores[..., digit] > 0, beyond < right, beyond >= left)
    return number


def integers_below(scores: jax.Array, count: Array) -> jax.Array:
    """Where there are too many integers for the score's value to tell apart, its last bits choose among neighbours."""
    tail = nearer_tail(scores)
    coarse = jnp.minimum((jnp.where(scores < 0, tail, 1 - tail) * count).astype(int), count - 1)
    if isinstance(count, np.ndarray) and count.max() < EXACT_INTEGERS:
        return coarse
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(scores).astype(np.float32), np.uint32)
    share = ((bits * np.uint32(0x9E3779B1)) >> 8).astype(np.float32) * 2.0**-24
    nudged = coarse - (share * (1 + count // EXACT_INTEGERS)).astype(int)
    return jnp.where(nudged < 0, nudged + count, nudged)


def _picked(items: Array, places: jax.Array, in_order: bool) -> jax.Array:
    """Sorting the items first leaves the law alone, and makes a higher score a larger item."""
    items = jnp.sort(items) if in_order and not jnp.iscomplexobj(items) else jnp.asarray(items)
    return jnp.take_along_axis(items.reshape((1,) * (places.ndim - items.ndim) + items.shape), places, -1, "clip")


def _ranks(scores: jax.Array) -> jax.Array:
    """Of two equal scores, the earlier ranks lower."""
    count = scores.shape[-1]
    if count > _MOST_COUNTED:
        return jnp.argsort(jnp.argsort(scores))
    # As integers in the same order, one comparison settles ties too.
    integer = np.dtype(f"int{8 * scores.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(scores, integer)
    keys = jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)
    places = jnp.arange(count)

    def add(ranks: jax.Array, place: jax.Array) -> tuple[jax.Array, None]:
        return ranks + (jax.lax.dynamic_index_in_dim(keys, place, -1) < keys + (place < places)), None

    return jax.lax.scan(add, jnp.zeros_like(scores, np.int32), places, unroll=_UNROLLED)[0]


def permutation(scores: jax.Array, items: Array, *, in_order: bool = False) -> jax.Array:
    return _picked(items, _ranks(jax.lax.stop_gradient(scores)), in_order)


def is_quicker_by_members(items: int, members: int) -> bool:
    return members <= _SMALL_SHARE * items and members**2 <= _COMPARISONS_A_SORT * items


def subset(scores: jax.Array, items: Array, *, in_order: bool = False) -> jax.Array:
    """The first steps of Fisher and Yates's shuffle. A place that was picked before holds what was swapped into it."""
    steps = np.arange(scores.shape[-1], dtype=np.int32)
    picks = (integers_below(scores, np.shape(items)[-1] - steps) + steps).astype(np.int32)

    def undo(places: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        is_swapped = (places == jax.lax.dynamic_index_in_dim(picks, step, -1)) & (steps > step)
        return jnp.where(is_swapped, step, places), None

    return _picked(items, jax.lax.scan(undo, picks, jnp.asarray(steps), reverse=True, unroll=_UNROLLED)[0], in_order)
