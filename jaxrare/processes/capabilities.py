"""What a process can offer beyond its five methods. Those who need one of these ask for it with `isinstance`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.core.pytree import Number
from jaxrare.core.streams import Streams
from jaxrare.processes.base import Process, Steps, Tick, Visit

Peak = Callable[[Any, Number], jax.Array]


class LinearMap(NamedTuple):
    """X(t) = matrix @ (each law's draws, summed up to t) + drift × t."""

    matrix: np.ndarray
    drift: np.ndarray
    counts: tuple[Any, ...] = ()  # where each law is drawn a random number of times that is not Poisson's


class IndependentIncrements:
    """A shortcut, which holds only while no user's class redefines the path: ask through `linear_map`."""

    def linear_map(self) -> LinearMap | None:
        raise NotImplementedError


class Trending:
    """A shortcut too: ask through `detrended`."""

    def detrended(self) -> tuple[Process, Any]:
        """Where a linear trend would swamp the steps in rounding: the process less a line, and that line's slope."""
        raise NotImplementedError


class ExactJumps:
    """Knows a jump better than as the difference of two states. A shortcut: ask through `jump_seen`."""

    def jump_seen(self, before: Any, after: Any, sizes: Any) -> Number:
        raise NotImplementedError


class OwnNoise:
    """Draws random numbers beyond its clock's jumps."""

    @property
    def normals(self) -> int:
        """How many standard normals a path draws before it starts. A sampler may shift them."""
        raise NotImplementedError

    def begin(self, streams: Streams, normals: jax.Array) -> Any:
        raise NotImplementedError

    def noise_block(self, streams: Streams, first: Any, length: int) -> Any:
        """Its random numbers for a block of ticks in continuous time: one row a tick and one column a path."""
        return None

    def without_noise(self) -> Any:
        """The process with only what its clock supplies."""
        return self


class ScoredNoise(OwnNoise):
    """Its own noise can come from normal scores, tick by tick, where a guide can steer it."""

    def scored(self) -> Any:
        """The same process with no `normals` to draw first."""
        raise NotImplementedError

    @property
    def noise_scores(self) -> int:
        """How many a tick takes beyond the clock's."""
        return 0

    def noise_from(self, scores: jax.Array) -> Any:
        raise NotImplementedError


class Bending:
    """Its path is not straight between jumps."""

    def bend(self, state: Any, tick: Tick) -> tuple[Any, Peak | None]:
        """`flow`, with the supremum on the way."""
        raise NotImplementedError


class Debiased:
    """Its suprema can come as a coarse value and two finer ones. Each method returns None where they do not."""

    def correction(self, state: Any) -> jax.Array | None:
        """The weight of the change between the finer two."""
        raise NotImplementedError

    def effort(self, streams: Streams) -> jax.Array | None:
        """Ranks paths by what their refinement costs."""
        raise NotImplementedError


class OwnTime:
    """Keeps continuous time itself, up to `horizon`, whatever its clock counts."""

    horizon: Number


class OpenEnded(OwnTime):
    """Its clock counts turns, and runs past its `steps` if the process has not finished by then."""

    def finished(self, state: Any) -> Any:
        raise NotImplementedError

    def uses(self, state: Any) -> list[Any]:
        """For each of the clock's laws, whether the next turn reads its draw."""
        raise NotImplementedError

    def turn(self, state: Any, tally: Any, tick: Tick, visit: Visit) -> tuple[Any, Any]:
        raise NotImplementedError


class Turns(Steps):
    """Most paths finish within `steps`. If `timed`, its last law times the turns, and makes no jumps."""

    def __init__(self, laws: Any, steps: int, *, timed: bool = True) -> None:
        super().__init__(laws, steps)
        self.timed = timed


class Demands(NamedTuple):
    """What a problem's statistics ask of a path."""

    whole_path: bool
    peaks: list[tuple[int, Number, Number]]  # the sign, weight and drift of each supremum


class Specialising:
    def specialised(self, demands: Demands) -> Process:
        """A chance to refuse these demands, or to pick a cheaper path map that serves them."""
        raise NotImplementedError


class Pathless:
    """Has no path. Its state is a vector of normal scores, which `observe` turns into its one value."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many of the scores each input takes."""
        raise NotImplementedError

    def inputs_at(self, scores: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """The inputs, and all their coordinates as normal scores of their own margins."""
        raise NotImplementedError
