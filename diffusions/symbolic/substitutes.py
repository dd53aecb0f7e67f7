"""Tracing functions that never ask their arguments what to do, such as np.zeros and softmax.

Where a trace has failed, it is made again with substitutes under the names by which the failing
code knows those functions. A substitute acts only for a caller that holds a traced array, and for
any other it calls the original. So other threads see no change, and NumPy itself is not touched.
"""

import inspect
import math
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from diffusions.locks import fork_safe_lock
from diffusions.symbolic import formulas
from diffusions.symbolic.array import Traced
from diffusions.symbolic.graph import is_of_time

Namespaces: TypeAlias = dict[int, dict[str, Any]]

_LIBRARIES = ("diffusions", "numpy", "scipy")
_MODULES = ("math", "numpy", "scipy", "scipy.special")
_OF_MATH = ("sin", "cos", "tan", "exp", "expm1", "log", "log1p", "sqrt", "tanh", "floor", "fabs")
_LOCK = fork_safe_lock()
_users: dict[int, int] = {}


def namespaces_in(error: BaseException | None) -> Namespaces:
    """The globals of the author's code through which an error came, by their identities."""
    found = {}
    while error is not None:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
                found[id(frame.f_globals)] = frame.f_globals
        error = error.__cause__
    return found


@contextmanager
def substituted(namespaces: Namespaces) -> Iterator[None]:
    def change(step: int) -> None:
        with _LOCK:
            for key, namespace in namespaces.items():
                _users[key] = users = _users.get(key, 0) + step
                if not users:
                    del _users[key]
                for name, value in list(namespace.items()):
                    original = value._original if type(value) is _Substitute else value
                    if (new := _substitute(original) if users else original) is not value:
                        namespace[name] = new

    change(+1)
    try:
        yield
    finally:
        change(-1)


class _Substitute:
    """For a function, or for a module that holds some."""

    def __init__(self, original: Any, traced: Callable[..., Any] | None = None) -> None:
        self._original, self._traced = original, traced

    def __getattr__(self, name: str) -> Any:
        return _substitute(getattr(self._original, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        held = [*arguments, *options.values(), *sys._getframe(1).f_locals.values()]
        like = next((value for value in held if type(value) is Traced), None)
        if like is None or self._traced is None:
            return self._original(*arguments, **options)
        return self._traced(like, *arguments, **options)


def _substitute(value: Any) -> Any:
    if type(value) is ModuleType and value.__name__ in _MODULES:
        return _Substitute(value)
    if any(value is maker for maker in (np.zeros, np.ones, np.empty, np.full)):
        return _Substitute(value, partial(_made, value))
    if inspect.isbuiltin(value) and value.__self__ is math and value.__name__ in _OF_MATH:
        return _Substitute(value, partial(_of_time, value))
    if inspect.isfunction(value):
        for formula in (formulas.softmax, formulas.log_softmax, formulas.logsumexp):
            if value is getattr(sys.modules.get("scipy.special"), formula.__name__, None):
                return _Substitute(value, partial(_applied, formula))
    return value


def _made(maker: Callable[..., Any], like: Traced, *arguments: Any, **options: Any) -> Any:
    array = maker(*arguments, **options)
    if array.dtype != np.float64:
        return array
    return Traced.of(
        like.graph, np.full(array.shape, np.nan) if maker is np.empty else array
    ).copy()


def _of_time(function: Callable[..., Any], like: Traced, x: Any, *more: Any) -> Any:
    """The time is one number, so `math` takes it."""
    if more or type(x) is not Traced or not is_of_time(x.nodes.ravel()):
        return function(x, *more)
    return getattr(np, function.__name__)(x)


def _applied(formula: Callable[..., Any], like: Traced, *arguments: Any, **options: Any) -> Any:
    first = [Traced.of(like.graph, x) for x in arguments[:1]]
    return formula(*first, *arguments[1:], **options)
