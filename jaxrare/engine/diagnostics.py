"""What the sums say about whether an estimate can be trusted."""

import math

from scipy.special import betaincinv

from jaxrare.core.doubt import percent, wider_floats
from jaxrare.engine.moments import OUTSIDE, Moments, Z

_ERRORS_ABOVE = 5  # by which an estimate may pass a bound,
_BOUND_SLACK = 0.05  # and by so much more in logs, since a bound may come from a quadrature
_WIDEST = 50.0  # in logs, of an interval
FEW_HITS = 30  # effective ones, below which the mean is far from normal
POOR_CV2 = 100.0  # past this, weights have a tail that the error bar may not show
NAN_CURE = "look in the model for overflow, a division by zero, or the log or root of a negative number"
_TOP_VALUE_SHARE = 0.02  # of the estimate: a weight with less may dominate the variance harmlessly


def interval(moments: Moments, std_error: float, weight_bound: float) -> tuple[float, float]:
    """The 95% interval: normal with hits enough, and otherwise Clopper and Pearson's for the chance of a hit."""
    hits = float(moments.hits[0])
    count = moments.count
    if not count:
        return 0.0, 1.0
    most = 1.0 if hits == count else float(betaincinv(hits + 1, count - hits, 1 - OUTSIDE))
    value = float(moments.values[0])
    spread = Z * std_error
    if weight_bound == 1 and math.isclose(value * count, hits, rel_tol=1e-5):
        return float(betaincinv(hits, count - hits + 1, OUTSIDE)) if hits else 0.0, most
    if moments.pooled and hits > 1 and value > 0:  # populations' errors multiply
        factor = math.exp(min(spread / value, _WIDEST))
        return value / factor, min(value * factor, 1.0)
    # Weights are skewed to the right, so a run more often lacks a large one than has one too many: allow for it.
    one_more = math.exp(min(moments.log_scale[0], 0)) / count
    upper = value + spread + one_more if moments.effective_hits[0] >= FEW_HITS else max(weight_bound * most, value)
    return min(max(value - spread, 0.0), 1.0), min(upper, 1.0)


def stopped_early(status: str, spending: str) -> str:
    late = f": {spending}{'; ' * bool(spending)}raise max_seconds" if status == "max_seconds" else ""
    return f"the run was stopped before its first batch{late}"


def doubts(
    moments: Moments, status: str, error: float, target: float | None, given: bool = False, spending: str = ""
) -> list[str]:
    """The warnings that more samples might cure.

    `given` says that the user chose the method, so that leaving it out is a cure. `spending` says where the time went.
    """
    found = []
    count = moments.count
    more = {"max_seconds": "raise max_seconds", "samples": "raise samples", "max_calls": "allow more calls"}.get(
        status, "take more samples"
    )
    cure = f"{more}, or leave `method` out to have one tuned" if given else more
    if invalid := int(moments.invalid.max()):
        what = "populations met a NaN, which was" if moments.pooled else "paths gave NaN and were"
        found.append(
            f"{invalid:,} of {count:,} {what} counted as {'a miss' if moments.pooled else 'misses'}: {NAN_CURE}"
        )
    if unfinished := int(moments.unfinished.max()):
        found.append(
            f"{unfinished:,} of {count:,} paths met the cap on their length and were counted as misses, so what they "
            "would have added is left out: use a finite horizon, or another method"
        )
    if not count:
        found.append(stopped_early(status, spending))
    elif moments.hits.min() == 0:
        found.append(
            f"none of {count:,} samples hit the event, so 0 is no estimate and only the interval's upper end means "
            f"anything: check that the event can happen; if it can, {cure}"
        )
    elif moments.effective_hits.min() < FEW_HITS:
        hits = max(moments.effective_hits.min(), 1)
        found.append(f"the estimate rests on about {hits:.0f} effective hit(s), too few for an error bar: {cure}")
    elif ((moments.top_variance_share > 0.5) & (abs(moments.mean) * count < 1 / _TOP_VALUE_SHARE)).any():
        found.append(f"one weight makes most of the variance, so the error bar is unreliable: {cure}")
    elif target is not None and error > target and status in ("samples", "max_seconds", "max_calls"):
        found.append(f"{status} ran out at a relative error of {percent(error)}, short of {percent(target)}: {more}")
    return found


def bound_doubts(moments: Moments, log_most: float) -> tuple[str, ...]:
    """Warns if the first column, a probability, is above a bound on it by more than its error."""
    excess = moments.log_values[0] - log_most
    if not moments.hits[0] or excess <= _ERRORS_ABOVE * moments.rel_errors[0] + _BOUND_SLACK:
        return ()
    return (
        f"the estimate is above {math.exp(log_most):.3g}, which the method's own bound rules out, so rounding has "
        f"broken its weights: {wider_floats('choose another method')}",
    )
