"""Gaussian processes in discrete time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.core import checks
from jaxrare.core.identity import described, digest_of, user_code
from jaxrare.core.modes import on_host
from jaxrare.core.numerics import floats, matmul
from jaxrare.core.pytree import is_traced, replaced
from jaxrare.core.streams import Streams
from jaxrare.core.types import Index, Number, Shape
from jaxrare.distributions.laws.light import Normal
from jaxrare.processes.base import Process, Steps, process_code, refuse_redefinition
from jaxrare.processes.capabilities import Demands, ScoredNoise, Specialising

MAX_STEPS = 8192  # the factor then takes half a gigabyte
# Added to the correlations' diagonal until they factorise. The last is the rounding of a float32 matrix.
_JITTERS = (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
_PROBE = 256  # first times, on which a covariance is checked


Drawn = tuple[Number, jax.Array, Index | np.int32]  # the latest value, the whole path, and the next time's place


def _on_host(name: str, function: Callable[..., Number], *times: np.ndarray) -> np.ndarray:
    """A function written with NumPy, jax.numpy or plain Python, in float64."""
    with on_host(), np.errstate(all="ignore"):
        try:
            values = np.asarray(function(*times), float)
        except (TypeError, ValueError):
            values = np.vectorize(function, otypes=[float])(*times)
    if np.isnan(values).any():
        raise ValueError(f"{name} returned NaN: it must be defined at every time from 1 on")
    return np.broadcast_to(values, np.broadcast_shapes(*(each.shape for each in times)))


class GaussianProcess(Process, ScoredNoise, Specialising):
    """X(k) for k = 1, ..., `steps`, starting from X(0) = 0.

    `covariance` is a function of two times, or a matrix. `mean` is a function of time, a vector or a number. A
    finite `steps` is at most 8,192; on an infinite horizon the mean must outrun the standard deviation.

    Args:
        covariance: A function of two times, or a matrix.
        mean: A function of time, a vector or a number.
        steps: How many there are, or `math.inf`.

    Examples:
        >>> walk = rare.GaussianProcess(jnp.minimum, lambda k: -0.5 * k)
        >>> f"{rare.estimate(jax.random.key(0), walk, rare.Max() > 20).value:.0e}"
        '1e-09'
    """

    _drawn_whole = True
    _steps: int | None
    _means: np.ndarray
    _deviations: np.ndarray
    _factor: np.ndarray
    _made_from: np.ndarray

    def __init__(
        self,
        covariance: Callable[..., Number] | ArrayLike,
        mean: Callable[..., Number] | ArrayLike,
        steps: float = math.inf,
    ) -> None:
        self.covariance = (
            covariance
            if callable(covariance)
            else checks.array("covariance", checks.concrete("covariance", covariance), 2)
        )
        self.mean = mean if callable(mean) else checks.array("mean", checks.concrete("mean", mean), 0, 1)
        sizes = {size for table in (self.covariance, self.mean) if not callable(table) for size in table.shape}
        if len(sizes) > 1 or (sizes and steps < math.inf and steps > min(sizes)):
            raise ValueError(f"covariance, mean and steps disagree on the number of times: got {[*sizes, steps]}")
        vars(self).update(self._tables(min(steps, *sizes) if sizes else steps))

    def _tables(self, steps: float) -> dict[str, object]:
        count = None if steps == math.inf else checks.count("steps", steps, high=MAX_STEPS)
        # On an infinite horizon this only checks the covariance's first times.
        means, deviations = self.marginals(np.arange(1.0, (count or _PROBE) + 1))
        made_from = np.frombuffer(replaced(self, _steps=count).values_now().encode(), np.uint8)
        factor = self.correlation_factor(len(means))
        return {"_steps": count, "_means": means, "_deviations": deviations, "_factor": factor, "_made_from": made_from}

    @property
    def factor(self) -> np.ndarray:
        return self._factor

    def values_now(self) -> str:
        """What the user's functions give now. They need not be JAX's, so they are evaluated, not traced."""
        times = np.arange(1.0, self._steps + 1) if self._steps else np.round(np.geomspace(1, 1e9, 4 * _PROBE))
        some = times[np.unique(np.geomspace(1, len(times), _PROBE // 4).astype(int)) - 1]
        return digest_of(described([*self.marginals(times), self._covariances(some[:, None], times)], by_name=True))

    def specialised(self, demands: Demands) -> Process:
        refuse_redefinition(self, "clock", "initial", "flow")
        if is_traced(self) or self.values_now().encode() == np.asarray(self._made_from).tobytes():
            return self
        return replaced(self, **self._tables(self.steps))

    @property
    def steps(self) -> float:
        return self._steps or math.inf

    def _covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if callable(self.covariance):
            return _on_host("covariance", self.covariance, first, second)
        return self.covariance[first.astype(int) - 1, second.astype(int) - 1]

    def mean_at(self, times: np.ndarray) -> np.ndarray:
        if callable(self.mean):
            return _on_host("mean", self.mean, times)
        return self.mean[times.astype(int) - 1] if self.mean.ndim else self.mean + 0 * times

    def marginals(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard deviations."""
        variances = self._covariances(times, times)
        if variances.min() < -1e-7 * np.abs(variances[:_PROBE]).max():
            raise ValueError(
                f"covariance is not positive semi-definite: it is negative at time {times[variances.argmin()]:g}"
            )
        return np.array(self.mean_at(times)), np.sqrt(np.maximum(variances, 0))

    def correlation_factor(self, steps: int) -> np.ndarray:
        """Cholesky's factor, with rows of unit length."""
        from scipy.linalg import LinAlgError, cholesky

        times = np.arange(1.0, steps + 1)
        deviations = self.marginals(times)[1]
        deviations = np.where(deviations > 0, deviations, deviations.max() or 1)
        correlations = self._covariances(times[:, None], times) / deviations / deviations[:, None]
        if not np.allclose(correlations, correlations.T, atol=1e-6):
            raise ValueError("covariance must be symmetric in its two times")
        diagonal = np.diag(correlations).copy()
        for jitter in _JITTERS:
            np.fill_diagonal(correlations, diagonal + jitter)
            try:
                factor = cholesky(correlations, lower=True)
            except LinAlgError:
                continue
            return factor / np.linalg.norm(factor, axis=1, keepdims=True)
        raise ValueError(f"covariance is not positive semi-definite on the times 1 to {steps}: check its formula")

    # On a finite horizon the general samplers can run it too: the path is drawn whole, and the clock only reads it out.
    @property
    def normals(self) -> int:
        return self._steps if self._steps and self._drawn_whole else 0

    def scored(self) -> Process:
        """The clock's draws are then the innovations, and the state holds the path's mean given those so far."""
        return replaced(self, _drawn_whole=False)

    def clock(self) -> Steps:
        return Steps(Normal(0.0, 1.0), self.steps)

    def initial(self) -> Drawn:
        return 0.0, jnp.zeros(len(self._means)), np.int32(0)

    def begin(self, streams: Streams, normals: jax.Array) -> Drawn:
        noise = matmul(self._factor, normals) if self._drawn_whole else 0.0
        return 0.0, self._means + self._deviations * noise, jnp.int32(0)

    def jump(self, state: Drawn, size: Number) -> Drawn:
        _, path, index = state
        if not self._drawn_whole:
            path = path + self._deviations * floats(self._factor).T[index] * size
        return path[index], path, index + 1

    def observe(self, state: Drawn) -> Number:
        return state[0]


class FractionalBrownian(GaussianProcess):
    """√sources × B_H(k) + sources × drift × k: the net input to a queue from that many fractional Brownian sources.

    Args:
        hurst: The Hurst index, between 0 and 1.
        drift: Each source's mean change in a step.
        sources: How many are added together.
        steps: How many there are, or `math.inf`.

    Examples:
        >>> queue = rare.FractionalBrownian(hurst=0.8, drift=-0.1, sources=300)
        >>> f"{rare.estimate(jax.random.key(0), queue, rare.Max() > 90).value:.0e}"
        '6e-04'
    """

    def __init__(self, hurst: float, drift: float, sources: float = 1, *, steps: float = math.inf) -> None:
        self.hurst = checks.number("hurst", checks.concrete("hurst", hurst), 0.0, 1.0)
        self.drift = checks.number("drift", checks.concrete("drift", drift))
        self.sources = checks.positive("sources", checks.concrete("sources", sources))
        vars(self).update(self._tables(steps))

    def _covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        power = 2 * self.hurst
        return self.sources / 2 * (first**power + second**power - np.abs(first - second) ** power)

    def mean_at(self, times: np.ndarray) -> np.ndarray:
        return self.sources * self.drift * times


@user_code.register
def _(process: GaussianProcess, shape: Shape) -> list[str]:
    functions = any(callable(vars(process).get(name)) for name in ("covariance", "mean")) and not is_traced(process)
    return [*process_code(process, shape), *([process.values_now()] if functions else [])]
