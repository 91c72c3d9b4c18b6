"""A function of random inputs, with no path."""

import contextlib
import inspect
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.closure import opened
from jaxrare.core.identity import Trace, user_code
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import replaced
from jaxrare.core.types import Number, Shape
from jaxrare.distributions.laws.light import Normal
from jaxrare.distributions.tails import at_score
from jaxrare.distributions.vectors.joint import Margins
from jaxrare.distributions.vectors.mixtures import by_component
from jaxrare.distributions.vectors.multivariate import Increment, VectorLaw, increment_law
from jaxrare.processes.base import Process, Steps, refuse_redefinition
from jaxrare.processes.capabilities import Demands, Pathless, Specialising
from jaxrare.processes.helpers.values import Returned, as_vector, trace_value

MOST_INPUTS = 32_768  # scores of one model: the searches hold a thousand paths of them, and take time in proportion


def refuse_a_path(demands: Demands) -> None:
    if demands.whole_path:
        raise ValueError("a StaticModel has no path: its statistic is Final(), with weights if the value is a vector")


class StaticModel(Process, Pathless, Specialising):
    """`function(*inputs)`, whose value is `Final()`: a number, a vector, or a dictionary of them. It needs no gradient.

    An input is a law, a vector law, or a list of independent laws, which arrives as a vector. There may be
    32,768 coordinates in all.

    Args:
        function: A JAX function with one argument for each input.
        *inputs: Their laws.

    Examples:
        >>> beam = rare.StaticModel(lambda strength, load: strength - load, rare.Normal(4, 1), rare.Normal(2, 1))
        >>> round(rare.estimate(jax.random.key(0), beam, rare.Final() < 0).value, 2)
        0.08
    """

    _by_component: tuple[Increment, ...] | None = None  # the inputs as they are drawn, if any is a mixture
    _is_open = False  # whether the arrays that the function closes over have become leaves

    def __init__(self, function: Callable[..., Returned], *inputs: object) -> None:
        refuse_redefinition(self, "clock", "initial", "jump", "flow", "observe")
        self.function = function
        self._take(inputs)
        trace, self._names = self._traced()
        self._work = int(trace.work)
        self._shape = trace.shape
        if len(trace.shape) > 1:
            raise ValueError(f"function must return a number or a vector, got shape {trace.shape}")

    def _take(self, inputs: Sequence[object]) -> None:
        if not inputs:
            raise ValueError("inputs is empty: give a law for each of the function's arguments")
        self.inputs = tuple(
            Margins("a list in inputs", each)
            if isinstance(each, Sequence | np.ndarray)
            else increment_law("each of inputs", each)
            for each in inputs
        )
        drawn = tuple(map(by_component, self.inputs))
        if any(map(operator.is_not, drawn, self.inputs)):
            self._by_component = drawn
        if sum(self.sizes) > MOST_INPUTS:
            raise ValueError(
                f"inputs has {sum(self.sizes):,} coordinates, and the most is {MOST_INPUTS:,}: draw a sum of many as "
                "one input, or write the model as a process"
            )

    @property
    def function_work(self) -> int:
        return self._work

    @property
    def value_names(self) -> tuple[str, ...] | None:
        return self._names

    @property
    def value_shape(self) -> Shape:
        return self._shape

    @property
    def argument_names(self) -> list[str]:
        try:
            parameters = list(inspect.signature(self.function).parameters.values())
        except ValueError:  # a built-in need not have a signature
            parameters = []
        names = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
        return [names[place] if place < len(names) else f"input {place}" for place in range(len(self.inputs))]

    @property
    def coordinate_names(self) -> list[str]:
        """One for every coordinate of every input."""

        def own(name: str, law: Increment) -> Sequence[str]:
            if not isinstance(law, VectorLaw):
                return [name]
            return law.names or [f"{name}[{place}]" for place in range(law.size)]

        return [each for pair in zip(self.argument_names, self.inputs, strict=True) for each in own(*pair)]

    def coordinates_at(self, scores: jax.Array) -> jax.Array:
        """Each named coordinate's value, in its own units."""
        return jnp.concatenate([jnp.ravel(floats(each)) for each in self.inputs_at(scores)[0]])

    @property
    def _examples(self) -> list[np.ndarray]:
        return [np.zeros(each.size if isinstance(each, VectorLaw) else ()) for each in self.inputs]

    def code_digests(self) -> list[str]:
        """The digest of what the function computes now. An opened function tells compilations apart by itself."""
        return [] if self._is_open else [self.traced().digest]

    def _opened(self) -> Callable[..., Returned] | None:
        return opened(lambda *inputs: as_vector(self.function(*inputs)), *self._examples)

    def traced(self) -> Trace:
        return self._traced()[0]

    def _check_arguments(self) -> None:
        shapes = self._examples
        if callable(self.function):
            with contextlib.suppress(ValueError):  # a built-in need not have a signature
                try:
                    inspect.signature(self.function).bind(*shapes)
                except TypeError:
                    raise TypeError(
                        f"function must take one argument for each of the {len(shapes)} inputs; a list of laws is one"
                    ) from None

    def _traced(self) -> tuple[Trace, tuple[str, ...] | None]:
        self._check_arguments()
        try:
            return trace_value("function", self.function, *self._examples)
        except (TypeError, IndexError) as error:
            if not isinstance(error.__cause__, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                raise
            raise TypeError(
                f"{error}. Or keep it as it is, and use rare.External in place of rare.StaticModel"
            ) from error

    @property
    def _drawn(self) -> tuple[Increment, ...]:
        return self._by_component or self.inputs

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(each.normals if isinstance(each, VectorLaw) else 1 for each in self._drawn)

    @property
    def score_groups(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def _pairs(self, scores: jax.Array) -> list[tuple[Increment, jax.Array]]:
        return list(zip(self._drawn, jnp.split(scores, np.cumsum(self.sizes)[:-1]), strict=True))

    def inputs_at(self, scores: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        pairs = self._pairs(scores)
        values = [law.of_normals(own) if isinstance(law, VectorLaw) else at_score(law, own[0]) for law, own in pairs]
        return values, jnp.concatenate(
            [law.margin_scores(own) if isinstance(law, VectorLaw) else own for law, own in pairs]
        )

    def clock(self) -> Steps:
        return Steps(Normal(0.0, 1.0), sum(self.sizes))

    def initial(self) -> jax.Array:
        return jnp.zeros(sum(self.sizes))

    def observe(self, state: jax.Array) -> Number:
        return as_vector(self.function(*map(floats, self.inputs_at(state)[0])))

    def specialised(self, demands: Demands) -> Process:
        refuse_a_path(demands)
        if self._is_open or (function := self._opened()) is None:
            return self
        return replaced(self, function=function, _is_open=True)


@user_code.register
def _(model: StaticModel, shape: Shape) -> list[str]:
    return model.code_digests()
