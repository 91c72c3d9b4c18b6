"""Runs the searches in turn, and pools all that they find of an event before any sampler is fitted to it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.core.pytree import take
from jaxrare.engine.result import Rough
from jaxrare.population.particles import Particles
from jaxrare.population.regions import traits_of
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.search import easing
from jaxrare.tuning.search.design_points import Points, around, descended, distinct
from jaxrare.tuning.search.easing import WIDENING, Hits
from jaxrare.tuning.search.found import NEGLIGIBLE, Found, beyond, is_stray, log_total, regions_of
from jaxrare.tuning.search.jumps import by_jumps
from jaxrare.tuning.search.scout import Climb, Probes, Scout, inside

_COVERED = 0.1  # a climb knows a way if this share of its paths has a score as far out
_FAR_LIKELIER = 3.0  # in logs
_DESCENDED_SCORES = 3e5  # of all the starts together
_STARTS = (256, 2048)  # at least one batch of the descent, and at most enough for a hundred regions
_PROBED_SHARE = 0.75  # of the starts. The rest are split between the climbs' paths and nominal ones
_SAME_POINT = 0.985  # the cosine between two design points that one route serves
_SETTLING = (2, 4, 8)  # the efforts of further shakes,
_NEARING = 0.8  # while each leaves under this share of the mean distance from the known regions,
_NEAR = 0.03  # and that is above this,
_DEAREST_SETTLING = 1.5e8  # and the effort times the cost of a stage is below this, or it may spare a climb
_MOST_OF_THE_WAY = 0.7  # of a climb's levels
_STRAY_SHARE = 0.1  # of a probe's paths: fewer could be the fringe of a known cause
_SAFETY = 3.0  # standard errors, that a lower bound leaves
_FEWEST_WITNESSES = 32  # among fewer, one on the fringe of a cause would condemn a sound guide
_MOST_EASED = 3  # climbs, each as dear as the first


class Evidence(NamedTuple):
    scout: Scout
    findings: Findings
    climbed: tuple[Found, ...]  # which do not overlap
    high_level: float  # of the margin, most of the way to the event
    log_nan: float  # a lower bound on the chance that the model is NaN
    jumped: tuple[Found, ...] = ()
    unweighed: tuple[Found, ...] = ()  # from probes, whose probability is unknown
    design_points: Points | None = None  # the nearest first
    log_least: float = -math.inf  # of the part of the event that lies beyond their planes
    eased: tuple[Probes, ...] = ()  # by which the event has been eased for a climb
    doubts: tuple[str, ...] = ()
    is_complete: bool = False

    @property
    def groups(self) -> list[tuple[Found, ...]]:
        """Of the paths that have a rough probability."""
        return [group for group in (self.climbed, self.jumped) if group]

    @property
    def all_found(self) -> tuple[Found, ...]:
        return *self.climbed, *self.jumped, *self.unweighed

    @property
    def log_probability(self) -> float:
        """A first guess at the event's."""
        if self.groups or self.design_points is None:
            return log_total([*self.climbed, *self.jumped])
        return float(logsumexp(special.log_ndtr(-self.design_points.indices)))

    @property
    def is_explained_by_design_points(self) -> bool:
        """Whether their half-spaces hold about the event's probability, as they do not on a ridge or a sphere."""
        points = self.design_points
        return (
            points is not None
            and abs(logsumexp(special.log_ndtr(-points.indices)) - self.log_probability) < _FAR_LIKELIER / 2
        )

    @property
    def rough(self) -> Rough | None:
        """The climbs' figure. A pilot's variance is about half the truth, and it is biased, so its error is doubled."""
        if not self.climbed:
            return None
        shares = special.softmax([each.log_probability for each in self.climbed])
        error = 2 * float(shares @ [each.log_error for each in self.climbed])
        return Rough(max(log_total(self.climbed), self.log_least), error)

    @property
    def climbs_fall_short(self) -> bool:
        """Whether the design points alone hold clearly more. Climbs do so where one cause overtakes another late."""
        return self.rough is not None and self.log_least > log_total(self.climbed) + 1.5 * self.rough.log_error


def first_evidence(
    scout: Scout, findings: Findings, climbs: Sequence[Climb], generator: np.random.Generator
) -> Evidence:
    """From the climbs of the margin."""
    arrived = sorted((each for each in climbs if each.pilot.arrived), key=lambda each: -each.pilot.log_probability)
    climbed: list[Found] = []
    for climb in arrived:
        if climb.pilot.log_probability > arrived[0].pilot.log_probability + NEGLIGIBLE:
            climbed += beyond(scout.model, climbed, Found.of(scout, climb, generator))
    high_levels = [each.pilot.plan.levels[int(_MOST_OF_THE_WAY * (each.pilot.levels - 1))] for each in arrived]
    log_nan = max(float(each.pilot.log_nan) for each in climbs)
    return Evidence(scout, findings, tuple(climbed), min(map(float, high_levels), default=math.inf), log_nan)


def _with_jumps(evidence: Evidence, generator: np.random.Generator) -> Evidence:
    def largest(found: Found) -> np.ndarray:
        return np.abs(found.scores).max(1)

    def is_new(found: Found) -> bool:
        far = np.quantile(largest(found), 0.25)
        is_unclimbed = all(np.mean(largest(each) >= far) < _COVERED for each in evidence.climbed)
        return is_unclimbed or found.log_probability > log_total(evidence.climbed) + _FAR_LIKELIER

    scout = evidence.scout
    jumped = by_jumps(scout, evidence.findings, generator)
    least = log_total([*evidence.climbed, *jumped]) + NEGLIGIBLE
    relaxed = [
        each._replace(particles=inside(scout.shaken(each.particles.position, generator)))
        for each in jumped
        if each.log_probability > least
    ]
    return evidence._replace(jumped=tuple(filter(is_new, relaxed)))


def _descended(evidence: Evidence, hits: Sequence[Hits], generator: np.random.Generator) -> tuple[Points | None, Hits]:
    """The design points that matter, and the hits that lead to none of them."""
    scout = evidence.scout
    size = scout.model.size
    count = _STARTS[0] * int(np.clip(scout.effort * _DESCENDED_SCORES / size, *_STARTS) // _STARTS[0])
    probed = easing.evenly(hits, int(_PROBED_SHARE * count), generator)
    starts = probed.particles.scores
    others = [generator.standard_normal((count, size), np.float32), *(each.scores for each in evidence.all_found)]
    ranks = np.concatenate([generator.permutation(len(each)) for each in others])
    points = descended(
        scout.model, np.concatenate([starts, np.concatenate(others)[np.argsort(ranks)[: count - len(starts)]]])
    )
    if points is None:
        return None, easing.evenly(hits, scout.paths, generator)

    log_masses = np.where(points.converged, special.log_ndtr(-points.indices), -np.inf)
    # A boundary that curves away from the origin makes a half-space far too likely, so the lower figure is the scale.
    log_scale = min(log_masses.max(), evidence.log_probability if evidence.groups else math.inf)
    matters = log_masses > log_scale + NEGLIGIBLE
    # Where the origin is itself in the event, a descent ends there and says nothing.
    ends = np.where(points.distances[: len(starts), None] > 1, points.scores[: len(starts)], starts)
    moved = probed.particles._replace(position=probed.particles.position._replace(scores=ends))
    unexplained = take(probed._replace(particles=moved), np.flatnonzero(~matters[: len(starts)])[: scout.paths])
    return distinct(take(points, matters), _SAME_POINT) if matters.any() else None, unexplained


def _settled(evidence: Evidence, hits: Hits, generator: np.random.Generator) -> Hits:
    """Copies of the hits, shaken for as long as they near a known cause. Those that stay away may be another."""
    scout = evidence.scout
    if not (count := len(hits.particles.height)):
        return hits
    probes = take(hits.probes, np.arange(scout.paths) % count)
    copies = Hits(scout.shaken(hits.particles.position, generator), probes)
    known = *evidence.climbed, *evidence.jumped
    before = math.inf
    for effort in _SETTLING if known else ():
        distance = float(regions_of(scout.model, known).distances(traits_of(scout.model, copies.particles)).mean())
        if not _NEAR < distance < _NEARING * before:
            break
        if effort * scout.stage_steps > _DEAREST_SETTLING and not _call_for_a_climb(evidence, copies):
            break
        before = distance
        copies = Hits(scout.shaken(copies.particles.position, generator, effort), probes)
    return take(copies, copies.particles.height == np.inf)


def _call_for_a_climb(evidence: Evidence, hits: Hits) -> bool:
    """Whether the paths of some ray would, as they stand, have an eased climb made for them."""
    rays = [(probe, particles) for probe, particles in easing.by_probe(hits) if probe != WIDENING]
    return len(evidence.eased) < _MOST_EASED and any(is_due(evidence, *ray) for ray in rays)


def is_due(evidence: Evidence, probe: Probes, particles: Particles) -> bool:
    """Whether many of the paths that a probe found lie where no climb has been."""
    return (
        probe not in evidence.eased
        and is_stray(evidence.scout.model, evidence.climbed, particles).mean() > _STRAY_SHARE
    )


def with_eased_climb(
    evidence: Evidence, probe: Probes, particles: Particles, generator: np.random.Generator
) -> Evidence:
    """Eases the event as a probe does and climbs, if the paths that it found call for that."""
    scout = evidence.scout
    if not is_due(evidence, probe, particles):
        return evidence
    if len(evidence.eased) == _MOST_EASED:
        doubt = (
            "the search found more causes that the margin hides than it could weigh, so the estimate may be too low: "
            "estimate each cause apart, or restate the event with a margin that rises steadily towards it"
        )
        return evidence._replace(doubts=(*evidence.doubts, doubt))
    climb = scout.climb(probe.lead(scout.model, scout.lead), generator, log_total(evidence.climbed) + NEGLIGIBLE)
    new = beyond(scout.model, evidence.climbed, Found.of(scout, climb, generator)) if climb.pilot.arrived else []
    return evidence._replace(climbed=(*evidence.climbed, *new), eased=(*evidence.eased, probe))


def _with_witnesses(evidence: Evidence, hits: Hits, generator: np.random.Generator) -> Evidence:
    """Keeps those of the rays' paths that settle in a climbed cause, to check a guide against.

    A pilot's paths descend from a few, so they can lack most of many like modes. Rays are independent of each other.
    """
    hits = take(hits, ~np.equal(np.column_stack(hits.probes), np.array(WIDENING)).all(1))
    if not evidence.climbed or not len(hits.particles.height):
        return evidence
    paths = (_settled(evidence, hits, generator) if evidence.eased else hits).particles
    witnesses = take(paths, ~is_stray(evidence.scout.model, evidence.climbed, paths))
    if len(witnesses.height) < _FEWEST_WITNESSES:
        return evidence
    return evidence._replace(unweighed=(*evidence.unweighed, Found(witnesses)))


def _with_nan_sought(evidence: Evidence, generator: np.random.Generator) -> Evidence:
    scout = evidence.scout
    lead = WIDENING.lead(scout.model, scout.lead)._replace(seeks_nan=True)
    pilot = scout.climb(lead, generator, evidence.log_probability + NEGLIGIBLE).pilot
    log_nan = float(pilot.log_probability + lead.log_factor) if pilot.arrived else -math.inf
    return evidence._replace(log_nan=max(evidence.log_nan, log_nan))


def _log_at_least(log_weights: np.ndarray) -> float:
    """A sum of weights less some of its errors, so that a few lucky hits count for nothing."""
    total = logsumexp([-math.inf, *log_weights])
    error = np.linalg.norm(np.exp(log_weights - total))
    return float(total + math.log1p(-_SAFETY * error)) if _SAFETY * error < 1 else -math.inf


def searches(evidence: Evidence, generator: np.random.Generator) -> Iterator[Evidence]:
    """The evidence after each further search."""
    scout = evidence.scout
    yield evidence
    yield (evidence := _with_jumps(evidence, generator))
    widened, met_nan = easing.widened_hits(scout, generator)
    # Only a user's code can put a cliff in the margin.
    cliffs = [easing.hits_at_cliffs(scout, evidence.high_level, generator)] if scout.model.problem.code else []
    points, unexplained = _descended(evidence, [*widened, *cliffs], generator)
    settled = _settled(evidence, unexplained, generator)
    strays = easing.by_probe(settled)

    unweighed = [particles for probe, particles in strays if probe == WIDENING]
    if points:
        scores, log_weights = around(points, scout.paths, generator)
        judged = scout.judged(scout.placed(scores, generator))
        unweighed.append(inside(judged))
        evidence = evidence._replace(log_least=_log_at_least(log_weights[judged.height == np.inf]))
    if any(len(each.height) for each in unweighed):
        pooled = easing.evenly([easing.with_probe(each, WIDENING) for each in unweighed], scout.paths, generator)
        evidence = evidence._replace(unweighed=(Found(pooled.particles),))
    yield (evidence := evidence._replace(design_points=points))

    for probe, particles in strays:
        is_hidden = is_stray(scout.model, evidence.jumped, particles).mean() > _STRAY_SHARE
        if not is_hidden or (probe == WIDENING and (evidence.groups or points)):
            continue
        if len(evidence.eased) < _MOST_EASED:
            yield (evidence := with_eased_climb(evidence, probe, particles, generator))
        elif is_due(evidence, probe, particles):  # a guide can still be checked against them
            evidence = evidence._replace(unweighed=(*evidence.unweighed, Found(particles)))
    evidence = _with_witnesses(evidence, settled, generator)
    if met_nan and evidence.all_found and evidence.log_nan < evidence.log_probability:
        evidence = _with_nan_sought(evidence, generator)
    yield evidence._replace(is_complete=True)
