"""The end of a descent: whether it has settled, and the last corrections that put each probability at its limit."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrare.engine.result import Estimate
from jaxrare.gradients.descending import Cost, Space, Step

AIM = math.log(0.97)  # of a limit, so that the error of the last correction seldom passes it
_CLOSE = 0.12  # in logs, to the aim: one more step from so near needs no check
_ACTIVE = 1.5  # in logs: a probability that is further below its limit is left alone
_MOST_CORRECTIONS = 5
_LARGEST_CORRECTION = 3.0  # in logs, at once
_DRIFTING_COST = 0.01  # the share by which a cost may still fall over the last steps,
_DRIFTING_LOG = 0.1  # and the same for the log of a probability


def _restored(vector: np.ndarray, space: Space, slopes: np.ndarray, excesses: np.ndarray) -> np.ndarray:
    """The nearest design within the bounds at which log probabilities with these slopes have lost their excesses."""
    is_free = space.scales > 0
    for _ in range(len(vector)):
        scaled = slopes * space.scales * is_free
        move = -space.scales * np.linalg.lstsq(scaled, excesses, rcond=1e-2)[0]
        if not (is_blocked := is_free & ~space.is_free(vector, move) & (move != 0)).any():
            break
        is_free &= ~is_blocked
    return np.clip(vector + move, *space.bounds)


def _mean_slopes(steps: Sequence[Step]) -> np.ndarray:
    is_seen = np.array([np.isfinite(each.log_probabilities) for each in steps])
    return np.sum([each.slopes for each in steps], axis=0) / np.maximum(is_seen.sum(0), 1)[:, None]


def corrected(
    last: Sequence[Step],
    vector: np.ndarray,
    space: Space,
    log_limits: np.ndarray,
    estimates: Callable[[np.ndarray, int], list[Estimate]],
) -> np.ndarray:
    """Moves the design by Newton's steps, until careful estimates put the probabilities that bind at their aim."""
    slopes = _mean_slopes(last)
    for number in range(_MOST_CORRECTIONS):
        found = estimates(vector, number)
        if any(each.status == "max_seconds" for each in found):
            break
        excesses = np.array([each.log_value for each in found]) - log_limits - AIM
        is_active = excesses > -_ACTIVE
        if not is_active.any():
            break
        off = np.clip(excesses[is_active], -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        before, vector = vector, _restored(vector, space, slopes[is_active], off)
        if np.abs(off).max() < _CLOSE or np.array_equal(before, vector):
            break
    return vector


def _is_cost_falling(last: Sequence[Step], space: Space, cost: Cost, log_limits: np.ndarray) -> bool:
    """Whether the later half of these steps is cheaper than the earlier, at the same probabilities where those bind."""
    earlier, later = (each.mean(0) for each in np.array_split(np.array([each.vector for each in last]), 2))
    is_active = np.median([each.log_probabilities for each in last], axis=0) > log_limits - _ACTIVE
    if is_active.any():
        slopes = _mean_slopes(last)[is_active]
        later = _restored(later, space, slopes, slopes @ (later - earlier))
    return cost(earlier)[0] - cost(later)[0] > _DRIFTING_COST * abs(cost(later)[0])


def _is_falling(series: np.ndarray, allowed: float) -> bool:
    earlier, later = np.array_split(series, 2)
    with np.errstate(invalid="ignore"):
        return not earlier.mean() - later.mean() <= allowed + 4 * np.std(np.diff(series)) / math.sqrt(len(later))


def has_settled(
    last: Sequence[Step], space: Space, cost: Cost | None, log_limits: np.ndarray | None, is_risk: bool
) -> bool:
    if cost is not None and log_limits is not None:
        return not _is_cost_falling(last, space, cost, log_limits)
    if not is_risk:
        return not _is_falling(np.array([np.logaddexp.reduce(each.log_probabilities) for each in last]), _DRIFTING_LOG)
    totals = np.array([each.level + np.nan_to_num(each.cost) for each in last])
    return not _is_falling(totals, _DRIFTING_COST * abs(totals.mean()))
