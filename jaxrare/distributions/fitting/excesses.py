"""The generalised Pareto likelihood of a tail's excesses, and the choice of where that tail starts."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxrare.core.pytree import take
from jaxrare.distributions.laws.power import GeneralizedPareto

MIN_EXCESSES = 10  # fewer cannot settle two parameters
_PILE = 3  # equal values at the far end that make a pile: enough to bend the fit
_PILE_SHARE = 0.05  # of the tail, that makes a pile elsewhere
_PAST_A_LIMIT = 0.6  # times the claims that pass a pile: a limit stops more than this, and a round figure fewer
_NEIGHBOURS = 4  # smaller values, whose counts show whether rounding explains a pile
_LARGEST_SHARE = 0.1  # of the data in a tail: the usual rule of thumb
_FEWEST = 30  # excesses over the highest threshold tried
_CANDIDATES = 10  # thresholds tried, evenly spaced in the log of their excesses
_STABLE = 1.64  # standard errors
_RIVAL_SHARE = 0.5  # of the most excesses that are tried, above a rival threshold: `bench/capital.py` shows it enough
_MOST_COMPARED = 20_000  # excesses on which the whole profile is searched
_NEARBY = 8  # points on each side of its best, which are then tried on all the excesses


class Excesses(NamedTuple):
    sizes: np.ndarray
    censored: np.ndarray  # those known only to be at least their size

    @classmethod
    def over(cls, data: np.ndarray, threshold: float, limit: float = math.inf) -> "Excesses":
        tail = np.minimum(data[data > threshold], limit)
        return cls(tail - threshold, tail >= limit)

    def log_likelihood(self, shape: float, scale: float) -> float:
        ratios = shape * self.sizes / scale
        if ratios.min() <= -1:
            return -math.inf
        logs = np.log1p(ratios)
        seen = ~self.censored
        hazard = logs.sum() / shape if abs(shape) > 1e-9 else self.sizes.sum() / scale
        return float(-seen.sum() * math.log(scale) - logs[seen].sum() - hazard)

    def fit(self, where: str = "above threshold", cure: str = "lower it") -> GeneralizedPareto:
        """Maximises the likelihood along its profile in shape / scale, which is one-dimensional."""
        from scipy.optimize import minimize_scalar  # slow to import

        if (distinct := len(np.unique(self.sizes[~self.censored]))) < MIN_EXCESSES:
            raise ValueError(
                f"only {distinct} distinct values of data lie {where}, and a fit needs {MIN_EXCESSES}: {cure}"
            )
        largest = self.sizes.max()

        def parameters(position: float, own: Excesses = self) -> tuple[float, float]:
            ratio = math.expm1(position) / largest
            seen = np.mean(~own.censored)
            shape = float(np.mean(np.log1p(ratio * own.sizes)) / seen)
            return shape, shape / ratio if ratio else float(own.sizes.mean() / seen)

        def loss(position: float, own: Excesses = self) -> float:
            shape, scale = parameters(position, own)
            beyond = np.sum(np.log1p(shape / scale * own.sizes[own.censored])) / np.sum(~own.censored)
            if not shape > -1:  # below that the likelihood is unbounded
                return math.inf
            return math.log(scale) + shape - beyond

        some = take(self, slice(None, None, math.ceil(len(self.sizes) / _MOST_COMPARED)))
        grid = np.linspace(-15, 60, 301)
        rough = int(np.argmin([loss(point, some) for point in grid]))
        losses = {point: loss(point) for point in grid[max(rough - _NEARBY, 0) : rough + _NEARBY + 1]}
        grid = np.array([point for point, value in losses.items() if value < math.inf])
        best = int(np.argmin([losses[point] for point in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return GeneralizedPareto(*parameters(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).x))

    def covariance(self, law: GeneralizedPareto) -> np.ndarray:
        """The covariance of the shape and the log of the scale, from the observed information.

        NaN where the fit is not regular.
        """
        steps = 1e-4 * np.eye(2)

        def at(move: np.ndarray) -> float:
            return self.log_likelihood(law.shape + move[0], law.scale * math.exp(move[1]))

        information = np.array([[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]) / 4e-8
        regular = law.shape > -0.5 and np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0
        return np.linalg.inv(information) if regular else np.full((2, 2), np.nan)


class Shapes(NamedTuple):
    """Fits above several thresholds, from the lowest."""

    thresholds: np.ndarray
    shapes: np.ndarray
    errors: np.ndarray
    excesses: np.ndarray


def shapes_by_threshold(data: np.ndarray, limit: float, largest_share: float, count: int) -> Shapes:
    """Fits up to `count` tails, the longest of which has `largest_share` of the data."""
    ranked = np.sort(data[data < limit])[::-1]
    most = min(max(largest_share * len(data) - np.sum(data >= limit), 2 * _FEWEST), len(ranked) / 2)
    ranks = np.geomspace(min(_FEWEST, most), most, count).astype(int) if most >= 1 else np.zeros(0, int)
    rows = []
    for threshold in np.unique(ranked[ranks]):
        with contextlib.suppress(ValueError):  # too few distinct values above it
            excesses = Excesses.over(data, threshold, limit)
            law = excesses.fit()
            rows.append((threshold, law.shape, math.sqrt(excesses.covariance(law)[0, 0]), len(excesses.sizes)))
    if not rows:
        raise ValueError(
            f"data has too few distinct large values to fit a tail, which needs {MIN_EXCESSES} above the median"
        )
    return Shapes(*np.array(rows).T)


def chosen_threshold(data: np.ndarray, limit: float) -> tuple[float, str]:
    """A threshold and its reason, by Lepski's rule: a lower one has less variance, and is taken until bias shows."""
    thresholds, shapes, errors, counts = shapes_by_threshold(data, limit, _LARGEST_SHARE, _CANDIDATES)

    def is_stable(place: int) -> bool:
        higher = slice(place + 1, None)
        return not np.any(np.abs(shapes[place] - shapes[higher]) > _STABLE * errors[higher])

    first = next(filter(is_stable, range(len(shapes))))
    return float(thresholds[first]), (
        f"the lowest of {len(shapes)} thresholds, with {counts[0]:.0f} to {counts[-1]:.0f} values above them, whose "
        f"fitted shape is within {_STABLE} standard errors of the shape at every higher one"
    )


def piles(tail: np.ndarray) -> list[str]:
    """Values, given from the threshold outwards, that repeat far more than their neighbours, and that few pass."""
    values, counts = np.unique(tail, return_counts=True)
    if not tail[0] < tail[-1]:
        values, counts = values[::-1], counts[::-1]
    least = np.append(np.full(len(counts) - 1, max(_PILE_SHARE * len(tail), 2 * _PILE)), _PILE)
    beyond = len(tail) - np.cumsum(counts)
    return [
        f"{counts[i]:,} of the {len(tail):,} values in the tail are exactly {values[i]:g}, as if capped at a policy "
        "limit, and a tail fitted through them is wrong: give `limit` if it is one"
        for i in np.flatnonzero(counts >= least)
        if i and counts[i] >= _PILE * np.median(counts[:i][-_NEIGHBOURS:]) and counts[i] > _PAST_A_LIMIT * beyond[i]
    ]


def rival_thresholds(data: np.ndarray, limit: float, chosen: float) -> list[float]:
    """The lowest threshold that is tried, in case chance rejected it, and a higher one, in case bias went unseen."""
    thresholds, _, _, counts = shapes_by_threshold(data, limit, _LARGEST_SHARE, _CANDIDATES)
    higher = thresholds[np.abs(np.log(counts / (_RIVAL_SHARE * counts[0]))).argmin()]
    return sorted({float(thresholds[0]), float(higher)} - {chosen})
