"""Checks a method that the user chose against the one that would have been chosen for them."""

import dataclasses
import math

from jaxrare.core.deadline import until_out_of_time
from jaxrare.core.doubt import percent
from jaxrare.core.streams import subseed
from jaxrare.engine.run import Settings, run
from jaxrare.engine.stopping import MIN_EFFECTIVE_HITS, Stopping
from jaxrare.methods.base import Finding
from jaxrare.methods.request import Request
from jaxrare.selection.automatic import choose

_REL_ERROR = 0.005  # half the default error, so that the check adds little of its own
_MOST_PATHS = 2**17  # or their worth in populations, so that the check does not outlast the run
_ERRORS_APART = 4.5  # skewed weights make large gaps commoner than normal ones


class CrossCheck:
    """A second estimate, by the automatic choice.

    A poor sampler misses part of the event and its own variance with it, so only another can tell.

    Raises `Unsuited` where there is no other.
    """

    def __init__(self, request: Request) -> None:
        stopping = request.stopping
        seed = request.seed
        self.value = 0.0
        self.std_error = math.inf
        self.name = ""
        budget = Stopping(
            max(_REL_ERROR, (stopping.rel_error or 0) / 2),
            _MOST_PATHS,
            stopping.max_seconds and stopping.max_seconds / 2,
            stopping.started,
        )
        with until_out_of_time(), budget.limit():
            choice = choose(request._replace(stopping=budget, seed=subseed(seed, 2**21)))
            sampler = choice.sampler
            outcome = run(
                sampler,
                subseed(seed, 2**20),
                dataclasses.replace(
                    budget, samples=sampler.replications_for(_MOST_PATHS), least_samples=sampler.fewest
                ),
                Settings(progress=False, quick_compile=choice.quick_compile),
            )
            if choice.stop or outcome.status == "interrupted":
                raise KeyboardInterrupt
            moments = outcome.moments
            if not moments.unfinished.any() and moments.effective_hits[0] >= MIN_EFFECTIVE_HITS:
                self.value = float(moments.values[0])
                self.std_error = moments.std_error([1.0])
                self.name = repr(choice.method).partition("(")[0]

    def look_closer(self, samples: int) -> None:
        """It has done all that it can."""

    def judge(self, samples: int, value: float, std_error: float) -> Finding:
        if not self.name:
            doubt = (
                "the independent run that checks this method did not reach an estimate of its own, so the method may "
                "miss part of the event unseen: compare with another method, or pass audit=False if you trust it"
            )
            return Finding(0.0, (doubt,))
        if abs(value - self.value) <= _ERRORS_APART * math.hypot(std_error, self.std_error) + 1e-3 * self.value:
            return Finding(0.0, ())
        # Missing part of an event can only lower an estimate, so the lower of the two is the suspect.
        verdict = (
            "this method probably misses part of the event: leave `method` out"
            if value < self.value
            else "the two disagree: take more samples, and compare keys"
        )
        found = f"{self.value:.4g} ± {percent(self.std_error / self.value)}"
        doubt = f"an independent run with {self.name} gives {found}, far outside the error bar, so {verdict}"
        return Finding(max(self.value - value, 0.0), (doubt,))
