"""Runs paths of random length: a lane that finishes one takes up the next, so a long path holds up no other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import select
from jaxrare.core.streams import Streams
from jaxrare.core.types import Number, Tree
from jaxrare.paths import fold
from jaxrare.paths.sampler import Draws, Sampler

MAX_TICKS = 2**23  # float32 counts exactly a little past this
_PATHS_A_LANE = 8  # so that lanes stay full for most of a batch
_NARROWING = 32  # the last paths move to a batch so many times narrower
_FEWEST_LANES = 8  # one vector register's


Store = tuple[Tree, jax.Array]  # every path's state, and the ticks that it has taken


def tick_cap(typical: float, slack: float = 100.0) -> float:
    return float(min(4096 + slack * typical, MAX_TICKS))


class RefillSampler(Sampler):
    """A sampler of paths of random length.

    States hold paths along their last axis. A path that takes more than `cap` ticks is reported as unfinished.
    """

    block = 16
    cap: Number = float(MAX_TICKS)

    def start(self, streams: Streams) -> Any:
        raise NotImplementedError

    def randoms(self, streams: Streams, first: jax.Array, length: int) -> Any:
        """The random numbers for `length` ticks from each lane's `first`, one row a tick."""
        raise NotImplementedError

    def step(self, state: Any, randoms: Any, number: jax.Array) -> Any:
        raise NotImplementedError

    def done(self, state: Any) -> jax.Array:
        raise NotImplementedError

    def finish(self, state: Any) -> Draws:
        raise NotImplementedError

    def draw(self, streams: Streams) -> Draws:
        paths = streams.lanes
        wide = max(paths // _PATHS_A_LANE, min(paths, _FEWEST_LANES))
        # Once few paths are left, they move to a narrow batch.
        narrow = wide // _NARROWING if wide >= _NARROWING * _FEWEST_LANES else 0
        store = (self.start(streams), jnp.zeros(paths, np.int32))
        store, slots = self._work(streams, store, jnp.arange(wide, dtype=np.int32), wide, narrow)
        if narrow:
            store, _ = self._work(streams, store, jnp.sort(slots)[:narrow], paths, 0)
        draws = self.finish(store[0])
        unfinished = ~self.done(store[0])
        return draws._replace(indicator=jnp.where(unfinished, 0, draws.indicator), unfinished=unfinished)

    def _work(
        self, streams: Streams, store: Store, slots: jax.Array, waiting: int, until: int
    ) -> tuple[Store, jax.Array]:
        """Runs the paths in `slots`, then those from `waiting` on, until no more than `until` are left."""
        paths = streams.lanes
        length = self.block + self.block % 2

        def idle(state: Any, number: jax.Array) -> jax.Array:
            return self.done(state) | (number >= self.cap)

        def turn(carry: tuple[Store, jax.Array, jax.Array]) -> tuple[Store, jax.Array, jax.Array]:
            store, slots, waiting = carry
            own, (state, first) = jax.tree.map(lambda leaf: jnp.take(leaf, slots, -1, mode="clip"), (streams, store))
            randoms = self.randoms(own, first, length)

            def tick(row: jax.Array, state: Any) -> Any:
                moved = self.step(state, jax.tree.map(lambda block: fold.row_of(block, row), randoms), first + row)
                return select(idle(state, first + row), state, moved)

            state = fold.repeat(length, self.unroll, tick, state)
            store = jax.tree.map(
                lambda whole, part: whole.at[..., slots].set(part, mode="drop"), store, (state, first + length)
            )
            free = idle(state, first + length) | (slots >= paths)
            taken = waiting + jnp.cumsum(free, dtype=np.int32)
            return store, jnp.where(free, taken - 1, slots), jnp.minimum(taken[-1], paths)

        def busy(carry: tuple[Store, jax.Array, jax.Array]) -> jax.Array:
            return jnp.sum(carry[1] < paths) > until

        store, slots, _ = jax.lax.while_loop(busy, turn, (store, slots, jnp.int32(waiting)))
        return store, slots
