"""A traced function as a list of instructions, with its numbers set apart as data."""

import operator
from collections.abc import Callable, Sequence
from typing import Self

import attrs
from llvmlite import ir

from diffusions.codegen.builder import I32, Value
from diffusions.symbolic.function import Function
from diffusions.symbolic.graph import ELEMENTARY, Node, Untraceable

# Unrolled code any longer would take more than several seconds to compile.
_MOST_INSTRUCTIONS = 60_000

C_NAMES = {op: op.replace("arc", "a").replace("power", "pow") for op in ELEMENTARY}

_INSTRUCTIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "less": lambda a, b: a.compare("<", b),
    "less_equal": lambda a, b: a.compare("<=", b),
    "equal": lambda a, b: a.compare("==", b),
    "not_equal": lambda a, b: a.compare("!=", b),
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
    "where": Value.select,
}


@attrs.frozen(cache_hash=True)
class Program:
    """Instruction i makes value i: an input, a constant, or an operation on earlier values.

    Processes that differ only in their numbers have equal programs, and share their machine code.
    """

    instructions: tuple[tuple[str, tuple[int, ...]], ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, function: Function, constants: list[float]) -> Self:
        """Appends the function's numbers to `constants`."""
        inputs = [variable for variables in function.inputs for variable in variables]
        input_number = {variable.index: i for i, variable in enumerate(inputs)}
        instructions: list[tuple[str, tuple[int, ...]]] = []
        position: dict[int, int] = {}

        def add(op: str, *arguments: int) -> int:
            instructions.append((op, arguments))
            return len(instructions) - 1

        def use(node: Node) -> int:
            if node.value is None:
                return position[node.index]
            if node.is_zero:
                return add("zero")
            # A slot for each use, so that two parameters that are equal by chance change nothing.
            constants.append(node.value)
            return add("constant", len(constants) - 1)

        for node in function.nodes:
            if node.op == "variable":
                position[node.index] = add("input", input_number[node.index])
            elif node.value is None:
                position[node.index] = add(node.op, *map(use, node.args))
        outputs = tuple(map(use, function.outputs))
        if len(instructions) > _MOST_INSTRUCTIONS:
            raise Untraceable(
                f"{len(instructions):,} operations, over the limit of {_MOST_INSTRUCTIONS:,}"
            )
        return cls(tuple(instructions), outputs)

    def emit(self, inputs: Sequence[Value], constants: Value) -> list[Value]:
        """Strict IEEE arithmetic in the order written, so the results are those of NumPy."""
        values: list[Value] = []
        for op, arguments in self.instructions:
            if op == "input":
                values.append(inputs[arguments[0]])
            elif op == "zero":
                values.append(inputs[0].like(0.0))
            elif op == "constant":
                values.append(inputs[0].like(constants.at(arguments[0]).load()))
            elif op in C_NAMES:
                values.append(_lane_by_lane(C_NAMES[op], [values[i] for i in arguments]))
            else:
                values.append(_INSTRUCTIONS[op](*(values[i] for i in arguments)))
        return [values[i] for i in self.outputs]


def _lane_by_lane(name: str, arguments: list[Value]) -> Value:
    code, result = arguments[0].code, ir.Constant(arguments[0].raw.type, ir.Undefined)
    for lane in map(I32, range(arguments[0].lanes or 0)):
        scalars = [Value(code, code.ir.extract_element(vector.raw, lane)) for vector in arguments]
        result = code.ir.insert_element(result, code.call(name, *scalars).raw, lane)
    return Value(code, result)
