"""An estimate of a probability, and how estimates are stored and merged."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jaxrare.core.doubt import announce, percent
from jaxrare.core.identity import Identity
from jaxrare.engine import diagnostics
from jaxrare.engine.moments import Moments, Z
from jaxrare.engine.quantity import Result, finite_or_none
from jaxrare.engine.stopping import MIN_EFFECTIVE_HITS

# Format 2 adds a digest of the user's code, and format 3 populations and rough figures.
# The lowest that will do is written.
FORMAT = 3
_FEW_POOLED_HITS = 16  # those of three populations
_ERRORS_APART = 5  # many pairs may be compared, so chance must rarely reach it


class Rough(NamedTuple):
    """A search's figure for a probability. Its error is in logs, and is wide enough to allow for bias."""

    log_value: float
    log_error: float

    @property
    def interval(self) -> tuple[float, float]:
        return math.exp(self.log_value - Z * self.log_error), math.exp(self.log_value + Z * self.log_error)

    def bears_on(self, moments: Moments) -> bool:
        """Whether it outweighs a run, or the run cannot rule out what this allows above it.

        A run cannot if it has few hits, or if its weights are so uneven that the largest may not have come yet.
        """
        is_unsure = moments.effective_hits[0] < MIN_EFFECTIVE_HITS or moments.cv2[0] > diagnostics.POOR_CV2
        return self.outweighs(moments) or bool(is_unsure and not moments.pooled)

    def outweighs(self, moments: Moments) -> bool:
        """Whether a run says less than this does: it has too few hits, or is so low that it has missed a part."""
        if moments.effective_hits[0] < (_FEW_POOLED_HITS if moments.pooled else diagnostics.FEW_HITS):
            return bool(moments.rel_errors[0] > self.log_error or not moments.pooled)
        return bool(moments.log_values[0] < self.log_value - Z * self.log_error - _ERRORS_APART * moments.rel_errors[0])


@dataclass(frozen=True)
class Evidence:
    """What an estimate rests on: enough to rebuild it, or to merge it with another."""

    moments: Moments
    weight_bound: float = math.inf
    missed: float = 0.0  # probability that the sampler is known to leave out
    problem: Identity = field(default_factory=Identity)
    seeds: tuple[str, ...] = ()
    lasting_warnings: tuple[str, ...] = ()  # those that more samples do not cure
    exact: bool = False
    rounding: float = 0.0  # the relative error of a log weight, which no number of samples removes
    history: tuple[Moments, ...] = ()  # the sums on the way
    rough: Rough | None = None  # where it bears on the run


@dataclass(frozen=True, repr=False)
class Estimate(Result):
    """A probability with its error.

    `value`, `log_value`, `std_error`, `rel_error` and the 95% `interval` are Python floats. `samples` counts the
    replications behind the value, `hits` those in the event, and `cv2` is the relative variance of one. `status`
    says what stopped the run, `method` what sampled it, and `reason` why that method. Read `warnings` before
    trusting the rest. `bias_bound` is the most that a truncated horizon can have cost, as a share of the value. `calls`
    counts those of an `External` function.

    Examples:
        >>> result = rare.estimate(jax.random.key(0), rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100)
        >>> f"{result.value:.0e}", result.status, result.warnings
        ('5e-04', 'rel_error', ())
    """

    value: float
    log_value: float
    std_error: float
    rel_error: float
    interval: tuple[float, float]
    samples: int
    hits: int
    cv2: float
    status: str
    warnings: tuple[str, ...]
    method: object
    reason: str
    seconds: float
    bias_bound: float
    evidence: Evidence = field(compare=False)
    calls: int | None = None

    def __repr__(self) -> str:
        if not self.samples and self.evidence.rough is None and not self.evidence.exact:
            return f"no estimate ({self._effort()}{self._alarm()})"
        effort = f"{self.samples:,} samples" if self.calls is None else f"{self.calls:,} calls"
        name = str(self.method).partition("(")[0]
        return (
            f"{self._headline()} (95%: {self.interval[0]:.3g} to {self.interval[1]:.3g}; {effort}, "
            f"{name}, {self.seconds:.1f} s, stopped on {self.status}{self._alarm()})"
        )

    def _headline(self) -> str:
        if self.value == 0 and self.log_value > -math.inf:
            return f"exp({self.log_value:.3f}) ± {percent(self.rel_error)}"
        if self.evidence.rough is not None:
            return f"roughly {self.value:.1g}"
        if not self.samples and not self.evidence.exact:
            return "no estimate"
        return f"{self.value:.4g} ± {percent(self.rel_error)}" if math.isfinite(self.rel_error) else f"{self.value:.4g}"

    def _rows(self) -> dict[str, object]:
        interval = f"{self.interval[0]:.4g} to {self.interval[1]:.4g}"
        chosen = {} if self.method is None else {"method": self.method}
        return {"probability": self._headline(), "95% interval": interval, **chosen, "why": self.reason}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or pandas. An infinite number becomes None, and the method its description."""
        evidence = self.evidence
        code = {"code": evidence.problem.code, "basis": evidence.problem.basis} if evidence.problem.code else {}
        later = {
            "pooled": evidence.moments.pooled,
            "forecast_cv2": evidence.moments.forecast_cv2,
            "rough": evidence.rough and list(evidence.rough),
            "calls": self.calls,
        }
        later = {name: value for name, value in later.items() if value}
        numbers = ("value", "log_value", "std_error", "rel_error", "cv2", "seconds", "bias_bound")
        return {
            **{name: finite_or_none(getattr(self, name)) for name in numbers},
            **{name: getattr(self, name) for name in ("samples", "hits", "status", "reason")},
            "interval": list(self.interval),
            "warnings": list(self.warnings),
            "method": str(self.method),
            "format": FORMAT if later else 2 if code else 1,
            "evidence": {
                "sums": evidence.moments.pack().tolist(),
                "weight_bound": finite_or_none(evidence.weight_bound),
                "missed": evidence.missed,
                "problem": evidence.problem.description,
                **code,
                **later,
                "seeds": list(evidence.seeds),
                "lasting_warnings": list(evidence.lasting_warnings),
                "exact": evidence.exact,
                "rounding": evidence.rounding,
            },
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Estimate":
        """The estimate that `to_dict` stored. Its `method` is a description, not an object."""
        if stored.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"stored has format {stored.get('format')!r}, and this jaxrare reads formats up to {FORMAT}: "
                "pass the whole of to_dict(), or upgrade jaxrare"
            )
        kept = stored["evidence"]
        moments = Moments.unpack(stored["samples"], kept["sums"], kept.get("pooled", False))
        evidence = Evidence(
            replace(moments, forecast_cv2=kept.get("forecast_cv2", 0.0)),
            kept["weight_bound"] or math.inf,
            kept["missed"],
            Identity(kept["problem"], kept.get("code", ""), kept.get("basis", "")),
            tuple(kept["seeds"]),
            tuple(kept["lasting_warnings"]),
            kept["exact"],
            kept["rounding"],
            rough=Rough(*kept["rough"]) if "rough" in kept else None,
        )
        about = {name: stored[name] for name in ("status", "method", "reason", "seconds", "bias_bound")}
        return summarise(evidence, warnings=stored["warnings"], calls=kept.get("calls"), **about)


def summarise(
    evidence: Evidence,
    *,
    status: str,
    method: object,
    reason: str,
    seconds: float,
    bias_bound: float = 0.0,
    target: float | None = None,
    warnings: Sequence[str] | None = None,
    given: bool = False,
    spending: str = "",
    calls: int | None = None,
) -> Estimate:
    """`given` says that the user chose the method, and `spending` where the time went."""
    moments = evidence.moments
    value = float(moments.values[0])
    rel_error = float(moments.rel_errors[0])
    std_error = moments.std_error([1.0])
    cv2 = float(moments.cv2[0])
    log_value = float(moments.log_values[0])
    if evidence.rough is not None and (evidence.exact or not evidence.rough.bears_on(moments)):
        evidence = dataclasses.replace(evidence, rough=None)
    if evidence.exact:
        low = value
        high = value
        rel_error = 0.0
        std_error = 0.0
        cv2 = 0.0
        doubts = []
    else:
        doubts = diagnostics.doubts(moments, status, rel_error, target, given, spending)
        if value > 0 and rel_error < (floor := evidence.rounding * (1 + abs(math.log(value)))):
            rel_error = floor
            std_error = floor * value
        low, high = diagnostics.interval(moments, std_error, evidence.weight_bound)
    if evidence.rough is not None and not evidence.rough.outweighs(moments):
        high = max(high, evidence.rough.interval[1])
    elif evidence.rough is not None:
        sampled = f", where the run gives {value:.2g}" if moments.hits[0] else ""
        log_value, rel_error = evidence.rough
        value = math.exp(log_value)
        std_error = value * rel_error
        low, high = evidence.rough.interval
        doubts.append(
            f"the value and its interval are the search's rough figure{sampled}, since the run has too few hits or has "
            "missed a way into the event: allow more time, and leave `method` out"
        )
    return Estimate(
        value=value,
        log_value=log_value,
        std_error=std_error,
        rel_error=rel_error,
        interval=(float(low), float(min(high + evidence.missed + bias_bound * value, 1.0))),
        samples=moments.count,
        hits=int(moments.hits[0]),
        cv2=cv2,
        status=status,
        warnings=(*evidence.lasting_warnings, *doubts) if warnings is None else tuple(warnings),
        method=method,
        reason=reason,
        seconds=seconds,
        bias_bound=bias_bound,
        evidence=evidence,
        calls=calls,
    )


def _discord(runs: Sequence[Estimate]) -> list[str]:
    """Warns if runs disagree.

    Identity cannot see every difference: not in format 1's functions, nor across JAX versions or below float32.
    """
    sound = [run for run in runs if run.samples and not run.warnings]
    extremes = [pick(sound, key=lambda run: run.value) for pick in (min, max) if sound]
    for one, other in itertools.product(extremes, sound):
        if abs(one.value - other.value) > _ERRORS_APART * math.hypot(one.std_error, other.std_error) > 0:
            return [
                f"two of the merged estimates, {one.value:.4g} and {other.value:.4g}, differ by far more than their "
                "errors: check that they are of one problem"
            ]
    return []


def merge(*estimates: Estimate | Mapping[str, Any]) -> Estimate:
    """Pools runs of one problem, made with different keys, as if they were one. It takes `to_dict()` results too.

    Args:
        *estimates: Results of `estimate`, or their `to_dict()`.

    Examples:
        >>> walk, event = rare.RandomWalk(rare.Lomax(2.0), 5), rare.Final() > 100
        >>> runs = [rare.estimate(jax.random.key(seed), walk, event, samples=5000) for seed in (0, 1)]
        >>> rare.merge(runs[0], runs[1].to_dict()).samples
        10000
    """
    if not estimates or not all(isinstance(each, Estimate | Mapping) for each in estimates):
        raise TypeError("merge takes one or more estimates as separate arguments, as in merge(*runs)")
    runs = [each if isinstance(each, Estimate) else Estimate.from_dict(each) for each in estimates]
    parts = [each.evidence for each in runs]
    seeds = tuple(seed for part in parts for seed in part.seeds)
    if len(set(seeds)) < len(seeds):
        raise ValueError("two of the estimates used the same key, so they share samples: give each run its own key")
    if not all(one.matches(other) for one, other in itertools.combinations({part.problem for part in parts}, 2)):
        raise ValueError("the estimates are of different processes or events: merge only runs of one problem")
    evidence = Evidence(
        sum((part.moments for part in parts), Moments.empty()),
        max(part.weight_bound for part in parts),
        max(part.missed for part in parts),
        max((part.problem for part in parts), key=lambda problem: bool(problem.code)),
        seeds,
        tuple(dict.fromkeys([*(each for part in parts for each in part.lasting_warnings), *_discord(runs)])),
        all(part.exact for part in parts),
        max(part.rounding for part in parts),
        rough=max((part.rough for part in parts if part.rough), default=None),
    )
    seconds = sum(each.seconds for each in runs)
    bias_bound = max(each.bias_bound for each in runs)
    result = summarise(
        evidence,
        status="merged",
        method=runs[-1].method,
        reason=runs[-1].reason,
        seconds=seconds,
        bias_bound=bias_bound,
        calls=sum(each.calls or 0 for each in runs) or None,
    )
    announce(result.warnings)
    return result
