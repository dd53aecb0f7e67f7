"""A hook's values with its first and second derivatives."""

from collections.abc import Callable

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.symbolic.derivatives import derivative
from diffusions.symbolic.function import Function, require_agreement, trace
from diffusions.symbolic.graph import Untraceable

# Sixth-order central differences, over steps of this share of the room around a point.
_SHARE_OF_ROOM = 0.005
_FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / 180


@attrs.frozen(eq=False)
class Jet:
    """For n points: (n, ...), (n, K, ...) and (n, K, K, ...). `exact` if not by differences."""

    value: Array
    gradient: Array
    hessian: Array
    exact: bool


def jet(hook: Callable[[Array], Array], y: Array, room: Array) -> Jet:
    """`room` (n, K) says how far each coordinate can move with the hook still smooth."""
    value = np.asarray(hook(y))
    try:
        gradient, hessian = _traced(hook, y, value)
        exact = True
    except Untraceable:
        gradient, hessian = _differenced(hook, y, _SHARE_OF_ROOM * room)
        exact = False
    n, K = y.shape
    shape = value.shape[1:]
    return Jet(value, gradient.reshape(n, K, *shape), hessian.reshape(n, K, K, *shape), exact)


def _traced(hook: Callable[[Array], Array], y: Array, value: Array) -> tuple[Array, Array]:
    n, K = y.shape
    function = trace(hook, K).for_algebra()
    require_agreement(function(y).reshape(value.shape), value)
    # The two directions are variables too, so that one graph serves every pair of them.
    (x,) = function.inputs
    u, v = ([x[0].graph.variable() for _ in x] for _ in range(2))
    first = derivative(function.outputs, zip(x, u, strict=True))
    second = derivative(first, zip(x, v, strict=True))
    units = np.eye(K)
    gradient = Function([x, u], first)(np.broadcast_to(y[:, None], (n, K, K)), units)
    points = np.broadcast_to(y[:, None, None], (n, K, K, K))
    return gradient, Function([x, u, v], second)(points, units[:, None], units)


def _differenced(hook: Callable[[Array], Array], y: Array, h: Array) -> tuple[Array, Array]:
    n, K = y.shape
    steps = h[:, :, None] * np.eye(K)
    both = steps[:, :, None] + steps[:, None]
    first, second = np.zeros(1), np.zeros(1)
    for k, first_weight, second_weight in zip(range(-3, 4), _FIRST, _SECOND, strict=True):
        values = np.reshape(hook((y[:, None, None] + k * both).reshape(-1, K)), (n, K, K, -1))
        first, second = first + first_weight * values, second + second_weight * values
    # Entry (i, j) is along step i plus step j, so entry (i, i) is along twice step i.
    own = np.einsum("niip->nip", second) / 4
    hessian = (second - own[:, :, None] - own[:, None]) / (2 * h[:, :, None] * h[:, None])[
        ..., None
    ]
    return np.einsum("niip->nip", first) / (2 * h[..., None]), hessian
