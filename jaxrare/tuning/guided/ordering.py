"""The order in which a network draws the inputs of a model with no path."""

from collections.abc import Sequence

import numpy as np

from jaxrare.core.pytree import replaced
from jaxrare.paths.scores.runner import Runner
from jaxrare.paths.scores.static import OWN, StaticRunner
from jaxrare.tuning.guided.climb import Climb
from jaxrare.tuning.guided.jumps import Particles

_MOST_LEAN_DRAWS = 32  # batches of nominal paths
_MOST_COMPARED = 2048  # inputs, in pairs: about a tenth of a second


def _standing_out(scores: np.ndarray) -> np.ndarray:
    """How far each input's law in the event is from its own, given the input that it is most closely tied to."""
    variances = np.maximum(scores.var(1), 1e-4)
    divergences = scores.mean(1) ** 2 + variances - np.log(variances)
    leading = np.argsort(-divergences)[:_MOST_COMPARED]
    standard = (scores - scores.mean(1, keepdims=True))[leading] / np.sqrt(variances[leading, None] * scores.shape[1])
    ties = (standard @ standard.T * (1 - np.eye(len(leading)))) ** 2
    divergences[leading] -= np.log(np.maximum(1 - ties.max(1), 1e-4))
    return divergences


def laid_out(runner: Runner, climb: Climb, found: Sequence[Particles]) -> Runner:
    """Orders a static model's inputs: first those that stand out in the event. Nominal draws show the others' leans."""
    if not isinstance(runner, StaticRunner) or runner.has_time or not found:
        return runner
    scores = np.hstack([each.climb.rows.T for each in found])
    first = np.argsort(-_standing_out(scores))[:OWN]
    leans = np.zeros(runner.ticks)
    draws = min(runner.ticks // OWN, _MOST_LEAN_DRAWS) if runner.ticks > OWN else 0
    for _ in range(draws):
        climb = climb.fresh()
        ranks = np.searchsorted(np.sort(climb.margins), climb.margins)
        leans += np.asarray(climb.population.scores)[:, 0] @ (ranks - ranks.mean()).astype(np.float32)
    leans[first] = 0
    order = np.append(first, np.setdiff1d(np.arange(runner.ticks), first))
    return replaced(runner, layout=runner.layout_for(order, leans / (leans.std() or 1)))
