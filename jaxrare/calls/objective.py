"""A probability or a risk measure as a pure function of the parameters, for a user's own optimiser."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.calls.risk.tail_risk import risk_of
from jaxrare.core.doubt import announce
from jaxrare.core.modes import broadcasting, host_call
from jaxrare.core.pytree import Pytree
from jaxrare.core.types import Array
from jaxrare.driver.job import Build, host_seed
from jaxrare.engine.stopping import Stopping
from jaxrare.gradients.boundary import kernel_at
from jaxrare.gradients.family import UNTRACEABLE, Family, Measured, Names, Parameters, checked_measure
from jaxrare.gradients.pilot import first_paths
from jaxrare.gradients.slopes import Local, Reading, Site, read
from jaxrare.paths.scores.choice import model_of

_STALE = 1.0  # the root mean square change in the log weights of paths, past which they stand for another event


class Objective(Pytree):
    """Call it with a dictionary of parameters, for the log of the probability or for the risk measure.

    It rests on paths that were drawn in the event at one set of parameters: their normal `scores`, one row a path, and
    their `weights`, which add up to 1. It is right there, and so is its gradient. Further off it extrapolates, and it
    cannot see a cause that had no paths. Once `is_stale(parameters)` is true, make a new one.
    """

    def __init__(self, local: Local, value: float) -> None:
        self._family = local.family
        self._site = local.site
        self._hits = local.hits
        self._reading = local.reading
        hazards, self._steepness = local.hazards()
        self._kernel = kernel_at(hazards)
        self._value = value

    @property
    def scores(self) -> Array:
        return self._hits.scores

    @property
    def weights(self) -> Array:
        return self._hits.weights

    def _changes(self, parameters: Parameters) -> Reading:
        now = read(self._family, self._site, jnp.asarray(self._family.names.joined(parameters)), self._hits)
        return Reading(now.margins - self._reading.margins, now.log_chances - self._reading.log_chances)

    @broadcasting
    def __call__(self, parameters: Parameters) -> jax.Array:
        # A path that is pushed in by so much of its hazard stands for exp(that) times as many.
        moves, log_ratios = self._changes(parameters)
        pushes = self._steepness * moves
        weights = self.weights
        curvature = jax.nn.logsumexp(pushes + log_ratios, b=weights) - weights @ (pushes + log_ratios)
        density = weights @ (self._kernel * self._steepness)
        if self._family.measure == "expected_shortfall":
            return self._value + weights @ (moves + self._reading.margins * log_ratios) + curvature / density
        rise = weights @ (self._kernel * pushes + log_ratios) + curvature
        return self._value + (rise if self._family.measure == "probability" else rise / density)

    @broadcasting
    def is_stale(self, parameters: Parameters) -> jax.Array:
        moves, log_ratios = self._changes(parameters)
        return jnp.logical_not(self.weights @ (self._steepness * moves + log_ratios) ** 2 <= _STALE**2)

    def __repr__(self) -> str:
        return f"Objective({self._family.measure}, from {len(self.weights):,} paths)"


@host_call
def objective(
    key: jax.Array,
    build: Build,
    parameters: Parameters,
    *,
    measure: Measured = "probability",
    tail: float | None = None,
) -> Objective:
    """The log of the probability near these `parameters`, as a pure function that `jax.grad`, `jit` and `scan` accept.

    Args:
        key: A JAX PRNG key.
        build: From the parameters, by name, to (process, event). For a risk measure, to (process, statistic).
        parameters: The value of each: a number or an array.
        measure: "probability", or else "value_at_risk" or "expected_shortfall" for that in place of the log.
        tail: The chance of passing the value at risk, for the last two.

    Examples:
        >>> def bar(strength):
        ...     return rare.Simulator(lambda key: jax.random.normal(key) - strength), rare.Final() > 0
        >>> log_probability = rare.objective(jax.random.key(0), bar, {"strength": 5.0})
        >>> round(float(jax.grad(log_probability)({"strength": 5.0})["strength"]))
        -5
        >>> [bool(log_probability.is_stale({"strength": each})) for each in (5.1, 6.0)]
        [False, True]
    """
    names, vector = Names.of(parameters)
    seed = host_seed(key, dict(parameters))
    tail = checked_measure(measure, tail)
    family = Family(build, names, measure)
    risk = None if tail is None else risk_of(*family.statistic_at(vector), tail, seed, Stopping(), None)
    level = risk.level.value if risk else 0.0
    if risk and not math.isfinite(risk.shortfall.value if measure == "expected_shortfall" else level):
        raise ValueError(f"the {measure.replace('_', ' ')} was not found: {'; '.join(risk.warnings)}")
    job, hits, moments = first_paths(family.built(vector, level)[0], seed, Stopping(), None)
    if job.choice.stop:
        raise KeyboardInterrupt
    if hits is None or job.choice.tuning is None:
        raise ValueError("no path in the event was found: check that it can happen at these parameters")
    try:
        local = Local(family, Site(vector, level, model_of(job.choice.tuning.problem)), hits)
        rough = [name for name in names.shapes if not local.is_smooth(name, np.random.default_rng(seed))]
    except UNTRACEABLE as error:
        raise TypeError(f"JAX cannot differentiate build's model, so use rare.design: {error}") from error
    doubts = [f"{name} moves the model by jumps, which the gradient leaves out: use rare.design" for name in rough]
    announce([*(risk.warnings if risk else ()), *job.lasting_doubts(moments).warnings, *doubts])
    if risk is None:
        return Objective(local, float(moments.log_values[0]))
    return Objective(local, level if measure == "value_at_risk" else risk.shortfall.value)
