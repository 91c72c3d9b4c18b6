"""A first committor: that of the small chain which the margin would be, if states with one margin were all alike."""

import math

import numpy as np

from jaxrare.core.absorption import collected
from jaxrare.core.types import LogWeights
from jaxrare.methods.committor.function import LEVELS, OCTAVES, TIMES, Table
from jaxrare.paths.stopped.dynamics import Dynamics
from jaxrare.tuning.committor.equation import Surroundings
from jaxrare.tuning.weights import tempered

_LEAST_SIZE = 30  # effective states, to which a level's weights are flattened
_LEAK = 1e-30  # of a level's rates goes up a level, and as much is lost, so that no gap in the sample traps the chain
_DEPTH = 25.0  # in logs below the start's committor, where the table stops falling
_STEPS_AN_OCTAVE = 8  # of the time left
_FIRST_STEP = 2.0**-10  # transitions, within which a second one can be ignored


def level_grid(margins: np.ndarray, rises: np.ndarray) -> tuple[float, float]:
    """The lowest level and the spacing: the margin's own small steps, unless the table would be too long."""
    finite = np.append(margins[np.isfinite(margins)], 0)
    steps = np.abs(rises[np.isfinite(rises) & (rises != 0)])
    small_step = np.quantile(steps, 0.1, method="lower") if len(steps) else 1.0
    return float(finite.min()), float(max(small_step, np.ptp(finite) / (LEVELS - 1)))


def _over_time(rates: np.ndarray, ends: np.ndarray, horizon: float) -> np.ndarray:
    """The mean of `ends` at the horizon from each level, one column for each of the table's times."""
    duration = horizon * 2.0**-OCTAVES / _STEPS_AN_OCTAVE
    totals = rates.sum(1)
    halvings = max(math.ceil(math.log2(max(totals.max() * duration / _FIRST_STEP, 1))), 0)
    step = (rates - np.diag(totals)) * (duration / 2**halvings) + np.eye(len(rates))
    step = np.linalg.matrix_power(step, 2**halvings)

    times = [duration * _STEPS_AN_OCTAVE]
    values = [np.linalg.matrix_power(step, _STEPS_AN_OCTAVE) @ ends]
    for _ in range(OCTAVES):
        for _ in range(_STEPS_AN_OCTAVE):
            times.append(times[-1] + duration)
            values.append(step @ values[-1])
        step = step @ step
        duration *= 2
    wanted = np.log(horizon) + np.linspace(-OCTAVES * math.log(2), 0, TIMES)
    log_values = np.log(np.array(values).T + 1e-300)
    return np.array([np.interp(wanted, np.log(times), row) for row in log_values])


def lumped(dynamics: Dynamics, around: Surroundings, log_weights: LogWeights) -> Table:
    """Averages the rates between levels over weighted states, and solves that chain. The first state is the start."""
    assert dynamics.goal is not None
    margins = np.asarray(around.view.margin, float)
    possible = around.rates > 0
    with np.errstate(invalid="ignore"):
        lowest, spacing = level_grid(margins[0], (margins[1:-1] - margins[0])[possible])
    rows = np.clip(np.nan_to_num((margins - lowest) / spacing), 0, LEVELS - 1).round().astype(int)
    seen, level = np.unique(rows[0], return_inverse=True)
    count = len(seen)
    target, lost = count, count + 1

    rates = np.asarray(around.rates if dynamics.is_timed else around.chances[:-1], float)
    if dynamics.is_timed:  # a state counts for as long as it lasts
        log_weights = log_weights - np.log(rates.sum(0) + 1 / dynamics.horizon)
    weights = np.zeros(len(level))
    for number in range(count):
        weights[level == number] = tempered(log_weights[level == number], _LEAST_SIZE)

    # A move into a gap of the sample is shared between its two sides. Rounding would make the gap a wall.
    position = np.interp(rows[1:-1], seen, np.arange(count))
    between = np.zeros((count + 2, count + 2))
    for side, share in ((np.floor(position), 1 - position % 1), (np.ceil(position), position % 1)):
        after = np.where(around.view.lost[1:-1], lost, side.astype(int))
        if not dynamics.goal.at_end:
            after = np.where(around.view.inside[1:-1], target, after)
        np.add.at(between, (np.broadcast_to(level, after.shape), after), share * rates * weights)
    leak = _LEAK * (between.sum(1)[:count] + between.max() * _LEAK + 1e-200)
    between[np.arange(count), np.arange(count) + 1] += leak
    between[:count, lost] += leak
    np.fill_diagonal(between, 0)

    if dynamics.is_timed:
        ends = np.append(np.bincount(level, weights * around.view.inside[0]), [1, 0])
        log_values = _over_time(between, ends, dynamics.horizon)[:count]
    else:
        exits = between[:count, count:]
        log_values = np.log(collected(between[:count, :count], exits.sum(1), exits[:, :1]) + 1e-300)
    log_values = np.maximum(log_values, log_values[level[0], -1] - _DEPTH)
    return Table(lowest, spacing, np.array([np.interp(np.arange(LEVELS), seen, column) for column in log_values.T]).T)
