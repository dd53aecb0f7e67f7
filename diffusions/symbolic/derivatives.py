"""Exact derivatives of expression graphs."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import mul

from diffusions.symbolic.graph import Node, ancestors, where

# Keeps a root's slope finite at 0, so that a vanishing factor beside it gives 0 and not NaN.
_SMALLEST_BASE = 1e-150

# The slope of z = f(x), from x and z.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sqrt": lambda x, z: 0.5 / z.maximum(_SMALLEST_BASE),
    "exp": lambda x, z: z,
    "expm1": lambda x, z: z + 1,
    "log": lambda x, z: 1 / x,
    "log1p": lambda x, z: 1 / (1 + x),
    "sin": lambda x, z: x.cos(),
    "cos": lambda x, z: -x.sin(),
    "tan": lambda x, z: 1 + z * z,
    "arcsin": lambda x, z: 1 / (1 - x * x).sqrt().maximum(_SMALLEST_BASE),
    "arccos": lambda x, z: -1 / (1 - x * x).sqrt().maximum(_SMALLEST_BASE),
    "arctan": lambda x, z: 1 / (1 + x * x),
    "sinh": lambda x, z: x.cosh(),
    "cosh": lambda x, z: x.sinh(),
    "tanh": lambda x, z: 1 - z * z,
}


def derivative(outputs: Sequence[Node], direction: Iterable[tuple[Node, Node]]) -> list[Node]:
    """How fast the outputs change when each variable in `direction` moves at the rate beside it."""
    zero = outputs[0].graph.zero
    rates = {variable.index: rate for variable, rate in direction if not rate.is_zero}
    for node in ancestors(outputs):
        if not node.is_boolean and any(arg.index in rates for arg in node.args):
            rates[node.index] = _chain_rule(node, [rates.get(a.index, zero) for a in node.args])
    return [rates.get(node.index, zero) for node in outputs]


def partial_derivative(outputs: Sequence[Node], variable: Node) -> list[Node]:
    return derivative(outputs, [(variable, variable.graph.one)])


def _chain_rule(z: Node, rates: list[Node]) -> Node:
    x, y, dx, dy = z.args[0], z.args[-1], rates[0], rates[-1]
    match z.op:
        case "add" | "subtract" | "negative":
            return z.graph.apply(z.op, *rates)
        case "multiply":
            return dx * y + x * dy
        case "divide":
            return (dx - z * dy) / y
        case "where":
            return where(x, rates[1], dy)
        case "floor":
            return z.graph.zero
        case "power":
            base = x if y.value is not None and y.value >= 1 else where(x == 0, _SMALLEST_BASE, x)
            return dx * y * base ** (y - 1) + dy * z * base.log()
    return _SLOPES[z.op](x, z) * dx


def derivative_along_itself(
    field: Sequence[Node], y: Sequence[Node]
) -> list[tuple[list[Node], Node]]:
    """sum_k f_k d_k f_i for a vector field f(y), in a form that stays right where a root vanishes.

    There the plain product is 0 * inf. So roots common to all entries are taken out,
    f = sqrt(q) v, which leaves v_i (v . grad q) / 2 + q (v . grad v_i).
    These two terms are given apart, each as a vector and the scalar that multiplies it.
    """
    present = [entry for entry in field if not entry.is_zero]
    if not present:
        return []
    graph = present[0].graph
    v, squares = list(field), []
    for root in reversed(ancestors(present[:1])):
        if _is_root(root) and (rest := _divide_out(root, v)) is not None:
            v = rest
            base = root.args[0]
            squares.append(base if root.op == "sqrt" else base ** (2 * root.args[1]))
    q = reduce(mul, squares, graph.one)
    dq, *dv = derivative([q, *v], zip(y, v, strict=True))
    return [(v, 0.5 * dq), (dv, q)]


def _is_root(node: Node) -> bool:
    if node.value is not None:
        return False
    return node.op == "sqrt" or (node.op == "power" and 0 < (node.args[1].value or 0) < 1)


def _divide_out(factor: Node, entries: list[Node]) -> list[Node] | None:
    """Each entry divided by `factor`, if that can be done by cancelling alone."""
    graph = factor.graph
    quotients = {factor.index: graph.one, graph.zero.index: graph.zero}
    for node in ancestors(entries):
        has = [arg.index in quotients for arg in node.args]
        if node.op in ("add", "subtract", "negative") and all(has):
            divided = range(len(has))
        elif node.op == "where" and all(has[1:]):
            divided = range(1, 3)
        elif node.op in ("multiply", "divide") and has[0]:
            divided = range(1)
        elif node.op == "multiply" and has[1]:
            divided = range(1, 2)
        else:
            continue
        args = [quotients[a.index] if i in divided else a for i, a in enumerate(node.args)]
        quotients[node.index] = graph.apply(node.op, *args)
    if all(entry.index in quotients for entry in entries):
        return [quotients[entry.index] for entry in entries]
    return None
