"""The sources of jumps of a process, and how many of the largest each has in the skeleton."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.core.pytree import numpy_for
from jaxrare.core.types import Array, Number
from jaxrare.distributions.base import Distribution
from jaxrare.processes.base import Arrivals, Process, Steps, steps_of
from jaxrare.processes.capabilities import Turns
from jaxrare.processes.properties import is_endless


class Source(NamedTuple):
    """One tail of one law. Its jumps are ranked by tail probability, which runs from 0 to `extent`."""

    stream: int
    side: str
    law: Distribution
    extent: float
    expected: Number  # draws from the law over the horizon


def finite_clock(process: Process) -> Steps | Arrivals:
    clock = process.clock()
    if is_endless(process):
        raise ValueError("this needs a finite horizon: give the process one")
    return clock


def sources_of(clock: Steps | Arrivals) -> list[Source]:
    expected = (
        [steps_of(clock)] * len(clock.laws) if isinstance(clock, Steps) else [r * clock.horizon for r in clock.rates]
    )
    return [
        Source(stream, side, law, 1 / len(law.tails), expected[stream])
        for stream, law in enumerate(clock.laws)
        for side in law.tails
    ]


def expected_draws(clock: Steps | Arrivals) -> Array:
    """Each source's `expected`, as one column: a network has many sources, and each pass must be compiled."""
    sources = sources_of(clock)
    if isinstance(clock, Steps):
        return np.full((len(sources), 1), float(steps_of(clock)))
    return numpy_for(clock).array([clock.rates[source.stream] for source in sources])[:, None] * clock.horizon


def jump_sources(clock: Steps | Arrivals) -> list[Source]:
    """The sources that users count big jumps on. They come first."""
    streams = len(clock.laws) - (isinstance(clock, Turns) and clock.timed)
    return [source for source in sources_of(clock) if source.stream < streams]


def groups_of(clock: Steps | Arrivals) -> list[list[int]]:
    """Sources that compete for the same ticks: the tails of one law on a walk, and all of them among arrivals."""
    sources = sources_of(clock)
    if isinstance(clock, Arrivals):
        return [list(range(len(sources)))]
    return [[i for i, source in enumerate(sources) if source.stream == stream] for stream in range(len(clock.laws))]


def padded_depths(clock: Steps | Arrivals, wanted: Sequence[int]) -> tuple[int, ...]:
    """Depths for every source, cut so that a walk's skeleton has no more jumps than the walk has steps."""
    depths = [*wanted, *[0] * (len(sources_of(clock)) - len(wanted))]
    if isinstance(clock, Steps):
        for group in groups_of(clock):
            while sum(depths[i] for i in group) > steps_of(clock):
                depths[max(group, key=depths.__getitem__)] -= 1
    return tuple(depths)


def row_slices(depths: Sequence[int]) -> list[slice]:
    """A skeleton has one row a jump: source by source, largest first."""
    ends = np.cumsum(depths, dtype=int)
    return [slice(int(end - depth), int(end)) for depth, end in zip(depths, ends, strict=True)]


def row_sources(depths: Sequence[int]) -> np.ndarray:
    return np.repeat(np.arange(len(depths)), depths)


def row_ranks(depths: Sequence[int]) -> np.ndarray:
    """Each row's place within its source."""
    return np.concatenate([np.arange(depth) for depth in depths])
