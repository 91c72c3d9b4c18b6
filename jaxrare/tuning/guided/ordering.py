"""The order in which a network draws the inputs of a model with no path."""

from collections.abc import Sequence

import numpy as np

from jaxrare.methods.guided.sampler import feed_for
from jaxrare.methods.guided.static_feed import OWN, Layout, StaticFeed
from jaxrare.tuning.search.found import Found
from jaxrare.tuning.search.scout import Probes, Scout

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


def laid_out(scout: Scout, found: Sequence[Found], generator: np.random.Generator) -> Layout | None:
    """Orders a static model's inputs: first those that stand out in the event. Nominal draws show the others' leans."""
    feed = feed_for(scout.model)
    if not isinstance(feed, StaticFeed) or scout.model.has_time:
        return None
    count = scout.model.size
    first = np.argsort(-_standing_out(np.concatenate([each.scores for each in found]).T))[:OWN]
    leans = np.zeros(count)
    for _ in range(min(count // OWN, _MOST_LEAN_DRAWS) if count > OWN else 0):
        nominal = scout.probed(Probes(), generator).particles
        ranks = np.searchsorted(np.sort(nominal.height), nominal.height)
        leans += (ranks - ranks.mean()).astype(np.float32) @ nominal.scores
    leans[first] = 0
    return feed.layout_for(np.append(first, np.setdiff1d(np.arange(count), first)), leans / (leans.std() or 1))
