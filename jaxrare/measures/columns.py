"""Several weighted averages over the same paths, and tuning for averages that are not probabilities."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.choice import Choice
from jaxrare.core.compile import kernel
from jaxrare.core.deadline import until_out_of_time
from jaxrare.core.doubt import percent, wider_floats
from jaxrare.core.numerics import smallest
from jaxrare.core.pytree import Pytree, canonical
from jaxrare.core.streams import Streams
from jaxrare.distributions.properties import is_heavy
from jaxrare.engine.stopping import DEFAULT_REL_ERROR, Stopping
from jaxrare.methods import fold
from jaxrare.methods.base import Draws, Sampler
from jaxrare.tuning import seeding
from jaxrare.tuning.fluid import Jumps
from jaxrare.tuning.pilot import Pilot

_PROBES = 64
_EMPHASISED_ROUNDS = 2


class Scores(Pytree):
    def __call__(self, hit: jax.Array, values: Any) -> jax.Array:
        """One path's columns, from whether it is in the event and from the problem's statistics."""
        raise NotImplementedError

    def amount(self, values: Any) -> jax.Array:
        """The number whose mean is wanted, for a path in the event."""
        raise NotImplementedError


class Exceedances(Scores):
    """Whether the last statistic is above each level; then, with a `base`, by how much it is above that."""

    def __init__(self, levels: np.ndarray, base: float | None = None) -> None:
        self.levels, self.base = levels, base

    def __call__(self, hit: jax.Array, values: Any) -> jax.Array:
        above = (values[-1] > self.levels).astype(float)
        return above if self.base is None else jnp.append(above, self.amount(values))

    def amount(self, values: Any) -> jax.Array:
        return jnp.maximum(values[-1] - self.base, 0)


class Scored(Sampler):
    def __init__(self, sampler: Any, scores: Scores) -> None:
        self.sampler, self.scores = sampler, scores

    def draw(self, streams: Streams) -> Draws:
        draws = self.sampler.draw(streams)

        def one(score: jax.Array, values: Any, correction: Any) -> jax.Array:
            if correction is None:
                columns = self.scores(score != 0, values)
            else:
                levels = [jnp.broadcast_to(value, (3,)) for value in values]
                columns = fold.debiased(
                    correction, jax.vmap(self.scores)(self.sampler.problem.judge(levels)[0], levels)
                )
            return jnp.where(jnp.isnan(score), jnp.nan, columns)

        return Draws(draws.log_weight, jax.vmap(one)(draws.score, draws.values, draws.correction), draws.unfinished)

    def effort(self, streams: Streams) -> jax.Array | None:
        return self.sampler.effort(streams)

    def arranged(self, block: int, unroll: int) -> Sampler:
        return self._replace(sampler=self.sampler.arranged(block, unroll))

    def for_cpu(self) -> tuple[int, int]:
        return self.sampler.for_cpu()

    def steps(self) -> float:
        return self.sampler.steps()

    def floats_held(self) -> int:
        return self.sampler.floats_held() + 64


def finest(value: Any) -> np.ndarray:
    """One number a path: under debiasing, the finest of the three."""
    return np.reshape(value, (len(value), -1))[:, -1]


@kernel
def _amounts(scores: Scores, values: Any) -> jax.Array:
    return jax.vmap(scores.amount)(values)


def _payoffs(scores: Scores, values: Any) -> np.ndarray:
    paths = len(values[0])
    padded = np.arange(1 << paths.bit_length()) % paths  # few shapes, so few compilations
    return np.asarray(_amounts(canonical(scores), [finest(value)[padded] for value in values]), float)[:paths]


class Steered(NamedTuple):
    sampler: Sampler
    infinite: float | None = None  # the mean, where a jump's tail makes it +inf, -inf or NaN
    warnings: tuple[str, ...] = ()


def _growth(pilot: Pilot, scores: Scores, source: int) -> tuple[float, float]:
    """The power of 1 / rarity at which the payoff grows with one giant jump, and the payoff's sign there."""
    own, generator = pilot.fluid.sources[source], pilot.generator
    if not is_heavy(own.law, own.side):
        return 0.0, 0.0
    paths = (
        pilot.causes[0].paths.take(np.s_[:_PROBES, : pilot.fluid.most_jumps - 1])
        if pilot.causes
        else Jumps.none(_PROBES)
    )
    index, times = min(own.law._index(own.side), 2.0), generator.random((_PROBES, 1))
    payoffs = []
    for depth in (12 * index, 18 * index):
        giant = (np.full((_PROBES, 1), source), np.full((_PROBES, 1), paths.log_rarities.min(initial=0) - depth), times)
        verdict = pilot.fluid.judge(Jumps(*map(np.hstack, zip(paths, giant, strict=True))))
        payoffs.append(np.where(verdict.hits, _payoffs(scores, verdict.values), 0))
    with np.errstate(all="ignore"):
        powers = np.where(np.isinf(payoffs[1]), np.inf, np.log(payoffs[1] / payoffs[0]) / (6 * index))
    powers = np.where(np.isnan(powers) | (payoffs[0] == 0), 0, powers)
    return max(float(powers.max()), 0.0), float(np.sign(payoffs[1][powers.argmax()]))


def steer(choice: Choice, scores: Scores, stopping: Stopping) -> Steered:
    """Retunes a mixture for the mean of an amount.

    A payoff that grows like rarity^-g has infinite variance once g ≥ 1/2, unless the largest jump is drawn with a
    density like rarity^-g too. The ladder gets such rungs, which bound the weighted payoff.
    """
    pilot = choice.pilot
    if pilot is None or not len(pilot.pool):
        return Steered(Scored(choice.sampler, scores))
    growths, signs = np.array([_growth(pilot, scores, source) for source in range(len(pilot.fluid.sources))]).T
    if growths.max() > 0.999:
        signs = np.unique(signs[growths > 0.999])
        return Steered(Scored(choice.sampler, scores), signs[0] * math.inf if len(signs) == 1 else math.nan)
    pilot.ladder = seeding.with_heavy_rungs(pilot.ladder, pilot.causes, growths)
    pilot.mixture = pilot.mixture._replace(ladder=pilot.ladder)
    sizes = np.nan_to_num(np.abs(_payoffs(scores, pilot.pool.values)), posinf=0)
    typical = np.exp(pilot.pool.log_weights - pilot.pool.log_probability) @ sizes or 1.0

    def emphasis(details: Any, values: Any) -> np.ndarray:
        return np.log1p(np.nan_to_num(np.abs(_payoffs(scores, values)), posinf=0) / typical)

    with stopping.tuning(), until_out_of_time():
        for _ in range(_EMPHASISED_ROUNDS):
            pilot.round(emphasis)
        pilot.finish(emphasis)
    lost = math.exp(min((math.log(smallest()) + 5 - pilot.pool.log_probability) * (1 - growths.max()), 0))
    doubt = (
        f"the tail is so heavy that about {percent(lost)} of the mean comes from jumps beyond this float width, "
        f"and is left out: {wider_floats('cap the amount')}"
    )
    return Steered(
        Scored(pilot.sampler, scores),
        None,
        (doubt,) if growths.max() > 0.5 and lost > (stopping.rel_error or DEFAULT_REL_ERROR) / 3 else (),
    )
