"""Gives each of a program's draws its places among the scores."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.processes.simulator.program import Draw, Loop, Program, draws_in, loops_around
from jaxrare.processes.simulator.running import Table

SEED_SCORES = 2  # the last, whose bits seed the loose draws: one float32 has too few values
BEFORE = -1  # the turn of a score that is drawn before the main loop
_FEWEST_TURNS = 4  # of a loop whose carry is worth following


class Layout(NamedTuple):
    """Scores are in the order that the main loop needs them, with the seed's last."""

    places: dict[Draw, np.ndarray]  # of each draw that is steered whole: an axis for each loop, and one for its numbers
    table: Table | None
    owners: list[Draw]
    owner_of: np.ndarray  # each score, as a place among the owners. The seed's have one past the last
    main_loop: Loop | None  # the outermost loop that takes most of the scores
    turns: np.ndarray  # of that loop, at which each score is needed: its length, for a score that is drawn later
    is_cut: bool  # whether there were too many numbers to steer them all

    @property
    def size(self) -> int:
        return len(self.owner_of)


def _turns(draw: Draw, loops: Sequence[Loop], main: Loop, is_earlier: bool) -> np.ndarray:
    """When a loop needs each of a draw's numbers. An earlier draw with a row a turn is taken to be its noise."""
    count = draw.size * math.prod(loop.turns for loop in loops)
    is_inside = bool(loops) and loops[0] is main
    if is_inside or (is_earlier and main.test is None and not loops and draw.shape[:1] == (main.turns,)):
        turns = np.arange(count) * main.turns // max(count, 1)
        return main.turns - 1 - turns if main.reverse else turns
    return np.full(count, BEFORE if is_earlier else main.turns)


def _main_loop(program: Program, counted: Mapping[Draw, np.ndarray]) -> tuple[Loop | None, np.ndarray]:
    """The loop that takes at least half of the scores, and the turn of each. `counted` picks each draw's own."""
    around = loops_around(program.block)
    earlier: set[Draw] = set()
    for step in program.block.steps:
        if isinstance(step, Loop) and step.turns >= _FEWEST_TURNS and counted:
            turns = np.concatenate(
                [_turns(draw, around[draw], step, draw in earlier)[own] for draw, own in counted.items()]
            )
            if len(turns) and np.mean((turns > BEFORE) & (turns < step.turns)) >= 0.5:
                return step, turns
        earlier.update([step] if isinstance(step, Draw) else draws_in(step.blocks))
    return None, np.zeros(sum(map(len, counted.values())), int)


def _identities(
    draws: Sequence[Draw], around: Mapping[Draw, Sequence[Loop]], words: Mapping[Draw, np.ndarray]
) -> list[np.ndarray]:
    """For each draw a number for each of its scores, in its own order. Shared scores have the same number."""
    listed = np.concatenate([np.zeros((0, 2), np.uint32), *words.values()])
    distinct, rows = np.unique(listed, axis=0, return_inverse=True)
    rows_of = dict(zip(words, np.split(rows.ravel(), np.cumsum([len(each) for each in words.values()])), strict=False))
    first_free = len(distinct)
    found = []
    for draw in draws:
        keys = math.prod(draw.keys) * math.prod(loop.turns for loop in around[draw])
        own = rows_of[draw] if draw in words else first_free + np.arange(keys)
        first_free += keys
        found.append((own[:, None] * 2**32 + np.arange(math.prod(draw.each))).ravel())
    return found


def _table(words: Mapping[Draw, np.ndarray], places: Mapping[Draw, np.ndarray]) -> Table | None:
    """A key that serves several draws is listed with the longest."""
    rows: dict[tuple[int, ...], np.ndarray] = {}
    for draw, keys in words.items():
        for key, own in zip(map(tuple, keys.tolist()), places[draw].reshape(len(keys), -1), strict=True):
            if len(own := own[own >= 0]) > len(rows.get(key, ())):
                rows[key] = own
    if not rows:
        return None
    first_words, second_words = np.array(sorted(rows), np.uint32).T
    sizes = np.array([len(rows[key]) for key in sorted(rows)], np.int32)
    joined = np.concatenate([rows[key] for key in sorted(rows)]).astype(np.int32)
    return Table(first_words, second_words, (np.cumsum(sizes) - sizes).astype(np.int32), sizes, joined)


def layout_of(program: Program, draws: Sequence[Draw], words: Mapping[Draw, np.ndarray], most: int) -> Layout:
    """Lays out at most so many scores for these draws. `words` has the keys of those that may share one."""
    around = loops_around(program.block)
    identities = _identities(draws, around, words)
    _, firsts, numbers = np.unique(
        np.concatenate([np.zeros(0, int), *identities]), return_index=True, return_inverse=True
    )
    kept = np.sort(firsts)[:most]  # where each steered score is first drawn
    ends = np.cumsum([0, *map(len, identities)])
    counted = {
        draw: kept[(kept >= start) & (kept < end)] - start
        for draw, start, end in zip(draws, ends, ends[1:], strict=False)
    }
    main_loop, turns = _main_loop(program, counted)
    order = np.argsort(turns, kind="stable")
    place_of = np.full(len(firsts), -1, np.int32)
    place_of[numbers[kept[order]]] = np.arange(len(kept))
    places = dict(zip(draws, np.split(place_of[numbers], ends[1:]), strict=False))
    owner_of = np.searchsorted(ends, kept[order], "right") - 1
    return Layout(
        {
            draw: own.reshape(*(loop.turns for loop in around[draw]), draw.size)
            for draw, own in places.items()
            if np.all(own >= 0)
        },
        _table(words, places),
        list(draws),
        np.append(owner_of, [len(draws)] * SEED_SCORES).astype(np.int32),
        main_loop,
        np.append(turns[order], [main_loop.turns if main_loop else 0] * SEED_SCORES),
        len(firsts) > most,
    )
