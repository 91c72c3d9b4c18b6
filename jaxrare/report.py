"""What the front doors share: from a key and a problem to a method, a run and an `Estimate`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.choice import Choice, choose
from jaxrare.core import checks
from jaxrare.core.pytree import is_traced
from jaxrare.core.streams import seed_of, subseed
from jaxrare.cross_check import CrossCheck
from jaxrare.engine.moments import Moments
from jaxrare.engine.result import ASKED_FOR, Estimate, Evidence, summarise
from jaxrare.engine.run import Run, Settings, run
from jaxrare.engine.stopping import Stopping
from jaxrare.methods.base import Known, Method, Problem, Sampler, Unsuited
from jaxrare.methods.big_jump import BigJump
from jaxrare.methods.settled import bind
from jaxrare.tuning.audit import Audit
from jaxrare.tuning.resolution import resolution_doubts

# Labels of the independent uses of one key.
SAMPLING, TUNING = 0, 1


def host_seed(key: Any, *arguments: Any) -> np.ndarray:
    if is_traced((key, arguments)):
        raise TypeError(
            "this call runs on the host, so it cannot be traced: use rare.sample inside jit and vmap, and "
            "rare.sensitivity for derivatives"
        )
    return np.asarray(seed_of(key))


def checked_method(method: Any) -> Method:
    return checks.instance("method", method, Method, "rare.Crude(), or the `method` of what tune returns")


def chosen(problem: Problem, method: Method | None, seed: np.ndarray, stopping: Stopping) -> Choice:
    if method is None:
        return choose(problem, subseed(seed, TUNING), stopping)
    return Choice(method, bind(checked_method(method), problem), ASKED_FOR, warnings=resolution_doubts(problem))


class Report:
    """Gathers what is learnt about one problem before sampling, and turns sums into an `Estimate` in its light."""

    def __init__(self, problem: Problem, seed: np.ndarray, stopping: Stopping) -> None:
        self.problem, self.seed, self.stopping = problem, seed, stopping
        self.choice = Choice(Method(), Sampler(), "none was chosen in time")
        self.audit: Audit | CrossCheck | None = None
        self._evidence = Evidence(Moments.empty(), problem=problem.identity, seeds=(seed.tobytes().hex(),))

    def prepare(self, method: Method | None, audit: bool) -> None:
        self.choice = chosen(self.problem, method, self.seed, self.stopping)
        if not audit or method is None or not method._audited_on(self.problem) or isinstance(self.sampler, Known):
            return
        seed = subseed(self.seed, TUNING)
        if isinstance(method, BigJump):
            with self.stopping.tuning():
                self.audit = Audit(self.problem, method, seed)
            return
        try:
            self.audit = CrossCheck(self.problem, seed, self.stopping)
        except Unsuited:
            self.choice = self.choice._replace(reason=f"{ASKED_FOR}, and no other method applies to check it")

    @property
    def sampler(self) -> Sampler:
        return self.choice.sampler

    def run(self, settings: Settings, callback: Callable[[Moments], Any] | None = None) -> Run:
        settings = dataclasses.replace(settings, brief=self.choice.brief)
        stopping = dataclasses.replace(self.stopping, least_samples=self.choice.least_samples)
        return self.known() or run(self.sampler, subseed(self.seed, SAMPLING), stopping, settings, callback=callback)

    def known(self) -> Run | None:
        if not isinstance(self.sampler, Known):
            return None
        return Run(
            dataclasses.replace(Moments.empty(), log_scale=np.zeros(1), mean=np.array([self.sampler.value])),
            "exact",
            [],
        )

    def of(self, outcome: Run) -> Estimate:
        moments, sampler = outcome.moments, self.sampler
        missed, doubts = 0.0, self.choice.doubts(moments)
        if self.audit is not None and moments.count:
            missed, found = self.audit.judge(moments.count, float(moments.values[0]), moments.std_error([1.0]))
            doubts += found
        evidence = dataclasses.replace(
            self._evidence,
            moments=moments,
            weight_bound=sampler.weight_bound(),
            missed=missed,
            lasting_warnings=doubts,
            exact=isinstance(sampler, Known),
            rounding=sampler.rounding(),
        )
        return summarise(
            evidence,
            status=outcome.status,
            method=self.choice.method,
            reason=sampler.why if isinstance(sampler, Known) else self.choice.reason,
            seconds=self.stopping.seconds,
            bias_bound=sampler.relative_bias(),
            target=self.stopping.rel_error,
            history=outcome.history,
        )
