"""Scalar expressions, in which equal subexpressions are one node.

Simplifications keep every finite result bit for bit. Anything looser would turn a root's argument
that is exactly 0 on a face into a tiny negative number.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NoReturn, TypeAlias

import numpy as np

Operand: TypeAlias = "Node | float"

COMPARISONS = ("less", "less_equal", "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_not")
ELEMENTARY = (
    *("exp", "expm1", "log", "log1p", "power"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
)
PRIMITIVES = frozenset(
    ("add", "subtract", "multiply", "divide", "negative", "sqrt", "floor", "where")
).union(COMPARISONS, LOGIC, ELEMENTARY)
"""Each is the NumPy function of that name."""


class Untraceable(Exception):
    """Code did something that cannot be put in a graph. The message names it."""


def _operator(name: str, *, reflected: bool = False) -> Callable[[Node, Operand], Node]:
    def method(self: Node, other: Operand) -> Node:
        if not isinstance(other, Node | int | float | np.generic):
            return NotImplemented
        return self.graph.apply(name, *((other, self) if reflected else (self, other)))

    return method


class Node:
    """One scalar. `value` is set if it depends on no variable, and `key` tells leaves apart."""

    __slots__ = ("args", "graph", "index", "key", "op", "value")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], key: Hashable, value: float | None
    ) -> None:
        self.graph, self.op, self.args, self.key, self.value = graph, op, args, key, value
        self.index = len(graph.nodes)

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", reflected=True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply", reflected=True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", reflected=True)
    __pow__ = _operator("power")
    __rpow__ = _operator("power", reflected=True)
    __lt__ = _operator("less")
    __gt__ = _operator("less", reflected=True)
    __le__ = _operator("less_equal")
    __ge__ = _operator("less_equal", reflected=True)
    __eq__ = _operator("equal")  # type: ignore[assignment]
    __ne__ = _operator("not_equal")  # type: ignore[assignment]
    __and__ = _operator("logical_and")
    __or__ = _operator("logical_or")

    def __neg__(self) -> Node:
        return self.graph.apply("negative", self)

    def __abs__(self) -> Node:
        return self.graph.apply("absolute", self)

    def __bool__(self) -> NoReturn:
        raise Untraceable("a Python branch (if, assert, and, or) on the state")

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "a conversion of the state to float (float(), math, dtype=float, or assignment "
            "into an array that was not made with empty_like or zeros_like)"
        )

    def __getattr__(self, name: str) -> Callable[..., Node]:
        # On an array of objects, np.sqrt calls each object's sqrt method.
        if name in PRIMITIVES or name in _COMPOSITES:
            return partial(self.graph.apply, name, self)
        raise AttributeError(name)

    @property
    def is_boolean(self) -> bool:
        return self.op in COMPARISONS or self.op in LOGIC

    @property
    def is_zero(self) -> bool:
        return self is self.graph.zero


class Graph:
    """The nodes of one trace, each made after its arguments."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.zero = self._node("constant", key="zero", value=0.0)
        self.one = self._node("constant", key="one", value=1.0)

    def variable(self) -> Node:
        return self._node("variable", key=len(self.nodes))

    def constant(self, value: float, key: Hashable = None) -> Node:
        """A number. Those with different keys stay apart even when they happen to be equal, so
        that the shape of a graph, and with it the compiled code, outlasts a change of parameters.
        """
        if value == 0:
            return self.zero
        if isinstance(value, int) and value == 1:
            return self.one
        return self._node("constant", key=float(value) if key is None else key, value=float(value))

    def lift(self, operand: Operand) -> Node:
        return operand if isinstance(operand, Node) else self.constant(operand)

    def apply(self, op: str, *operands: Operand) -> Node:
        """The result of the NumPy function called `op`."""
        args = [self.lift(operand) for operand in operands]
        if op in _COMPOSITES:
            return _COMPOSITES[op](*args)
        if op not in PRIMITIVES:
            raise Untraceable(f"the function {op}")
        conditions = len(args) if op in LOGIC else int(op == "where")
        args = [*map(_as_condition, args[:conditions]), *map(_as_number, args[conditions:])]
        simpler = self._simplify(op, *args)
        if simpler is not None:
            return simpler
        if all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                value = float(getattr(np, op)(*(arg.value for arg in args)))
            return self._node(op, *args, value=value) if value else self.zero
        if op in ("add", "multiply"):
            args.sort(key=lambda arg: (arg.value is not None, arg.index))
        return self._node(op, *args)

    def _node(self, op: str, *args: Node, key: Hashable = None, value: float | None = None) -> Node:
        identity = (op, key, *(arg.index for arg in args))
        if identity not in self.nodes:
            self.nodes[identity] = Node(self, op, args, key, value)
        return self.nodes[identity]

    def _simplify(self, op: str, a: Node, *rest: Node) -> Node | None:
        if not rest:
            return a.args[0] if op == a.op == "negative" else None
        b = rest[-1]
        if op == "where":
            if a.value is not None:
                return rest[0] if a.value else b
            return b if rest[0] is b else None
        if op == "power" and b.value is not None:
            return _small_power(a, b.value)
        if op == "subtract" and a.is_zero:
            return -b
        if op == "subtract" and b.is_zero:
            return a
        if op == "divide" and a.is_zero:
            return a
        if op == "divide" and isinstance(b.key, float) and math.frexp(b.key)[0] == 0.5:
            return a * (1 / b.key)
        for fixed, other in ((a, b), (b, a)):
            if fixed.value is None:
                continue
            if op == "multiply" and (fixed.is_zero or fixed is self.one):
                return fixed if fixed.is_zero else other
            if op == "multiply" and fixed.op == "negative" and fixed.args[0] is self.one:
                return -other
            if op == "add" and fixed.is_zero:
                return other
            if op in LOGIC:
                return other if bool(fixed.value) == (op == "logical_and") else fixed
        return None


def where(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    return condition.graph.apply("where", condition, if_true, if_false)


def ancestors(outputs: Iterable[Node], *, into_constants: bool = False) -> list[Node]:
    """The outputs and all that they depend on, each after its arguments."""
    found: dict[int, Node] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.index not in found:
            found[node.index] = node
            if node.value is None or into_constants:
                pending.extend(node.args)
    return [found[index] for index in sorted(found)]


def rewritten(outputs: Sequence[Node], rule: Callable[[Node, Node], Node]) -> list[Node]:
    """Each node is made again from its new arguments, and then replaced by `rule(old, new)`."""
    new: dict[int, Node] = {}
    for node in ancestors(outputs):
        args = [new.get(arg.index, arg) for arg in node.args]
        changed = any(map(operator.is_not, args, node.args))
        new[node.index] = rule(node, node.graph.apply(node.op, *args) if changed else node)
    return [new[node.index] for node in outputs]


def _as_condition(node: Node) -> Node:
    return node if node.is_boolean or node.value is not None else node != 0


def _as_number(node: Node) -> Node:
    return where(node, 1, 0) if node.is_boolean and node.value is None else node


def _small_power(base: Node, exponent: float) -> Node | None:
    if exponent == 0:
        return base.graph.one
    if exponent == 0.5:
        return base.sqrt()
    if exponent == 1:
        return base
    if exponent in (1.5, 2, 3, 4):
        return base ** (exponent - 1) * base
    return 1 / base**-exponent if exponent in (-0.5, -1, -2) else None


def _extreme(loses: Callable[[Node, Node], Node], a: Node, b: Node) -> Node:
    """NaN wins, as in NumPy. A tie goes to the variable, so its derivative holds on a face."""
    if a.value is not None:
        a, b = b, a
    return where(loses(a, b) | (b != b), b, a)


_COMPOSITES: dict[str, Callable[..., Node]] = {
    "maximum": partial(_extreme, operator.lt),
    "minimum": partial(_extreme, operator.gt),
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "invert": lambda x: x.logical_not(),
    "float_power": operator.pow,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "absolute": lambda x: where(x < 0, -x, x),
    "fabs": abs,
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, x * 0)),
    "ceil": lambda x: -(-x).floor(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "isnan": lambda x: x != x,
    "isfinite": lambda x: abs(x) < math.inf,
    "expit": lambda x: 1 / (1 + (-x).exp()),
}
