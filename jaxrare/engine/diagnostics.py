"""What the sums say about whether an estimate can be trusted."""

import math
import sys
import warnings
from collections.abc import Iterable

from scipy.special import betaincinv, ndtri

from jaxrare.engine.moments import Moments

CONFIDENCE = 0.95
Z = float(ndtri(0.5 + CONFIDENCE / 2))
_FEW_HITS = 30
_TOP_VALUE_SHARE = 0.02


class EstimateWarning(UserWarning):
    """An estimate may be wrong by more than its error bar says.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", rare.EstimateWarning)  # make doubt an exception
    """


def announce(messages: Iterable[str]) -> None:
    """Raises warnings at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxrare."):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, EstimateWarning, stacklevel=level)


def interval(moments: Moments, std_error: float, weight_bound: float) -> tuple[float, float]:
    """Normal where there are hits enough; otherwise from Clopper and Pearson's bound on the chance of a hit."""
    hits, count, tail = float(moments.hits[0]), moments.count, (1 - CONFIDENCE) / 2
    if not count:
        return 0.0, 1.0
    most = 1.0 if hits == count else float(betaincinv(hits + 1, count - hits, 1 - tail))
    value, spread = float(moments.values[0]), Z * std_error
    if weight_bound == 1 and math.isclose(value * count, hits, rel_tol=1e-5):
        return float(betaincinv(hits, count - hits + 1, tail)) if hits else 0.0, most
    # Weights are skewed to the right, so a run more often lacks a large one than has one too many: allow for it.
    one_more = math.exp(min(moments.log_scale[0], 0)) / count
    upper = value + spread + one_more if moments.effective_hits[0] >= _FEW_HITS else max(weight_bound * most, value)
    return min(max(value - spread, 0.0), 1.0), min(upper, 1.0)


def doubts(moments: Moments, status: str, error: float, target: float | None) -> list[str]:
    found = []
    if moments.invalid:
        found.append(
            f"{moments.invalid:,} of {moments.count:,} paths gave NaN and were counted as misses: "
            "look for overflow or a division by zero in the model"
        )
    if moments.unfinished:
        found.append(
            f"{moments.unfinished:,} of {moments.count:,} paths met the cap on their length and were counted as "
            "misses, so the estimate is too low: use a finite horizon, or another method"
        )
    if not moments.count:
        found.append("the run was stopped before its first batch, so it has no estimate")
    elif moments.hits.min() == 0:
        found.append(
            f"none of {moments.count:,} samples hit the event, so 0 is no estimate and only the interval's upper end "
            "means anything: check that the event can happen, and leave `method` out to have one tuned"
        )
    elif moments.effective_hits.min() < _FEW_HITS:
        found.append(
            f"the estimate rests on about {max(moments.effective_hits.min(), 1):.0f} effective hit(s), too few for an "
            "error bar: take more samples, or leave `method` out to have one tuned"
        )
    elif ((moments.top_variance_share > 0.5) & (abs(moments.mean) * moments.count < 1 / _TOP_VALUE_SHARE)).any():
        found.append(
            "one weight makes most of the variance, so the error bar is unreliable: take more samples, or leave "
            "`method` out to have one tuned"
        )
    elif target is not None and error > target and status in ("samples", "max_seconds"):
        found.append(f"{status} ran out at a relative error of {error:.2%}, short of {target:.2%}: raise {status}")
    return found
