"""Random numbers addressed by (replication, channel, counter).

Each replication has a key of its own, so its path does not depend on the batch, block or device it runs in. The
generator is Threefry-2x32 with 13 rounds (Salmon et al., "Parallel Random Numbers: As Easy as 1, 2, 3"), unrolled:
JAX's own is a rolled loop on CPUs, which XLA cannot fuse with what follows.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import bitcast_convert_type
from jax.scipy.special import ndtri

from jaxrare.core.elementary import half_turn_sine, quick_log, stored
from jaxrare.core.numerics import epsilon
from jaxrare.core.pytree import Same, is_key
from jaxrare.core.types import Array, Index, Seed

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)  # Threefry's own
_PARITY = np.uint32(0x1BD11BDA)  # and its key schedule's


class Channel(enum.IntEnum):
    """Uses of randomness that must not overlap. Sources of jumps count up from JUMPS."""

    CHOICE = 0
    SKELETON = 1
    COUNT = 2
    CLOCK = 3
    NOISE = 4
    PROPOSAL = 5
    ANGLE = 6
    PEAK = 7
    TROUGH = 8
    RECORD = 9
    JUMPS = 16


def threefry(key0: Array, key1: Array, word0: Any, word1: Any, rounds: int = 13) -> tuple[Any, Any]:
    """Works on NumPy and on JAX arrays of uint32."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    word0 = word0 + key0
    word1 = word1 + key1
    for index in range(rounds):
        rotation = _ROTATIONS[index % 8]
        word0 = word0 + word1
        word1 = ((word1 << np.uint32(rotation)) | (word1 >> np.uint32(32 - rotation))) ^ word0
        if index % 4 == 3:
            turn = index // 4 + 1
            word0 = word0 + schedule[turn % 3]
            word1 = word1 + schedule[(turn + 1) % 3] + np.uint32(turn)
    return word0, word1


def seed_of(key: jax.Array) -> Array:
    """Two words from a PRNG key of either style."""
    typed = is_key(key)
    if not typed and getattr(key, "dtype", None) != np.uint32:
        example = key if isinstance(key, int) else 0
        raise TypeError(f"key must be a JAX PRNG key, such as jax.random.key({example}); got {key!r}")
    words = jax.random.key_data(key) if typed else key
    if words.shape not in ((2,), (4,)):
        raise ValueError("key must be a single PRNG key: use jax.vmap for an array of keys")
    return words if len(words) == 2 else jnp.stack(threefry(*words))


def subseed(seed: Seed, *labels: int) -> np.ndarray:
    """An independent seed, on the host. Replications never reach the counter that it uses."""
    for label in labels:
        seed = np.concatenate(threefry(seed[:1], seed[1:], np.uint32(label), np.uint32(2**32 - 1), rounds=20))
    return seed


class Streams(NamedTuple):
    """The keys of one or many replications. Counters broadcast against them."""

    key0: jax.Array
    key1: jax.Array

    @classmethod
    def numbered(cls, seed: Array, low: Array, high: Array) -> "Streams":
        """The streams of the replications with these 64-bit numbers."""
        return cls(*threefry(seed[0], seed[1], low, high, rounds=20))

    @classmethod
    def of(cls, key: jax.Array) -> "Streams":
        return cls(*seed_of(key))

    def split(self, channel: int, counter: Index) -> "Streams":
        """Independent streams, for work that needs many counters of its own."""
        return Streams(*self._words(channel, counter))

    @property
    def lanes(self) -> int:
        return len(self.key0)

    @property
    def _any_count(self) -> jax.Array:
        return (self.key0[0] >> 1).astype(np.int32)

    @property
    def zero(self) -> jax.Array:
        """A first counter that XLA cannot know, so that a block from it is stored and not drawn again for each use."""
        return jnp.minimum(self._any_count, 0)

    def stored(self, compute: Callable[[], Same]) -> Same:
        """`stored`, outside any loop whose counter could serve it."""
        return stored(compute, self._any_count)

    def _words(self, channel: int, counter: Index) -> tuple[jax.Array, jax.Array]:
        return threefry(self.key0, self.key1, jnp.asarray(counter).astype(np.uint32), np.uint32(channel))

    def pair(self, channel: int, counter: Index = 0) -> tuple[jax.Array, jax.Array]:
        """Two integers, uniform on [0, 2^31)."""
        first, second = self._words(channel, counter)
        return (first >> 1).astype(np.int32), (second >> 1).astype(np.int32)

    def stored_pair(self, channel: int, counter: Index) -> tuple[jax.Array, jax.Array]:
        """`pair`, in one pass of its own on a CPU."""
        first, second = stored_words(lambda: self._words(channel, counter), counter)
        return (first >> 1).astype(np.int32), (second >> 1).astype(np.int32)

    def at_ticks(self, channel: int, ticks: Array) -> jax.Array:
        """Uniform on [0, 2^31). Two ticks share a counter, and take a word each."""
        even, odd = self.pair(channel, ticks >> 1)
        return jnp.where(ticks & 1, odd, even)

    def block(self, channel: int, first: Index, length: int) -> jax.Array:
        """`at_ticks` for an even number of rows from an even first one, at half the cost."""

        @jax.jit
        def words() -> tuple[jax.Array, jax.Array]:
            return self._words(channel, rows(length // 2, first // 2))

        def in_one_pass() -> jax.Array:
            pairs = _as_one(words, jnp.ravel(first)[0])
            even = np.array([[True], [False]])
            return bitcast_convert_type(jnp.where(even, pairs.real[:, None], pairs.imag[:, None]), np.uint32)

        both = jax.lax.platform_dependent(cpu=in_one_pass, default=lambda: jnp.stack(words(), 1))
        return (both.reshape(length, self.lanes) >> 1).astype(np.int32)

    def exponential_block(self, channel: int, first: Index, length: int) -> jax.Array:
        return stored(lambda: to_exponential(self.block(channel, first, length)), jnp.ravel(first)[0])

    def uniform(self, channel: int, counter: Index = 0) -> jax.Array:
        """Uniform on (0, 1), resolved to 2^-31 near zero."""
        return jnp.minimum(unit(self.pair(channel, counter)[0]), 1 - epsilon())

    def tail(self, channel: int, counter: Index = 0) -> tuple[jax.Array, jax.Array]:
        """A uniform as (is it above a half, distance to the nearer end), resolved to 2^-63 at both ends."""
        return _tail(*self._words(channel, counter))

    def exponential(self, channel: int, counter: Index = 0) -> jax.Array:
        return _exponential(*self._words(channel, counter))

    def stored_exponentials(self, channel: int, count: int) -> jax.Array:
        """Rows of them, in one pass. XLA would otherwise compile the generator again for each of their uses."""
        return _exponential(*stored_words(lambda: self._words(channel, rows(count)), self._any_count))

    def normal(self, channel: int, counter: Index = 0) -> jax.Array:
        upper, distance = self.tail(channel, counter)
        return jnp.where(upper, -1, 1) * ndtri(distance)

    def central_normal(self, channel: int, counter: Index = 0) -> jax.Array:
        first, second = self.pair(channel, counter)
        return to_normal(to_exponential(first), second)

    def normal_rows(self, channel: int, count: int, first: Index = 0) -> jax.Array:
        """So many of `central_normal` for each replication, in one row."""
        return Streams(self.key0[:, None], self.key1[:, None]).central_normal(channel, first + np.arange(count))

    def choice(self, channel: int, probabilities: jax.Array, counter: Index = 0) -> jax.Array:
        """An index drawn in proportion to `probabilities`."""
        totals = jnp.cumsum(probabilities)
        return jnp.searchsorted(totals[:-1], self.uniform(channel, counter) * totals[-1], "right")

    def key(self, channel: int, counter: Index = 0) -> jax.Array:
        """A JAX key, for users' own samplers."""
        return jax.random.wrap_key_data(jnp.stack(self._words(channel, counter), -1), impl="threefry2x32")


def _tail(coarse: jax.Array, fine: jax.Array) -> tuple[jax.Array, jax.Array]:
    distance = (coarse >> 1).astype(np.int32) + ((fine >> 1).astype(np.int32).astype(float) + 0.5) * 2.0**-31
    return (coarse & 1) == 1, distance * 2.0**-32


def _exponential(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    upper, distance = _tail(coarse, fine)
    return jnp.where(upper, -jnp.log(distance), -jnp.log1p(-distance))


def stored_words(words: Callable[[], tuple[jax.Array, jax.Array]], count: Index) -> tuple[jax.Array, ...]:
    """`stored`, with both words from one pass."""
    words = jax.jit(words)  # so that both platforms share one trace

    def in_one_pass() -> tuple[jax.Array, ...]:
        both = _as_one(words, count)
        return tuple(bitcast_convert_type(part, np.uint32) for part in (both.real, both.imag))

    return jax.lax.platform_dependent(cpu=in_one_pass, default=lambda: tuple(words()))


def _as_one(words: Callable[[], tuple[jax.Array, jax.Array]], count: Index) -> jax.Array:
    """XLA gives a CPU loop one output, so two words travel as one complex number."""
    return stored(lambda: jax.lax.complex(*(bitcast_convert_type(word, np.float32) for word in words())), count)


def rows(count: int, first: Index = 0) -> Array:
    """Counters that give `count` rows of draws, one column a replication."""
    return first + jnp.arange(count)[:, None]


def unit(integers: jax.Array) -> jax.Array:
    """31 random bits as a number above zero, which rounding can take to one."""
    return (integers.astype(float) + 0.5) * 2.0**-31


def halves(integers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """31 random bits as (is it above a half, distance to the nearer end)."""
    return (integers & 1) == 1, unit(integers >> 1)


def to_exponential(integers: jax.Array) -> jax.Array:
    return -quick_log(unit(integers))


def to_normal(exponential: jax.Array, integers: jax.Array) -> jax.Array:
    """Box and Muller's transform: a quick normal, ending at 6.7, for the many draws that decide no event alone."""
    return jnp.sqrt(2 * exponential) * half_turn_sine(unit(integers))
