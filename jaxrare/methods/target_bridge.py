"""Target bridge sampling for the maximum of a Gaussian process."""

import math
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from scipy.special import log_ndtr, logsumexp

from jaxrare.core import checks
from jaxrare.core.numerics import floats, matmul
from jaxrare.core.pytree import select
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Tally, Values
from jaxrare.distributions.laws.special import normal_above
from jaxrare.methods.base import Trusted
from jaxrare.paths import fold
from jaxrare.paths.linear import HalfSpace, single_passage
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws, Known, Sampler, Unsuited
from jaxrare.processes.base import Point, is_redefined
from jaxrare.processes.models.gaussian import MAX_STEPS, FractionalBrownian, GaussianProcess
from jaxrare.processes.properties import is_endless

DEFAULT_BIAS = 1e-3  # a tenth of the default error
_EVERY_TIME = 4 * MAX_STEPS  # up to here, every time's chance is summed
_SPARSE_TIMES = 4096  # later times that are looked at
_LAST_TIME = 1e18  # the last of them
_FAR = 1e9  # standard deviations
_PANELLED = 256  # steps, below which one product is quicker
_PANELS = 4  # four skip three quarters of the factor's zeros


class TargetBridge(Trusted):
    """For `Max` or `Min` against a level on a Gaussian process: picks a time to be past the level, and bridges to it.

    An infinite horizon is cut where the rest can add at most the share `bias` to the probability; the estimate's
    `bias_bound` reports it. From Blanchet and Li, "Efficient Simulation for the Maximum of Infinite Horizon
    Discrete-Time Gaussian Processes".

    Args:
        bias: The largest share of the probability that cutting the horizon may lose.

    Examples:
        >>> queue = rare.FractionalBrownian(hurst=0.3, drift=-0.5)
        >>> rare.estimate(jax.random.key(0), queue, rare.Max() > 10, method=rare.TargetBridge(1e-6)).bias_bound < 1e-6
        True
    """

    def __init__(self, bias: float = DEFAULT_BIAS) -> None:
        self.bias = checks.number("bias", bias, 0.0, 1.0)

    def sampler(self, problem: Problem) -> Sampler:
        process = checks.concrete("for this method, the process and the event", problem).process
        if not isinstance(process, GaussianProcess) or is_redefined(process):
            raise Unsuited("it needs a GaussianProcess")
        along = single_passage(problem)
        if along.level < 0 or (along.level == 0 and "=" in problem.event.conditions()[0].relation):
            return Known(1.0, "the event is certain: the process starts in it")
        if process.steps < math.inf:
            return TargetBridgeSampler(
                problem, _barriers(process, along, np.arange(1.0, process.steps + 1)), process.factor, 0.0
            )
        if (
            isinstance(process, FractionalBrownian)
            and along.normal[0] * process.mean_at(np.ones(1))[0] + along.drift >= 0
        ):
            return Known(1.0, "the event is certain: the drift does not lead away from the level")
        steps, bias = _horizon(process, along, float(self.bias))
        barriers = _barriers(process, along, np.arange(1.0, steps + 1))
        return TargetBridgeSampler(problem, barriers, process.correlation_factor(steps), bias)


def _barriers(process: GaussianProcess, along: HalfSpace, times: np.ndarray) -> np.ndarray:
    """How many standard deviations away the level is at each time."""
    means, deviations = process.marginals(times)
    gaps = along.level - along.normal[0] * means - along.drift * times
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(gaps / (abs(along.normal[0]) * deviations), nan=_FAR), -_FAR, _FAR)


def _horizon(process: GaussianProcess, along: HalfSpace, bias: float) -> tuple[int, float]:
    """Where to cut an infinite horizon, and a bound on the share that is lost.

    The chance of being past the level, summed over later times, bounds the loss; its largest term, the answer.

    Far times are sampled sparsely, and each stretch between two is bounded by its larger end.
    """
    sparse = np.round(np.geomspace(_EVERY_TIME, _LAST_TIME, _SPARSE_TIMES))
    near, far = (log_ndtr(-_barriers(process, along, times)) for times in (np.arange(1.0, _EVERY_TIME + 1), sparse))
    stretches = np.maximum(far[1:], far[:-1]) + np.log(np.diff(sparse))
    later = np.logaddexp.accumulate([logsumexp(stretches), *near[:0:-1]])[::-1] - near.max()
    if stretches[-1] - near.max() > math.log(bias) - 20:
        raise Unsuited(
            f"the mean does not outrun the standard deviation within the limit of {MAX_STEPS:,} steps, nor long after, "
            "so the event may be certain: give a finite `steps`"
        )
    needed = 1 + int(np.sum(later > math.log(bias)))
    if needed > MAX_STEPS:
        raise Unsuited(
            f"a bias below {bias:g} needs a horizon of {'over ' * (needed > _EVERY_TIME)}{needed:,} steps, "
            f"past the limit of {MAX_STEPS:,}: take longer time steps, a finite `steps`, or a TargetBridge(bias) "
            "with a larger bias"
        )
    # Rounded up coarsely, so that nearby levels share a compilation.
    unit = max(32, 2 ** (needed.bit_length() - 4))
    steps = unit * math.ceil(needed / unit)
    return steps, math.exp(later[steps - 1])


class TargetBridgeSampler(Sampler):
    """The standardised path is factor @ Z. Paths lie along the first axis, as rows for matrix products."""

    def __init__(self, problem: Problem, barriers: np.ndarray, factor: np.ndarray, bias: float) -> None:
        log_chances = log_ndtr(-barriers)
        self.log_total = float(logsumexp(log_chances))
        self.bias = bias
        self.totals = np.cumsum(np.exp(log_chances - self.log_total))
        self.barriers = barriers
        self.factor = factor
        # Row t: for each later time, one over √2 standard deviations, given the path up to t.
        later = np.cumsum(factor[:, :0:-1] ** 2, axis=1)[:, ::-1].T
        self.sharpness = np.vstack([np.maximum(2 * later, 1e-20) ** -0.5, np.ones(len(barriers))])
        self.problem = problem if problem.extras else None
        assert isinstance(problem.process, GaussianProcess)
        means, deviations = problem.process.marginals(np.arange(1.0, len(barriers) + 1))
        self.marginals = (means, np.sign(single_passage(problem).normal[0]) * deviations)

    def _paths(self, normals: jax.Array) -> jax.Array:
        """Multiplies by the factor panel by panel, which skips most of the factor's zeros."""
        panels = _PANELS if len(self.factor) >= _PANELLED else 1
        ends = np.unique(np.linspace(0, len(self.factor), 1 + panels).astype(int))
        return jnp.hstack([matmul(normals[:, :end], self.factor[begin:end, :end].T) for begin, end in pairwise(ends)])

    def draw(self, streams: Streams) -> Draws:
        times = np.arange(len(self.factor), dtype=np.int32)
        barriers = floats(self.barriers)
        wide = Streams(streams.key0[:, None], streams.key1[:, None])
        target = jnp.minimum(
            jnp.searchsorted(self.totals, streams.uniform(Channel.CHOICE) * self.totals[-1]), times[-1]
        )
        height = normal_above(barriers[target], streams.exponential(Channel.PROPOSAL))
        normals = wide.central_normal(Channel.NOISE, times)
        direction = floats(self.factor)[target]
        normals += direction * (height - jnp.sum(direction * normals, axis=1))[:, None]
        first = jnp.min(jnp.where(self._paths(normals) > barriers, times, target[:, None]), axis=1)
        first = jnp.minimum(first, target)
        past = times <= first[:, None]
        expected = self._paths(jnp.where(past, normals, 0))
        later = jnp.sum(jnp.where(past, 0, erfc((barriers - expected) * floats(self.sharpness)[first])), axis=1) / 2
        values = None
        if self.problem is not None:
            values = self._read(
                expected + self._paths(jnp.where(past, 0, wide.central_normal(Channel.JUMPS, times))), first
            )
        return Draws(self.log_total - jnp.log1p(later), jnp.ones(streams.lanes), values=values)

    def _read(self, standard: jax.Array, first: jax.Array) -> Values:
        """The statistics of whole paths, which on an infinite horizon stop at the crossing."""
        problem: Any = self.problem
        means, deviations = self.marginals
        last = first if is_endless(problem.process) else jnp.full_like(first, len(means) - 1)

        def one(path: jax.Array, last: jax.Array) -> Values:
            def visit(index: jax.Array, tally: Tally) -> Tally:
                point = Point(floats(index + 1), path[index], path[index] - jnp.where(index > 0, path[index - 1], 0))
                return fold.typed_like(select(index <= last, problem.visit(tally, point), tally), tally)

            origin = Point(floats(0), floats(0), floats(0))
            tally = fold.settled_types(problem.start(origin), lambda tally: problem.visit(tally, origin))
            tally = jax.lax.fori_loop(0, len(path), visit, tally)
            return problem.finish(tally, Point(floats(last + 1), path[last], floats(0)))

        return jax.vmap(one)(means + deviations * standard, last)

    def steps(self) -> float:
        return len(self.factor) * (8 + len(self.factor) / 50)  # in steps of a plain walk

    def floats_held(self) -> int:
        return 4 * len(self.factor)

    def weight_bound(self) -> float:
        return math.exp(self.log_total)

    def relative_bias(self) -> float:
        return float(self.bias)
