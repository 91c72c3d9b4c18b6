"""Any Python function of random inputs."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.identity import UNSURE
from jaxrare.core.modes import host_call
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import canonical
from jaxrare.core.types import Shape
from jaxrare.processes.base import Process
from jaxrare.processes.capabilities import Demands
from jaxrare.processes.external.caller import Caller
from jaxrare.processes.external.log import Log
from jaxrare.processes.models.static import StaticModel, refuse_a_path

_FIRST_POINTS = 3  # at which a function must all fail, for its error to be raised
_CHUNK = 64  # points whose inputs are worked out at once, so that one shape is compiled
_CHECKED_ROWS = 256  # of a log, against the laws
_SAME_INPUT = 1e-4  # of an input's size or its spread
_CALL_WORK = 4000  # numbers that a kernel could compute in the time of a quick Python call,
_ROW_WORK = 200  # and of one row of a vectorised one


class Inputs(StaticModel):
    """A model's inputs with no function, so that models with the same laws share a compilation."""

    def __init__(self, model: StaticModel) -> None:
        self._take(model.inputs)


@kernel
def _coordinates(model: Inputs, scores: jax.Array) -> jax.Array:
    return jax.vmap(model.coordinates_at)(scores)


def _on_host(caller: Caller, scores: jax.Array, inputs: jax.Array) -> np.ndarray:
    rows, own = np.asarray(scores), np.asarray(inputs, float)
    values = caller.values_at(rows.reshape(-1, rows.shape[-1]), own.reshape(-1, own.shape[-1]))
    with np.errstate(over="ignore"):
        return values.reshape(*rows.shape[:-1], *(caller.shape or ())).astype(rows.dtype)


class External(StaticModel):
    """`function(*inputs)` for any Python function of NumPy values. Its value is `Final()`, as for a `StaticModel`.

    A quick function is sampled like any static model, which takes some hundred thousand calls or more. For a slow one,
    give `estimate` a `max_calls`. A call that raises an exception or gives NaN is recorded, and warned of.

    Args:
        function: It takes one argument for each input, and returns a number, a vector, or a dictionary of them.
        *inputs: Their laws.
        vectorized: Whether it takes many points at once, along a first axis of each input and of its value.
        executor: A `concurrent.futures.Executor`, to run calls side by side.
        log: A CSV file that keeps every call. The same run again finds its calls there, and repeats none.

    Examples:
        >>> import math
        >>> model = rare.External(lambda load: 5 - math.fabs(load), rare.Normal(0.0, 1.0))
        >>> f"{rare.estimate(jax.random.key(0), model, rare.Final() < 0, rel_error=0.05, max_calls=400).value:.0e}"
        '6e-07'
    """

    has_gradient = False

    @host_call
    def __init__(
        self,
        function: Callable[..., object],
        *inputs: object,
        vectorized: bool = False,
        executor: Executor | None = None,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of the inputs, got {function!r}")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, as Dask's client.get_executor() is; got {executor!r}"
            )
        if log is not None and not isinstance(log, str | os.PathLike):
            raise TypeError(f"log must be the path of a CSV file, got {log!r}")
        self.function = function  # type: ignore[assignment]
        self._take(inputs)
        self._check_arguments()
        kept = None if log is None else Log(log, self.coordinate_names, sum(self.sizes))
        if kept and kept.rows:
            rows = kept.rows[:_CHECKED_ROWS]
            logged, now = (
                np.array([row.inputs for row in rows]),
                self.coordinates(np.array([row.scores for row in rows])),
            )
            if not np.allclose(logged, now, rtol=_SAME_INPUT / 10, atol=_SAME_INPUT * np.ptp(now, axis=0)):
                raise kept.refusal("was written for inputs with other laws")
        self._caller = Caller(function, [each.shape for each in self._examples], bool(vectorized), executor, kept)
        self._callback = functools.partial(_on_host, self._caller)

    @property
    def caller(self) -> Caller:
        return self._caller

    def coordinates(self, scores: np.ndarray) -> np.ndarray:
        """The inputs at these scores, with one row a point."""
        chunks = np.resize(scores, (-(-len(scores) // _CHUNK), _CHUNK, scores.shape[1]))
        inputs = canonical(Inputs(self))
        parts = [np.asarray(_coordinates(inputs, canonical(chunk)), float) for chunk in chunks]
        return np.concatenate(parts)[: len(scores)]

    def values_at(self, scores: np.ndarray) -> np.ndarray:
        """Calls the function at each row of scores."""
        return self._opened_caller().values_at(scores, self.coordinates(scores))

    def _opened_caller(self) -> Caller:
        """The first call shows what the function returns. It is made at the median, when that is first needed."""
        if self._caller.shape is None:
            scores = np.random.default_rng(0).standard_normal((_FIRST_POINTS, sum(self.sizes)), np.float32)
            scores[0] = 0
            with jax.core.eval_context():
                self._caller.open(scores, self.coordinates(scores))
        return self._caller

    @property
    def function_work(self) -> int:
        return _ROW_WORK if self._caller.vectorized else _CALL_WORK

    @property
    def value_names(self) -> tuple[str, ...] | None:
        return self._opened_caller().names

    @property
    def value_shape(self) -> Shape:
        return self._opened_caller().shape or ()

    def code_digests(self) -> list[str]:
        """Its code cannot be read. Compilations are told apart by its caller, and run whatever it computes now."""
        return [UNSURE + "external"]

    def observe(self, state: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct(self.value_shape, floats(0).dtype)
        return jax.pure_callback(
            self._callback, result, jnp.asarray(state), self.coordinates_at(state), vmap_method="broadcast_all"
        )

    def specialised(self, demands: Demands) -> Process:
        refuse_a_path(demands)
        return self

    def __repr__(self) -> str:
        return f"External({getattr(self.function, '__name__', 'function')})"
