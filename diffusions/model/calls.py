"""Calling other people's code, so that what it raises says where and at which state."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import attrs
import numpy as np

from diffusions.errors import DiffusionsError, HookError, brief, describe
from diffusions.symbolic.graph import Untraceable
from diffusions.symbolic.reading import by_its_graph

Result = TypeVar("Result")

_HOOKS = (
    *("domain", "drift", "diffusion", "noise", "noise_dim", "covariance", "transition"),
    "conserved",
    *("invariant", "invariant_log_density", "invariant_moments", "logpdf", "rvs"),
)


def call_hook(owner: object, name: str, *arguments: Any, **options: Any) -> Any:
    """A method of a process, a law or an integrator."""
    return call(owner, name, lambda *given: getattr(owner, name)(*given, **options), *arguments)


@attrs.frozen(eq=False)
class Hook:
    """`call_hook` as a function of the states, which can be sent to another machine."""

    owner: object
    name: str

    def __call__(self, y: Any) -> Any:
        return call_hook(self.owner, self.name, y)


def call(owner: object, name: str, function: Callable[..., Result], *arguments: Any) -> Result:
    """`function` stands for the hook `name`. An array as its first argument holds states."""
    try:
        return function(*arguments)
    except (DiffusionsError, Untraceable, MemoryError):
        raise
    except Exception as error:
        on_states = arguments and isinstance(arguments[0], np.ndarray)
        if on_states and isinstance(error, np.linalg.LinAlgError):
            # On a face B is singular, and NumPy's cholesky gives up. The traced one has the limit.
            with suppress(Untraceable, TypeError):
                if np.isfinite(limit := by_its_graph(function, arguments)).all():
                    return cast(Result, limit)
        hook = (
            _innermost_hook(error) or f"{getattr(owner, '__name__', type(owner).__name__)}.{name}"
        )
        where = _at_which_state(function, arguments, error) if on_states else ""
        raise HookError(f"{hook} failed{where} with {describe(error)}") from error


def _innermost_hook(error: Exception) -> str | None:
    """A step calls `noise`, say, which calls the `diffusion` that the author wrote."""
    found = None
    for frame, _ in traceback.walk_tb(error.__traceback__):
        code, module = frame.f_code, frame.f_globals.get("__name__", "")
        if code.co_argcount and not module.startswith("diffusions."):
            cls = type(frame.f_locals.get(code.co_varnames[0]))
            names = (n for n in _HOOKS if getattr(getattr(cls, n, 0), "__code__", 0) is code)
            found = next((f"{cls.__name__}.{name}" for name in names), found)
    return found


def _at_which_state(function: Callable[..., Any], given: tuple[Any, ...], error: Exception) -> str:
    """The states are halved for as long as one half gives the same kind of error."""
    y = given[0].reshape(-1, given[0].shape[-1])

    def fails(rows: slice) -> bool:
        with suppress(Exception):
            try:
                function(*(a[rows].copy() if np.shape(a)[:1] == (len(y),) else a for a in given))
            except type(error):
                return True
        return False

    low, high = 0, len(y)
    while high - low > 1:
        middle = (low + high) // 2
        if fails(slice(low, middle)):
            high = middle
        elif fails(slice(middle, high)):
            low = middle
        else:
            return f" on {high - low:,} states together, the first at y = {brief(y[low])},"
    return f" at y = {brief(y[low])}"
