"""An array that records what NumPy does to it.

It keeps its nodes in an array of objects, so NumPy itself does the indexing, broadcasting, sums
and products. Only what would need a node's truth value is written out here.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from diffusions.symbolic.graph import Graph, Untraceable

_METHODS_THAT_ARE_FUNCTIONS = (
    *("all", "any", "clip", "copy", "cumprod", "cumsum", "diagonal", "dot", "max", "mean", "min"),
    *("prod", "ravel", "repeat", "squeeze", "sum", "swapaxes", "take", "trace"),
)


class Traced(NDArrayOperatorsMixin):
    dtype = np.dtype(np.float64)

    def __init__(self, graph: Graph, nodes: NDArray[np.object_]) -> None:
        self.graph, self.nodes = graph, nodes

    @classmethod
    def of(cls, graph: Graph, value: Any) -> Traced:
        """From numbers, nodes, traced arrays, or any nesting of them."""
        if isinstance(value, Traced):
            return value
        array = np.asarray(value)
        if array.dtype == object:
            # In place, so that a view stays a view.
            lift = np.frompyfunc(graph.lift, 1, 1)
            return cls(graph, lift(array, out=array) if array.flags.writeable else array)
        if array.dtype.kind not in "biuf":
            raise Untraceable(f"an array of {array.dtype}")
        content = array.tobytes()
        nodes = np.empty(array.shape, dtype=object)
        nodes.reshape(-1)[:] = [
            graph.constant(number, (array.dtype.char, content, i) if array.ndim else None)
            for i, number in enumerate(array.ravel().tolist())
        ]
        return cls(graph, nodes)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any
    ) -> Traced:
        arrays = [self._nodes_of(value) for value in inputs]
        options.pop("dtype", None)
        mask = options.pop("where", True) if method == "__call__" else True
        function = ufunc if ufunc is np.matmul else self._elementwise(ufunc.__name__, ufunc.nin)
        result = Traced.of(self.graph, getattr(function, method)(*arrays, **options))
        if out is None:
            return result
        if not isinstance(out[0], Traced):
            raise Untraceable(
                f"{ufunc.__name__} in place on an array not made with empty_like or zeros_like"
            )
        out[0][...] = np.where(mask, result, out[0])
        return out[0]

    def __array_function__(
        self, function: Callable[..., Any], types: Any, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        kwargs = {name: value for name, value in kwargs.items() if name != "dtype"}
        try:
            if function in _REWRITTEN:
                return _REWRITTEN[function](self, *args, **kwargs)
            options = {name: self._unwrap(value) for name, value in kwargs.items()}
            return self._wrap(function(*self._unwrap(args), **options))
        except Exception as error:
            raise Untraceable(f"the function {function.__module__}.{function.__name__}") from error

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.nodes, dtype=dtype, copy=copy)

    def __getitem__(self, index: Any) -> Traced:
        nodes = self.nodes[_plain(index)]
        return Traced(self.graph, np.asarray(nodes, dtype=object))

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Traced) and index.shape == self.shape and np.ndim(value) == 0:
            index, value = ..., _where(self, index, value, self)
        self.nodes[_plain(index)] = self._nodes_of(value)[()]

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.nodes.flat[0])

    def __float__(self) -> float:
        return float(self.nodes.flat[0])

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS_THAT_ARE_FUNCTIONS:
            return partial(getattr(np, name), self)
        if name in ("shape", "ndim", "size", "T", "mT"):
            return self._wrap(getattr(self.nodes, name))
        if name in ("reshape", "transpose", "flatten"):
            return lambda *args: self._wrap(getattr(self.nodes, name)(*args))
        raise AttributeError(f"the array attribute {name!r} cannot be traced")

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype) != self.dtype:
            raise Untraceable(f"astype({np.dtype(dtype)})")
        return self * 1

    def _elementwise(self, name: str, arity: int) -> np.ufunc:
        return np.frompyfunc(partial(self.graph.apply, name), arity, 1, identity=None)

    def _nodes_of(self, value: Any) -> NDArray[np.object_]:
        return Traced.of(self.graph, value).nodes

    def _unwrap(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self._unwrap, value))
        # Integer arrays may be indices, and must stay as they are.
        holds_floats = isinstance(value, Traced | np.ndarray) and value.dtype.kind == "f"
        return self._nodes_of(value) if holds_floats else value

    def _wrap(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self._wrap, value))
        return Traced.of(self.graph, value) if np.asarray(value).dtype == object else value


def _plain(index: Any) -> Any:
    if any(isinstance(part, Traced) for part in (index if isinstance(index, tuple) else [index])):
        _refuse("an index or mask that depends on the state (np.where can be traced)")
    return index


def _refuse(what: str) -> NoReturn:
    raise Untraceable(what)


def _where(like: Traced, *arrays: Any) -> Traced:
    return Traced.of(like.graph, like._elementwise("where", 3)(*map(like._nodes_of, arrays)))


def _clip(like: Traced, a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        _refuse(f"clip with {', '.join(bounds)}")
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda like, a, axis=None, **options: ufunc.reduce(a, axis=axis, **options)


def _filled(like: Traced, a: Any, fill_value: Any, *_: Any, shape: Any = None, **__: Any) -> Traced:
    nodes = np.broadcast_to(like._nodes_of(fill_value), a.shape if shape is None else shape)
    return Traced(like.graph, nodes.copy())


def _filled_with(value: float) -> Callable[..., Traced]:
    return lambda like, a, *args, **options: _filled(like, a, value, *args, **options)


def _norm(like: Traced, x: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    return np.sqrt(np.sum(operator.mul(x, x), axis=axis, keepdims=keepdims))


_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.max: _reduction(np.maximum),
    np.amax: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.amin: _reduction(np.minimum),
    np.all: _reduction(np.logical_and),
    np.any: _reduction(np.logical_or),
    np.full_like: _filled,
    np.empty_like: _filled_with(np.nan),
    np.zeros_like: _filled_with(0),
    np.ones_like: _filled_with(1),
    np.linalg.norm: _norm,
}
