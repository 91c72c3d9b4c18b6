"""Whether a simulator's event depends on draws that the guide cannot steer."""

import numpy as np
from scipy import special

from jaxrare.paths.sampler import Draws
from jaxrare.processes.simulator.model import Simulator, listing, reliance_doubt
from jaxrare.processes.simulator.sources import SEED_SCORES
from jaxrare.tuning.guided.climb import PATHS, Climb

_RELIANT_SHARE = 0.005  # of the event: less could hardly move an estimate


def reliance_doubts(climb: Climb, hits: Draws) -> tuple[str, ...]:
    """Runs typical hits again with another seed for the unsteered draws, and counts those that leave the event."""
    model = climb.runner.problem.process
    if not isinstance(model, Simulator) or listing(model).unsteered:  # which are always warned of
        return ()
    generator = np.random.default_rng(0)
    chosen = generator.choice(len(hits.indicator), PATHS, p=special.softmax(hits.log_weight.astype(float)))
    scores = np.array(hits.details.scores[chosen])
    scores[:, -SEED_SCORES:] = generator.standard_normal((PATHS, SEED_SCORES))
    left = np.mean(climb.holding_rows(scores).margins < np.inf)
    return (reliance_doubt(model),) if left > _RELIANT_SHARE else ()
