"""Which method `estimate` uses when it is given none. The first rule that fits wins."""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.engine.stopping import Stopping
from jaxrare.methods.base import Method, Problem
from jaxrare.methods.crude import Crude
from jaxrare.tuning.pilot import ROUND, SMALL_ROUND, Pilot


class Choice(NamedTuple):
    method: Method
    reason: str
    pilot: Pilot | None = None
    warnings: tuple[str, ...] = ()


def choose(
    problem: Problem, seed: np.ndarray, stopping: Stopping, *, whole_paths: bool = False, with_shares: bool = True
) -> Choice:
    return tuned_mixture(problem, seed, stopping, with_shares)


def pilot_doubts(pilot: Pilot) -> tuple[str, ...]:
    return ()


def tuned_mixture(problem: Problem, seed: np.ndarray, stopping: Stopping, with_shares: bool) -> Choice:
    def planned_samples(cv2: float) -> float:
        return min(cv2 / stopping.rel_error**2 if stopping.rel_error else math.inf, stopping.samples or math.inf)

    size = ROUND if planned_samples(10.0) > 2 * ROUND else SMALL_ROUND
    pilot = Pilot(problem, seed, size=size, out_of_time=stopping.tuning_out_of_time)
    pilot.adapt(planned_samples)
    if not pilot.rare:
        return Choice(Crude(), "the event is not rare, so plain sampling is quickest")
    if planned_samples(pilot.cv2) > 2 * size:
        pilot.finish()
    if pilot.causes:
        counts = pilot.causes[0].counts
        return Choice(
            pilot.mixture, f"{counts[0] if len(counts) == 1 else counts} big jump(s) can cause the event", pilot
        )
    reason = "no specialised method fits and no few big jumps cause the event, so a general sampler was fitted to it"
    return Choice(pilot.mixture, reason, pilot)
