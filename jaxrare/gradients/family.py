"""The problems that a user's `build` gives, as a function of one flat vector of parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.compile import kernel
from jaxrare.core.pytree import Aside, canonical, numpy_for, replaced
from jaxrare.core.types import Array, Number, Shape
from jaxrare.driver.job import built
from jaxrare.events.statistics import Statistic, compared
from jaxrare.methods.base import Method
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.choice import model_of
from jaxrare.paths.scores.model import ScoreModel
from jaxrare.processes.base import Process
from jaxrare.processes.capabilities import Pathless

MOST_NUMBERS = 2048  # their errors need every pair's products
Measured = Literal["probability", "value_at_risk", "expected_shortfall"]
Parameters = Mapping[str, ArrayLike]
# What tracing a model, or differentiating it in reverse, raises where it cannot be done.
UNTRACEABLE = (TypeError, ValueError, NotImplementedError)


class Names(NamedTuple):
    """Where each named parameter lies in the vector."""

    shapes: dict[str, Shape]

    @classmethod
    def of(cls, parameters: Parameters) -> tuple["Names", np.ndarray]:
        """With the vector that these parameters make."""
        if not isinstance(parameters, Mapping) or not parameters:
            raise TypeError(
                "parameters must map build's argument names to numbers or arrays, as in {'alpha': 2.0}; "
                f"got {parameters!r}"
            )
        arrays = {
            name: checks.array(name, value, np.ndim(value)) if np.ndim(value) else checks.number(name, value)
            for name, value in parameters.items()
        }
        names = cls({name: np.shape(value) for name, value in arrays.items()})
        vector = np.asarray(names.joined(jax.device_get(arrays)), float)
        if len(vector) > MOST_NUMBERS:
            raise ValueError(
                f"parameters has {len(vector):,} numbers, and the most is {MOST_NUMBERS:,}: hold some fixed"
            )
        return names, vector

    @property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())]).tolist()
        return {name: slice(*ends[place : place + 2]) for place, name in enumerate(self.shapes)}

    def joined(self, parameters: Parameters) -> Array:
        if {name: np.shape(value) for name, value in parameters.items()} != self.shapes:
            raise ValueError(f"parameters must have these names and shapes: {self.shapes}")
        xp = numpy_for(dict(parameters))
        return xp.concatenate([xp.ravel(xp.asarray(parameters[name], float)) for name in self.shapes])

    def split(self, vector: Array) -> dict[str, Number]:
        """On the host, a single number comes as a Python float."""
        parts = {name: vector[own].reshape(self.shapes[name]) for name, own in self.places.items()}
        return {
            name: float(own) if isinstance(own, np.ndarray) and not own.ndim else own for name, own in parts.items()
        }


def checked_measure(measure: Measured, tail: float | None) -> float | None:
    """The tail probability of a risk measure, or None for a probability."""
    if measure not in get_args(Measured):
        raise ValueError(f"measure must be one of {', '.join(get_args(Measured))}; got {measure!r}")
    if (measure == "probability") != (tail is None):
        raise ValueError("tail goes with measure='value_at_risk' or 'expected_shortfall': give both, or neither")
    return None if tail is None else checks.number("tail", tail, 0.0, 0.9)


class Family:
    """One of the problems that `build` gives. For a risk measure, its event is that a statistic passes a `level`.

    Two families are never equal, so each has its own compilations.
    """

    def __init__(self, build: Callable[..., Any], names: Names, measure: Measured, member: int | None = None) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function that returns (process, event), got {build!r}")
        self._build = build
        self._member = member
        self.names = names
        self.measure = measure

    def _parts(self, vector: Array) -> Any:
        parts = self._build(**self.names.split(vector))
        return parts if self._member is None else parts[self._member]

    def statistic_at(self, vector: Array) -> tuple[Process, Statistic]:
        parts = self._parts(vector)
        if not isinstance(parts, tuple) or len(parts) != 2 or not isinstance(parts[1], Statistic):
            raise TypeError(f"with measure={self.measure!r}, build must return (process, statistic); got {parts!r}")
        return parts

    def built(self, vector: Array, level: Number = 0.0) -> tuple[Problem, Method | None]:
        if self.measure == "probability":
            return built(self._parts, vector)
        process, statistic = self.statistic_at(vector)
        return Problem(process, compared(statistic, ">", level)), None

    def traced(self, vector: Array, level: Number, like: ScoreModel) -> ScoreModel:
        """The model at traced parameters. What only the host can work out is taken from one that is `like` it."""
        problem = self.built(vector, level)[0]
        return model_of(problem) if isinstance(problem.process, Pathless) else replaced(like, problem=problem)

    def unbaked(self, vector: np.ndarray, level: float, asked: Problem) -> Problem:
        """The problem with its parameters as leaves, so that other values compile nothing. It is named as `asked` is.

        A single number would otherwise be written into the code of a user's function.
        """
        problem = jax.device_get(_unbaked(self, *canonical((vector, level))))
        return replaced(problem, asked=asked.asked, _code=Aside(asked.code))


@functools.partial(kernel, static_argnums=(0,))
def _unbaked(family: Family, vector: jax.Array, level: jax.Array) -> Problem:
    return replaced(family.built(vector, level)[0], asked=Aside(None))
