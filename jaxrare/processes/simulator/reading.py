"""Turns the function that JAX has traced into a `Program`."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core.types import Array, Shape
from jaxrare.processes.simulator import internals, rules
from jaxrare.processes.simulator.internals import Atom, Equation, Jaxpr
from jaxrare.processes.simulator.program import Apply, Block, Branch, Draw, Loop, Program, Step, Unsteered, Variable

_KEEP_NUMBERS = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "device_put", "copy")
_ARITHMETIC: dict[str, Callable[..., float]] = {  # type: ignore[assignment]
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda above, below: above / below if below else math.nan,
    "min": min,
    "max": max,
} | dict.fromkeys(_KEEP_NUMBERS, operator.pos)
_FULL_WIDTH = 4  # bytes. A narrower draw takes so few values that its law differs from the ideal one


def _aligned(shape: Shape, keys: Shape, drawn: Shape) -> Shape | None:
    """The shape in which a parameter broadcasts against the draws. None if it is unclear what `vmap` did to it."""
    if not keys or shape == keys + drawn:
        return shape
    if math.prod(shape) == 1:
        return ()
    is_batched = shape[: len(keys)] == keys and len(shape) <= len(keys + drawn)
    is_shared = len(shape) <= len(drawn) and all(
        size in (1, full) for size, full in zip(shape[::-1], drawn[::-1], strict=False)
    )
    if is_batched == is_shared:
        return None
    return keys + (1,) * (len(keys + drawn) - len(shape)) + shape[len(keys) :] if is_batched else shape


class _Reader:
    def __init__(self) -> None:
        self.program = Program(Block([], [], []), {}, {}, {})
        self._draws = itertools.count()

    def variable(self, kind: jax.core.ShapedArray) -> Variable:
        variable = len(self.program.types)
        self.program.types[variable] = kind
        return variable

    def constant(self, atom: Atom, value: Array) -> Variable:
        variable = self.variable(atom.aval)
        self.program.constants[variable] = value
        if isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "fiub":
            self.program.numbers[variable] = float(value)
        return variable

    def block(self, jaxpr: Jaxpr, called_at: str | None, fixed: Sequence[Variable] = ()) -> Block:
        """A block of its own, whose first arguments always have the values of `fixed`."""
        numbers = self.program.numbers
        arguments = [self.variable(each.aval) for each in internals.body(jaxpr).invars]
        numbers |= {own: numbers[outer] for own, outer in zip(arguments, fixed, strict=False) if outer in numbers}
        steps: list[Step] = []
        return Block(arguments, steps, _Scope(self, jaxpr, arguments, steps, called_at).results())

    def draw_number(self) -> int:
        return next(self._draws)


class _Scope:
    """Writes one jaxpr's steps. `called_at` is the user's line, if this is the inside of one of JAX's samplers."""

    def __init__(
        self, reader: _Reader, jaxpr: Jaxpr, arguments: Sequence[Variable], steps: list[Step], called_at: str | None
    ) -> None:
        self.reader = reader
        self.jaxpr = jaxpr
        self.steps = steps
        self.called_at = called_at
        self.variables = {atom: reader.constant(atom, value) for atom, value in internals.constants_of(jaxpr).items()}
        self.variables |= dict(zip(internals.body(jaxpr).invars, arguments, strict=True))

    def read(self, atoms: Sequence[Atom]) -> list[Variable]:
        return [
            self.variables[atom] if (known := internals.literal(atom)) is None else self.reader.constant(atom, known)
            for atom in atoms
        ]

    def outputs_of(self, equation: Equation) -> list[Variable]:
        outputs = [self.reader.variable(atom.aval) for atom in equation.outvars]
        self.variables |= dict(zip(equation.outvars, outputs, strict=True))
        return outputs

    def results(self) -> list[Variable]:
        for call in internals.calls_of(self.jaxpr):
            making, rest = call.equations[: call.prepared], call.equations[call.prepared :]
            for equation in making:
                self.add(equation)
            if not (call.sampler and self.added_draw(call)):
                for equation in rest:
                    self.add(equation)
        return self.read(internals.body(self.jaxpr).outvars)

    def line(self, equation: Equation) -> str:
        return self.called_at or internals.line_of(equation)

    def added_draw(self, call: internals.Call) -> bool:
        """Adds a sampler's draw, if its rule holds for this call."""
        last = call.equations[-1]
        if call.sampler == "uniform":
            return self.added_uniform(last)
        keys, *given = (each.aval for each in call.operands)
        result = last.outvars[0].aval
        if not internals.is_key(keys) or len(last.outvars) != 1 or result.shape[: keys.ndim] != keys.shape:
            return False
        drawn = result.shape[keys.ndim :]
        bits = internals.shape_drawn(call)
        is_paired = bits == (2, *drawn)  # as in the mode "high"
        # Under `vmap` of a parameter alone, one key's numbers serve every row.
        if bits not in (None, drawn) and not is_paired and not internals.uses_up_a_key(last):
            return False
        inputs = self.read(call.operands)
        shapes = [_aligned(each.shape, keys.shape, drawn) for each in given]
        is_narrow = jnp.issubdtype(result.dtype, jnp.floating) and result.dtype.itemsize < _FULL_WIDTH
        is_of_one = call.sampler in rules.OF_ONE_UNIFORM and not is_paired
        numbers = [self.reader.program.numbers.get(each) for each in inputs[1:]]
        if None in shapes or (is_of_one and (is_narrow or call.sampler == "coin")):
            return False  # its uniform number is steered in its place
        if not rules.serves(call.sampler, drawn, numbers):
            return False
        family = str(result.dtype) if is_of_one else f"{call.sampler.removeprefix('log')} {drawn}"
        aligned = [shape for shape in shapes if shape is not None]
        number, line = self.reader.draw_number(), self.line(last)
        outputs = self.outputs_of(last)
        self.steps.append(
            Draw(inputs, outputs, number, call.sampler, line, keys.shape, drawn, result.dtype, family, aligned)
        )
        return True

    def added_uniform(self, equation: Equation) -> bool:
        """JAX's own sampler, with only its number in [0, 1) replaced."""
        sampler = internals.called(equation)
        if (unit := internals.unit_step(sampler)) is None:
            return False
        keys, *ends = inputs = self.read(equation.invars)
        is_unit = [self.reader.program.numbers.get(end) for end in ends] == [0, 1]
        scope = self if is_unit else _Scope(self.reader, sampler, inputs, self.steps, self.called_at)
        kind = unit.outvars[0].aval
        batch = equation.invars[0].aval.shape
        number, line, drawn = self.reader.draw_number(), self.line(equation), kind.shape[len(batch) :]
        outputs = scope.outputs_of(equation if is_unit else unit)
        self.steps.append(Draw([keys], outputs, number, "uniform", line, batch, drawn, kind.dtype, str(kind.dtype), []))
        if not is_unit:
            for each in internals.after_the_bits(sampler, unit):
                scope.add(each)
            self.variables[equation.outvars[0]] = scope.read(internals.body(sampler).outvars)[0]
        return True

    def add(self, equation: Equation) -> None:
        name = equation.primitive.name
        inputs = self.read(equation.invars)
        inside = list(internals.within([equation]))
        draws = any(map(internals.uses_up_a_key, inside))
        is_samplers_own = draws and (bool(self.called_at) or internals.is_samplers_own(equation))
        # JAX traces a sampler once, so the lines inside it are those of its first caller.
        called_at = self.line(equation) if is_samplers_own else None
        waits = any(each.primitive.name == "while" for each in inside)
        if internals.uses_up_a_key(equation) or (is_samplers_own and name == "while"):
            self.steps.append(Unsteered(inputs, self.outputs_of(equation), equation, self.line(equation)))
        elif (jaxpr := internals.called(equation)) is not None and (draws or name == "jit"):
            results = _Scope(self.reader, jaxpr, inputs, self.steps, called_at).results()
            self.variables |= dict(zip(equation.outvars, results, strict=True))
        elif name in ("scan", "while"):
            self.steps.append((self.scan if name == "scan" else self.while_loop)(equation, inputs, called_at))
        elif name == "cond" and (draws or waits) and not equation.params.get("branches_platforms"):
            options = [self.reader.block(each, called_at, inputs[1:]) for each in equation.params["branches"]]
            self.steps.append(Branch(inputs, self.outputs_of(equation), options))
        elif draws:
            raise ValueError(
                f"function draws inside `{name}` at {self.line(equation)}, which jaxrare cannot enter: draw before it"
            )
        else:
            self.steps.append(Apply(inputs, self.outputs_of(equation), equation))
            self.note_number(self.steps[-1], name)

    def note_number(self, step: Step, name: str) -> None:
        program = self.reader.program
        if name in _ARITHMETIC and all(each in program.numbers for each in step.inputs):
            number = _ARITHMETIC[name](*(program.numbers[each] for each in step.inputs))
            if number % 1 == 0 or jnp.issubdtype(program.types[step.outputs[0]].dtype, jnp.floating):
                program.numbers[step.outputs[0]] = number

    def scan(self, equation: Equation, inputs: list[Variable], called_at: str | None) -> Loop:
        carried = slice(*internals.scan_parts(equation))
        given = equation.params
        body = self.reader.block(given["jaxpr"], called_at, inputs[: carried.start])
        outputs, line = self.outputs_of(equation), self.line(equation)
        return Loop(inputs, outputs, body, carried, given["length"], line, None, given["reverse"], given["unroll"])

    def while_loop(self, equation: Equation, inputs: list[Variable], called_at: str | None) -> Loop:
        given = equation.params
        of_test = given["cond_nconsts"]
        carried = slice(of_test + given["body_nconsts"], len(inputs))
        test = self.reader.block(given["cond_jaxpr"], called_at, inputs[:of_test])
        body = self.reader.block(given["body_jaxpr"], called_at, inputs[of_test : carried.start])
        unused = [self.reader.variable(self.reader.program.types[each]) for each in inputs[: carried.start]]
        test.arguments[of_test:of_test] = unused[of_test:]
        body.arguments[:0] = unused[:of_test]
        return Loop(inputs, self.outputs_of(equation), body, carried, 0, self.line(equation), test)


def read(jaxpr: Jaxpr) -> Program:
    reader = _Reader()
    reader.program.block = reader.block(jaxpr, None)
    return reader.program
