"""Fitted laws that the data cannot tell from the best one, as moves away from it."""

import math

import numpy as np
from scipy import special

from jaxrare.core.pytree import replaced
from jaxrare.distributions.capabilities import DOWN, UP
from jaxrare.distributions.fitting.excesses import Excesses, rival_thresholds
from jaxrare.distributions.fitting.fitted import GIVEN, FittedTail
from jaxrare.distributions.laws.power import GeneralizedPareto

_CHI_SQUARED = 3.841459  # its 95% point, with one degree of freedom
_REACHES = (3.0, 6.0, 12.0)  # standard errors, tried in turn for a point outside the region
# A tail's entries in a move.
_SHAPE_AND_SCALE = slice(0, 2)
_COUNT = 2
_ENTRIES = 3


def _of_tail(move: np.ndarray, place: int) -> np.ndarray:
    return move[_ENTRIES * place : _ENTRIES * (place + 1)]


class Refits:
    """A move has three entries for each tail (shape, log scale, log count), then one for the body's mean.

    Any further entries are the caller's. Beyond the tails' own, all are in standard errors.
    """

    def __init__(self, law: FittedTail, further: int = 0) -> None:
        self.law = law
        self.tails = [(law.tail_data(UP), law.upper_tail)]
        if law.lower_tail:
            self.tails.append((law.tail_data(DOWN), law.lower_tail))
        counts = [len(excesses.sizes) for excesses, _ in self.tails]
        self.body = law.data[sum(counts[1:]) : len(law.data) - counts[0]]
        self.size = _ENTRIES * len(self.tails) + 1 + further
        # Each tail's shape and scale move together, so they are turned to make their errors independent.
        self.roots = [np.linalg.cholesky(self._covariance(*tail)) for tail in self.tails]

    @staticmethod
    def _covariance(excesses: Excesses, tail: GeneralizedPareto) -> np.ndarray:
        if np.isnan(covariance := excesses.covariance(tail)).any():
            raise ValueError(
                f"law's fitted shape is {tail.shape:.2f}, where its likelihood gives no error: try another threshold"
            )
        return covariance

    def _parameters(self, move: np.ndarray, place: int) -> tuple[float, float]:
        shape, log_scale = self.roots[place] @ _of_tail(move, place)[_SHAPE_AND_SCALE]
        tail = self.tails[place][1]
        return tail.shape + shape, tail.scale * math.exp(log_scale)

    def deviance(self, move: np.ndarray) -> float:
        """Twice the fall in the log likelihood: exact for shapes and scales, and quadratic for the rest."""
        total = float(move @ move)
        for place, (excesses, tail) in enumerate(self.tails):
            fall = excesses.log_likelihood(tail.shape, tail.scale) - excesses.log_likelihood(
                *self._parameters(move, place)
            )
            total += 2 * min(fall, 1e6) - np.sum(_of_tail(move, place)[_SHAPE_AND_SCALE] ** 2)
        return total

    def farthest(self, slopes: np.ndarray) -> np.ndarray:
        """The move that goes furthest up these slopes within the 95% profile-likelihood region."""
        from scipy.optimize import brentq, minimize  # slow to import

        def on_the_edge(direction: np.ndarray) -> np.ndarray:
            unit = direction / np.linalg.norm(direction)
            outside = next((each for each in _REACHES if self.deviance(each * unit) > _CHI_SQUARED), None)
            if outside is None:
                return unit * _REACHES[-1]
            return unit * brentq(lambda size: self.deviance(size * unit) - _CHI_SQUARED, 0, outside, xtol=1e-8)

        if not slopes.any():
            return slopes
        slopes = slopes / np.linalg.norm(slopes)
        return on_the_edge(
            minimize(lambda direction: -slopes @ on_the_edge(direction), slopes, tol=1e-3, options={"eps": 1e-4}).x
        )

    def extremes(self) -> list[np.ndarray]:
        """The moves to the heaviest and the lightest shape of each tail."""
        shapes = np.eye(self.size)[: _ENTRIES * len(self.tails) : _ENTRIES]
        return [self.farthest(sign * direction) for direction in shapes for sign in (1, -1)]

    def law_at(self, move: np.ndarray) -> FittedTail:
        """The law after a move. Its data have the same length, so nothing compiles again."""
        size = len(self.law.data)
        counts = [0, 0]
        for place, (excesses, _) in enumerate(self.tails):
            count = len(excesses.sizes)
            counts[place] = int(
                np.clip(
                    round(count * math.exp(_of_tail(move, place)[_COUNT] * math.sqrt(1 / count - 1 / size))),
                    1,
                    size - 1,
                )
            )
        body = self.body
        if len(body):
            # An exponential tilt of the body moves its mean by so many standard errors.
            chances = special.softmax(
                move[_ENTRIES * len(self.tails)] * (body - body.mean()) / ((body.std() or 1) * math.sqrt(len(body)))
            )
            places = (np.arange(size - sum(counts)) + 0.5) / max(size - sum(counts), 1)
            body = body[np.minimum(np.searchsorted(np.cumsum(chances), places), len(body) - 1)]
        else:
            counts = [len(self.tails[0][0].sizes), size - len(self.tails[0][0].sizes)]
        data = np.concatenate([np.full(counts[1], self.law.data[0]), body, np.full(counts[0], self.law.data[-1])])
        tails = {"upper_tail": GeneralizedPareto(*self._parameters(move, 0))}
        if self.law.lower_tail:
            tails["lower_tail"] = GeneralizedPareto(*self._parameters(move, 1))
        return replaced(self.law, data=data, _upper_count=float(counts[0]), _lower_count=float(counts[1]), **tails)


def at_other_thresholds(law: FittedTail) -> list[FittedTail]:
    """Regular fits at other thresholds that could have been chosen. There are none if the user gave the threshold."""
    if law.threshold_reason == GIVEN:
        return []
    thresholds = [
        each for each in rival_thresholds(law.data, law.limit, law.threshold) if law.lower is None or each > law.lower
    ]
    laws = [FittedTail(law.data, each, law.lower, law.limit, GIVEN) for each in thresholds]
    return [each for each in laws if not math.isnan(each.shape_error)]
