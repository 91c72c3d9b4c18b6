"""What a process can offer beyond its five methods. Those who need one of these ask for it with `isinstance`."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, cast

import jax
import numpy as np

from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Flags, Index, Number, Shape, Tally, Tree
from jaxrare.distributions.laws.discrete import Atoms
from jaxrare.processes.base import Process, Steps, Tick, Visit

Peak = Callable[[Number, Number], Array]  # as a `Point` has it


class LinearMap(NamedTuple):
    """X(t) = matrix @ (each law's draws, summed up to t) + drift × t."""

    matrix: np.ndarray
    drift: np.ndarray
    counts: tuple[Atoms, ...] = ()  # where each law is drawn a random number of times that is not Poisson's


class IndependentIncrements:
    """A process that sums its draws.

    A shortcut, which holds only while no user's class redefines the path: ask through `linear_map`.
    """

    def linear_map(self) -> LinearMap | None:
        raise NotImplementedError


class Trending:
    """A process whose linear trend can be taken out. A shortcut: ask through `detrended`."""

    def detrended(self) -> tuple[Process, Number]:
        """Where a linear trend would swamp the steps in rounding: the process less a line, and that line's slope."""
        raise NotImplementedError


class ExactJumps:
    """A process that knows a jump better than as the difference of two states. A shortcut: ask through `jump_seen`."""

    def jump_seen(self, before: Any, after: Any, sizes: Any) -> Number:
        raise NotImplementedError


class OwnNoise:
    """A process that draws random numbers beyond its clock's jumps."""

    @property
    def normals(self) -> int:
        """How many standard normals a path draws before it starts. A sampler may shift them."""
        raise NotImplementedError

    def begin(self, streams: Streams, normals: jax.Array) -> Any:
        raise NotImplementedError

    def noise_block(self, streams: Streams, first: Index, length: int) -> Tree:
        """Its random numbers for a block of ticks in continuous time: one row a tick and one column a path."""
        return None

    def without_noise(self) -> Process:
        """The process with only what its clock supplies."""
        return cast(Process, self)


class ScoredNoise(OwnNoise):
    """A process whose own noise can come from normal scores, tick by tick, where a guide can steer it."""

    def scored(self) -> Process:
        """The same process with no `normals` to draw first."""
        raise NotImplementedError

    @property
    def noise_scores(self) -> int:
        """How many a tick takes beyond the clock's."""
        return 0

    def noise_from(self, scores: jax.Array) -> Tree:
        raise NotImplementedError


class Bending:
    """A process whose path is not straight between jumps."""

    def bend(self, state: Any, tick: Tick) -> tuple[Any, Peak | None]:
        """`flow`, with the supremum on the way."""
        raise NotImplementedError


class Debiased:
    """A process whose suprema can come as a coarse value and two finer ones.

    Each method returns None where they do not.
    """

    def correction(self, state: Any) -> jax.Array | None:
        """The weight of the change between the finer two."""
        raise NotImplementedError

    def effort(self, streams: Streams) -> jax.Array | None:
        """Ranks paths by what their refinement costs."""
        raise NotImplementedError


class OwnTime:
    """A process that keeps continuous time itself, up to `horizon`, whatever its clock counts."""

    horizon: Number


class OpenEnded(OwnTime):
    """A process whose clock counts turns, and runs past its `steps` if the process has not finished by then."""

    def finished(self, state: Any) -> Flags:
        raise NotImplementedError

    def uses(self, state: Any) -> list[Flags]:
        """For each of the clock's laws, whether the next turn reads its draw."""
        raise NotImplementedError

    def turn(self, state: Any, tally: Tally, tick: Tick, visit: Visit) -> tuple[Any, Any]:
        raise NotImplementedError


class Turns(Steps):
    """The clock of an `OpenEnded` process.

    Most paths finish within `steps`. If `timed`, its last law times the turns, and makes no jumps.
    """

    def __init__(self, laws: object, steps: int, *, timed: bool = True) -> None:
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
    """A model with no path. Its state is a vector of normal scores, which `observe` turns into its one value."""

    digest_basis = ""  # tells its code's digests from those that an earlier release made in another way
    has_time = False  # whether its scores are in the order of a loop's turns
    has_gradient = True
    has_bounded_draws = False  # beyond those of its laws
    fixed_coins = 0  # scores that only decide a coin of a fixed chance

    @property
    def function_work(self) -> int:
        """Roughly how many numbers its function computes."""
        raise NotImplementedError

    @property
    def value_shape(self) -> Shape:
        """Of its value."""
        raise NotImplementedError

    @property
    def value_names(self) -> tuple[str, ...] | None:
        """Of its value's coordinates, if it returns a dictionary."""
        raise NotImplementedError

    @property
    def score_groups(self) -> np.ndarray:
        """A number for each score, which scores of one kind share. It is -1 for a score that is not to be steered."""
        raise NotImplementedError

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many of the scores each input takes."""
        raise NotImplementedError

    def holding(self, scores: jax.Array, anchor: "Pathless") -> tuple[jax.Array, Number] | None:
        """Its value with its discrete draws held at what they are under `anchor`, and the log of their chance.

        The anchor differs only in its numbers. None if it has no such draws.
        """
        return None

    def coin_chances(self) -> np.ndarray:
        """For each score that only decides a coin of a fixed chance, that chance. It is NaN for the others."""
        return np.full(sum(self.sizes), np.nan)

    def inputs_at(self, scores: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """The inputs, and all their coordinates as normal scores of their own margins."""
        raise NotImplementedError


Manner = Literal["solved", "plain", "steered"]


class Variant(NamedTuple):
    """A change to a model or to its scores that should leave paths in the event, and the warning if it does not."""

    process: Process
    scores: Array  # one row a path
    doubt: str


class Doubting:
    """A model that knows where it may differ from what its user wrote."""

    def model_variants(self, scores: Array) -> list[Variant]:
        """The changes to try on paths in the event, which have these scores."""
        return []

    def model_doubts(self, manner: Manner) -> tuple[str, ...]:
        """Its warnings, for an answer that was found in this manner."""
        raise NotImplementedError
