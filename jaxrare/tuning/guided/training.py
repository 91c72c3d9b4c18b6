"""Fits a network to recorded ticks, by weighted maximum likelihood."""

import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrare.core.deadline import check_deadline
from jaxrare.core.network import Network
from jaxrare.core.numerics import epsilon, floats, matmul
from jaxrare.core.pytree import canonical, joined
from jaxrare.core.streams import Streams
from jaxrare.core.types import Array, Number
from jaxrare.methods.guided.coin import with_coins
from jaxrare.methods.guided.feed import Feed
from jaxrare.methods.guided.network import FIELDS, JUMP, Fields, Frame, outputs, score_law
from jaxrare.methods.guided.record import UNUSED, Record, TickRows
from jaxrare.methods.guided.sampler import Guide
from jaxrare.tuning.descent import default_optimizer, descend
from jaxrare.tuning.guided.neglect import replayed
from jaxrare.tuning.search.found import Found
from jaxrare.tuning.weights import effective_size

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer


STEPS = 800  # of one fit
_RATE = 0.015  # Adam's first, before its cosine decay
_SPARSITY = 1.5  # the cost of a unit of any weight, in log likelihood
_BATCH = 1024  # ticks in a step
_BATCHES = 256  # that are drawn for a fit, and cycled through
_AVERAGED = 0.2  # of the last steps: their noise would be paid for at every tick of a path
_REMEMBERED = 0.4  # the share of their worth that earlier ticks keep
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples pick rows evenly
_FARS = (3.5, 1.0)  # scores that count as jumps, in the two first fits
_LEAST_SHARE = 0.1  # for a group of paths whose probability is only rough
_COPIES_WORTH = 0.15  # of independent paths, since splitting's share their ancestors
_OUTLYING = 0.002  # the share of a feature's values, at each end, that its frame ignores
_STARTING_TICKS = 2**17  # enough to show rare jumps
_POOLED = 1e-3  # each kind's mean is drawn towards the whole's by this share of a tick
_LEAST_ODDS = 0.02  # of a jump in a path, where the data show none


class Lessons(NamedTuple):
    """What the loss reads."""

    rows: Array  # (batches, fields, ticks): packed `TickRows`
    frame: Frame
    scores: Number  # in a path
    last_step: Number
    penalty: Number
    edge_row: int | None


class Ticks(NamedTuple):
    """Recorded ticks, one a row, and how many independent ones they are worth."""

    rows: np.ndarray
    worth: float

    def pooled(self, earlier: "Ticks") -> "Ticks":
        """Mixes in earlier ticks, so that an unlucky round cannot make the guide forget."""
        worth = self.worth + _REMEMBERED * earlier.worth
        kept = np.arange(len(self.rows)) * _GOLDEN % 1 < self.worth / worth
        return Ticks(np.where(kept[:, None], self.rows, earlier.rows), worth)


class Fit(NamedTuple):
    network: Network
    frame: Frame
    ticks: Ticks


def sampled_ticks(record: Record, weights: np.ndarray, width: int, generator: np.random.Generator) -> Ticks:
    """Draws ticks of `width` scores, in proportion to their path's weight and their priority."""
    chances = np.cumsum((weights[:, None] * record.totals).ravel(), dtype=float)
    count = _BATCH * _BATCHES
    targets = (np.arange(count) + generator.random()) / count * chances[-1]
    chosen = generator.permutation(np.minimum(np.searchsorted(chances, targets, "right"), len(chances) - 1))
    rows = np.take(np.reshape(record.rows, (len(chances), -1)), chosen, 0)
    rows = np.nan_to_num(rows, posinf=1e30, neginf=-1e30)

    # A tick that was kept more often counts the less.
    tick_weights = np.asarray(TickRows.unpacked(rows.T, width).weights)
    tick_weights[:] = 1 / np.maximum(tick_weights, 1)
    tick_weights /= tick_weights.mean()

    slots = np.average((record.totals > 0).sum(1), weights=weights)
    return Ticks(rows, min(effective_size(weights) * slots, len(rows)))


def frame_of(feed: Feed, rows: np.ndarray) -> Frame:
    """Centres and scales the features, less their outliers."""
    features = TickRows.unpacked(rows[:_STARTING_TICKS].T, feed.model.width).features.T.astype(float)
    lowest, highest = np.quantile(features, [_OUTLYING, 1 - _OUTLYING], axis=0)
    features = np.clip(features, lowest, highest)
    spreads = features.std(0)
    varied = spreads > 16 * epsilon() * np.abs(features.mean(0))
    return Frame(features.mean(0), varied / np.where(varied, spreads, 1), feed.leans())


def first_network(feed: Feed, rows: np.ndarray, far: float, generator: np.random.Generator) -> Network:
    """The nominal law, with its Gumbel parts where the data have too many scores beyond `far`."""
    ticks = TickRows.unpacked(rows[:_STARTING_TICKS].T, feed.model.width)
    kinds = ticks.kinds.astype(int)
    sizes = np.bincount(kinds, ticks.weights, feed.kinds)

    def mean_by_kind(values: Array) -> np.ndarray:
        totals = np.array([np.bincount(kinds, ticks.weights * own, feed.kinds) for own in values])
        pooled_total = _POOLED * totals.sum(1, keepdims=True) / feed.model.ticks
        pooled_size = _POOLED * sizes.sum() / feed.model.ticks
        return (totals + pooled_total) / (sizes + pooled_size)

    starts = Fields(*np.zeros((FIELDS, feed.model.width, feed.kinds)))
    remaining = mean_by_kind(ticks.remaining[None])

    def jump_part(sign: int) -> tuple[np.ndarray, np.ndarray]:
        """The fields for the odds of a jump on one side, and for where it starts."""
        beyond = sign * ticks.scores > far
        share = np.clip((mean_by_kind(beyond) - special.ndtr(-far)) / special.ndtr(far), 0, 0.99)
        odds = np.log(np.maximum(share / (1 - share) * remaining, _LEAST_ODDS)) / 2
        edge = sign * mean_by_kind(beyond * ticks.scores) / (mean_by_kind(beyond) + 1e-12)
        return odds, np.where(share * remaining > _LEAST_ODDS, sign * (edge - JUMP), 0)

    down_odds, down_edge = jump_part(-1)
    up_odds, up_edge = jump_part(1)
    starts = starts._replace(down_odds=down_odds, up_odds=up_odds, down_edge=down_edge, up_edge=up_edge)
    return Network.untrained(len(ticks.features), np.array(starts).reshape(-1, feed.kinds), generator)


def floored(log_masses: Sequence[float]) -> np.ndarray:
    """Shares from rough probabilities, of which none is so small that it would be lost."""
    shares = np.maximum(special.softmax(np.nan_to_num(log_masses)), _LEAST_SHARE)
    return shares / shares.sum()


def _record_of(feed: Feed, guide: Guide, found: Found, paths: int, generator: np.random.Generator) -> Record:
    """Records the paths' ticks before there is a network. An untrained one stands in, so that it compiles once."""

    def first_features(feed: Feed) -> jax.Array:
        course = feed.start(Streams(*np.zeros((2, 1), np.uint32)))
        return feed.features(course, feed.first_memory(course), jnp.zeros((), int))

    count = len(jax.eval_shape(first_features, canonical(feed)))
    network = Network.untrained(count, np.zeros((FIELDS * feed.model.width, feed.kinds)), generator)
    untrained = guide._replace(networks=(network,), frames=(Frame(np.zeros(count), np.zeros(count), feed.leans()),))
    return cast(Record, replayed(feed, untrained, found.particles.position, paths).record)


def first_fit(feed: Feed, guide: Guide, group: Sequence[Found], paths: int, generator: np.random.Generator) -> Fit:
    """Fits a new network to paths that a search found, in batches of so many."""
    record = joined(*(_record_of(feed, guide, found, paths, generator) for found in group))
    counts = np.array([len(found.scores) for found in group])
    shares = floored([found.log_probability for found in group])
    ticks = sampled_ticks(record, np.repeat(shares / counts, counts), feed.model.width, generator)
    ticks = ticks._replace(worth=ticks.worth * _COPIES_WORTH)
    frame = frame_of(feed, ticks.rows)
    # A Gumbel part does not travel far in training, so it is tried both at big jumps and at nearer edges.
    fits = [trained(first_network(feed, ticks.rows, far, generator), frame, feed, ticks) for far in _FARS]
    network, _ = min(fits, key=operator.itemgetter(1))
    return Fit(network, frame, ticks)


def _size(network: Network) -> Number:
    """The penalty that keeps weights at zero, and kinds alike, without evidence: a fit to noise adds variance."""
    apart = [each - each.mean(1, keepdims=True) for each in (network.by_kind, network.starts)]
    return sum(jnp.sum(jnp.sqrt(each**2 + 1e-4)) for each in (network.first, network.second, network.last, *apart))


def _loss(network: Network, progress: jax.Array, lessons: Lessons) -> Number:
    batch = jnp.round(progress * lessons.last_step).astype(np.int32) % _BATCHES
    ticks = TickRows.unpacked(lessons.rows[batch], len(network.last) // FIELDS)
    kinds = floats(np.arange(network.starts.shape[1])[:, None] == ticks.kinds)
    fields = outputs(network, lessons.frame, ticks.features, kinds)
    smooth = score_law(fields, matmul(lessons.frame.leans, kinds), ticks.remaining, lessons.scores)
    law = with_coins(smooth, ticks.features, lessons.edge_row)
    log_ratios = jnp.where(ticks.scores != UNUSED, law.log_ratios(ticks.scores), 0)
    fitted = jnp.sum(ticks.weights * log_ratios) / _BATCH
    return lessons.penalty * _size(network) - fitted


def trained(
    network: Network,
    frame: Frame,
    feed: Feed,
    ticks: Ticks,
    optimizer: "Optimizer | None" = None,
    steps: int | None = None,
) -> tuple[Network, float]:
    """Trains a network on the ticks, and gives its loss too."""
    check_deadline()
    steps = steps or STEPS
    batches = ticks.rows.reshape(_BATCHES, _BATCH, -1).swapaxes(1, 2)
    scores = float(feed.model.typical) * feed.model.width
    lessons = canonical(Lessons(batches, frame, scores, steps - 1.0, _SPARSITY / ticks.worth, feed.edge_row))
    found = descend(_loss, optimizer or default_optimizer(steps, _RATE), steps, canonical(network), lessons)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-math.ceil(_AVERAGED * steps) :].mean(0), found)
