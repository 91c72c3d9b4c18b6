"""How fast an amount grows with one giant draw, which says whether its mean and variance exist."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import canonical
from jaxrare.core.types import Scores
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_heavy
from jaxrare.paths.columns import Readout, amounts_of
from jaxrare.paths.fluid import Jumps
from jaxrare.paths.fold import Outcome
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.base import Tuning
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.guided.learner import Learner

_JUMP_PROBES = 64  # paths with a giant jump
_JUMP_DEPTHS = np.array([12.0, 18.0])  # of its log rarity beyond the event's own jumps, for each unit of tail index
_MOST_INDEX = 2.0  # any deeper, and the rarity would underflow in float32
_SCORE_PROBES = 1024  # paths with a far score: one batch
_FAR_SCORES = np.array([7.0, 8.5, 10.0])  # within float32's reach
_OVERFLOWING = 3e-6  # of the largest float: such an amount has met the clip on a law's values


class Growth(NamedTuple):
    """For each kind of giant draw, the power of 1 / rarity at which an amount grows, and its sign out there."""

    powers: np.ndarray
    signs: np.ndarray


def _growth(probe: Callable[[float], np.ndarray], places: np.ndarray, log_rarities: np.ndarray) -> Growth:
    """Compares the amounts of the same paths with their giant draw at each of `places`, which have these rarities."""
    amounts = np.array([probe(place) for place in places])
    with np.errstate(all="ignore"):
        powers = np.log(amounts[1:] / amounts[:-1]) / -np.diff(log_rarities)[:, None]
    # Steep growth just past the level does not last, so the least of the stretches counts.
    powers = np.nan_to_num(powers, posinf=0).min(0)
    powers = np.where(
        np.abs(amounts[-1]) > _OVERFLOWING * jnp.finfo(jnp.result_type(float)).max, np.inf, np.maximum(powers, 0)
    )
    return Growth(powers, np.sign(amounts[-1]))


def _with_a_jump(findings: Findings, readout: Readout, number: int) -> tuple[float, float]:
    """The fastest growth with one source's jump, and its sign, over typical paths into the event."""
    source = findings.sources[number]
    fluid = findings.fluid
    if fluid is None or not is_heavy(source.law, source.side):
        return 0.0, 0.0
    paths = Jumps.none(_JUMP_PROBES)
    if findings.causes:
        paths = findings.causes[0].paths.take(np.s_[:_JUMP_PROBES, : fluid.most_jumps - 1])
    times = np.random.default_rng(0).random((_JUMP_PROBES, 1))

    def probe(log_rarity: float) -> np.ndarray:
        giant = Jumps(np.full(times.shape, number), np.full(times.shape, log_rarity), times)
        verdict = fluid.judge(Jumps(*map(np.hstack, zip(paths, giant, strict=True))))
        return np.where(verdict.hits, amounts_of(readout, verdict.values), 0)

    index = min(tail_index(source.law, source.side), _MOST_INDEX)
    log_rarities = paths.log_rarities.min(initial=0) - _JUMP_DEPTHS * index
    powers, signs = _growth(probe, log_rarities, log_rarities)
    return powers.max(), signs[powers.argmax()]


@kernel
def _outcome(runner: Runner, rows: Scores) -> Outcome:
    return runner.outcome_of_rows(rows)


def _with_far_scores(runner: Runner, readout: Readout) -> Growth:
    """The growth with some of the scores at each end, for laws that hide behind normal scores."""
    generator = np.random.default_rng(0)
    places = np.resize(generator.permutation(runner.size), _SCORE_PROBES // 2).repeat(2)
    paths = np.arange(_SCORE_PROBES)
    rows = generator.standard_normal((runner.size, _SCORE_PROBES), np.float32).T

    def probe(far: float) -> np.ndarray:
        rows[paths, places] = far * (-1.0) ** paths
        outcome = jax.device_get(_outcome(*canonical((runner, rows))))
        return np.where(outcome.indicator > 0, amounts_of(readout, outcome.values), 0)

    return _growth(probe, _FAR_SCORES, special.log_ndtr(-_FAR_SCORES))


def growth_of(readout: Readout, tuning: Tuning) -> Growth:
    """One entry for each source of big jumps, or where there are none for each score that was tried."""
    findings = tuning.findings
    if findings.sources:
        by_source = [_with_a_jump(findings, readout, number) for number in range(len(findings.sources))]
        return Growth(*np.array(by_source).T)
    if isinstance(tuning, Learner):
        return _with_far_scores(tuning.runner, readout)
    return Growth(np.zeros(1), np.zeros(1))
