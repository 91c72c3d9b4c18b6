"""Descends on a cost under limits on probabilities, with fresh paths at every step.

Fresh paths show a cause as soon as the design walks towards it. Each limit pulls against the cost with a strength that
grows exponentially as it is passed, as in Bertsekas's exponential method of multipliers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxrare.core.pytree import canonical
from jaxrare.gradients.tracking import Tracker
from jaxrare.tuning.descent import Descent

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer

STEPS = 300
_FIRST_RATE = 0.03  # of each parameter's scale
_LAST_RATE = 0.001
_SEARCH_EVERY = 50  # steps
_FAR_BELOW = 12.0  # in logs: a probability so far below its limit is not climbed to
_MOST_PULL = 2.0  # in logs, that passing a limit adds to its multiplier
_LEARNING = 0.05  # of a multiplier's log, in one step, for each unit by which the log probability is off
_MOST_LEARNED = 4.0
_MEMORY = 0.8  # of the running mean of a slope, in one step

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]  # with its gradient


class Space(NamedTuple):
    """Where a design may lie."""

    bounds: np.ndarray  # the lows, and the highs
    scales: np.ndarray

    @classmethod
    def around(cls, vector: np.ndarray, bounds: np.ndarray, typical: np.ndarray) -> "Space":
        """A parameter's scale is its range, or its `typical` size if its range is far wider or has no end."""
        ranges = bounds[1] - bounds[0]
        return cls(
            bounds,
            np.where(
                np.isfinite(ranges) & ((ranges < 30 * typical) | (typical == 0)),
                ranges,
                np.where(typical > 0, typical, 1),
            ),
        )

    def is_free(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Whether each parameter can move that way."""
        return np.where(direction < 0, vector > self.bounds[0], vector < self.bounds[1])


class Step(NamedTuple):
    vector: np.ndarray
    cost: float
    log_probabilities: np.ndarray
    slopes: np.ndarray  # one row a limit
    level: float  # the rough value at risk, for a risk measure


def default_optimizer(steps: int) -> "Optimizer":
    """Adam. Its first moment is short, since a limit that is passed must turn the descent at once."""
    import optax  # slow to import

    return optax.adam(optax.exponential_decay(_FIRST_RATE, steps, _LAST_RATE / _FIRST_RATE), b1=0.5, b2=0.98, eps=1e-30)


def steps_from(
    vector: np.ndarray,
    space: Space,
    trackers: Sequence[Tracker],
    cost: Cost | None,
    log_limits: np.ndarray | None,
    optimizer: "Optimizer",
) -> Iterator[Step]:
    """Steps without end. With no limits it descends on the sum of the cost and the measures."""
    origin = vector
    descent = Descent.start(optimizer, canonical(np.zeros(len(vector))))
    lows, highs = canonical((space.bounds - origin) / np.where(space.scales > 0, space.scales, 1))

    @jax.jit
    def advanced(descent: Descent[jax.Array], gradient: jax.Array) -> Descent[jax.Array]:
        after = descent.stepped(optimizer, gradient)
        return after._replace(held=jax.tree.map(lambda each: each.clip(lows, highs), after.held))

    log_multipliers = np.zeros(len(trackers))
    mean_slopes = np.zeros((len(trackers), len(vector)))
    unit = 0.0
    for number in range(2**62):
        least = np.full(len(trackers), -math.inf) if log_limits is None else log_limits - _FAR_BELOW
        looks = [
            tracker.look(vector, space.bounds, own, searching=number % _SEARCH_EVERY == 0)
            for tracker, own in zip(trackers, least, strict=True)
        ]
        log_probabilities = np.array([each.log_probability for each in looks])
        slopes = np.array([each.slopes for each in looks]) * space.scales
        value, gradient = cost(vector) if cost else (math.nan, np.zeros(len(vector)))
        gradient = gradient * space.scales

        if log_limits is None:
            is_seen = log_probabilities > -math.inf
            shares = np.exp(log_probabilities - log_probabilities.max()) if is_seen.any() else is_seen
            gradient = gradient + shares @ slopes / (shares.sum() or 1)
        else:
            excesses = log_probabilities - log_limits
            is_new = ~mean_slopes.any(1, keepdims=True)
            mean_slopes = np.where(is_new, slopes, _MEMORY * mean_slopes + (1 - _MEMORY) * slopes)
            lengths = np.maximum(np.linalg.norm(mean_slopes, axis=1), np.linalg.norm(slopes, axis=1) / 3)
            balance = np.linalg.norm(gradient) / np.where(lengths > 0, lengths, math.inf)
            gradient = gradient + (balance * np.exp(np.minimum(excesses + log_multipliers, _MOST_PULL))) @ slopes
            learned = np.where(np.abs(excesses) < _MOST_LEARNED, _LEARNING * np.clip(excesses, -1, 1), 0)
            log_multipliers = np.clip(log_multipliers + learned, -_MOST_LEARNED, _MOST_PULL / 2)

        yield Step(
            vector, value, log_probabilities, slopes / np.where(space.scales > 0, space.scales, 1), trackers[0].level
        )
        unit = unit or float(np.linalg.norm(gradient))  # so that any cost suits float32, and a user's optimiser
        descent = advanced(descent, canonical(gradient / (unit or 1)))
        vector = np.clip(origin + space.scales * np.asarray(descent.parameters, float), *space.bounds)
