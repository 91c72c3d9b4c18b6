"""Runs a sampler's batches on this host's devices."""

import contextlib
import functools
import itertools
import math
import os
import re
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrare.core.compile import kernel
from jaxrare.core.deadline import OutOfTime, check_deadline, seconds_left
from jaxrare.core.modes import local_devices
from jaxrare.core.pytree import Same, canonical, joined, take
from jaxrare.core.streams import Streams, stored_words
from jaxrare.core.types import Seed
from jaxrare.engine.plan import Hardware, plan
from jaxrare.paths.sampler import Draws, Sampler

_EFFORT_GROUPS = 8  # more would leave each too narrow to vectorise
_GRACE_SECONDS = 0.5  # after a compilation that overran the deadline, for the batch that makes it worth something
_HEAD_START_FLOATS = 2**26  # some 64 batches; their results, which wait in memory, are a small part of it


def _draw_in_order_of_effort(sampler: Sampler, streams: Streams) -> Draws:
    """Draws paths of like cost together, so that few wait for the dearest."""
    effort = sampler.effort(streams)
    if effort is None or streams.lanes % _EFFORT_GROUPS:
        return sampler.draw(streams)
    order = jnp.argsort(effort)
    grouped = jax.lax.map(sampler.draw, Streams(*(key[order].reshape(_EFFORT_GROUPS, -1) for key in streams)))
    return jax.tree.map(lambda leaf: leaf.reshape(streams.lanes, *leaf.shape[2:])[jnp.argsort(order)], grouped)


def draw_batch(sampler: Sampler, seed: jax.Array, first: jax.Array, lanes: int, mesh: Mesh | None) -> Draws:
    """Replications from the number `first`, given as two words, with `lanes` on each device."""

    def draw(sampler: Sampler, seed: jax.Array, first: jax.Array) -> Draws:
        offset = 0 if mesh is None else jax.lax.axis_index("paths").astype(np.uint32) * np.uint32(lanes)
        low = first[0] + offset + jnp.arange(lanes, dtype=np.uint32)
        keys = stored_words(lambda: Streams.numbered(seed, low, first[1] + (low < first[0])), first[1].astype(np.int32))
        return _draw_in_order_of_effort(sampler, Streams(*keys))

    if mesh is not None:
        draw = jax.shard_map(
            draw, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("paths"), check_vma=False
        )
    return draw(sampler, seed, first)


_draw_quickly_compiled, _draw_optimised = (
    kernel(draw_batch, (3, 4), quick_compile=quick_compile) for quick_compile in (True, False)
)


def hardware_of(devices: list[jax.Device]) -> Hardware:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Hardware(
        devices[0].platform, len(devices), (devices[0].memory_stats() or {}).get("bytes_limit", 2**32), cores
    )


class Batches:
    """Draws a sampler's replications, batch by batch.

    Replication number i is the same path whatever the batch size or the devices.

    `quick_compile` says that there is too little to do for a slow compilation to pay.
    """

    def __init__(
        self,
        sampler: Sampler,
        seed: Seed,
        size: int | None = None,
        block: int | None = None,
        *,
        quick_compile: bool = False,
        wanted: float = math.inf,
    ) -> None:
        self._draw = _draw_quickly_compiled if quick_compile else _draw_optimised
        devices = local_devices()
        sampler, self.lanes, self.workers = plan(sampler, hardware_of(devices), size, block, wanted)
        self.devices = len(devices)
        self.mesh = Mesh(np.array(devices), ("paths",)) if self.devices > 1 else None
        place = NamedSharding(self.mesh, PartitionSpec()) if self.mesh else devices[0]
        self._programs: dict[int, jax.stages.Compiled] = {}
        self._started: dict[tuple[int, int], Future[Draws]] = {}
        self._grace = 0.0
        self.sampler, self.seed = jax.device_put((canonical(sampler), seed), place)

    @property
    def size(self) -> int:
        return self.lanes * self.devices

    def _program(self, first: int) -> Callable[[], Draws]:
        """A batch, ready to run. Only this thread compiles, so its JAX context holds."""
        arguments = self.sampler, self.seed, np.array([first % 2**32, first >> 32], np.uint32)
        if self.lanes not in self._programs:
            check_deadline()
            self._programs[self.lanes] = self._draw.compiled(*arguments, self.lanes, self.mesh)
            self._grace = time.perf_counter() + _GRACE_SECONDS
        return functools.partial(self._programs[self.lanes], *arguments)

    def _submit(self, first: int, pool: ThreadPoolExecutor) -> Future[Draws]:
        program = self._program(first)
        return pool.submit(lambda: jax.block_until_ready(program()))

    @contextlib.contextmanager
    def head_start(self, firsts: Iterable[int]) -> Iterator[None]:
        """While the block has one core of a CPU, the others draw these batches, which `stream` then finds ready."""
        pool = ThreadPoolExecutor(max(self.workers - 1, 1))
        most = _HEAD_START_FLOATS // (self.lanes * self.sampler.floats_held()) if self.workers > 1 else 0
        try:
            for first in itertools.islice(firsts, most):
                self._started[first, self.lanes] = self._submit(first, pool)
            yield
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _launch(
        self, first: int, wanted: int, reader: Callable[[Draws, int], Same], pool: ThreadPoolExecutor
    ) -> Callable[[], Same]:
        """Starts a batch, and returns what waits for it."""
        if self.workers:
            early = self._started.pop((first, self.lanes), None)
            drawn = early if early and not early.cancelled() else self._submit(first, pool)
            return lambda: jax.device_get(reader(self._result(drawn), wanted))
        read = reader(self._program(first)(), wanted)
        return lambda: self._result(pool.submit(jax.device_get, read))

    def _result(self, future: Future[Same]) -> Same:
        seconds = max(seconds_left(), self._grace - time.perf_counter(), 0)
        try:
            return future.result(seconds if seconds < math.inf else None)
        except TimeoutError:
            raise OutOfTime from None

    def _pieces(
        self, first: int, count: int, reader: Callable[[Draws, int], Same], pool: ThreadPoolExecutor
    ) -> Callable[[], list[Same]]:
        """Starts a range, and returns what waits for its batches. One that does not fit in memory is halved."""
        lanes = self.lanes
        size = self.size

        def retried(error: Exception) -> list[Same]:
            if lanes == 1 or not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
                raise error
            self.lanes = min(self.lanes, lanes // 2)
            return self._pieces(first, count, reader, pool)()

        def finish() -> list[Same]:
            try:
                return [wait() for wait in waits]
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                return retried(error)

        starts = range(first, first + count, size)
        if len(starts) > 1:  # one at a time, since memory is short
            sizes = [min(size, first + count - start) for start in starts]
            return lambda: [
                part for pair in zip(starts, sizes, strict=True) for part in self._pieces(*pair, reader, pool)()
            ]
        try:
            waits = [self._launch(start, count, reader, pool) for start in starts]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            return functools.partial(retried, error)
        return finish

    def stream(
        self, ranges: Iterable[tuple[int, int]], reader: Callable[[Draws, int], Same]
    ) -> Generator[list[Same], None, None]:
        """`reader(draws, wanted)` for the batches of each (first, count). Later ranges start early."""
        pool = ThreadPoolExecutor(max(self.workers, 1))
        pending = deque[Any]()
        try:
            for first, count in ranges:
                pending.append(self._pieces(first, count, reader, pool))
                if len(pending) > self.workers + 1:
                    yield pending.popleft()()
                    check_deadline()
            while pending:
                yield pending.popleft()()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def collect(sampler: Sampler, seed: Seed, count: int, reader: Callable[[Any], Any] = lambda draws: draws) -> Any:
    """The first `count` replications on the host, as one batch of NumPy arrays."""
    batches = Batches(sampler, seed, quick_compile=True, wanted=count)
    ranges = ((first, min(batches.size, count - first)) for first in range(0, count, batches.size))
    results = batches.stream(ranges, lambda draws, wanted: (wanted, reader(draws)))
    return joined(*(take(part, slice(size)) for some in results for size, part in some))


def paths_of(draws: Draws) -> Draws:
    """Replications as weighted paths: the members of populations come as paths of their own, in order."""
    if draws.members is None:
        return draws
    members = draws.members._replace(log_weight=draws.members.log_weight + draws.log_weight[:, None])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), members)


def collect_paths(
    sampler: Sampler, seed: Seed, paths: int, reader: Callable[[Draws], Draws] = lambda draws: draws
) -> Draws:
    """`collect`, for about so many weighted paths."""
    count = sampler.replications_for(paths)
    return reader(paths_of(collect(sampler, seed, count))) if sampler.pooled else collect(sampler, seed, count, reader)
