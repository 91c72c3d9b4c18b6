"""Fits a network to recorded ticks, by weighted maximum likelihood."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import epsilon, floats, matmul
from jaxrare.core.pytree import Number, canonical, joined
from jaxrare.methods.guided.network import FIELDS, HIDDEN, JUMP, Frame, Network, outputs, score_law
from jaxrare.paths.scores.record import UNUSED, Record
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.descent import default_optimizer, descend
from jaxrare.tuning.guided.climb import PATHS
from jaxrare.tuning.guided.jumps import Particles
from jaxrare.tuning.guided.replay import record_of
from jaxrare.tuning.weights import effective_size

STEPS = 800
_RATE = 0.015
_SPARSITY = 1.5  # the cost of a unit of any weight, in log likelihood
_BATCH = 1024
_BATCHES = 256
_AVERAGED = 0.2  # of the last steps: their noise would be paid for at every tick of a path
_REMEMBERED = 0.4
_GOLDEN = (math.sqrt(5) - 1) / 2
_FARS = (3.5, 1.0)
_GUMBEL_MEAN = 0.2
_LEAST_SHARE = 0.1
_COPIES_WORTH = 0.15  # of independent paths, since splitting's share their ancestors
_LEAST_ODDS = 0.02  # of a jump in a path, where the data show none


class Lessons(NamedTuple):
    """Batches of ticks: (batches, fields, ticks), with the fields of a `Record` but a weight for the priority."""

    rows: Any
    frame: Any
    scores: Any  # in a path
    last_step: Any
    penalty: Any


class Ticks(NamedTuple):
    """Recorded ticks, one a row, and how many independent ones they are worth."""

    rows: np.ndarray
    worth: float

    def pooled(self, earlier: "Ticks") -> "Ticks":
        """Earlier ticks keep a part, so that a round that is unlucky cannot make the guide forget."""
        worth = self.worth + _REMEMBERED * earlier.worth
        kept = np.arange(len(self.rows)) * _GOLDEN % 1 < self.worth / worth
        return Ticks(np.where(kept[:, None], self.rows, earlier.rows), worth)


class Fit(NamedTuple):
    network: Network
    frame: Frame
    ticks: Ticks


def sampled_ticks(record: Record, weights: np.ndarray, generator: np.random.Generator) -> Ticks:
    """Drawn in proportion to their path's weight and their priority."""
    chances = np.cumsum((weights[:, None] * record.totals).ravel(), dtype=float)
    targets = (np.arange(_BATCH * _BATCHES) + generator.random()) / (_BATCH * _BATCHES) * chances[-1]
    chosen = generator.permutation(np.minimum(np.searchsorted(chances, targets, "right"), len(chances) - 1))
    rows = np.nan_to_num(np.take(np.reshape(record.rows, (len(chances), -1)), chosen, 0), posinf=1e30, neginf=-1e30)
    rows[:, -1] = 1 / np.maximum(rows[:, -1], 1)
    rows[:, -1] /= rows[:, -1].mean()
    slots = np.average((record.totals > 0).sum(1), weights=weights)
    return Ticks(rows, min(effective_size(weights) * slots, len(rows)))


def frame_of(runner: Runner, rows: np.ndarray) -> Frame:
    features = rows[: 2**14, : -2 - runner.width].astype(float)
    features = np.clip(features, *np.quantile(features, [0.002, 0.998], axis=0))
    spreads = features.std(0)
    varied = spreads > 16 * epsilon() * np.abs(features.mean(0))
    return Frame(features.mean(0), varied / np.where(varied, spreads, 1), runner.leans())


def first_network(runner: Runner, rows: np.ndarray, far: float, generator: np.random.Generator) -> Network:
    """The nominal law, with its Gumbel parts where the data have too many scores beyond `far`."""
    count = rows.shape[1] - runner.width - 2
    scores = rows[:, count:-2]
    kinds = rows[:, -2].astype(int)
    weights = rows[:, -1]
    starts = np.zeros((FIELDS, runner.width, runner.kinds))

    def mean(values: np.ndarray) -> np.ndarray:
        """By kind, drawn towards the whole's by one tick in a thousand."""
        totals = np.array([np.bincount(kinds, weights * own, runner.kinds) for own in values.T])
        sizes = np.bincount(kinds, weights, runner.kinds)
        return (totals + 1e-3 * totals.sum(1, keepdims=True) / runner.ticks) / (
            sizes + 1e-3 * sizes.sum() / runner.ticks
        )

    remaining = mean(rows[:, 1:2])
    for side, sign in enumerate((-1, 1)):
        beyond = sign * scores > far
        share = np.clip((mean(beyond) - special.ndtr(-far)) / special.ndtr(far), 0, 0.99)
        starts[2 + side] = np.log(np.maximum(share / (1 - share) * remaining, _LEAST_ODDS)) / 2
        edge = sign * mean(beyond * scores) / (mean(beyond) + 1e-12) - _GUMBEL_MEAN
        starts[4 + side] = np.where(share * remaining > _LEAST_ODDS, sign * (edge - JUMP), 0)
    return Network(
        generator.normal(0, count**-0.5, (HIDDEN, count)),
        generator.normal(0, 0.7, (HIDDEN, 1)) + np.zeros(runner.kinds),
        generator.normal(0, 1.4 * HIDDEN**-0.5, (HIDDEN, HIDDEN)),
        np.zeros(HIDDEN),
        np.zeros((FIELDS * runner.width, HIDDEN)),
        starts.reshape(-1, runner.kinds),
    )


def floored(log_masses: Sequence[float]) -> np.ndarray:
    """Shares from rough probabilities, of which none is so small that it would be lost."""
    shares = np.maximum(special.softmax(np.nan_to_num(log_masses)), _LEAST_SHARE)
    return shares / shares.sum()


def first_fit(runner: Runner, group: Sequence[Particles], generator: np.random.Generator) -> Fit:
    """Fits a new network to paths that a search found."""
    populations = [particles.climb.population for particles in group]
    record = joined(*(record_of(runner, each.scores, each.streams) for each in populations))
    shares = floored([particles.log_probability for particles in group])
    ticks = sampled_ticks(record, np.repeat(shares, PATHS), generator)
    ticks = ticks._replace(worth=ticks.worth * _COPIES_WORTH)
    frame = frame_of(runner, ticks.rows)
    # A Gumbel part does not travel far in training, so it is tried both at big jumps and at nearer edges.
    fits = [trained(first_network(runner, ticks.rows[: 2**17], far, generator), frame, runner, ticks) for far in _FARS]
    return Fit(min(fits, key=lambda pair: pair[1])[0], frame, ticks)


def _size(network: Network) -> Number:
    """Every weight that fits noise adds to the variance, so weights stay at zero, and kinds alike, without evidence."""
    apart = [each - each.mean(1, keepdims=True) for each in (network.by_kind, network.starts)]
    return sum(jnp.sum(jnp.sqrt(each**2 + 1e-4)) for each in (network.first, network.second, network.last, *apart))


def tick_log_ratios(network: Network, frame: Frame, rows: jax.Array, scores: Number) -> jax.Array:
    """One row a score of the tick, from recorded ticks in columns. A path has so many `scores`."""
    count = len(frame.centres)
    kinds = floats(np.arange(network.starts.shape[1])[:, None] == rows[-2])
    law = score_law(outputs(network, frame, rows[:count], kinds), matmul(frame.leans, kinds), rows[1], scores)
    return jnp.where(rows[count:-2] != UNUSED, law.log_ratios(rows[count:-2]), 0)


def _loss(network: Network, progress: jax.Array, lessons: Lessons) -> jax.Array:
    rows = lessons.rows[jnp.round(progress * lessons.last_step).astype(np.int32) % _BATCHES]
    fitted = jnp.sum(rows[-1] * tick_log_ratios(network, lessons.frame, rows, lessons.scores)) / _BATCH
    return lessons.penalty * _size(network) - fitted


def trained(
    network: Network, frame: Frame, runner: Runner, ticks: Ticks, optimizer: Any = None, steps: int | None = None
) -> tuple[Network, float]:
    """With its loss."""
    check_deadline()
    steps = steps or STEPS
    batches = ticks.rows.reshape(_BATCHES, _BATCH, -1).swapaxes(1, 2)
    lessons = canonical(
        Lessons(batches, frame, float(runner.typical) * runner.width, steps - 1.0, _SPARSITY / ticks.worth)
    )
    found = descend(_loss, optimizer or default_optimizer(steps, _RATE), steps, canonical(network), lessons)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-math.ceil(_AVERAGED * steps) :].mean(0), found)
