"""Runs given paths past a network: the ticks that it would learn from, and its density at each whole path."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.elementary import stored
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import canonical
from jaxrare.core.streams import Streams
from jaxrare.methods.guided.coin import with_coins
from jaxrare.methods.guided.network import FIELDS, HIDDEN, Frame, Network, outputs, score_law
from jaxrare.paths.scores.record import UNUSED, Record
from jaxrare.paths.scores.runner import REMAINING, Course, Memory, Runner

Replaying = tuple[Course, Memory, Record, jax.Array]


def _first_features(runner: Runner, streams: Streams) -> jax.Array:
    course = runner.start(streams)
    return runner.features(course, runner.first_memory(course), jnp.zeros((), int))


@kernel
def _replay(
    runner: Runner, network: Network, frame: Frame, scores: jax.Array, streams: Streams
) -> tuple[Record, jax.Array]:
    def step(number: jax.Array, state: Replaying) -> Replaying:
        course, memory, record, log_ratios = state
        row = runner.row(scores, number, streams)
        used = runner.used(course)
        wanted = course.running & ~runner.decided(memory)[0]
        features = stored(lambda: runner.features(course, memory, number), number)
        record = record.add(features, jnp.where(used, row, UNUSED), runner, wanted, number, streams)
        kinds = floats(np.arange(runner.kinds) == runner.kind(number))[:, None]
        fields = outputs(network, frame, features, kinds, number)
        lean = frame.leans[runner.kind(number) + 0]
        law = stored(lambda: score_law(fields, lean, features[REMAINING], runner.typical * runner.width), number)
        log_ratios += sum(jnp.where(used & wanted, with_coins(law, features, runner.edge_row).log_ratios(row), 0))
        course = runner.advance(course, row, number, streams)
        return course, runner.remember(memory, course, row, number), record, log_ratios

    course = runner.start(streams)
    record = Record.empty(runner, _first_features(runner, streams))
    start = course, runner.first_memory(course), record, jnp.zeros(streams.lanes)
    _, _, record, log_ratios = runner.loop(step, start)
    return record.by_path(), log_ratios


def replay(
    runner: Runner, network: Network, frame: Frame, scores: jax.Array, streams: Streams
) -> tuple[Record, np.ndarray]:
    """The paths' ticks, and the network's log ratio at each path, up to where the event is decided."""
    return jax.device_get(_replay(*canonical((runner, network, frame, scores, streams))))


def record_of(runner: Runner, scores: jax.Array, streams: Streams) -> Record:
    """Records the paths' ticks before there is a network. One of zeros stands in, so that it compiles as `replay`."""
    count = len(jax.eval_shape(_first_features, canonical(runner), streams))
    fields = FIELDS * runner.width
    network = Network(
        first=np.zeros((HIDDEN, count)),
        by_kind=np.zeros((HIDDEN, runner.kinds)),
        second=np.zeros((HIDDEN, HIDDEN)),
        bias=np.zeros(HIDDEN),
        last=np.zeros((fields, HIDDEN)),
        starts=np.zeros((fields, runner.kinds)),
    )
    frame = Frame(np.zeros(count), np.zeros(count), runner.leans())
    return replay(runner, network, frame, scores, streams)[0]
