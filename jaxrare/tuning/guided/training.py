"""Fits a network to recorded ticks, by weighted maximum likelihood."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.deadline import check_deadline
from jaxrare.core.numerics import epsilon, floats
from jaxrare.core.pytree import canonical
from jaxrare.methods.guided.network import FIELDS, HIDDEN, JUMP, Frame, Network, outputs, score_law
from jaxrare.paths.scores.record import Record
from jaxrare.paths.scores.runner import Runner
from jaxrare.tuning.descent import default_optimizer, descend

STEPS = 500
_RATE = 0.02
_BATCH, _BATCHES = 1024, 256
_AVERAGED = 0.2  # of the last steps: their noise would be paid for at every tick of a path
_FAR = 2.5
_LEAST_ODDS = 0.02  # of a jump in a path, where the data show none


class Lessons(NamedTuple):
    """Batches of ticks: (batches, fields, ticks), with the fields of a `Record` but a weight for the priority."""

    rows: Any
    frame: Any
    scores: Any  # in a path
    last_step: Any


def sampled_rows(record: Record, weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Ticks drawn in proportion to their path's weight and their priority, one a row."""
    chances = np.cumsum((weights[:, None] * record.totals).ravel(), dtype=float)
    targets = (np.arange(_BATCH * _BATCHES) + generator.random()) / (_BATCH * _BATCHES) * chances[-1]
    chosen = generator.permutation(np.minimum(np.searchsorted(chances, targets, "right"), len(chances) - 1))
    rows = np.nan_to_num(np.take(np.reshape(record.rows, (len(chances), -1)), chosen, 0), posinf=1e30, neginf=-1e30)
    rows[:, -1] = 1 / np.maximum(rows[:, -1], 1)
    rows[:, -1] /= rows[:, -1].mean()
    return rows


def first_network(runner: Runner, rows: np.ndarray, generator: np.random.Generator) -> tuple[Network, Frame]:
    """It starts as the nominal law, with its logistic parts where the data have scores far out."""
    count = rows.shape[1] - runner.width - 2
    features, scores, (kinds, weights) = rows[: 2**14, :count].astype(float), rows[:, count:-2], rows[:, -2:].T
    features = np.clip(features, *np.quantile(features, [0.005, 0.995], axis=0))
    spreads = features.std(0)
    varied = spreads > 16 * epsilon() * np.abs(features.mean(0))
    frame = Frame(features.mean(0), varied / np.where(varied, spreads, 1), min(16 / float(runner.typical), 1.0))
    starts, kinds = np.zeros((FIELDS, runner.width, runner.kinds)), kinds.astype(int)

    def mean(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(kinds, weights, runner.kinds) + 1e-9
        return np.array([np.bincount(kinds, weights * own, runner.kinds) for own in values.T]) / totals

    remaining = mean(rows[:, 1:2]) + 1e-9
    for side, sign in enumerate((-1, 1)):
        far = sign * scores > _FAR + 1
        share = np.clip(mean(far) - special.ndtr(-_FAR - 1), 0, 0.99)
        starts[2 + side] = np.log(np.maximum(share / (1 - share) * remaining, _LEAST_ODDS)) / 2
        starts[4 + side] = np.where(
            share * remaining > _LEAST_ODDS, mean(far * scores) / (mean(far) + 1e-12) - sign * JUMP, 0
        )
    network = Network(
        generator.normal(0, count**-0.5, (HIDDEN, count)),
        generator.normal(0, 0.7, (HIDDEN, runner.kinds)),
        generator.normal(0, 1.4 * HIDDEN**-0.5, (HIDDEN, HIDDEN)),
        np.zeros(HIDDEN),
        np.zeros((FIELDS * runner.width, HIDDEN)),
        starts.reshape(-1, runner.kinds),
    )
    return network, frame


def _loss(network: Network, progress: jax.Array, lessons: Lessons) -> jax.Array:
    rows = lessons.rows[jnp.round(progress * lessons.last_step).astype(np.int32) % _BATCHES]
    count, kinds = len(lessons.frame.centres), np.arange(network.starts.shape[1])[:, None] == rows[-2]
    fields = outputs(network, lessons.frame, rows[:count], floats(kinds))
    return -jnp.mean(rows[-1] * score_law(fields, lessons.frame, rows[1], lessons.scores).log_ratio(rows[count:-2]))


def trained(
    network: Network, frame: Frame, runner: Runner, rows: np.ndarray, optimizer: Any = None, steps: int | None = None
) -> Network:
    check_deadline()
    steps, batches = steps or STEPS, rows.reshape(_BATCHES, _BATCH, -1).swapaxes(1, 2)
    lessons = canonical(Lessons(batches, frame, float(runner.typical) * runner.width, steps - 1.0))
    route, _ = descend(_loss, optimizer or default_optimizer(steps, _RATE), steps, canonical(network), lessons)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-math.ceil(_AVERAGED * steps) :].mean(0), route)
