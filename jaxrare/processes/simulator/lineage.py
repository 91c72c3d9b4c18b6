"""What each variable of a program depends on, and which draws are sure to have a key to themselves.

A key is *owned* if it was reached from the function's argument with no key being used twice on the way. A draw from
such a key is independent of every other, whatever branch was taken and however long a loop ran.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

from jaxrare.processes.simulator import internals
from jaxrare.processes.simulator.program import Apply, Block, Branch, Draw, Loop, Program, Step, Unsteered, Variable

# What a variable can depend on, beside the constants' own variables.
KEY = -1  # the function's argument, other than through a draw
CHANCE = -2  # the value of a draw
Origins = defaultdict[Variable, frozenset[int]]

# These pass each key on to at most one place, unless their result is larger than what they take.
_MOVING = ("slice", "dynamic_slice", "unstack", "split", "squeeze", "reshape", "transpose", "broadcast_in_dim")
_JOINING = ("concatenate", "stack", "select_n")


def _follow(block: Block, arguments: Sequence[frozenset[int]], origins: Origins) -> list[frozenset[int]]:
    origins.update(zip(block.arguments, arguments, strict=True))
    for step in block.steps:
        inputs = [origins[each] for each in step.inputs]
        if isinstance(step, Loop):
            outputs = _follow_loop(step, inputs, origins)
        elif isinstance(step, Branch):
            results = [_follow(option, inputs[1:], origins) for option in step.options]
            outputs = [inputs[0].union(*each) for each in zip(*results, strict=True)]
        else:
            together = frozenset().union(*inputs)
            outputs = [together - {KEY} | {CHANCE} if isinstance(step, Draw | Unsteered) else together] * len(
                step.outputs
            )
        origins.update(zip(step.outputs, outputs, strict=True))
    return [origins[each] for each in block.results]


def _follow_loop(loop: Loop, inputs: list[frozenset[int]], origins: Origins) -> list[frozenset[int]]:
    while True:
        results = _follow(loop.body, inputs, origins)
        carry = [before | after for before, after in zip(inputs[loop.carried], results, strict=False)]
        if carry == inputs[loop.carried]:
            break
        inputs[loop.carried] = carry
    ending = frozenset() if loop.test is None else _follow(loop.test, inputs, origins)[0]
    return [each | ending for each in (*carry, *results[len(carry) :])]


def origins_in(program: Program) -> Origins:
    origins: Origins = defaultdict(frozenset, {each: frozenset([each]) for each in program.constants})
    _follow(program.block, [frozenset([KEY])], origins)
    return origins


def _are_apart(uses: Sequence[Step | None], program: Program) -> bool:
    """Whether several uses of one variable take different keys: by slices that do not meet, or by different folds."""
    applied = [each for each in uses if isinstance(each, Apply)]
    names = {each.name for each in applied}
    if len(applied) < len(uses):
        return False
    if names == {"random_fold_in"}:
        return len({program.numbers.get(each.inputs[1]) for each in applied} - {None}) == len(uses)
    if names != {"slice"}:
        return False
    boxes = [
        list(zip(*(each.equation.params[end] for end in ("start_indices", "limit_indices")), strict=True))
        for each in applied
    ]
    return all(
        any(
            end <= other_start or other_end <= start
            for (start, end), (other_start, other_end) in zip(*pair, strict=True)
        )
        for pair in itertools.combinations(boxes, 2)
    )


def _passes_on(step: Apply, given: Sequence[bool], program: Program) -> bool:
    """Whether the step's results are owned keys. `given` says which of its inputs are."""
    if step.name in _JOINING:
        return all(given[step.name == "select_n" :])
    if not given or not given[0]:
        return False
    taken, made = (math.prod(program.types[each[0]].shape) for each in (step.inputs, step.outputs))
    if step.name == "gather":
        return made == math.prod(step.equation.params["slice_sizes"])
    if step.name in (*_MOVING, "random_fold_in"):
        return made <= taken
    return step.name in internals.MAKES_KEYS


def _own(block: Block, arguments: Sequence[bool], program: Program, sure: dict[Step, bool]) -> list[bool]:
    uses = block.uses()
    owned: set[Variable] = set()

    def note(variables: Sequence[Variable], flags: Sequence[bool]) -> None:
        for variable, flag in zip(variables, flags, strict=True):
            if flag and (len(uses.get(variable, ())) <= 1 or _are_apart(uses[variable], program)):
                owned.add(variable)

    note(block.arguments, arguments)
    for step in block.steps:
        given = [each in owned for each in step.inputs]
        if isinstance(step, Draw | Unsteered):
            sure[step] = given[0]
        elif isinstance(step, Apply):
            note(step.outputs, [_passes_on(step, given, program)] * len(step.outputs))
        elif isinstance(step, Branch):
            results = [_own(option, given[1:], program, sure) for option in step.options]
            note(step.outputs, [all(each) for each in zip(*results, strict=True)])
        elif isinstance(step, Loop):
            note(step.outputs, _own_in_loop(step, given, program, sure))
    return [each in owned for each in block.results]


def _own_in_loop(loop: Loop, given: list[bool], program: Program, sure: dict[Step, bool]) -> list[bool]:
    """A constant serves every turn, and what a test reads serves it and the body, so neither is owned."""
    given[: loop.carried.start] = [False] * loop.carried.start
    if loop.test is not None:
        _own(loop.test, [False] * len(given), program, sure)
        read = loop.test.uses()
        given = [flag and each not in read for flag, each in zip(given, loop.test.arguments, strict=True)]
    while True:
        results = _own(loop.body, given, program, sure)
        carry = [before and after for before, after in zip(given[loop.carried], results, strict=False)]
        if carry == given[loop.carried]:
            return [*carry, *results[len(carry) :]]
        given[loop.carried] = carry


def with_owned_keys(program: Program) -> set[Step]:
    """The draws whose keys are owned."""
    sure: dict[Step, bool] = {}
    _own(program.block, [True], program, sure)
    return {step for step, is_owned in sure.items() if is_owned}
