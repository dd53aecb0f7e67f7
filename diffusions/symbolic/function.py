"""A traced function of one particle, which can be run on many, traced again, or compiled."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import describe
from diffusions.model.domains import from_columns
from diffusions.symbolic.array import Traced
from diffusions.symbolic.graph import Graph, Node, Untraceable, ancestors


@attrs.frozen(eq=False)
class Function:
    """Maps arrays (..., width), one for each list of inputs, to one array (..., outputs)."""

    inputs: list[list[Node]]
    outputs: list[Node]
    nodes: list[Node] = attrs.field(init=False)

    @nodes.default
    def _ordered(self) -> list[Node]:
        return ancestors(self.outputs)

    def __call__(self, *arrays: Any) -> Array:
        values: dict[int, Any] = {
            variable.index: array[..., i] if np.ndim(array) else array
            for variables, array in zip(self.inputs, arrays, strict=True)
            for i, variable in enumerate(variables)
        }
        if isinstance(arrays[0], Traced):
            self._retrace(arrays[0].graph, values)
        else:
            with np.errstate(all="ignore"):
                self._compute(values)
        zero = np.zeros_like(arrays[0][..., 0])
        return from_columns([zero + values[node.index] for node in self.outputs])

    def _retrace(self, graph: Graph, values: dict[int, Any]) -> None:
        """Constants keep their keys, so what the caller has traced already is shared."""
        for node in ancestors(self.outputs, into_constants=True):
            if node.op == "constant" and node.value is not None:
                values[node.index] = Traced.of(graph, graph.constant(node.value, node.key))
            elif node.op != "variable":
                values[node.index] = _evaluate(node, values)

    def _compute(self, values: dict[int, Any]) -> None:
        """Each array is let go after its last use, or a large graph would fill the memory."""
        last_use = {arg.index: node.index for node in self.nodes for arg in node.args}
        last_use.update((node.index, -1) for node in self.outputs)
        for node in self.nodes:
            if node.value is not None:
                values[node.index] = node.value
            elif node.op != "variable":
                values[node.index] = _evaluate(node, values)
                for index in {arg.index for arg in node.args if last_use[arg.index] == node.index}:
                    del values[index]


def _evaluate(node: Node, values: dict[int, Any]) -> Any:
    return getattr(np, node.op)(*(values[arg.index] for arg in node.args))


def trace(function: Callable[..., Any], *widths: int | None) -> Function:
    """Call `function` on one symbolic particle: an array (1, width) for each width, or a scalar
    for None. Whatever goes wrong is raised as `Untraceable`.
    """
    graph = Graph()
    inputs = [[graph.variable() for _ in range(width or 1)] for width in widths]
    arguments = [
        Traced.of(graph, [variables] if width else variables[0])
        for variables, width in zip(inputs, widths, strict=True)
    ]
    try:
        with np.errstate(all="ignore"):
            outputs = Traced.of(graph, function(*arguments)).nodes
    except Exception as error:
        raise Untraceable(_cause(error)) from error
    return Function(inputs, outputs.ravel().tolist())


def _cause(error: BaseException) -> str:
    # NumPy wraps what a conversion raises in an error of its own.
    for candidate in (error, error.__cause__):
        if isinstance(candidate, Untraceable):
            return str(candidate)
    return f"an operation that raised {describe(error)}"


def require_agreement(traced: Array, direct: Array, rounding: float = 0) -> None:
    """A trace sees one particle, once. Code that mixes particles or keeps state would fool it."""
    finite = np.isfinite(direct)
    tolerance = 1e-9 * np.max(np.abs(direct[finite]), initial=0) + rounding
    if not np.allclose(traced[finite], direct[finite], rtol=0, atol=tolerance):
        raise Untraceable(
            "code whose trace gives other values than NumPy does (it may mix particles, "
            "draw random numbers or keep state)"
        )
