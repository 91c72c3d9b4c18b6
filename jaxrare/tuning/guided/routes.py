"""Every way into an event that splitting and the search for jumps can find."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrare.core.pytree import replaced
from jaxrare.paths.scores.runner import Runner
from jaxrare.paths.scores.static import OWN, StaticRunner
from jaxrare.tuning.guided.climb import Climb
from jaxrare.tuning.guided.learner import Expected
from jaxrare.tuning.guided.shots import Route, jump_routes, relaxed, wide_route
from jaxrare.tuning.search import Findings

_NEGLIGIBLE = math.log(1e-4)  # beside the likeliest route, allowing for how rough their probabilities are
_COVERED = 0.1  # splitting knows a route if this share of its paths has a score as far out
_SEARCH_ERROR = 0.5  # in logs, of a route by one jump
_CAUSE_ERROR = 2.0
_MOST_LEAN_DRAWS = 32
_MOST_COMPARED = 2048  # inputs, in pairs: about a tenth of a second


class Routes(NamedTuple):
    runner: Runner
    groups: list[list[Route]]  # each gets a network
    expected: Expected


def _largest(route: Route) -> np.ndarray:
    return np.abs(np.asarray(route.climb.population.scores)).max((0, 1))


def _standing_out(scores: np.ndarray) -> np.ndarray:
    """How far each input's law in the event is from its own, given the input that it is most closely tied to."""
    variances = np.maximum(scores.var(1), 1e-4)
    divergences = scores.mean(1) ** 2 + variances - np.log(variances)
    leading = np.argsort(-divergences)[:_MOST_COMPARED]
    standard = (scores - scores.mean(1, keepdims=True))[leading] / np.sqrt(variances[leading, None] * scores.shape[1])
    ties = (standard @ standard.T * (1 - np.eye(len(leading)))) ** 2
    divergences[leading] -= np.log(np.maximum(1 - ties.max(1), 1e-4))
    return divergences


def _laid_out(runner: Runner, climb: Climb, routes: Sequence[Route]) -> Runner:
    """With no path, inputs that stand out in the event are drawn first. Nominal draws show the others' leans."""
    if not isinstance(runner, StaticRunner) or not routes:
        return runner
    scores = np.hstack([np.asarray(route.climb.population.scores)[:, 0] for route in routes])
    first, leans = np.argsort(-_standing_out(scores))[:OWN], np.zeros(runner.ticks)
    for _ in range(min(runner.ticks // OWN, _MOST_LEAN_DRAWS) if runner.ticks > OWN else 0):
        climb = climb.fresh()
        ranks = np.searchsorted(np.sort(climb.margins), climb.margins)
        leans += np.asarray(climb.population.scores)[:, 0] @ (ranks - ranks.mean()).astype(np.float32)
    leans[first] = 0
    order = np.append(first, np.setdiff1d(np.arange(runner.ticks), first))
    return replaced(runner, layout=runner.layout_for(order, leans / (leans.std() or 1)))


def routes_of(runner: Runner, climbs: Sequence[Climb], findings: Findings, seed: np.ndarray) -> Routes:
    """`climbs` have gone as far as they can."""
    generator = np.random.default_rng(seed)
    climbed = [Route(climb, climb.log_estimate, climb.log_estimate) for climb in climbs if climb.arrived]
    whole = climbs[0]._replace(scale=climbs[0].scale._replace(allowed=np.ones_like(climbs[0].scale.allowed)))
    shots = jump_routes(whole, runner, findings, generator)
    if not climbed and (wide := wide_route(whole, runner, generator)):
        shots.append(wide)
    least = max((route.log_probability for route in (*climbed, *shots)), default=0.0) + _NEGLIGIBLE
    climbed = [relaxed(route) for route in climbed if route.log_probability > least]
    log_climbed = float(logsumexp([-math.inf, *(route.log_probability for route in climbed)]))

    def is_new(route: Route) -> bool:
        far = np.quantile(_largest(route), 0.25)
        return route.log_probability > log_climbed + 3 or all(
            np.mean(_largest(each) >= far) < _COVERED for each in climbed
        )

    shots = [
        route for route in map(relaxed, (route for route in shots if route.log_probability > least)) if is_new(route)
    ]
    error = max(
        [climb.log_error for climb in climbs] + [_CAUSE_ERROR if findings.causes else _SEARCH_ERROR] * bool(shots)
    )
    value, surely = logsumexp([[log_climbed] * 2, *((each.log_probability, each.log_surely) for each in shots)], axis=0)
    expected = Expected(float(value), float(surely), error)
    return Routes(
        _laid_out(runner, whole, [*climbed, *shots]), [group for group in (climbed, shots) if group], expected
    )
