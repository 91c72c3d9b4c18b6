"""Lists every draw that a function could make, and gives each its place among the scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.pytree import select
from jaxrare.core.types import Array, Index
from jaxrare.processes.simulator.internals import Program
from jaxrare.processes.simulator.rewriting import rewritten
from jaxrare.processes.simulator.sources import SEED_SCORES, Branch, Draw, Loop, Source, Table, Values, listed_turns

ROOT = 0x6A617872  # seeds the key that the function runs from. Nobody would fix that one inside it
MOST_SCORES = 8192  # that are steered: the search's time and memory grow with them
BEFORE = -1  # the turn of a score that is drawn before the main loop
_INNER_TURNS = 8  # that are listed of a while loop within a loop or a branch
_RAREST_COIN = 1e-30  # that a float32 score reaches
_FEWEST_TURNS = 4  # of a loop whose carry is worth following

Words = tuple[int, int]  # that tell one key from another


class Entry(NamedTuple):
    """A key's draw. `loop` counts the outermost loops that have begun, and `turn` is BEFORE outside them."""

    size: int
    line: str
    sampler: str
    loop: int
    turn: int
    rows: int  # the length of the whole draw's first axis
    first: int  # the place of this key's first number in the whole draw
    whole: int  # how many numbers that has
    is_shared: bool = False  # by two draws


@dataclass
class _Findings:
    entries: dict[Words, Entry] = field(default_factory=dict)
    coins: dict[Words, np.ndarray] = field(default_factory=dict)  # what each key's uniform numbers are compared with
    unsteered: dict[Words, str] = field(default_factory=dict)  # the keys that JAX's own samplers get, and their lines


@dataclass
class _Notes:
    """What a census writes down: the findings of each run, and the rest as it is traced."""

    runs: list[_Findings] = field(default_factory=list)
    loop_lengths: list[int] = field(default_factory=list)
    unsteered_lines: dict[str, None] = field(default_factory=dict)
    while_lines: dict[str, None] = field(default_factory=dict)


class _Census(Source):
    """Runs every branch, and while loops for a fixed number of turns."""

    watches_loops = True
    turn: Index = BEFORE

    def __init__(self, seed: jax.Array, notes: _Notes, swerves: jax.Array, while_turns: int) -> None:
        super().__init__(seed)
        self.notes = notes
        self.swerves = swerves  # whether to go on from the branch that was not chosen
        self.while_turns = while_turns

    def unsteered(self, line: str) -> Source:
        self.notes.unsteered_lines[line] = None
        return super().unsteered(line)

    def fresh(self, keys: Array, line: str) -> Array:
        def note(first: Array, second: Array) -> None:
            self.notes.runs[-1].unsteered |= dict.fromkeys(zip(first.tolist(), second.tolist(), strict=True), line)

        self.unsteered(line)
        jax.debug.callback(note, *Draw(keys, keys.shape, line).words, ordered=True)
        return super().fresh(keys, line)

    def scores(self, draw: Draw) -> jax.Array:
        rows = draw.shape[0] if draw.shape else 0
        entry = Entry(draw.size, draw.line, draw.sampler, len(self.notes.loop_lengths), BEFORE, rows, 0, 0)

        def note(first: Array, second: Array, turn: Array) -> None:
            entries = self.notes.runs[-1].entries
            for place, words in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
                own = entry._replace(turn=int(turn), first=place * entry.size, whole=len(first) * entry.size)
                earlier = entries.setdefault(words, own)
                entries[words] = earlier._replace(size=max(earlier.size, entry.size), is_shared=earlier is not own)

        jax.debug.callback(note, *draw.words, self.turn, ordered=True)
        return super().scores(draw)

    def note_coins(self, draw: Draw, chances: np.ndarray) -> None:
        def note(first: Array, second: Array) -> None:
            keys = zip(first.tolist(), second.tolist(), strict=True)
            self.notes.runs[-1].coins |= dict(zip(keys, chances.reshape(len(first), -1), strict=True))

        jax.debug.callback(note, *draw.words, ordered=True)

    def branch(self, index: Array, branches: Sequence[Branch], run: Callable[[Branch, Source], Values]) -> Values:
        chosen = (jnp.clip(index, 0, len(branches) - 1) + self.swerves) % len(branches)
        results = run(branches[0], self.nested())
        for number, each in enumerate(branches[1:], 1):
            results = select(chosen == number, run(each, self.nested()), results)
        return results

    def _at(self, turn: jax.Array) -> "_Census":
        inner = self.nested()
        if not self.is_nested:
            inner.turn = turn
        return inner

    def loop(self, loop: Loop) -> Values:
        if not loop.draws:  # a while loop, which has no length to match with earlier draws
            return super().loop(loop)
        turns = _INNER_TURNS if self.is_nested else self.while_turns
        if not self.is_nested:
            self.notes.loop_lengths.append(turns if loop.goes_on else loop.length)
        if loop.goes_on:
            self.notes.while_lines[f"{loop.line} after turn {turns}"] = None
            return listed_turns(loop, turns, self._at).carry
        numbers = jnp.arange(loop.length)[:: -1 if loop.reverse else 1]
        carry, outputs = jax.lax.scan(
            lambda carry, row: loop.turn(carry, row[1], self._at(row[0])),
            loop.start,
            (numbers, list(loop.rows)),
            reverse=loop.reverse,
        )
        return [*carry, *outputs]


class Listing(NamedTuple):
    """A function's steered draws. Scores are in the order that its main loop needs them, with the seed's last."""

    table: Table
    lines: tuple[str, ...]  # that draw each score
    samplers: frozenset[str]
    coin_chances: (
        np.ndarray
    )  # of each score's uniform number being below the one constant that it is compared with, or NaN
    main_loop: int | None  # the outermost loop that takes most of the scores, counted from 1
    turns: tuple[int, ...]  # of that loop, at which each score is needed: its length, for a score that is drawn later
    length: int
    unsteered: tuple[str, ...]  # draws that are never steered, in words
    while_loops: tuple[str, ...]  # and turns that are not


def _turns(entry: Entry, loop: int, length: int) -> np.ndarray:
    """When a loop needs each of an entry's numbers. An earlier draw with a row a turn is taken to be its noise."""
    if entry.loop < loop and entry.rows == length:
        return np.minimum((entry.first + np.arange(entry.size)) * length // max(entry.whole, 1), length - 1)
    if entry.loop < loop:
        return np.full(entry.size, BEFORE)
    return np.full(entry.size, entry.turn if entry.loop == loop and entry.turn != BEFORE else length)


def _main_loop(entries: Sequence[Entry], lengths: Sequence[int]) -> tuple[int | None, np.ndarray, int]:
    """The loop that takes at least half of the numbers, the turn of each number, and its length."""
    for loop, length in enumerate(lengths, 1):
        if length >= _FEWEST_TURNS and entries:
            turns = np.concatenate([_turns(entry, loop, length) for entry in entries])
            if len(turns) and np.mean((turns > BEFORE) & (turns < length)) >= 0.5:
                return loop, turns, length
    return None, np.zeros(sum(entry.size for entry in entries), int), 0


def _coin_chances(found: _Findings, sizes: np.ndarray) -> np.ndarray:
    chances = [
        np.full(size, np.nan) if entry.is_shared or words not in found.coins else found.coins[words][:size]
        for (words, entry), size in zip(found.entries.items(), sizes, strict=True)
    ]
    joined = np.concatenate([[], *chances])
    return np.where((joined > _RAREST_COIN) & (joined < 1), joined, np.nan)


def _refuse_fixed_keys(found: _Findings, from_another_key: _Findings) -> None:
    lines = {words: entry.line for words, entry in found.entries.items()} | found.unsteered
    if fixed := lines.keys() & {*from_another_key.entries, *from_another_key.unsteered}:
        raise ValueError(
            f"function draws at {lines[min(fixed)]} with a key that does not come from its argument: split that key "
            "from the argument, or draw outside the function if it is meant to be the same in every run"
        )


def listing_of(program: Program, while_turns: int) -> Listing:
    """Runs the function three times: as it will run, then with other draws and branches, then from another key."""
    notes = _Notes()

    @kernel
    def census(root: jax.Array, variant: jax.Array) -> None:
        source = _Census(jnp.full(SEED_SCORES, variant, np.uint32), notes, variant, while_turns)
        rewritten(program, [jax.random.key(root)], source)

    for root, variant in ((ROOT, 0), (ROOT, 1), (ROOT + 1, 0)):
        notes.runs.append(_Findings())
        census(np.uint32(root), np.int32(variant))
        jax.effects_barrier()
    found, otherwise, from_another_key = notes.runs
    _refuse_fixed_keys(found, from_another_key)
    if not found.entries and not notes.unsteered_lines:
        raise ValueError("function draws nothing from its key: it must call jax.random's samplers")

    unsteered = [f"the draw at {line}" for line in notes.unsteered_lines]
    shifting = {otherwise.entries[words].line for words in otherwise.entries.keys() - found.entries.keys()}
    unsteered += [f"the draw at {line}, whose key depends on earlier draws," for line in sorted(shifting)]
    wanted = np.array([entry.size for entry in found.entries.values()], np.int32)
    if wanted.sum() > MOST_SCORES:
        unsteered.append(f"any number after the first {MOST_SCORES:,} that the function draws")
    ends = np.minimum(np.cumsum(wanted), MOST_SCORES).astype(np.int32)
    sizes = np.diff(ends, prepend=0).astype(np.int32)
    entries = [entry._replace(size=size) for entry, size in zip(found.entries.values(), sizes.tolist(), strict=True)]

    main_loop, turns, length = _main_loop(entries, notes.loop_lengths)
    order = np.argsort(turns, kind="stable")
    words = np.array(list(found.entries), np.uint32).reshape(-1, 2)
    by_word = np.argsort(words[:, 0])
    first_words, second_words = words[by_word].T
    places = np.argsort(order).astype(np.int32)
    table = Table(first_words, second_words, (ends - sizes)[by_word], sizes[by_word], places, while_turns)
    lines = np.repeat([entry.line for entry in entries], sizes)[order].tolist()
    return Listing(
        table,
        (*lines, *["the unsteered draws"] * SEED_SCORES),
        frozenset(entry.sampler for entry in entries),
        np.append(_coin_chances(found, sizes)[order], [np.nan] * SEED_SCORES),
        main_loop,
        (*turns[order].tolist(), *[length] * SEED_SCORES),
        length,
        tuple(unsteered),
        tuple(notes.while_lines),
    )
