"""How a sampler is laid out on some hardware."""

import math
from typing import NamedTuple

from jaxrare.core.modes import platform
from jaxrare.paths.sampler import Sampler

_CPU_CACHE_FLOATS = 2**20  # 4 MB, about what a core's caches hold
_CPU_MEMORY_FLOATS = 2**24  # for a batch that cannot fit in them
_CPU_BATCH_STEPS = 2**26  # about a third of a second, which bounds the wait after Ctrl-C
_ACCELERATOR_BATCH_STEPS = 2**32  # meant to take as long there; not measured
_ACCELERATOR_BLOCK = 256  # long, since each turn of a loop launches kernels
_ACCELERATOR_UNROLL = 16  # for the same reason
_ACCELERATOR_SCALE = 8  # more would leave the host, which fits to these batches, as the slower part
_FEWEST_LANES = 256  # a narrower batch spends its time on dispatch
_MOST_LANES = 2**20  # enough to fill any device
_MOST_WORKERS = 16  # threads, each of which holds a batch in memory


class Hardware(NamedTuple):
    platform: str
    devices: int = 1
    memory: int = 2**32  # bytes on each
    cores: int = 1


class Plan(NamedTuple):
    sampler: Sampler
    lanes: int  # replications that each device takes at once
    workers: int  # threads that wait on batches; with none, the caller's own thread dispatches them


def _power_of_two(at_most: float) -> int:
    return 2 ** int(math.log2(max(at_most, 1)))


def search_scale() -> int:
    """How many times larger than on a CPU the batches of searches, pilots and rounds are on this device."""
    return 1 if platform() == "cpu" else _ACCELERATOR_SCALE


def _lanes_on_a_cpu(sampler: Sampler) -> float:
    if sampler.pooled:  # a population is a batch already
        return 1
    held = sampler.floats_held()
    quickest = min(_CPU_CACHE_FLOATS / held, _CPU_BATCH_STEPS / sampler.steps())
    return min(max(quickest, _FEWEST_LANES / sampler.paths), _CPU_MEMORY_FLOATS / held)


def plan(
    sampler: Sampler, hardware: Hardware, size: int | None = None, block: int | None = None, wanted: float = math.inf
) -> Plan:
    """Lays a sampler out.

    `size` and `block` override the batch and the block. No more than `wanted` replications will be read.
    """
    suited, unroll = sampler.for_cpu()
    sampler = sampler.arranged(block or suited, unroll)
    lanes = _lanes_on_a_cpu(sampler)
    if hardware.platform != "cpu":
        filled = max(min(_ACCELERATOR_BLOCK, _power_of_two(sampler.steps())), suited)
        sampler = sampler.arranged(block or filled, _ACCELERATOR_UNROLL, fixes_loops=True)
        # Two batches are in flight, and XLA's temporaries are a few times the floats that we count.
        most = hardware.memory / 64 / sampler.floats_held()
        lanes = max(min(most, _ACCELERATOR_BATCH_STEPS / sampler.steps(), _MOST_LANES), lanes)
        # Sizes come in powers of two, so that few are compiled.
        lanes = min(lanes, max(2 * math.ceil(min(wanted / hardware.devices, lanes)) - 1, _FEWEST_LANES / sampler.paths))
    # XLA keeps one CPU device's cores busy only with several batches at once. Collectives need one order.
    workers = min(hardware.cores, _MOST_WORKERS) if hardware.platform == "cpu" and hardware.devices == 1 else 0
    return Plan(sampler, math.ceil(size / hardware.devices) if size else _power_of_two(lanes), workers)
