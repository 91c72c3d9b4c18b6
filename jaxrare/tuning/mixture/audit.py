"""Checks a `BigJump` estimate against an independent pilot, which sees the part of the event outside B."""

import math
from collections.abc import Iterator

import numpy as np

from jaxrare.core.doubt import percent
from jaxrare.methods.base import Finding
from jaxrare.methods.big_jump import BigJumpSampler
from jaxrare.methods.request import TUNING_SHARE, Request
from jaxrare.tuning.mixture.pilot import SMALL_ROUND, Pilot, pilot_rounds
from jaxrare.tuning.mixture.surrogate import outward_round, pilot_for, slack_of
from jaxrare.tuning.weights import effective_size, tempered

# A bias of half a standard error takes a 95% interval down to 92%.
_TOLERATED_BIAS = 0.5
_ENOUGH_HITS = 10  # outside B, for the sample variance to show them
_PILOT_HITS = 2000  # effective ones, which give about 2%
_LEAST_PILOT_HITS = 30  # effective ones, without which it can say nothing
_SAMPLES_A_ROUND = 2**20  # a further round costs a third of so many short paths, or less
_MOST_ROUNDS = 6  # each reaches a decade or two further outside B


class Audit:
    def __init__(self, request: Request, sampler: BigJumpSampler) -> None:
        self.union = sampler.union
        with request.stopping.limit(TUNING_SHARE):
            first = pilot_for(request.problem, self.union, request.seed, SMALL_ROUND)
        self.pilot, stop = request.follow(pilot_rounds(first, lambda cv2: _PILOT_HITS * cv2), "tuning")
        if stop:
            raise KeyboardInterrupt
        self.request = request
        self.w = float(sampler.w)
        self.log_gamma = np.log(np.array(sampler.gamma, float))

    def look_closer(self, samples: int) -> None:
        """Runs further rounds after a long run.

        A long run is misled by a smaller part outside B, and can spare the rounds that find it.
        """

        def states(pilot: Pilot) -> Iterator[Pilot]:
            yield pilot
            log_least = math.log(_TOLERATED_BIAS / math.sqrt(samples))
            for _ in range(min(samples // _SAMPLES_A_ROUND, _MOST_ROUNDS)):
                yield (pilot := outward_round(pilot, self.union, self.log_gamma, log_least))

        if samples >= _SAMPLES_A_ROUND and self.pilot_hits >= _LEAST_PILOT_HITS:
            self.pilot, _ = self.request.follow(states(self.pilot), "auditing", share=1.0)

    @property
    def probability(self) -> float:
        return math.exp(self.pilot.log_probability)

    @property
    def pilot_hits(self) -> float:
        return effective_size(tempered(self.pilot.hits.log_weight, 0)) if self.pilot.hit_count else 0.0

    @property
    def share_outside(self) -> float:
        pilot = self.pilot
        hits = self.pilot.hits
        outside = slack_of(pilot, self.union, self.log_gamma, hits) <= 0
        return float(np.exp(hits.log_weight[outside] - pilot.log_probability).sum())

    def judge(self, samples: int, value: float, std_error: float) -> Finding:
        if self.pilot_hits < _LEAST_PILOT_HITS:
            doubt = (
                "the audit's pilot found too few hits to tell how much of the event gamma leaves out, so the "
                "estimate is unchecked: compare it with a run that leaves `method` out"
            )
            return Finding(0.0, (doubt,) if value else ())
        outside = self.share_outside * self.probability
        pilot_error = 0.02 + 1 / math.sqrt(self.pilot_hits)
        cure = "lower gamma or jumps, tune them with rare.tune(..., start=method), or leave `method` out"
        # Outside B only the nominal component samples, and with few hits there the sample variance shows nothing.
        if samples * self.w * outside < _ENOUGH_HITS and outside > _TOLERATED_BIAS * std_error:
            missed = outside * (1 + 3 * pilot_error)
            if outside <= std_error:  # the interval takes it in, and the error bar is still of the right size
                return Finding(missed, ())
            return Finding(
                missed,
                (
                    f"about {percent(self.share_outside)} of the event has too few jumps above gamma and is all but "
                    f"unsampled, so the estimate is probably too low and its error bar too narrow: {cure}",
                ),
            )
        if value and abs(value - self.probability) > 5 * math.hypot(std_error, pilot_error * self.probability):
            doubt = f"an independent pilot gives {self.probability:.3g}, far outside the error bar: {cure}"
            return Finding(max(self.probability - value, 0.0), (doubt,))
        return Finding(0.0, ())
