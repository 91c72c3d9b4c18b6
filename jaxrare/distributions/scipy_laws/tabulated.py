"""A continuous SciPy law as a table, made once on the host."""

import math
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.identity import private_numbers
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import LOG_HALF, argument, floats, log_complement
from jaxrare.core.pytree import Aside, select
from jaxrare.core.types import Number
from jaxrare.distributions.base import Distribution, LogTailed
from jaxrare.distributions.capabilities import DOWN, UP, Bounded, Trusting
from jaxrare.distributions.host import index_from_quantiles
from jaxrare.distributions.scipy_laws.tabulating import Axis, Functions, Side, bent, side_of

_FAR = 1e4  # depth to which the last slope is continued
_SLOPE_DEPTH = 2.0  # over which that slope is measured
_FEWEST_NODES = 512  # tables are padded to this or a power of two, so that most laws share a compilation

Component = tuple[float, Distribution]  # of a mixture, with its weight


def _nodes(side: Side) -> np.ndarray:
    """Rows of places and of depths, with one more node far beyond the verified ones."""
    first = max(np.searchsorted(side.depths, side.depths[-1] - _SLOPE_DEPTH) - 1, 0)
    slope = (side.places[-1] - side.places[first]) / (side.depths[-1] - side.depths[first])
    return np.array([[*side.places, side.places[-1] + slope * _FAR], [*side.depths, side.depths[-1] + _FAR]])


class Tabulated(LogTailed, Bounded, Trusting):
    """A law that is read from a table. One table holds both sides: places and depths are negative below the median."""

    def __init__(self, law: Functions, components: Sequence[Component] = ()) -> None:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy's own doubts about its far tails: the check settles them
            low, self.median, high = map(float, law.ppf(np.array([0.25, 0.5, 0.75])))
            if not low < high:
                raise ValueError(f"{law.name} has no valid quartiles: give its parameters as single valid numbers")
            self.spread = high - low
            self._mean = float(law.mean())
            below, above = (side_of(law, upper, self.median, self.spread) for upper in (False, True))
            # Told apart by its values, since a name would make every set of parameters a new compilation.
            self.quantiles = np.array([low, high, *law.ppf(np.array([1e-4, 0.01, 0.1, 0.9, 0.99, 1 - 1e-4]))], float)
        nodes = np.hstack([-_nodes(below)[:, :0:-1], _nodes(above)])
        bends = np.concatenate([[1], 1 / below.bends[::-1], above.bends, [1, 1]])
        padding = (0, max(1 << (len(bends) - 1).bit_length(), _FEWEST_NODES) - len(bends))
        self._places, self._depths, self._bends = (np.pad(row, padding, mode="edge") for row in (*nodes, bends))
        self._axes = below.axis, above.axis
        self._bounded = bool(below.axis.inverse_room), bool(above.axis.inverse_room)
        self._support = np.array(law.support, float)
        self._log_trusted = np.array([below.log_trusted, above.log_trusted])
        self._name = Aside(law.name)
        self._components = Aside(tuple(components))

    @property
    def tails(self) -> tuple[str, ...]:  # type: ignore[override]
        return (UP,) if self._bounded[0] else (DOWN, UP)

    @property
    def components(self) -> tuple[Component, ...]:
        """The weights and laws of a mixture, or nothing."""
        return self._components.value

    @property
    def nodes(self) -> list[np.ndarray]:
        return [self._places, self._depths]

    def _look_up(self, given: Number, wanted: Number, point: jax.Array, *, invert: bool) -> jax.Array:
        given = floats(given)
        wanted = floats(wanted)
        point = jnp.clip(point, given[0], given[-1])
        piece = jnp.clip(jnp.searchsorted(given, point, "right", method="scan_unrolled") - 1, 0, len(given) - 2)
        width = given[piece + 1] - given[piece]
        bend = floats(self._bends)[piece]
        # From the end nearer the median, since a sum from the far end of the outermost piece would lose its digits.
        lower = point < 0
        inner = piece + lower
        outer = piece + ~lower
        share = jnp.abs(point - given[inner]) / jnp.where(width > 0, width, 1)
        return wanted[inner] + (wanted[outer] - wanted[inner]) * bent(share, jnp.where(lower != invert, 1 / bend, bend))

    def _axis(self, upper: jax.Array) -> Axis:
        return select(upper, self._axes[1], self._axes[0])

    @broadcasting
    def _log_tails(self, x: Number) -> tuple[jax.Array, jax.Array]:
        x = argument(x)
        upper = x > self.median
        place = self._axis(upper).place(x, jnp)
        depth = self._look_up(self._places, self._depths, jnp.where(upper, place, -place), invert=False)
        outer = jnp.where(place == jnp.inf, -jnp.inf, LOG_HALF - jnp.abs(depth))
        return jnp.where(upper, log_complement(outer), outer), jnp.where(upper, outer, log_complement(outer))

    def logsf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[1]

    def logcdf(self, x: Number) -> jax.Array:
        return self._log_tails(x)[0]

    @broadcasting
    def _quantile(self, log_tail: jax.Array, sign: int) -> jax.Array:
        depth = sign * jnp.where(log_tail <= LOG_HALF, LOG_HALF - log_tail, log_complement(log_tail) - LOG_HALF)
        place = self._look_up(self._depths, self._places, depth, invert=True)
        return self._axis(place > 0).value(jnp.abs(place), jnp)

    def isf_of_log(self, log_q: jax.Array) -> jax.Array:
        return self._quantile(log_q, 1)

    def ppf_of_log(self, log_p: jax.Array) -> jax.Array:
        return self._quantile(log_p, -1)

    def mean(self) -> Number:
        return self._mean

    def support(self) -> tuple[float, float]:
        """The support as SciPy declares it. An end that was only found is not sure enough for an exact zero."""
        return float(self._support[0]), float(self._support[1])

    def tail_index(self, side: str) -> float:
        if self._bounded[side == UP]:
            return math.inf
        return index_from_quantiles(self, side, min(-self.log_trusted(side), 32.0))

    def log_trusted(self, side: str) -> float:
        return float(self._log_trusted[int(side == UP)])

    def __repr__(self) -> str:
        return self._name.value


@private_numbers.register
def _(law: Tabulated) -> list[np.ndarray]:
    return law.nodes
