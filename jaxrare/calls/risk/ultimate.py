"""Risk measures on an infinite horizon, where paths stop at the level: from probabilities at a few levels."""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.streams import subseed
from jaxrare.core.types import Seed
from jaxrare.driver.job import Job, prepare
from jaxrare.engine.quantity import Quantity
from jaxrare.engine.result import Estimate
from jaxrare.engine.run import Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.events.statistics import Statistic
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Known
from jaxrare.processes.base import Process

# How far below the asked probability each level lies, in logs.
_DEPTHS = (-0.5, 0.0, 0.7, 1.5, 2.5, 4.0, 6.0, 8.0)
_ROUGH = 0.03  # the relative error of a probability that only steers the search
_MOST_TRIES = 60  # strides enough to cross the range of floats
_LONGEST_STRIDE = math.log(4)  # in the log level: a secant can overshoot far
_TOO_HEAVY = 0.98  # one over the tail index, past which the shortfall is taken as infinite


class Risk(NamedTuple):
    level: Quantity
    shortfall: Quantity
    samples: int
    status: str
    warnings: tuple[str, ...]
    contributions: tuple[Quantity, ...] | None = None
    job: Job | None = None


def _measures(log_levels: np.ndarray, depths: np.ndarray, ends: str = "not-a-knot") -> np.ndarray:
    """The shortfall is the integral of the quantile against exp(-depth); past the last level the tail is a power."""
    from scipy.interpolate import CubicSpline  # slow to import

    curve = CubicSpline(depths, log_levels, bc_type=ends)
    grid = np.linspace(0, depths[-1], 2001)
    slope = (log_levels[-1] - log_levels[-2]) / (depths[-1] - depths[-2])
    rest = math.exp(log_levels[-1] - depths[-1]) / (1 - slope) if slope < _TOO_HEAVY else math.inf
    return np.array([math.exp(curve(0)), np.trapezoid(np.exp(curve(grid) - grid), grid) + rest])


def ultimate_risk(
    process: Process, statistic: Statistic, probability: float, seed: Seed, whole: Stopping, settings: Settings
) -> Risk:
    results: list[Estimate] = []

    def depth_at(log_level: float, rel_error: float) -> float:
        own = subseed(seed, len(results))
        stopping = Stopping(rel_error, None, whole.max_seconds, whole.started)
        job = prepare(Problem(process, statistic > math.exp(log_level)), own, stopping)
        if isinstance(job.sampler, Known):
            raise ValueError(f"statistic has no quantile at any level, since {job.sampler.why}")
        results.append(job.estimate(job.run(settings).whole()))
        return math.log(probability) - results[-1].log_value

    # Secant steps on log(-log P), which is nearly straight in the log level for light tails and concave for heavy.
    log_level = 0.0
    slope = 1.0
    depth = depth_at(0.0, _ROUGH)
    scale = -math.log(probability)

    def move_to(aim: float, rel_error: float) -> None:
        nonlocal log_level, slope, depth
        height = math.log(max(depth + scale, 1e-9))
        stride = float(
            np.clip(
                (math.log(aim + scale) - height) / slope,
                -_LONGEST_STRIDE,
                4 * _LONGEST_STRIDE if slope < 0.3 else _LONGEST_STRIDE,
            )
        )
        log_level += stride
        before = depth
        depth = depth_at(log_level, rel_error)
        if (
            abs(depth - before) > 10 * results[-1].rel_error
            and (rise := (math.log(max(depth + scale, 1e-9)) - height) / stride) > 0
        ):
            slope = rise

    first = max(_DEPTHS[0], -scale / 4)
    while abs(depth - first) > 0.3 * -first + 2 * results[-1].rel_error:
        if len(results) > _MOST_TRIES or not -60 < log_level < 60:
            raise ValueError(f"no positive level within the float range is passed with probability {probability:g}")
        move_to(first, _ROUGH)
    # A relative error in a probability moves its level by this much less.
    needed = min((whole.rel_error or 0) * slope * scale / 2, _ROUGH)
    nodes = []
    for aim in (first, *_DEPTHS[1:]):
        move_to(aim, needed)
        nodes.append((log_level, depth, results[-1].rel_error))
    log_levels, depths, errors = np.array(nodes).T
    measures = _measures(log_levels, depths)
    with np.errstate(invalid="ignore"):
        # Each probability's error, and a second spline for that of the interpolation.
        others = [_measures(log_levels, depths + nudge) for nudge in np.diag(errors)]
        spread = np.linalg.norm([*others, _measures(log_levels, depths, "natural")] - measures, axis=0)
    level, shortfall = (Quantity(float(value), float(error)) for value, error in zip(measures, spread, strict=True))
    warnings = tuple(dict.fromkeys(warning for each in results[-len(nodes) :] for warning in each.warnings))
    return Risk(level, shortfall, sum(each.samples for each in results), results[-1].status, warnings)
