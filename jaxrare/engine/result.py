"""An estimate of a probability, and how estimates are stored and merged."""

import html
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxrare.core.doubt import announce, percent
from jaxrare.core.identity import Identity
from jaxrare.engine import diagnostics
from jaxrare.engine.moments import Moments

FORMAT = 2  # format 1 knew a problem by its description alone, and is still written where that says all
ASKED_FOR = "it was asked for"
_ERRORS_APART = 5  # many pairs may be compared, so chance must rarely reach it


def html_table(rows: Mapping[str, object], warnings: Sequence[str] = ()) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(text))}</td></tr>'
        for name, text in [*rows.items(), *(("warning", warning) for warning in warnings)]
    )
    return f"<table>{cells}</table>"


def finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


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


@dataclass(frozen=True, repr=False)
class Estimate:
    """A probability with its error.

    `value`, `log_value`, `std_error`, `rel_error` and the 95% `interval` are Python floats. `samples` counts the
    replications behind the value, `hits` those in the event, and `cv2` is the relative variance of one. `status`
    says what stopped the run, `method` what sampled it, and `reason` why that method. Read `warnings` before
    trusting the rest. `bias_bound` is the most that a truncated horizon can have cost, as a share of the value.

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

    def __repr__(self) -> str:
        doubt = f", {len(self.warnings)} WARNING(S)" if self.warnings else ""
        name = self.method.split("(")[0] if isinstance(self.method, str) else type(self.method).__name__
        return (
            f"{self._headline()} (95%: {self.interval[0]:.3g} to {self.interval[1]:.3g}; {self.samples:,} samples, "
            f"{name}, {self.seconds:.1f} s, stopped on {self.status}{doubt})"
        )

    def _headline(self) -> str:
        if self.value == 0 and self.log_value > -math.inf:
            return f"exp({self.log_value:.3f}) ± {percent(self.rel_error)}"
        return f"{self.value:.4g} ± {percent(self.rel_error)}" if math.isfinite(self.rel_error) else f"{self.value:.4g}"

    def _repr_html_(self) -> str:
        rows = {
            "probability": self._headline(),
            "95% interval": f"{self.interval[0]:.4g} to {self.interval[1]:.4g}",
            "samples": f"{self.samples:,} in {self.seconds:.1f} s, stopped on {self.status}",
            "method": self.method,
            "why": self.reason,
        }
        return html_table(rows, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or pandas. An infinite number becomes None, and the method its description."""
        evidence = self.evidence
        code = {"code": evidence.problem.code, "basis": evidence.problem.basis} if evidence.problem.code else {}
        numbers = ("value", "log_value", "std_error", "rel_error", "cv2", "seconds", "bias_bound")
        return {
            **{name: finite_or_none(getattr(self, name)) for name in numbers},
            **{name: getattr(self, name) for name in ("samples", "hits", "status", "reason")},
            "interval": list(self.interval),
            "warnings": list(self.warnings),
            "method": str(self.method),
            "format": FORMAT if code else 1,
            "evidence": {
                "sums": evidence.moments.pack().tolist(),
                "weight_bound": finite_or_none(evidence.weight_bound),
                "missed": evidence.missed,
                "problem": evidence.problem.description,
                **code,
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
        evidence = Evidence(
            Moments.unpack(stored["samples"], kept["sums"]),
            kept["weight_bound"] or math.inf,
            kept["missed"],
            Identity(kept["problem"], kept.get("code", ""), kept.get("basis", "")),
            tuple(kept["seeds"]),
            tuple(kept["lasting_warnings"]),
            kept["exact"],
            kept["rounding"],
        )
        about = {name: stored[name] for name in ("status", "method", "reason", "seconds", "bias_bound")}
        return summarise(evidence, warnings=stored["warnings"], **about)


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
) -> Estimate:
    moments = evidence.moments
    value = float(moments.values[0])
    rel_error = float(moments.rel_errors[0])
    std_error = moments.std_error([1.0])
    cv2 = float(moments.cv2[0])
    if evidence.exact:
        low = value
        high = value
        rel_error = 0.0
        std_error = 0.0
        cv2 = 0.0
        doubts = []
    else:
        doubts = diagnostics.doubts(moments, status, rel_error, target, reason.startswith(ASKED_FOR))
        if value > 0 and rel_error < (floor := evidence.rounding * (1 + abs(math.log(value)))):
            rel_error = floor
            std_error = floor * value
        low, high = diagnostics.interval(moments, std_error, evidence.weight_bound)
    return Estimate(
        value=value,
        log_value=float(moments.log_values[0]),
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
    )
    announce(result.warnings)
    return result
