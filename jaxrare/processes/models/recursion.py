"""Stochastic difference equations: SGD, and Euler schemes of differential equations with heavy-tailed noise."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.identity import Trace, trace_array, user_code
from jaxrare.core.numerics import floats, smallest
from jaxrare.core.pytree import is_traced
from jaxrare.core.types import Number, Shape, Sizes, State
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.properties import scalar_law
from jaxrare.distributions.vectors.multivariate import VectorLaw, assemble, increment_law, independent_parts
from jaxrare.processes.base import Process, Steps, process_code
from jaxrare.processes.capabilities import ExactJumps

_LARGEST_MOVE = 1e18  # its square is finite in float32


class Recursion(Process, ExactJumps):
    """x += clip(step_size × (drift(x) + scale(x) × Z)), `steps` times from `start`, with Z drawn from `noise`.

    `clip` caps the length of a move. The state is a number or a vector. For a vector, `noise` is a
    vector law, a list of laws, or one law that each entry of Z draws from independently; `scale` returns
    a number, a vector, or a matrix with one column for each entry of Z. Big jumps are counted on Z, while
    `LargestJump` sees the moves of x.

    Args:
        drift: A JAX function of the state.
        noise: The law of Z.
        steps: How many there are, or `math.inf`.
        step_size: Multiplies each move.
        scale: A JAX function of the state, which multiplies Z.
        clip: The greatest length of a move.
        start: The first state.

    Examples:
        >>> sgd = rare.Recursion(lambda x: -x, rare.Symmetric(rare.Lomax(1.5, 0.1)), 200, 1 / 200, clip=0.5)
        >>> float(sgd.jump(0.0, 1000.0))
        0.5
    """

    def __init__(
        self,
        drift: Callable[[jax.Array], Number],
        noise: object,
        steps: float,
        step_size: Number,
        *,
        scale: Callable[[jax.Array], Number] | None = None,
        clip: Number = math.inf,
        start: ArrayLike = 0.0,
    ) -> None:
        self.drift = drift
        self.scale = scale
        self.noise = (
            tuple(scalar_law("noise", law) for law in noise)
            if isinstance(noise, Sequence)
            else increment_law("noise", noise)
        )
        self._steps = checks.steps(steps)
        self.step_size = checks.positive("step_size", step_size)
        self.clip = checks.positive("clip", clip, infinite=True)
        self._clipped = is_traced(clip) or clip < math.inf
        start = checks.array("start", start, 0, 1)
        given = self._given_width()
        self.start = start + np.zeros(given) if given and not start.ndim else start
        self._width = self._checked_width(given)

    def _given_width(self) -> int | None:
        """The number of entries of Z, unless one law serves for any number."""
        if isinstance(self.noise, Distribution):
            return None
        return len(self.noise) if isinstance(self.noise, tuple) else self.noise.size

    def _given_laws(self) -> tuple[Distribution, ...]:
        return self.noise if isinstance(self.noise, tuple) else independent_parts(self.noise)

    def traces(self) -> list[Trace]:
        state = jax.ShapeDtypeStruct(self.start.shape, jnp.result_type(float))
        functions = {"drift": self.drift}
        if self.scale is not None:
            functions["scale"] = self.scale
        return [trace_array(name, function, state) for name, function in functions.items()]

    def _checked_width(self, given: int | None) -> int:
        """The number of entries of Z."""
        shape = self.start.shape
        traces = self.traces()
        drift = traces[0].shape
        scale = () if self.scale is None else traces[1].shape
        if drift not in ((), shape):
            raise ValueError(f"drift returns shape {drift}, but the state has shape {shape}: give a start to match")
        if scale not in ((), shape) and (len(scale) != 2 or scale[:1] != shape):
            raise ValueError(
                f"scale returns shape {scale}: return a number, shape {shape}, or a row for each coordinate"
            )
        width = scale[1] if len(scale) == 2 else math.prod(shape)
        if given not in (None, width):
            raise ValueError(f"noise has {given} entries, but start and scale call for {width}")
        return width

    @property
    def steps(self) -> float:
        return self._steps or math.inf

    def clock(self) -> Steps:
        return Steps(
            [self.noise] * self._width if isinstance(self.noise, Distribution) else self._given_laws(), self.steps
        )

    def initial(self) -> Number:
        return self.start

    def _move(self, state: jax.Array, size: Sizes) -> jax.Array:
        noise = assemble(self.noise, size) if isinstance(self.noise, VectorLaw) else floats(size)
        if self.scale is not None:
            scale = floats(self.scale(state))
            noise = jnp.sum(scale * noise, axis=1) if scale.ndim == 2 else scale * noise
        move = self.step_size * (floats(self.drift(state)) + noise)
        if not self._clipped:
            return move
        if not move.ndim:
            return jnp.clip(move, -self.clip, self.clip)
        move = move * jnp.minimum(1, _LARGEST_MOVE / jnp.max(jnp.abs(move)))
        return move * jnp.minimum(1, self.clip / jnp.sqrt(jnp.sum(move**2) + smallest()))

    def jump(self, state: Number, size: Sizes) -> Number:
        return state + self._move(floats(state), size)

    def jump_seen(self, before: jax.Array, after: State, sizes: Sizes) -> Number:
        return self._move(before, sizes)


@user_code.register
def _(process: Recursion, shape: Shape) -> list[str]:
    return [*process_code(process, shape), *(each.digest for each in process.traces())]
