"""Follows an event while its model's parameters move: each look is a fresh climb to every cause that is known."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrare.core.pytree import joined, take
from jaxrare.core.types import Array, Seed
from jaxrare.engine.stopping import Stopping
from jaxrare.gradients.family import UNTRACEABLE, Family
from jaxrare.gradients.slopes import Hits, Local, Site
from jaxrare.methods.request import Request
from jaxrare.paths.problem import Problem
from jaxrare.paths.scores.choice import model_of
from jaxrare.population.particles import Lead, Particles
from jaxrare.processes.capabilities import Pathless
from jaxrare.tuning.causes.search import Findings, findings_of
from jaxrare.tuning.search.evidence import first_evidence, searches
from jaxrare.tuning.search.found import NEGLIGIBLE, Found, beyond, log_total
from jaxrare.tuning.search.margin import margin_climbs
from jaxrare.tuning.search.scout import Scout
from jaxrare.tuning.splitting import strays_climbed

_LEAVING = 0.2  # the share of paths that a difference's step is meant to take out of the event
_LONGEST_STEP = 0.05  # of a parameter's scale
_MOST_LEAVING = 0.95  # that is believed


class Look(NamedTuple):
    """A rough figure for the log probability, and for the slope of that or of the risk measure."""

    log_probability: float
    slopes: np.ndarray


class Tracker:
    """It holds what a look learns for the next: the leads to hidden causes, and the level of a risk measure."""

    def __init__(
        self, family: Family, vector: np.ndarray, scales: np.ndarray, seed: Seed, level: float, tail: float | None
    ) -> None:
        self.family = family
        self.level = level
        self.tail = tail  # that the level is kept at
        self._scales = scales
        self._seed = seed
        self._generator = np.random.default_rng(seed)
        self._first = family.built(vector, level)[0]
        self._eased: list[Lead] = []
        self._steps = _LONGEST_STEP * scales / 4
        self._is_rough = np.zeros(len(vector), bool)
        self._is_tested = False
        self._unbakes = isinstance(self._first.process, Pathless)
        try:
            self.problem_at(vector)
        except UNTRACEABLE:
            self._unbakes = False

    def problem_at(self, vector: np.ndarray, named: bool = False) -> Problem:
        """Unless it is `named`, it may have the identity of another of the family."""
        if not self._unbakes:
            return self.family.built(vector, self.level)[0]
        return self.family.unbaked(
            vector, self.level, self.family.built(vector, self.level)[0] if named else self._first
        )

    def _causes(self, problem: Problem, scout: Scout, log_least: float, searching: bool) -> list[Found]:
        generator = self._generator
        climbs = margin_climbs(scout, generator, log_least)
        is_lost = not any(each.pilot.arrived or each.pilot.log_probability <= log_least for each in climbs)
        if searching or (is_lost and not self._eased):
            first = first_evidence(scout, findings_of(problem, self._seed), climbs, generator)
            *_, evidence = searches(first, generator)
            plans = list(strays_climbed(Request(problem, self._seed, Stopping()), evidence))
            climbed = plans[-1].evidence.climbed if plans else ()
            self._eased = [
                each.lead for each in climbed if each.lead and each.lead.is_eased and each.log_probability > log_least
            ]
            self._is_tested = False
            return list(climbed)
        found = list(first_evidence(scout, Findings(None, []), climbs, generator).climbed)
        for lead in self._eased:
            climb = scout.climb(lead, generator, max(log_least, log_total(found) + NEGLIGIBLE))
            found += beyond(scout.model, found, Found.of(scout, climb, generator)) if climb.pilot.arrived else []
        return found

    def _pooled(self, causes: list[Found], count: int) -> Particles:
        shares = special.softmax([each.log_probability for each in causes])
        chances = np.concatenate(
            [np.full(len(each.scores), share / len(each.scores)) for each, share in zip(causes, shares, strict=True)]
        )
        marks = (np.arange(count) + self._generator.random()) / count
        return take(joined(*(each.particles for each in causes)), np.searchsorted(np.cumsum(chances)[:-1], marks))

    def _by_difference(
        self, scout: Scout, vector: np.ndarray, place: int, paths: Particles, bounds: np.ndarray
    ) -> float:
        """The slope of the log probability. A step brings in as many paths as the opposite step takes out."""
        rates = []
        for side in (-1, 1):
            moved = vector.copy()
            moved[place] = np.clip(vector[place] + side * self._steps[place], *bounds[:, place])
            left = np.mean(scout.judged(paths.position, model_of(self.problem_at(moved))).height < np.inf)
            rates.append(-math.log1p(-min(left, _MOST_LEAVING)) / (abs(moved[place] - vector[place]) or math.inf))
        wanted = _LEAVING / (max(rates) or 1e-300)
        self._steps[place] = min(
            math.sqrt(self._steps[place] * wanted), 2 * self._steps[place], _LONGEST_STEP * self._scales[place]
        )
        return rates[0] - rates[1]

    def _by_gradient(self, scout: Scout, vector: np.ndarray, paths: Particles, excesses: Array) -> np.ndarray:
        """The slopes. After each search it also marks the parameters that move the model by jumps."""
        hits = Hits.of(paths.position, np.ones(scout.paths))
        local = Local(self.family, Site(vector, self.level, scout.model), hits)
        unit, total = local.sums
        if self.family.measure == "value_at_risk":
            unit = 1 / np.median(excesses)  # a density from so few paths would be too noisy to divide by
        slopes = np.array(total, float) / float(unit)
        if not self._is_tested:
            for name, own in self.family.names.places.items():
                self._is_rough[own] = not (np.isfinite(slopes[own]).all() and local.is_smooth(name, self._generator))
            self._is_tested = True
        return slopes

    def look(self, vector: np.ndarray, bounds: np.ndarray, log_least: float, searching: bool) -> Look:
        """An event that is rarer than `log_least` is not climbed to. With `searching`, it looks for new causes too."""
        problem = self.problem_at(vector)
        scout = Scout(model_of(problem), thrifty=True)
        causes = [each for each in self._causes(problem, scout, log_least, searching) if len(each.scores)]
        slopes = np.zeros(len(vector))
        if not causes:
            return Look(-math.inf, slopes)
        paths = self._pooled(causes, scout.paths)
        log_probability = log_total(causes)
        excesses = scout.model.verdicts(paths.values)[1][:, 0]

        if not self._is_rough.all():
            try:
                slopes = self._by_gradient(scout, vector, paths, excesses)
            except UNTRACEABLE:
                self._is_rough[:] = True
        # The tail of a statistic falls by a factor of e over about this much of it.
        e_folding = 1.0 if self.tail is None else float(np.median(excesses)) / math.log(2)
        for place in np.flatnonzero(self._is_rough).tolist():
            slopes[place] = e_folding * self._by_difference(scout, vector, place, paths, bounds)
        if self.tail is not None:
            self.level += e_folding * float(np.clip(log_probability - math.log(self.tail), -4, 4)) / 2
        return Look(log_probability, np.nan_to_num(slopes, posinf=0, neginf=0))
