"""The relative error of `BigJump` as a smooth function of γ and w."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxrare.core.compile import kernel
from jaxrare.core.modes import broadcasting
from jaxrare.core.numerics import floats, smallest
from jaxrare.core.pytree import Pytree, canonical, replaced, stacked
from jaxrare.core.types import Array, Number, Seed
from jaxrare.distributions.capabilities import UP
from jaxrare.methods.big_jump import log_density_inside, per_source
from jaxrare.methods.mixture.sampler import Details
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Draws
from jaxrare.paths.skeleton.counts import BigJumpCounts, Counts
from jaxrare.paths.skeleton.layout import jump_sources, row_slices
from jaxrare.processes.properties import horizon_of
from jaxrare.tuning.causes.search import findings_of
from jaxrare.tuning.descent import default_optimizer, descend
from jaxrare.tuning.mixture.pilot import Pilot, first_pilot, next_round

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


SOFTNESS = 0.02  # the width of B's edge, in log γ
STEPS = 400  # of the descent
_FIRST_SOFTNESS = 0.5  # from which it is annealed
_PATHS = 16_384  # hits are padded to a multiple of this
_NO_SHARE = -1e4  # in logs, of the padding
_ANY = 1e3  # the log γ of a source that need not jump
_DECADES_A_ROUND = 1.5  # of probability, that a round reaches further outside B
_MOST_DEEP_ROUNDS = 8  # twelve decades


def log_gammas(pilot: Pilot, details: Details, union: Counts) -> np.ndarray:
    """The log of the largest γ at which each path still has its jumps: one entry a (path, member, source)."""
    horizon = float(horizon_of(pilot.problem.process))
    sources = jump_sources(pilot.problem.process.clock())
    result = np.full((len(details.sizes), len(union), len(sources)), _ANY)
    for member, counts in enumerate(union):
        for index in np.flatnonzero(counts):
            size = details.sizes[:, row_slices(pilot.depths)[index].start + counts[index] - 1].astype(float)
            result[:, member, index] = np.log(
                np.maximum(size * (1 if sources[index].side == UP else -1) / horizon, 1e-30)
            )
    return result


def pilot_for(problem: Problem, union: Counts, seed: Seed, size: int) -> Pilot:
    """A first pilot whose skeleton is deep enough to tell which of its hits lie in B."""
    return first_pilot(problem, findings_of(problem, seed), seed, size, np.max(union, axis=0).tolist())


def _typical_log_gammas(pilot: Pilot, union: Counts) -> np.ndarray:
    """For each source, the median over the hits in which its jumps are the ones that count."""
    sizes = log_gammas(pilot, pilot.hits.details, union)
    weights = np.exp(pilot.hits.log_weight - pilot.log_probability)
    own = sizes[np.arange(len(sizes)), sizes.min(2).argmax(1)].T
    return np.array(
        [
            np.quantile(x[x < _ANY], 0.5, weights=weights[x < _ANY] + 1e-300, method="inverted_cdf")
            if np.any(x < _ANY)
            else 0
            for x in own
        ]
    )


def slack_of(pilot: Pilot, union: Counts, log_gamma: np.ndarray, hits: Draws) -> np.ndarray:
    """How far inside B each path is: by its best member of the union, which is as good as its weakest source."""
    return (log_gammas(pilot, hits.details, union) - log_gamma).min(2).max(1)


def outward_round(pilot: Pilot, union: Counts, log_gamma: np.ndarray, log_least: float) -> Pilot:
    """Draws the pilot towards hits with ever smaller jumps, down to this share of the event."""
    slack = functools.partial(slack_of, pilot, union, log_gamma)
    known = slack(pilot.hits)
    order = np.argsort(known)
    log_share_below = np.logaddexp.accumulate(pilot.hits.log_weight[order]) - pilot.log_probability
    # Weighting by one over the share of the event below gives every decade of that share the same attention.
    flat = -np.logaddexp(log_share_below, max(log_least, log_share_below[min(30, len(order) - 1)]))
    return next_round(pilot, lambda hits: np.interp(slack(hits), known[order], flat))


class Surrogate(Pytree):
    """Call it with (gamma, w) for the relative error of one replication of `BigJump`: the square root of cv².

    The second moment is P(A∩B) / (w + (1 - w) / P(B)) + P(A∖B) / w. P(B) is exact, and the two parts of the event
    come from weighted pilot hits, with the edge of B softened by a logistic curve of width `softness` in log γ.
    """

    def __init__(self, pilot: Pilot, union: Counts) -> None:
        if not pilot.hit_count:
            raise ValueError(
                "the pilot found no path in the event, so there is nothing to tune: check that it can happen"
            )
        self.typical = _typical_log_gammas(pilot, union)
        depth = max(pilot.log_probability - 2, -25)  # hits outside B matter down to a probability of P(A)²
        for _ in range(min(math.ceil(-depth / math.log(10) / _DECADES_A_ROUND), _MOST_DEEP_ROUNDS)):
            pilot = outward_round(pilot, union, self.typical, depth)
        sizes = log_gammas(pilot, pilot.hits.details, union)
        log_weights = pilot.hits.log_weight
        padding = -len(sizes) % _PATHS  # so that similar problems share a compilation
        self._sizes = np.pad(sizes, ((0, padding), (0, 0), (0, 0)), mode="edge").transpose(1, 2, 0)
        self._log_shares = np.pad(log_weights - pilot.log_probability, (0, padding), constant_values=_NO_SHARE)
        self._process = pilot.problem.process
        self._union = union
        self.log_probability = pilot.log_probability

    @staticmethod
    def batch(surrogates: Sequence["Surrogate"]) -> "Surrogate":
        """One surrogate whose arrays have a row for each of these, for `jax.vmap`."""
        return stacked(each._padded(max(len(own._log_shares) for own in surrogates)) for each in surrogates)  # noqa: SLF001

    def _padded(self, paths: int) -> "Surrogate":
        padding = 0, paths - len(self._log_shares)
        sizes = np.pad(self._sizes, ((0, 0), (0, 0), padding), mode="edge")
        return replaced(self, _sizes=sizes, _log_shares=np.pad(self._log_shares, padding, constant_values=_NO_SHARE))

    def _log_second_moment(self, gamma: Number | Sequence[Number], w: Number, softness: Number) -> jax.Array:
        gamma = floats(jnp.stack([floats(value) for value in per_source(gamma, len(self._union[0]))]))
        counts = BigJumpCounts(self._process.clock(), list(gamma * horizon_of(self._process)), self._union)
        slack = (floats(self._sizes) - jnp.log(gamma)[:, None]).min(1).max(0) / softness
        inside = logsumexp(self._log_shares + jax.nn.log_sigmoid(slack)) - log_density_inside(
            w, counts.log_probability()
        )
        # A logistic tail falls too slowly for weights that span many decades, so it is cut off like a normal's.
        outside = logsumexp(self._log_shares + jax.nn.log_sigmoid(-slack) - jnp.maximum(slack - 3, 0) ** 2) - jnp.log(w)
        return jnp.logaddexp(inside, outside) - self.log_probability

    @broadcasting
    def log_cv2(self, gamma: Number | Sequence[Number], w: Number, softness: Number = SOFTNESS) -> jax.Array:
        """The log of cv², which is the better scale to descend on."""
        log_second = jnp.maximum(self._log_second_moment(gamma, w, softness), smallest())
        return log_second + jnp.log(-jnp.expm1(-log_second))

    def __call__(self, gamma: Number | Sequence[Number], w: Number, softness: Number = SOFTNESS) -> jax.Array:
        return jnp.exp(self.log_cv2(gamma, w, softness) / 2)


def _natural(parameters: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
    return jnp.exp(parameters[0]), jnp.clip(jax.nn.sigmoid(parameters[1]), 1e-4, 1 - 1e-4)


def _annealed_loss(parameters: tuple[Array, Array], progress: jax.Array, surrogate: Surrogate) -> jax.Array:
    """A soft edge at first gives a slope even where γ starts above every jump."""
    softness = SOFTNESS * (_FIRST_SOFTNESS / SOFTNESS) ** jnp.maximum(1 - 3 * progress, 0)
    gamma, w = _natural(parameters)
    # Where B misses the whole event, or is certain, the error is flat; a slight pull leads back to the hits' sizes.
    pull = jnp.maximum(1 - 3 * progress, 0) * jnp.sum((jnp.log(gamma) - surrogate.typical) ** 2)
    return surrogate.log_cv2(gamma, w, softness) + 0.5 * pull


@kernel
def _along(route: tuple[Array, Array], surrogate: Surrogate) -> tuple[jax.Array, jax.Array, jax.Array]:
    gamma, w = _natural(route)
    return gamma, w, jax.lax.map(lambda pair: surrogate.log_cv2(*pair), (gamma, w))


def descent_from(
    surrogate: Surrogate, gamma: Number | Sequence[Number], w: float, optimizer: "Optimizer | None", steps: int
) -> dict[str, np.ndarray]:
    """The route from these values: gamma, w and cv² at each step."""
    begin = canonical((np.log(np.array(gamma, float)), np.array(math.log(w / (1 - w)))))
    data = canonical(surrogate)
    route, _ = descend(_annealed_loss, optimizer or default_optimizer(steps, 0.15), steps, begin, data)
    gammas, shares, log_cv2 = (np.asarray(part, float) for part in _along(route, data))
    return {"gamma": gammas, "w": shares, "cv2": np.exp(log_cv2)}
