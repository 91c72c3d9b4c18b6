"""Tries a neighbour's mixture on a problem, in place of tuning one."""

import math
from dataclasses import dataclass

from jaxrare.core.pytree import form_of, take
from jaxrare.engine.execute import collect
from jaxrare.methods.request import Request
from jaxrare.methods.tuning import BORROWING_LOSS, Tuning
from jaxrare.paths.sampler import Draws, Sampler
from jaxrare.tuning.base import NOT_RARE, Weighing, WeightSums, cv2_of
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.mixture.pilot import SMALL_ROUND, Pilot


@dataclass(frozen=True)
class Borrowed(Weighing):
    lender: Pilot
    followed: Sampler
    found: Draws

    @property
    def method(self) -> object:
        return self.lender.method

    @property
    def hits(self) -> Draws:
        return self.found

    def sampler(self, quick_compile: bool) -> Sampler:
        return self.followed

    def doubts(self) -> tuple[str, ...]:
        return *self.lender.doubts(), *self.weights.doubts(self.followed.weight_bound())


def borrowed(request: Request, findings: Findings) -> Tuning | None:
    """Only where big jumps are the one way into the event, and the same counts of them cause it as the neighbour's."""
    lender = request.neighbour
    if not isinstance(lender, Pilot) or not lender.only_jumps or not request.finish:
        return None
    causes = [{cause.counts for cause in each.causes} for each in (findings, lender.findings)]
    if causes[0] != causes[1] or form_of(request.problem) != form_of(lender.problem):
        return None
    sampler = lender.method.sampler(request.problem)
    draws = collect(sampler, request.seed, SMALL_ROUND, lambda draws: Draws(*draws[:2]))
    hits = take(draws, draws.is_hit)
    hits = hits._replace(log_weight=hits.log_weight - math.log(SMALL_ROUND))
    state = {"cv2": cv2_of(draws), "weights": WeightSums().add(draws), "is_borrowed": True}
    trial = Borrowed(request.problem, request.seed, lender, sampler, hits, **state)  # type: ignore[arg-type]
    return trial if trial.cv2 <= BORROWING_LOSS * lender.cv2 and trial.log_probability < math.log(NOT_RARE) else None
