"""How fast an amount grows with one giant jump, which says whether its mean and variance exist."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams
from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_heavy
from jaxrare.paths.columns import Readout, amounts_of
from jaxrare.paths.fluid import Jumps
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.causes.search import Findings

_PROBES = 64
_SCORE_PROBES = 1024
_FAR_SCORES = np.array([7.0, 8.5, 10.0])
_OVERFLOWING = 1e33


def growth(findings: Findings, readout: Readout, source: int) -> tuple[float, float]:
    """The power of 1 / rarity at which the payoff grows with one giant jump, and the payoff's sign there."""
    own = findings.sources[source]
    generator = np.random.default_rng(0)
    if not is_heavy(own.law, own.side):
        return 0.0, 0.0
    paths = (
        findings.causes[0].paths.take(np.s_[:_PROBES, : findings.fluid.most_jumps - 1])
        if findings.causes
        else Jumps.none(_PROBES)
    )
    index = min(tail_index(own.law, own.side), 2.0)
    times = generator.random((_PROBES, 1))
    payoffs = []
    for depth in (12 * index, 18 * index):
        giant = (np.full((_PROBES, 1), source), np.full((_PROBES, 1), paths.log_rarities.min(initial=0) - depth), times)
        verdict = findings.fluid.judge(Jumps(*map(np.hstack, zip(paths, giant, strict=True))))
        payoffs.append(np.where(verdict.hits, amounts_of(readout, verdict.values), 0))
    with np.errstate(all="ignore"):
        powers = np.where(np.isinf(payoffs[1]), np.inf, np.log(payoffs[1] / payoffs[0]) / (6 * index))
    powers = np.where(np.isnan(powers) | (payoffs[0] == 0), 0, powers)
    return max(float(powers.max()), 0.0), float(np.sign(payoffs[1][powers.argmax()]))


@kernel
def _outcome(runner: Runner, scores: jax.Array) -> Any:
    return runner.outcome(scores, Streams(*jnp.zeros((2, scores.shape[-1]), np.uint32)))


def growths_by_score(runner: Runner, readout: Readout) -> list[tuple[float, float]]:
    """`growth`, where the laws hide behind normal scores: for some of the scores, at each end."""
    generator = np.random.default_rng(0)
    count = runner.ticks * runner.width
    places = np.resize(generator.permutation(count), _SCORE_PROBES // 2).repeat(2)
    paths = np.arange(_SCORE_PROBES)
    probes = generator.standard_normal((count, _SCORE_PROBES), np.float32)
    amounts = []
    for far in _FAR_SCORES:
        probes[places, paths] = far * (-1.0) ** paths
        outcome = jax.device_get(_outcome(*canonical((runner, probes.reshape(runner.ticks, runner.width, -1)))))
        amounts.append(np.where(outcome.indicator > 0, amounts_of(readout, outcome.values), 0))
    with np.errstate(all="ignore"):
        powers = np.log(np.divide(amounts[1:], amounts[:-1])) / -np.diff(special.log_ndtr(-_FAR_SCORES))[:, None]
    # Steep growth just past the level does not last, so the lesser of two stretches counts.
    powers = np.where(np.abs(amounts[-1]) > _OVERFLOWING, np.inf, np.nan_to_num(powers, posinf=0).min(0))
    return list(zip(np.maximum(powers, 0), np.sign(amounts[-1]), strict=True))
