"""Finds a draw that the next steps turn into a coin, a class or a subset, and draws that directly.

A class then takes a score for each binary digit of its number, in place of one for every class. A subset takes one for
each member.
"""

import math

import numpy as np

from jaxrare.processes.simulator.lineage import CHANCE, Origins
from jaxrare.processes.simulator.program import Apply, Block, Draw, Program, Step, Variable
from jaxrare.processes.simulator.selections import digits_of, is_quicker_by_members

_BELOW = {"lt": True, "le": True, "gt": False, "ge": False}
Uses = dict[Variable, list[Step | None]]


def _only_use(step: Step, uses: Uses, *names: str) -> Apply | None:
    users = uses.get(step.outputs[0], [])
    user = users[0] if len(users) == 1 else None
    return user if isinstance(user, Apply) and user.name in names else None


def _as_coin(draw: Draw, uses: Uses, program: Program) -> list[Step]:
    """Each of these functions changes the draw, and gives the steps that it now stands for."""
    comparison = _only_use(draw, uses, *_BELOW)
    if comparison is None or draw.dtype.itemsize < np.dtype(np.float32).itemsize:
        return []
    is_first = comparison.inputs[0] == draw.outputs[0]
    chance = comparison.inputs[is_first]
    if program.types[comparison.outputs[0]].shape != draw.shape:
        return []
    draw.sampler, draw.dtype = "coin", np.dtype(bool)
    draw.inputs, draw.parameter_shapes = [*draw.inputs, chance], [program.types[chance].shape]
    draw.options = {"below": _BELOW[comparison.name] == is_first}
    return [comparison]


def _as_class(draw: Draw, uses: Uses, program: Program, block: Block) -> list[Step]:
    """The largest of some logits with Gumbel noise added."""
    total = _only_use(draw, uses, "add")
    largest = total and _only_use(total, uses, "argmax")
    if not total or not largest or program.types[total.outputs[0]].shape != draw.shape:
        return []
    (axis,) = largest.equation.params["axes"]
    logits = total.inputs[total.inputs[0] == draw.outputs[0]]
    shape = program.types[logits].shape
    spread = next((step for step in block.steps if logits in step.outputs), None)
    if isinstance(spread, Apply) and spread.name == "broadcast_in_dim":  # so that many draws share the work on them
        logits = spread.inputs[0]
        sizes = dict(zip(spread.equation.params["broadcast_dimensions"], program.types[logits].shape, strict=True))
        shape = tuple(sizes.get(each, 1) for each in range(len(shape)))
    classes = draw.shape[axis]
    if axis < len(draw.keys) or len(shape) != len(draw.shape) or shape[axis] != classes or classes == 1:
        return []
    result = program.types[largest.outputs[0]]
    draw.sampler, draw.dtype, draw.each = (
        "categorical",
        result.dtype,
        (*result.shape[len(draw.keys) :], digits_of(classes)),
    )
    draw.inputs, draw.parameter_shapes, draw.options = [*draw.inputs, logits], [shape], {"axis": axis}
    return [total, largest]


def _as_subset(draw: Draw, uses: Uses, program: Program) -> list[Step]:
    """Any run of a permutation's places has the law of its first."""
    part = _only_use(draw, uses, "slice")
    if part is None or (shape := program.types[part.outputs[0]].shape)[:-1] != draw.keys:
        return []
    if not math.prod(shape) or not is_quicker_by_members(draw.each[0], shape[-1]):
        return []
    draw.sampler, draw.each = "subset", shape[-1:]
    return [part]


def _simplify(block: Block, program: Program, origins: Origins) -> None:
    uses = block.uses()
    for draw in [step for step in block.steps if isinstance(step, Draw)]:
        absorbed = []
        if draw.sampler == "uniform":
            absorbed = _as_coin(draw, uses, program)
        elif draw.sampler == "gumbel" and draw.is_alone:
            absorbed = _as_class(draw, uses, program, block)
        elif draw.sampler == "permutation" and draw.is_alone:
            draw.options = {"in_order": CHANCE not in origins[draw.inputs[1]]}
            absorbed = _as_subset(draw, uses, program)
        if absorbed:  # the draw moves to where the last of them was, after its new parameter has been made
            draw.outputs = absorbed[-1].outputs
            block.steps.remove(draw)
            block.steps[block.steps.index(absorbed[-1])] = draw
            block.steps[:] = [step for step in block.steps if step not in absorbed]
    for inner in (inner for step in block.steps for inner in step.blocks):
        _simplify(inner, program, origins)


def simplify(program: Program, origins: Origins) -> None:
    _simplify(program.block, program, origins)
