"""How fast an amount grows with one giant draw, which says whether its mean and variance exist."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_heavy
from jaxrare.methods.tuning import Growth
from jaxrare.paths.columns import Readout, amounts_of
from jaxrare.paths.fluid import Jumps
from jaxrare.tuning.causes.search import Findings
from jaxrare.tuning.search.scout import Probes, Scout

_JUMP_PROBES = 64  # paths with a giant jump
_JUMP_DEPTHS = np.array([12.0, 18.0])  # of its log rarity beyond the event's own jumps, for each unit of tail index
_MOST_INDEX = 2.0  # any deeper, and the rarity would underflow in float32
_FAR_SCORES = np.array([7.0, 8.5, 10.0])  # within float32's reach
_OVERFLOWING = 3e-6  # of the largest float: such an amount has met the clip on a law's values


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


def _with_far_scores(scout: Scout, readout: Readout) -> Growth:
    """The growth with some of the scores at each end, for laws that hide behind normal scores."""
    places = np.resize(np.random.default_rng(0).permutation(scout.model.size), scout.paths // 2).repeat(2)
    signs = (-1.0) ** np.arange(scout.paths)

    def probe(far: float) -> np.ndarray:
        particles = scout.probed(Probes(place=places, forced=far * signs), np.random.default_rng(0)).particles
        return np.where(particles.height == np.inf, amounts_of(readout, particles.values), 0)

    return _growth(probe, _FAR_SCORES, special.log_ndtr(-_FAR_SCORES))


def growth_of(readout: Readout, findings: Findings, scout: Scout | None = None) -> Growth:
    """One entry for each source of big jumps, or where there are none for each score that the scout tried."""
    if findings.sources or scout is None:
        by_source = [_with_a_jump(findings, readout, number) for number in range(len(findings.sources))]
        return Growth(*np.array(by_source or [(0.0, 0.0)]).T)
    return _with_far_scores(scout, readout)
