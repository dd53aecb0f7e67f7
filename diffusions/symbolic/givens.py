"""Taking out of a function what does not depend on the state."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from diffusions.arguments import Array
from diffusions.symbolic.function import Function
from diffusions.symbolic.graph import GIVENS, NUMBER, Graph, Node, rewritten

_BITS = {kind: 1 << i for i, kind in enumerate(GIVENS)}
_STATE = 1 << len(GIVENS)


def hoisted(function: Function, *kinds: str) -> tuple[Function, Function]:
    """The function with one more list of inputs, and a function of no inputs that gives those.

    They are its largest parts that depend on givens of these kinds, and else on parameters alone.
    """
    variables: dict[int, Node] = {}
    parts: list[Node] = []
    new: dict[int, Node] = {}
    is_outer = made_of(function, *kinds)

    def inner(node: Node) -> Node:
        if node.index not in is_outer:
            return new.get(node.index, node)
        if node.index not in variables:
            variables[node.index] = node.graph.variable()
            parts.append(node)
        return variables[node.index] != 0 if node.is_boolean else variables[node.index]

    for node in function.nodes if is_outer else ():
        if node.args and node.value is None and node.index not in is_outer:
            new[node.index] = node.graph.apply(node.op, *map(inner, node.args))
    outputs = list(map(inner, function.outputs))
    return Function([*function.inputs, list(variables.values())], outputs), Function([[]], parts)


def made_of(function: Function, *kinds: str) -> set[int]:
    """The indices of the nodes that depend on givens of these kinds, and else on parameters."""
    if not (function.outputs and function.outputs[0].graph.has_givens):
        return set()
    wanted, follows = sum(_BITS[kind] for kind in kinds), dict[int, int]()
    for node in function.nodes:
        bits = _BITS[node.key[0]] if node.op == "given" else _STATE * (node.op == "variable")
        for arg in node.args:
            bits |= follows.get(arg.index, 0)
        follows[node.index] = bits
    others = ~(wanted | _BITS[NUMBER])
    return {index for index, bits in follows.items() if bits & wanted and not bits & others}


def values_of(function: Function, count: int = 1) -> Array:
    """Of a function of no inputs, whose givens are numbers or arrays (count,): (count, outputs)."""
    return function(np.empty((count, 0)))  # type: ignore[no-any-return]


def givens_of(function: Function, kind: str) -> set[int]:
    """The numbers of those that it depends on."""
    return {node.key[1] for node in function.nodes if node.op == "given" and node.key[0] == kind}


def with_inputs(function: Function, kind: str, numbers: Sequence[int]) -> Function:
    """With these givens as one more list of inputs."""
    graph = function.outputs[0].graph if function.outputs else Graph()
    variables = {(kind, number): graph.variable() for number in numbers}
    outputs = rewritten(
        function.outputs, lambda old, new: variables.get(old.key, new) if old.op == "given" else new
    )
    return Function([*function.inputs, list(variables.values())], outputs)


def form_and_numbers(function: Function) -> tuple[Hashable, list[float]]:
    """Functions of one form differ only in these numbers, which are in the order of `opened`."""
    places = {v.index: (i, j) for i, own in enumerate(function.inputs) for j, v in enumerate(own)}
    form: list[Hashable] = []
    numbers: list[float] = []

    def use(node: Node, is_exponent: bool = False) -> Hashable:
        if node.value is None:
            return places[node.index]
        if is_exponent or not _is_parameter(node):
            return node.value.hex()
        numbers.append(node.value)
        return None

    for node in function.nodes:
        if node.value is None and node.op != "variable":
            form.append((node.op, node.key, *map(use, node.args, _exponents(node))))
            places[node.index] = (-1, len(form))
    return (*form, *map(use, function.outputs)), numbers


def opened(function: Function) -> Function:
    """With a given in place of each use of a parameter."""
    graph, count = Graph(), iter(range(2**62))
    new: dict[int, Any] = {v.index: graph.variable() for own in function.inputs for v in own}

    def use(node: Node, is_exponent: bool = False) -> Node:
        if node.value is None:
            return new[node.index]  # type: ignore[no-any-return]
        if is_exponent or not _is_parameter(node):
            return graph.constant(node.value, node.key)
        return graph.given(NUMBER, next(count))

    for node in function.nodes:
        if node.op == "given":
            new[node.index] = graph.given(*node.key)
        elif node.value is None and node.op != "variable":
            new[node.index] = graph.apply(node.op, *map(use, node.args, _exponents(node)))
    inputs = [[new[variable.index] for variable in own] for own in function.inputs]
    return Function(inputs, list(map(use, function.outputs)))


def _is_parameter(node: Node) -> bool:
    """The others change the code, as exponents do."""
    return node is not node.graph.one and 0 < abs(node.value or 0) < math.inf


def _exponents(node: Node) -> tuple[bool, ...]:
    return False, node.op == "power", False
