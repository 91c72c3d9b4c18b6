"""A user's function as a list of steps, in which draws, loops and branches stand out and calls are written in place.

A variable is a number, and no two steps set the same one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxrare.core.types import Array, Shape
from jaxrare.processes.simulator.internals import Equation

Variable = int


@dataclass(eq=False)
class Step:
    inputs: list[Variable]
    outputs: list[Variable]

    @property
    def blocks(self) -> list["Block"]:
        return []


@dataclass(eq=False)
class Block:
    arguments: list[Variable]
    steps: list[Step]
    results: list[Variable]

    def walk(self) -> Iterator[Step]:
        """Every step, each before those inside it."""
        for step in self.steps:
            yield step
            for block in step.blocks:
                yield from block.walk()

    def uses(self) -> dict[Variable, list[Step | None]]:
        """The steps of this block that read each variable. None stands for the block's results."""
        found: dict[Variable, list[Step | None]] = {}
        for step, variables in [*((step, step.inputs) for step in self.steps), (None, self.results)]:
            for variable in variables:
                found.setdefault(variable, []).append(step)
        return found


@dataclass(eq=False)
class Apply(Step):
    """One of JAX's equations, as it stands."""

    equation: Equation

    @property
    def name(self) -> str:
        return self.equation.primitive.name


@dataclass(eq=False)
class Unsteered(Apply):
    """An equation that uses up a key in a way that no rule covers. JAX's own code draws it."""

    line: str


@dataclass(eq=False)
class Draw(Step):
    """A sampler with a rule. Its inputs are its keys, and then its parameters."""

    number: int
    sampler: str
    line: str
    keys: Shape  # of the keys, which have axes under `vmap`
    each: Shape  # of the scores that one key stands for
    dtype: np.dtype
    family: str  # samplers of two families use one key's bits in unrelated ways
    parameter_shapes: list[Shape]  # in which they broadcast against the scores
    options: dict[str, int] = field(default_factory=dict)  # of its rule
    is_alone: bool = True  # whether no other draw has one of its keys

    @property
    def shape(self) -> Shape:
        return self.keys + self.each

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Loop(Step):
    """A scan, or with a `test` a while loop. Its inputs are constants, then the first carry, then a scan's rows.

    A while loop's first `turns` are steered. Its test takes the same arguments as its body.
    """

    body: Block
    carried: slice  # of the inputs, and of the body's arguments
    turns: int
    line: str
    test: Block | None = None
    reverse: bool = False
    unroll: int = 1
    settled: list[bool] = field(default_factory=list)  # for each part of the carry, whether no draw affects it

    @property
    def blocks(self) -> list[Block]:
        return [self.body] if self.test is None else [self.body, self.test]


@dataclass(eq=False)
class Branch(Step):
    """Its first input chooses a block, which takes the others."""

    options: list[Block]

    @property
    def blocks(self) -> list[Block]:
        return self.options


@dataclass(eq=False)
class Program:
    """A function of a key. `constants` has the numbers and arrays that it holds."""

    block: Block
    constants: dict[Variable, Array]
    types: dict[Variable, jax.core.ShapedArray]
    numbers: dict[Variable, float]  # of the variables whose entries are all one number that is written in the code


def draws_in(blocks: Sequence[Block]) -> list[Draw]:
    return [step for block in blocks for step in block.walk() if isinstance(step, Draw)]


def loops_around(block: Block, outer: tuple[Loop, ...] = ()) -> dict[Draw, tuple[Loop, ...]]:
    """Each draw, with the loops that it lies in, the outermost first."""
    found = {}
    for step in block.steps:
        if isinstance(step, Draw):
            found[step] = outer
        for inner in step.blocks:
            found |= loops_around(inner, (*outer, step) if isinstance(step, Loop) else outer)
    return found
