"""Runs a sampler's batches on this host's devices, and sizes them for the platform."""

import contextlib
import importlib
import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams

_CPU_CACHE_FLOATS = 2**20
_CPU_MEMORY_FLOATS = 2**24
_CPU_BATCH_STEPS = 2**26  # about a third of a second, which bounds the wait after Ctrl-C
_ACCELERATOR_BATCH_STEPS = 2**32
_ACCELERATOR_BLOCK, _ACCELERATOR_UNROLL = 256, 16
_EFFORT_GROUPS = 8


def _power_of_two(at_most: float) -> int:
    return 2 ** int(math.log2(max(at_most, 1)))


def plan(sampler: Any, device: Any, block: int | None) -> tuple[Any, int]:
    """The sampler arranged for a device, and how many replications that device should take at once."""
    if device.platform == "cpu":
        suited, unroll = sampler.for_cpu()
        sampler = sampler.arranged(block or suited, unroll)
        held = sampler.floats_held()
        wanted = max(min(_CPU_CACHE_FLOATS / held, _CPU_BATCH_STEPS / sampler.steps()), 256)
        return sampler, _power_of_two(min(wanted, _CPU_MEMORY_FLOATS / held))
    sampler = sampler.arranged(block or _ACCELERATOR_BLOCK, _ACCELERATOR_UNROLL)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    # Two batches are in flight, and XLA's temporaries are a few times the floats that we count.
    return sampler, _power_of_two(
        min(memory / 64 / sampler.floats_held(), _ACCELERATOR_BATCH_STEPS / sampler.steps(), 2**20)
    )


def _draw_in_order_of_effort(sampler: Any, streams: Streams) -> Any:
    """Paths of like cost run together, so that few wait for the dearest."""
    effort = sampler.effort(streams)
    if effort is None or streams.lanes % _EFFORT_GROUPS:
        return sampler.draw(streams)
    order = jnp.argsort(effort)
    grouped = jax.lax.map(sampler.draw, Streams(*(key[order].reshape(_EFFORT_GROUPS, -1) for key in streams)))
    return jax.tree.map(lambda leaf: leaf.reshape(streams.lanes, *leaf.shape[2:])[jnp.argsort(order)], grouped)


def draw_batch(sampler: Any, seed: jax.Array, first: jax.Array, lanes: int, mesh: Mesh | None) -> Any:
    """Replications from the number `first`, given as two words, with `lanes` on each device."""

    def draw(sampler: Any, seed: jax.Array, first: jax.Array) -> Any:
        offset = 0 if mesh is None else jax.lax.axis_index("paths").astype(np.uint32) * np.uint32(lanes)
        low = first[0] + offset + jnp.arange(lanes, dtype=np.uint32)
        return _draw_in_order_of_effort(sampler, Streams.numbered(seed, low, first[1] + (low < first[0])))

    if mesh is not None:
        draw = jax.shard_map(
            draw, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("paths"), check_vma=False
        )
    return draw(sampler, seed, first)


_draw_briefly, _draw_at_length = (compiled(draw_batch, static_argnums=(3, 4)) for compiled in (kernel, jax.jit))


def float_width(x64: bool) -> contextlib.AbstractContextManager[Any]:
    """A caller's `with enable_x64()` holds only in its own thread, so workers repeat it."""
    if x64 == jax.config.read("jax_enable_x64"):
        return contextlib.nullcontext()
    return (jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")).enable_x64(x64)


class Batches:
    """Replication number i is the same path whatever the batch size or the devices.

    `brief` says that there is too little to do for a slow compilation to pay.
    """

    def __init__(
        self, sampler: Any, seed: np.ndarray, size: int | None = None, block: int | None = None, *, brief: bool = False
    ) -> None:
        self._draw = _draw_briefly if brief else _draw_at_length
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
        sampler, lanes = plan(sampler, devices[0], block)
        self.lanes = math.ceil(size / len(devices)) if size else lanes
        self.devices = len(devices)
        self.mesh = Mesh(np.array(devices), ("paths",)) if self.devices > 1 else None
        place = NamedSharding(self.mesh, PartitionSpec()) if self.mesh else devices[0]
        self.sampler, self.seed = jax.device_put((canonical(sampler), seed), place)
        # XLA keeps one CPU device's cores busy only with several batches at once.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.workers = min(cores, 16) if devices[0].platform == "cpu" and self.mesh is None else 1

    @property
    def size(self) -> int:
        return self.lanes * self.devices

    def read(self, first: int, count: int, reader: Callable[[Any, int], Any]) -> list[Any]:
        """`reader(draws, wanted)` for each batch of a range. A batch that does not fit in memory is halved."""
        results = []
        while count > 0:
            lanes = self.lanes
            wanted = min(count, lanes * self.devices)
            words = np.array([first % 2**32, first >> 32], np.uint32)
            try:
                results.append(
                    jax.device_get(reader(self._draw(self.sampler, self.seed, words, lanes, self.mesh), wanted))
                )
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or lanes == 1:
                    raise
                self.lanes = lanes // 2
                continue
            first, count = first + wanted, count - wanted
        return results

    def stream(
        self, ranges: Iterable[tuple[int, int]], reader: Callable[[Any, int], Any]
    ) -> Generator[list[Any], None, None]:
        """`read` for each (first, count) in order, with later ranges dispatched before earlier ones are read."""
        ranges, x64 = iter(ranges), jax.config.read("jax_enable_x64")

        def work(first: int, count: int) -> list[Any]:
            with float_width(x64):
                return self.read(first, count, reader)

        for first, count in ranges:
            yield self.read(first, count, reader)  # compiles here, once, where errors and Ctrl-C reach the caller
            break
        # Collectives must be launched in one order on every device, so a mesh of CPUs gets a single worker.
        pool = ThreadPoolExecutor(1 if self.mesh and jax.default_backend() == "cpu" else max(self.workers, 2))
        pending: deque[Any] = deque()
        try:
            for first, count in ranges:
                pending.append(pool.submit(work, first, count))
                if len(pending) > self.workers + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def collect(self, count: int, reader: Callable[[Any], Any] = lambda draws: draws) -> Any:
        """The first `count` replications on the host, as one batch of NumPy arrays."""

        def trimmed(draws: Any, wanted: int) -> Any:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:wanted], reader(draws))

        ranges = ((first, min(self.size, count - first)) for first in range(0, count, self.size))
        parts = [part for results in self.stream(list(ranges), trimmed) for part in results]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
