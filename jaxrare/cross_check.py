"""Checks a method that the user chose against the one that would have been chosen for them."""

import math

import numpy as np

from jaxrare.choice import choose
from jaxrare.core.streams import subseed
from jaxrare.engine.run import Settings, run
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.base import Problem, Unsuited
from jaxrare.tuning.audit import Finding

_REL_ERROR, _MOST_SAMPLES = 0.005, 2**17
_ERRORS_APART = 4.5


class CrossCheck:
    """A poor sampler misses part of the event and its own variance with it, so only another can tell."""

    def __init__(self, problem: Problem, seed: np.ndarray, stopping: Stopping) -> None:
        self.value, self.std_error, self.name = 0.0, math.inf, ""
        budget = Stopping(
            _REL_ERROR, _MOST_SAMPLES, stopping.max_seconds and stopping.max_seconds / 2, stopping.started
        )
        try:
            choice = choose(problem, seed, budget)
        except Unsuited:
            return
        outcome = run(choice.sampler, subseed(seed, 2**20), budget, Settings(progress=False, brief=choice.brief))
        if outcome.status == "interrupted":
            raise KeyboardInterrupt
        if not outcome.moments.unfinished and outcome.moments.effective_hits[0] >= 100:
            self.value, self.std_error = float(outcome.moments.values[0]), outcome.moments.std_error([1.0])
            self.name = type(choice.method).__name__

    def judge(self, samples: int, value: float, std_error: float) -> Finding:
        if abs(value - self.value) <= _ERRORS_APART * math.hypot(std_error, self.std_error) + 1e-3 * self.value:
            return Finding(0.0, ())
        doubt = (
            f"an independent run with {self.name} gives {self.value:.4g} ± {self.std_error / self.value:.1%}, "
            "far outside the error bar, so this method probably misses part of the event: leave `method` out"
        )
        return Finding(max(self.value - value, 0.0), (doubt,))
