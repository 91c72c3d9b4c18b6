"""The search that climbs the event's margin, and the ties that it meets at the level."""

import math

import numpy as np

from jaxrare.core.pytree import joined
from jaxrare.core.types import Array
from jaxrare.events.events import conjunctions
from jaxrare.tuning.search.scout import Climb, Scout

_MOST_BRANCHES = 8  # of a union that are climbed one by one
_ROUNDING = 1e-4  # of a level: a program's rounding can move a tie so far in float32
_GAP = 100.0  # times that rounding, to the nearest value that is no tie
_TIED_SHARE = 0.005  # of the paths: fewer could be chance, and would not matter


def margin_climbs(scout: Scout, generator: np.random.Generator, log_least: float = -math.inf) -> list[Climb]:
    """Each branch of a union has its own, since a margin that rises early need not be the likelier one."""
    event = scout.model.problem.event
    conditions = np.arange(len(event.conditions()))
    branches = conjunctions(event)
    masks = [np.isin(conditions, each) for each in branches] if len(branches) <= _MOST_BRANCHES else [conditions >= 0]
    climbs = [scout.climb(scout.lead._replace(allowed=mask), generator, log_least) for mask in masks]
    scout.lead = scout.lead._replace(factors=climbs[0].pilot.order.lead.factors)
    return climbs


def _slack_for(margins: Array, is_met: Array, others: Array, most: float, is_strict: bool) -> float:
    """`others` are margins that the climb passed on its way, which show the gap where every path is tied."""
    sizes = np.unique(np.abs(np.append(margins, others)))
    is_edge = (sizes[:-1] <= most) & (sizes[1:] > _GAP * sizes[:-1]) & (sizes[:-1] > 0)
    rounding = sizes[:-1][is_edge].max(initial=0)
    is_misjudged = (np.abs(margins) <= rounding) & (is_met == is_strict)
    return (-2 if is_strict else 2) * float(rounding) if is_misjudged.mean() > _TIED_SHARE else 0.0


def slack_for_ties(scout: Scout, climbs: list[Climb]) -> np.ndarray:
    """For each condition, what makes its values that differ from the level only by rounding count as equal to it."""
    conditions = scout.model.problem.event.conditions()
    met, margins = scout.model.verdicts(
        joined(*(each.values for climb in climbs for each in (climb.hits, climb.near_misses)))
    )
    levels = climbs[0].pilot.plan.levels[: climbs[0].pilot.levels if len(conditions) == 1 else 0]
    return np.array(
        [
            _slack_for(own, is_met, levels, _ROUNDING * abs(condition.level), "=" not in condition.relation)
            for condition, own, is_met in zip(conditions, margins.T, met.T, strict=True)
        ]
    )
