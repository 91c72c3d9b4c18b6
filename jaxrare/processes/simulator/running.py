"""Runs a program with its draws made from normal scores.

The function always runs from one key. Most draws have their scores handed to them, turn by turn. The others are
*loose*: such a draw looks its key up in a table, and if it is not there is made from the key and a random seed. It then
has the right law, but is not steered.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.pytree import is_key, select
from jaxrare.core.streams import Channel, Streams
from jaxrare.core.types import Array, Flags, Number, Tree
from jaxrare.processes.simulator import internals, rules, units
from jaxrare.processes.simulator.program import Apply, Block, Branch, Draw, Loop, Program, Step, Unsteered, draws_in
from jaxrare.processes.simulator.units import Unit, Value, plain

ROOT = 0x6A617872  # seeds the key that the function runs from
Notes = dict[int, Tree]  # under the first output of the step that each is about, with an axis for each loop around it
Note = Callable[[Step, list[Array], list[Array], Flags], Tree]  # from a step, its inputs, outputs, and whether it ran


class Table(NamedTuple):
    """Which scores each listed key has. Keys are sorted by their first word."""

    first_words: np.ndarray
    second_words: np.ndarray
    starts: np.ndarray  # in `places`
    sizes: np.ndarray
    places: np.ndarray  # among the scores


def words_of(keys: Array, family: str = "") -> jax.Array:
    """Two words for each key, one row a key, which tell it from any other and from itself in another family."""
    words = jax.random.key_data(keys)
    return jnp.stack([words[..., 0].ravel() ^ np.uint32(zlib.crc32(family.encode())), words[..., -1].ravel()], 1)


def _where(flags: Flags, chosen: Sequence[Array], others: Sequence[Array]) -> list[Array]:
    """Under `vmap`, a while loop has a flag for each entry of its carry's first axes."""
    return [
        jnp.where(jnp.reshape(flags, np.shape(flags) + (1,) * (np.ndim(other) - np.ndim(flags))), one, other)
        for one, other in zip(chosen, others, strict=True)
    ]


@dataclass(frozen=True)
class Run:
    """One pass through a program, or through a turn of one of its loops."""

    program: Program
    constants: Mapping[int, Array]
    scores: jax.Array  # all of them, for loose draws to look up
    seed: jax.Array
    table: Table | None = None
    handed: Mapping[int, jax.Array] = field(default_factory=dict)  # the scores of each draw, by its first output
    given: Mapping[int, jax.Array] = field(default_factory=dict)  # the values of draws that are to be held fixed
    note: Note | None = None
    nudge: Number = 0.0  # steps of rounding by which uniform draws near 1 are lowered, to see if that matters
    is_live: Flags = True  # false in a branch that is not taken, or past a loop's end

    def root(self) -> jax.Array:
        return jax.random.key(ROOT)

    def values(self, block: Block, arguments: Sequence[Value], notes: Notes, until: Step | None = None) -> list[Value]:
        """A block's results; or the inputs of the step that it is run `until`."""
        values: dict[int, Value] = {**self.constants, **dict(zip(block.arguments, arguments, strict=True))}
        for step in block.steps:
            inputs = [values[each] for each in step.inputs]
            if step is until:
                return inputs
            outputs = self._outputs(step, inputs, notes)
            values.update(zip(step.outputs, outputs, strict=True))
            noted = self.note and self.note(step, [*map(plain, inputs)], [*map(plain, outputs)], self.is_live)
            if noted is not None:
                notes[step.outputs[0]] = noted
        return [values[each] for each in block.results]

    def _outputs(self, step: Step, inputs: list[Value], notes: Notes) -> Sequence[Value]:
        if isinstance(step, Draw):
            return [self._drawn(step, [*map(plain, inputs)])]
        if isinstance(step, Unsteered):
            return internals.bound(step.equation, [self._fresh(plain(each)) for each in inputs])
        if isinstance(step, Apply):
            if self._rereads(step):  # or XLA would make each entry from its score again at every reading
                inputs = [jax.lax.optimization_barrier(inputs[0]), *inputs[1:]]
            return units.applied(step, inputs, [self.program.numbers.get(each) for each in step.inputs])
        if isinstance(step, Branch):
            return self._branched(step, inputs, notes)
        assert isinstance(step, Loop)
        return self._scanned(step, inputs, notes) if step.test is None else self._repeated(step, inputs, notes)

    def _rereads(self, step: Apply) -> bool:
        """Whether a step indexes a computed array for more entries than it has, as sliding windows do."""
        if step.name != "gather" or step.inputs[0] in self.constants:
            return False
        source, result = self.program.types[step.inputs[0]], self.program.types[step.outputs[0]]
        return result.size > source.size

    def _fresh(self, keys: Array) -> Array:
        """Keys for JAX's own sampler, which differ from run to run. Anything else is left as it is."""
        if not is_key(keys):
            return keys
        return functools.reduce(jax.vmap(jax.random.fold_in, (0, None)), self.seed, keys.ravel()).reshape(keys.shape)

    def _loose(self, draw: Draw, keys: Array) -> jax.Array:
        first, second = jnp.split(words_of(keys, draw.family), 2, 1)
        offsets = np.arange(draw.size // max(len(first), 1))
        scores = Streams.numbered(self.seed, first, second).normal(Channel.NOISE, offsets)
        if self.table is None:
            return scores
        row = jnp.searchsorted(self.table.first_words, first, method="scan_unrolled")
        first_word, second_word, start, size = (jnp.take(column, row, mode="clip") for column in self.table[:4])
        listed = jnp.take(self.scores, jnp.take(self.table.places, start + offsets, mode="clip"), mode="clip")
        return jnp.where((first_word == first) & (second_word == second) & (offsets < size), listed, scores)

    def parameters(self, draw: Draw, inputs: Sequence[Array]) -> list[Number]:
        """A draw's parameters, as its rule takes them."""
        numbers = {} if draw.sampler in ("categorical", "subset", "permutation") else self.program.numbers
        parts = zip(draw.inputs[1:], inputs[1:], draw.parameter_shapes, strict=True)
        return [
            numbers[variable] if variable in numbers else jnp.reshape(value, shape) for variable, value, shape in parts
        ]

    def _drawn(self, draw: Draw, inputs: list[Array]) -> Value:
        name = draw.outputs[0]
        if name in self.given:
            return self.given[name]
        scores = (self.handed[name] if name in self.handed else self._loose(draw, inputs[0])).reshape(draw.shape)
        value = rules.RULES[draw.sampler](scores, *self.parameters(draw, inputs), **draw.options)
        if draw.sampler != "uniform":
            return value.astype(draw.dtype)
        limits = jnp.finfo(draw.dtype)
        if limits.bits < 32:  # JAX's own takes so few values that it is not the ideal law
            return (jnp.floor(value * 2**limits.nmant) / 2**limits.nmant).astype(draw.dtype)

        def rounded(unit: jax.Array) -> jax.Array:
            lowered = unit - jnp.where(unit > 0.5, self.nudge * float(limits.epsneg), 0)
            return jnp.minimum(lowered.astype(draw.dtype), 1 - limits.epsneg)

        return Unit(rounded(value), rounded(rules.uniform(-scores)))

    def _branched(self, branch: Branch, inputs: list[Value], notes: Notes) -> list[Array]:
        """Runs every option, as `vmap` would."""
        index, *operands = inputs
        chosen = jnp.clip(plain(index), 0, len(branch.options) - 1)
        results: list[Array] = []
        for number, option in enumerate(branch.options):
            is_taken = chosen == number
            # An option that is not taken may have no slope, and must not spoil that of the others.
            own = select(is_taken, operands, jax.lax.stop_gradient(operands))
            outputs = dataclasses.replace(self, is_live=self.is_live & is_taken).values(option, own, notes)
            results = _where(is_taken, [*map(plain, outputs)], results or [*map(plain, outputs)])
        return results

    def _by_turn(self, loop: Loop) -> tuple[dict[int, jax.Array], ...]:
        """The parts of `handed` and of `given` that have a row for each of a loop's turns."""
        inside = {draw.outputs[0] for draw in draws_in([loop.body])}
        return tuple(
            {name: rows for name, rows in each.items() if name in inside} for each in (self.handed, self.given)
        )

    def _scanned(self, loop: Loop, inputs: list[Value], notes: Notes) -> list[Array]:
        def turn(carry: list[Array], row: Any) -> tuple[list[Array], tuple[list[Array], Notes]]:
            own_rows, handed, given = row
            noted: Notes = {}
            arguments = [*inputs[: loop.carried.start], *carry, *own_rows]
            results = dataclasses.replace(self, handed=handed, given=given).values(loop.body, arguments, noted)
            return [*map(plain, results[: len(carry)])], ([*map(plain, results[len(carry) :])], noted)

        rows = inputs[loop.carried.stop :], *self._by_turn(loop)
        start = [*map(plain, inputs[loop.carried])]
        carry, by_turn = jax.lax.scan(turn, start, rows, loop.turns, loop.reverse, loop.unroll)
        outputs, noted = by_turn
        notes |= noted
        return [*carry, *outputs]

    def goes_on(self, loop: Loop, constants: Sequence[Value], carry: Sequence[Array]) -> Array:
        assert loop.test is not None
        loose = dataclasses.replace(self, handed={}, given={}, note=None)
        return plain(loose.values(loop.test, [*constants, *carry], {})[0]) & self.is_live

    def _repeated(self, loop: Loop, inputs: list[Value], notes: Notes) -> list[Array]:
        """A while loop. Its steered turns run as a scan, which has a gradient, and any later ones draw loosely."""
        constants = inputs[: loop.carried.start]
        start = [*map(plain, inputs[loop.carried])]

        def turned(run: Run, carry: list[Array], running: Array, noted: Notes) -> list[Array]:
            live = dataclasses.replace(run, is_live=jnp.any(running))
            return [*map(plain, live.values(loop.body, [*constants, *carry], noted))]

        def steered_turn(state: tuple, row: tuple) -> tuple[tuple, Notes]:
            ahead, ended, running = state
            running &= self.goes_on(loop, constants, ahead)
            noted: Notes = {}
            after = turned(dataclasses.replace(self, handed=row[0], given=row[1]), ahead, running, noted)
            ended = _where(running, after, ended)
            # What no draw affects runs on past the end, so that every path shares the work on it.
            ahead = [
                free if is_settled else held for free, held, is_settled in zip(after, ended, loop.settled, strict=True)
            ]
            return (ahead, ended, running), noted

        def later_turn(carry: list[Array]) -> list[Array]:
            running = still & self.goes_on(loop, constants, carry)
            return _where(
                running, turned(dataclasses.replace(self, handed={}, given={}, note=None), carry, running, {}), carry
            )

        def is_running(carry: list[Array]) -> Array:
            return jnp.any(still & self.goes_on(loop, constants, carry))

        still = jnp.ones(self.program.types[loop.test.results[0]].shape if loop.test else (), bool)
        if not loop.turns:
            return jax.lax.while_loop(is_running, later_turn, start)
        (ahead, ended, still), noted = jax.lax.scan(
            steered_turn, (start, start, still), self._by_turn(loop), loop.turns
        )
        notes |= noted
        still &= self.goes_on(loop, constants, ahead)
        rest = jax.lax.stop_gradient(jax.lax.while_loop(is_running, later_turn, jax.lax.stop_gradient(ahead)))
        return _where(still, rest, ended)
