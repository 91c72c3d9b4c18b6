"""Mass-action kinetics, from reactions written as text."""

import math
import re
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import checks
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import Pytree
from jaxrare.core.types import Array

_TERM = re.compile(r"(\d*)\s*\*?\s*([^\W\d]\S*)")
_NOTHING = ("", "0", "∅")


def _side(text: str, species: list[str], reaction: str) -> tuple[int, ...]:
    """How many of each species one side of a reaction has."""
    counts = dict.fromkeys(species, 0)
    for term in [] if text.strip() in _NOTHING else text.split("+"):
        found = _TERM.fullmatch(term.strip())
        if not found or found[2] not in counts:
            raise ValueError(f"the reaction {reaction!r} has {term.strip()!r}, but start's species are {species}")
        counts[found[2]] += int(found[1] or 1)
    return tuple(counts.values())


class MassAction(Pytree):
    """The rates of reactions. The constants are leaves, so that new ones compile nothing."""

    def __init__(self, reactants: tuple[tuple[int, ...], ...], constants: np.ndarray) -> None:
        self.reactants = reactants
        self.constants = constants

    def __call__(self, counts: Array) -> jax.Array:
        counts = floats(counts)
        ways = []
        for needed in self.reactants:
            picks = [
                (counts[kind] - taken) / (taken + 1) for kind, count in enumerate(needed) for taken in range(count)
            ]
            ways.append(math.prod(picks, start=floats(1)))
        return self.constants * jnp.abs(jnp.stack(ways))  # where a count is too low, a factor of 0 can be -0


def mass_action(species: list[str], reactions: Mapping[str, float]) -> tuple[np.ndarray, MassAction]:
    """Each reaction's change of the counts, and the function that gives their rates."""
    if not isinstance(reactions, Mapping) or not reactions:
        raise TypeError("reactions must map each reaction to its constant, as in {'2 A -> B': 0.1}")
    reactants = []
    products = []
    for reaction, constant in reactions.items():
        checks.positive(f"the constant of {reaction!r}", constant)
        if reaction.count("->") != 1 or "<" in reaction:
            raise ValueError(
                f"the reaction {reaction!r} must have one arrow, as in '2 A -> B': write its reverse apart"
            )
        left, right = reaction.split("->")
        reactants.append(_side(left, species, reaction))
        products.append(_side(right, species, reaction))
    return np.subtract(products, reactants), MassAction(tuple(reactants), np.array(list(reactions.values()), float))
