"""How fast an amount grows with one giant jump, which says whether its mean and variance exist."""

import numpy as np

from jaxrare.distributions.host import tail_index
from jaxrare.distributions.properties import is_heavy
from jaxrare.paths.columns import Scores, amounts_of
from jaxrare.paths.fluid import Jumps
from jaxrare.tuning.search import Findings

_PROBES = 64


def growth(findings: Findings, scores: Scores, source: int) -> tuple[float, float]:
    """The power of 1 / rarity at which the payoff grows with one giant jump, and the payoff's sign there."""
    own, generator = findings.sources[source], np.random.default_rng(0)
    if not is_heavy(own.law, own.side):
        return 0.0, 0.0
    paths = (
        findings.causes[0].paths.take(np.s_[:_PROBES, : findings.fluid.most_jumps - 1])
        if findings.causes
        else Jumps.none(_PROBES)
    )
    index, times = min(tail_index(own.law, own.side), 2.0), generator.random((_PROBES, 1))
    payoffs = []
    for depth in (12 * index, 18 * index):
        giant = (np.full((_PROBES, 1), source), np.full((_PROBES, 1), paths.log_rarities.min(initial=0) - depth), times)
        verdict = findings.fluid.judge(Jumps(*map(np.hstack, zip(paths, giant, strict=True))))
        payoffs.append(np.where(verdict.hits, amounts_of(scores, verdict.values), 0))
    with np.errstate(all="ignore"):
        powers = np.where(np.isinf(payoffs[1]), np.inf, np.log(payoffs[1] / payoffs[0]) / (6 * index))
    powers = np.where(np.isnan(powers) | (payoffs[0] == 0), 0, powers)
    return max(float(powers.max()), 0.0), float(np.sign(payoffs[1][powers.argmax()]))
