"""Finds the draws that share a key, by running a program for its keys alone.

Two draws from one key get the same scores, which is what JAX does if both come from one uniform number or are the very
same draw. Any other sharing cannot be copied, and is reported.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.compile import kernel
from jaxrare.core.types import Array, Flags, Tree
from jaxrare.processes.simulator import rules
from jaxrare.processes.simulator.lineage import CHANCE, Origins
from jaxrare.processes.simulator.program import Apply, Draw, Loop, Program, Step, draws_in, loops_around
from jaxrare.processes.simulator.running import Note, Notes, Run, words_of

_INNER_TURNS = 8  # that are steered of a while loop within another loop
_MOST_LOOP_SCORES = 8192  # of a while loop, most of whose steered turns are seldom used
_SPLITTING = ("random_split", "random_fold_in")


def _noted(program: Program, note: Note) -> Notes:
    """Runs the program on zeros. JAX leaves out whatever the notes do not depend on."""

    def notes_of() -> Notes:
        handed = {
            draw.outputs[0]: jnp.zeros((*(loop.turns for loop in loops), draw.size))
            for draw, loops in loops_around(program.block).items()
        }
        run = Run(program, program.constants, jnp.zeros(1), jnp.zeros(2, np.uint32), handed=handed, note=note)
        notes: Notes = {}
        run.values(program.block, [run.root()], notes)
        return notes

    with jax.core.eval_context():
        return jax.device_get(kernel(notes_of)())


def set_turns(program: Program, origins: Origins, while_turns: int) -> None:
    """Decides how many turns of each while loop are steered: all of them, if no draw affects their number."""
    around = loops_around(program.block)
    inner = {loop for loops in around.values() for loop in loops[1:]}
    loops = [step for step in program.block.walk() if isinstance(step, Loop)]
    counted = []
    for loop in reversed(loops):
        if loop.test is None or not (draws := draws_in([loop.body])):
            continue
        loop.settled = [CHANCE not in origins[each] for each in loop.body.arguments[loop.carried]]
        a_turn = sum(
            draw.size * math.prod(each.turns for each in around[draw][around[draw].index(loop) + 1 :]) for draw in draws
        )
        loop.turns = min(while_turns, max(_MOST_LOOP_SCORES // max(a_turn, 1), 1))
        if CHANCE not in origins[loop.test.results[0]]:
            counted.append((loop, draws[0]))
        elif loop in inner:
            loop.turns = min(loop.turns, _INNER_TURNS)
    if not counted:
        return
    trips = _noted(program, lambda step, inputs, outputs, is_live: is_live if isinstance(step, Draw) else None)
    for loop, draw in counted:
        by_turn = np.moveaxis(np.asarray(trips[draw.outputs[0]]), around[draw].index(loop), 0)
        if len(taken := np.flatnonzero(by_turn.reshape(loop.turns, -1).any(1))):
            loop.turns = int(taken[-1]) + 1


class Keys(NamedTuple):
    """The keys of the draws that may share one. Each has a row for each of its turns and keys."""

    words: dict[Draw, np.ndarray]  # as a `Table` has them
    clashes: list[tuple[str, ...]]  # the lines of draws that share a key in a way that cannot be copied


def _as_one_number(words: Array) -> np.ndarray:
    return np.ascontiguousarray(np.reshape(words, (-1, 2))).view(np.uint64).ravel()


def _likeness(draw: Draw, program: Program, origins: Origins, in_a_loop: bool) -> object:
    """Equal for draws whose rules make of one key what JAX does."""
    if draw.sampler in rules.OF_ONE_UNIFORM and " " not in draw.family:
        return draw.family if getattr(jax.config, "jax_threefry_partitionable", True) else (draw.family, draw.each)
    if draw.sampler == "permutation":
        return draw.family
    parameters = [program.numbers.get(each, (each,)) for each in draw.inputs[1:]]
    may_vary = (in_a_loop or draw.keys) and not all(isinstance(each, float) for each in parameters)
    return None if may_vary else (draw.family, *parameters)


def keys_of(program: Program, origins: Origins, draws: list[Draw]) -> Keys:
    """Lists the keys of these draws, none of which depends on a draw's value, and marks those that are not alone."""

    def note(step: Step, inputs: list[Array], outputs: list[Array], is_live: Flags) -> Tree:
        if isinstance(step, Draw):
            return (words_of(inputs[0]), words_of(inputs[0], step.family)) if step in draws else None
        is_parent = isinstance(step, Apply) and step.name in _SPLITTING and CHANCE not in origins[step.inputs[0]]
        return (words_of(inputs[0]),) if is_parent else None

    notes: dict = _noted(program, note) if draws else {}
    keys = {draw: _as_one_number(notes[draw.outputs[0]][0]) for draw in draws}
    parents = np.concatenate(
        [np.zeros(0, np.uint64), *(_as_one_number(each[0]) for each in notes.values() if len(each) == 1)]
    )
    around = loops_around(program.block)
    likeness = {draw: _likeness(draw, program, origins, bool(around[draw])) for draw in draws}
    distinct, counts = np.unique(np.concatenate([parents[:0], *keys.values()]), return_counts=True)
    for draw in draws:
        draw.is_alone = not np.isin(keys[draw], distinct[counts > 1]).any()
    clashes: list[tuple[str, ...]] = []
    for one, other in itertools.combinations_with_replacement([draw for draw in draws if not draw.is_alone], 2):
        meet = len(np.unique(keys[one])) < len(keys[one]) if one is other else np.isin(keys[one], keys[other]).any()
        if meet and (likeness[one] is None or likeness[one] != likeness[other]):
            clashes.append(tuple(dict.fromkeys([one.line, other.line])))
    # These samplers split their key themselves, and so make the keys that the user's own split does.
    splitting = [draw for draw in draws if draw.sampler not in rules.OF_ONE_UNIFORM]
    clashes += [(draw.line,) for draw in splitting if np.isin(keys[draw], parents).any()]
    words = {draw: np.reshape(notes[draw.outputs[0]][1], (-1, 2)) for draw in draws}
    return Keys(words, list(dict.fromkeys(clashes)))
