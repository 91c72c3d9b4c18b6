"""The search for big jumps, which splitting never climbs to: nominal paths with a few scores forced far out.

Thirty lognormals reach low levels by all being large, and high ones by one being huge. No level leads from the first
route to the second, so the second is looked for directly.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.special import logsumexp

from jaxrare.distributions.capabilities import UP
from jaxrare.distributions.tails import farthest_score
from jaxrare.paths.scores.moves import SHIFT, Moves
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.causes.search import Cause, Findings
from jaxrare.tuning.guided.climb import PATHS, Climb
from jaxrare.tuning.weights import tempered

_NEAREST = 2.0  # of the forced scores
_BATCHES = 2  # of paths with a forced score
_MOST_BATCHES = 16  # for a static model, whose inputs each need trying
_SHIFTED_SCORES = 10**7  # over all the moves that shift ticks: about a twentieth of a second
_MOST_SHIFTS = 256  # enough to try each of a short path's ticks many times
_FARTHEST = 16.0  # of the forced scores, where the float width allows
_LEAST_SIZE = 8  # effective paths, to which a batch's weights are flattened
_IMITATED_CAUSES = 2  # the likeliest
_RELAXING = 6  # rounds of shaking, in which copies part and forced scores sink to what the event needs


class Particles(NamedTuple):
    """Paths in the event, and their rough probability. That of big jumps can by luck be a hundred times too high."""

    climb: Climb
    log_probability: float


def _one_jump(shape: tuple[int, int], ticks: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Scores with one forced in each path, and their log weights."""
    scores = generator.standard_normal((*shape, PATHS), np.float32)
    reach = min(farthest_score(), _FARTHEST)
    sizes = generator.uniform(_NEAREST, reach, PATHS) * generator.choice([-1, 1], PATHS)
    scores[generator.integers(ticks, size=PATHS), generator.integers(shape[1], size=PATHS), np.arange(PATHS)] = sizes
    places = ticks * shape[1] * 2 * (reach - _NEAREST)
    # A path counts once, by its largest score.
    largest = np.abs(sizes) >= np.abs(scores).max((0, 1)) - 1e-5
    return scores, np.where(largest, math.log(places / math.sqrt(2 * math.pi)) - sizes**2 / 2, -np.inf)


def _imitation(runner: Runner, findings: Findings, cause: Cause, generator: np.random.Generator) -> np.ndarray:
    """Scores with a cause's jumps, a little enlarged, on top of nominal ones."""
    scores = generator.standard_normal((runner.ticks, runner.width, PATHS), np.float32)
    paths = np.arange(PATHS)
    jumps = cause.paths.take(generator.integers(len(cause.paths.times), size=PATHS))
    for column, index in enumerate(jumps.sources[0]):
        source = findings.sources[index]
        log_tails = jumps.log_rarities[:, column] - math.log(source.expected) - generator.exponential(0.5, PATHS)
        sizes = special.ndtri_exp(log_tails) * (-1 if source.side == UP else 1)
        ticks = np.minimum(jumps.times[:, column] * math.ceil(runner.typical - 1), runner.ticks - 1).round().astype(int)
        for slot, values in runner.forcing(source.stream, sizes).items():
            scores[ticks, slot, paths] = values
    return scores


def _particles(
    climb: Climb, batches: Iterable[tuple[np.ndarray, np.ndarray]], generator: np.random.Generator
) -> Particles | None:
    """Resamples the hits among batches of scores with their log weights."""
    kept = None
    log_total = -math.inf
    count = 0
    for scores, log_weights in batches:
        log_weights = np.where(climb.holding(scores).margins == np.inf, log_weights, -np.inf)
        count += PATHS
        if (log_sum := logsumexp(log_weights)) > -np.inf:
            weights = tempered(np.maximum(log_weights, -1e30), _LEAST_SIZE)
            drawn = scores[..., generator.choice(PATHS, PATHS, p=weights)]
            log_total = np.logaddexp(log_total, log_sum)
            if kept is not None:
                is_new = generator.random(PATHS) < math.exp(log_sum - log_total)
                drawn = np.where(is_new, drawn, kept)
            kept = drawn
    return None if kept is None else Particles(climb.holding(kept), log_total - math.log(count))


def relaxed(particles: Particles) -> Particles:
    """Shakes paths within the event, so that copies part and each forgets how it was found."""
    climb = particles.climb
    for _ in range(_RELAXING):
        climb = climb.stirred(np.resize(np.flatnonzero(climb.margins == np.inf), PATHS), math.inf)
    if climb.runner.has_time:
        shifts = min(_SHIFTED_SCORES // (PATHS * climb.runner.size), _MOST_SHIFTS)
        climb, _ = climb.moved(Moves(math.inf, climb.next_sizes, shifts, kind=SHIFT))
    return particles._replace(climb=climb)


def jump_particles(climb: Climb, findings: Findings, generator: np.random.Generator) -> list[Particles]:
    """Finds paths into the event by one far score, and by each cause of several big jumps."""
    runner = climb.runner
    ticks = min(math.ceil(runner.typical), runner.ticks)
    shape = (runner.ticks, runner.width)
    batches = _BATCHES if runner.has_time else min(_BATCHES + ticks // 8, _MOST_BATCHES)
    found = [_particles(climb, (_one_jump(shape, ticks, generator) for _ in range(batches)), generator)]
    of_several_jumps = [cause for cause in findings.causes if sum(cause.counts) > 1]
    for cause in of_several_jumps[:_IMITATED_CAUSES]:
        batch = _imitation(runner, findings, cause, generator), np.full(PATHS, cause.log_chance)
        found.append(_particles(climb, [batch], generator))
    return [each for each in found if each]
