"""A traced function of one particle, which can be run on many, traced again, or compiled."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import HookError, describe
from diffusions.locks import cached_property
from diffusions.symbolic.array import Traced
from diffusions.symbolic.graph import Graph, Node, Untraceable, ancestors, numeric
from diffusions.symbolic.substitutes import Namespaces, namespaces_in, substituted

_MOST_RETRIES = 4

Signature: TypeAlias = Sequence[Sequence[Any]]
"""The widths of the inputs, then each operation with its arguments, then the outputs. An argument
is the place of an input or an operation, or else a constant, as hexadecimal text."""

Supply: TypeAlias = Callable[[str, int], Any]
"""Gives the value of a given, from its kind and its number."""

current_supply: ContextVar[Supply] = ContextVar("supply")


@contextmanager
def supplying(supply: Supply) -> Iterator[None]:
    """Meanwhile, functions that are run on numbers take their givens from it."""
    token = current_supply.set(supply)
    try:
        yield
    finally:
        current_supply.reset(token)


@attrs.frozen(eq=False, slots=False)
class Function:
    """Maps arrays (..., width), one for each list of inputs, to one array (..., outputs)."""

    inputs: list[list[Node]]
    outputs: list[Node]

    @classmethod
    def from_signature(cls, signature: Signature) -> Self:
        graph, (widths, *operations, outputs) = Graph(), signature
        inputs = [[graph.variable() for _ in range(width)] for width in widths]
        nodes = [variable for variables in inputs for variable in variables]

        def node(argument: int | str) -> Node:
            is_place = isinstance(argument, int)
            return nodes[int(argument)] if is_place else graph.lift(float.fromhex(str(argument)))

        for op, *arguments in operations:
            is_given = op == "given"
            nodes.append(
                graph.given(*arguments) if is_given else graph.apply(op, *map(node, arguments))
            )
        return cls(inputs, list(map(node, outputs)))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_signature, (self.signature,)

    @cached_property
    def nodes(self) -> list[Node]:
        return ancestors(self.outputs)

    @cached_property
    def signature(self) -> Signature:
        """The graph with its constants, as plain data. It is all that the function is."""
        operations = [n for n in self.nodes if n.op != "variable" and n.value is None]
        ordered = [*(variable for variables in self.inputs for variable in variables), *operations]
        places: dict[int, Any] = {n.index: n.value.hex() for n in self.nodes if n.value is not None}
        places.update((node.index, place) for place, node in enumerate(ordered))
        return (
            tuple(map(len, self.inputs)),
            *((n.op, *(n.key or (places[arg.index] for arg in n.args))) for n in operations),
            tuple(places[node.index] for node in self.outputs),
        )

    def __call__(self, *arrays: Any) -> Any:
        if isinstance(arrays[0], Traced):
            return self._retraced([Traced.of(arrays[0].graph, array) for array in arrays])
        values: dict[int, Any] = {
            variable.index: array[..., i] if np.ndim(array) else array
            for variables, array in zip(self.inputs, arrays, strict=True)
            for i, variable in enumerate(variables)
        }
        with np.errstate(all="ignore"):
            self._compute(values)
        results = np.empty((len(self.outputs), *arrays[0].shape[:-1]))
        for i, node in enumerate(self.outputs):
            results[i] = values[node.index]
        return np.moveaxis(results, 0, -1)

    def for_algebra(self) -> Self:
        """In a graph of its own, where a product with 0 is 0 whatever the other factor is."""
        graph = Graph(is_algebraic=True)
        inputs = [[graph.variable() for _ in variables] for variables in self.inputs]
        return type(self)(inputs, self._copied(graph, inputs))

    def _retraced(self, arrays: list[Traced]) -> Traced:
        graph, shape = arrays[0].graph, arrays[0].shape[:-1]
        given = [
            np.broadcast_to(array.nodes, (*shape, len(variables)))
            for array, variables in zip(arrays, self.inputs, strict=True)
        ]
        nodes = np.empty((*shape, len(self.outputs)), dtype=object)
        for row in np.ndindex(shape):
            nodes[row] = self._copied(graph, [inputs[row].tolist() for inputs in given])
        return Traced(graph, nodes)

    def _copied(self, graph: Graph, inputs: list[list[Node]]) -> list[Node]:
        """Constants keep their keys, so what the graph has already is shared."""
        new = {
            variable.index: node
            for variables, nodes in zip(self.inputs, inputs, strict=True)
            for variable, node in zip(variables, nodes, strict=True)
        }
        for node in ancestors(self.outputs, into_constants=True):
            if node.op == "constant" and node.value is not None:
                new[node.index] = graph.constant(node.value, node.key)
            elif node.op == "given":
                new[node.index] = graph.given(*node.key)
            elif node.op != "variable":
                new[node.index] = graph.apply(node.op, *(new[arg.index] for arg in node.args))
        return [new[node.index] for node in self.outputs]

    def _compute(self, values: dict[int, Any]) -> None:
        """Each array is let go after its last use, or a large graph would fill the memory."""
        last_use = {arg.index: node.index for node in self.nodes for arg in node.args}
        last_use.update((node.index, -1) for node in self.outputs)
        for node in self.nodes:
            if node.value is not None:
                values[node.index] = node.value
            elif node.op == "given":
                values[node.index] = current_supply.get()(*node.key)
            elif node.op != "variable":
                values[node.index] = numeric(node.op)(*(values[a.index] for a in node.args))
                for index in {arg.index for arg in node.args if last_use[arg.index] == node.index}:
                    del values[index]


def trace(function: Callable[..., Any], *widths: int | None) -> Function:
    """Call `function` on one symbolic particle: an array (1, width) for each width, or a scalar
    for None. Whatever goes wrong is raised as `Untraceable`.
    """
    return trace_particles(function, widths, 1)[0]


def trace_particles(
    function: Callable[..., Any], widths: Sequence[int | None], count: int
) -> list[Function]:
    """Like `trace`, on several particles at once. Each gets its own inputs and outputs."""
    namespaces: Namespaces = {}
    for _ in range(_MOST_RETRIES):
        try:
            with substituted(namespaces):
                return _trace_once(function, widths, count)
        except Untraceable as refusal:
            if (more := namespaces_in(refusal)).keys() <= namespaces.keys():
                raise
            namespaces, last = namespaces | more, refusal
    raise last


def _trace_once(
    function: Callable[..., Any], widths: Sequence[int | None], count: int
) -> list[Function]:
    graph = Graph()
    inputs = [
        [[graph.variable() for _ in range(width)] for _ in range(count)]
        if width
        else [[graph.variable()]] * count
        for width in widths
    ]
    arguments = [
        Traced(graph, rows if width else rows[0][0])
        for rows, width in zip(inputs, widths, strict=True)
    ]
    try:
        with np.errstate(all="ignore"):
            outputs = Traced.of(graph, function(*arguments)).nodes.reshape(count, -1)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, HookError) and error.__cause__ else error
        refusal = graph.refusal or (str(cause) if isinstance(cause, Untraceable) else None)
        what = _in_scipy(cause) or refusal or f"an operation that raised {describe(cause)}"
        raise Untraceable(what) from error
    if graph.refusal:  # The function caught it, and went on in a way that NumPy never takes.
        raise Untraceable(graph.refusal)
    return [Function([rows[i] for rows in inputs], outputs[i].tolist()) for i in range(count)]


def _in_scipy(error: BaseException) -> str | None:
    """What SciPy does inside a function is not what the author wrote."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if (module := str(frame.f_globals.get("__name__"))).startswith("scipy."):
            return f"the function {frame.f_code.co_name} of {module.partition('._')[0]}"
    return None


def require_agreement(traced: Array, direct: Array, rounding: float = 0) -> None:
    """A trace runs the code once. Code that draws random numbers or keeps state would fool it."""
    finite = np.isfinite(direct)
    tolerance = 1e-9 * np.max(np.abs(direct[finite]), initial=0) + rounding
    if traced.shape != direct.shape or not np.all(
        abs(traced[finite] - direct[finite]) <= tolerance
    ):
        raise Untraceable(
            "code whose trace gives other values than NumPy does (it may count the particles, "
            "draw random numbers or keep state)"
        )
