"""Vectors with any margins: independent, or joined by a copula."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.identity import code_of
from jaxrare.core.numerics import floats, normal_score, smallest
from jaxrare.core.pytree import stacked, take
from jaxrare.core.types import Array
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.properties import scalar_law
from jaxrare.distributions.tails import at_score, quantile
from jaxrare.distributions.vectors.copulas import Copula, GaussianCopula
from jaxrare.distributions.vectors.multivariate import Normals, VectorLaw

MOST_MARGINS = 100_000  # a batch holds every input of every path


class Margins(VectorLaw):
    """Independent laws. Those that differ only in their numbers are stacked, so thousands compile as one."""

    def __init__(self, name: str, laws: object) -> None:
        if not isinstance(laws, Sequence | np.ndarray) or not 0 < len(laws) <= MOST_MARGINS:
            raise TypeError(f"{name} must be a list of 1 to {MOST_MARGINS:,} laws, such as [rare.Normal(0.0, 1.0)] * 3")
        checked = {id(law): scalar_law(f"each of {name}", law) for law in {id(law): law for law in laws}.values()}
        kinds = {}
        for number, law in checked.items():
            leaves, structure = jax.tree.flatten(law)
            kinds[number] = structure, tuple(map(np.shape, leaves)), id(law) if code_of(law) else None
        groups: dict[object, list[int]] = {}
        for place, law in enumerate(laws):
            groups.setdefault(kinds[id(law)], []).append(place)
        members = [[checked[id(laws[place])] for place in group] for group in groups.values()]
        self._shared = tuple(all(law is own[0] for law in own) for own in members)
        self.groups = tuple(
            own[0] if shared else stacked(own) for own, shared in zip(members, self._shared, strict=True)
        )
        self.places = tuple(np.array(group, np.int32) for group in groups.values())
        order = np.concatenate(self.places)
        self._order = None if np.all(np.diff(order) > 0) else np.argsort(order).astype(np.int32)

    @property
    def size(self) -> int:
        return sum(map(len, self.places))

    def examples(self, most: int) -> list[Distribution]:
        """Up to `most` laws of each kind, for checks on the host."""
        found = []
        for group, places, shared in zip(self.groups, self.places, self._shared, strict=True):
            rows = range(0, len(places), math.ceil(len(places) / most))
            found += [group] if shared else [take(group, row) for row in rows]
        return found

    def map(self, function: Callable[[Distribution, jax.Array], jax.Array], numbers: jax.Array) -> jax.Array:
        """`function(law, number)` for each coordinate."""
        parts = []
        first = 0
        for group, places, shared in zip(self.groups, self.places, self._shared, strict=True):
            own = numbers[first : first + len(places)] if self._order is None else numbers[places]
            first = first + len(places)
            parts.append(function(group, own) if shared else jax.vmap(function)(group, own))
        return jnp.concatenate(parts) if self._order is None else jnp.concatenate(parts)[self._order]

    def of_normals(self, normals: Normals) -> jax.Array:
        return self.map(at_score, floats(normals))

    def margin_scores(self, normals: jax.Array) -> jax.Array:
        return normals


class Joint(VectorLaw):
    """A vector whose coordinates follow `margins`, a list of laws, with the dependence of `copula`.

    It can be an input of a `StaticModel`, or a step's increment in a walk, a recursion or your own process.

    Args:
        margins: The law of each coordinate. As a dictionary, it also gives them names, which results then use.
        copula: How they depend on each other.

    Examples:
        >>> losses = rare.Joint([rare.Lomax(2.0), rare.LogNormal(0.0, 1.0)], rare.GumbelCopula(1.5))
        >>> losses.sample(jax.random.key(0), 5).shape
        (5, 2)
    """

    _names: tuple[str, ...] | None = None

    def __init__(self, margins: Sequence[object] | Mapping[str, object], copula: Copula) -> None:
        if isinstance(margins, Mapping):
            self._names = tuple(map(str, margins))
            margins = list(margins.values())
        self.margins = Margins("margins", margins)
        self.copula = checks.instance("copula", copula, Copula, "rare.GumbelCopula(1.5)")
        if copula.size not in (None, self.size):
            raise ValueError(
                f"correlation has {copula.size} rows, but margins has {self.size} laws: give a row for each"
            )

    @property
    def size(self) -> int:
        return self.margins.size

    @property
    def names(self) -> tuple[str, ...] | None:
        return self._names

    @property
    def normals(self) -> int:
        return self.size + self.copula.shared

    def of_normals(self, normals: Normals) -> jax.Array:
        if isinstance(self.copula, GaussianCopula):
            return self.margins.of_normals(self.copula.correlated(floats(normals)))
        largest = jnp.finfo(floats(0).dtype).max / 1e3
        return jnp.clip(
            self.margins.map(lambda law, log_tail: quantile(law, UP, log_tail), self._log_tails(normals)),
            -largest,
            largest,
        )

    def _log_tails(self, normals: Normals) -> jax.Array:
        return jnp.clip(self.copula.log_tails(floats(normals)), math.log(smallest()), -smallest())

    def margin_scores(self, normals: jax.Array) -> Array:
        return normal_score(-self._log_tails(normals))


def laws_in(tree: Iterable[object], most: int = 16) -> list[Distribution]:
    """The scalar laws in a tuple of laws, scalar or not."""
    found = []
    for law in {id(each): each for each in tree}.values():
        margins = law.margins if isinstance(law, Joint) else law
        if isinstance(margins, Margins):
            found += margins.examples(most)
        elif isinstance(margins, Distribution):
            found.append(margins)
    return found
