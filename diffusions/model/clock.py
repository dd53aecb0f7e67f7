"""Handing the time to the hooks that take it."""

import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from diffusions.arguments import Array
from diffusions.errors import InputError

_OURS = ("diffusions.model.diffusion", "diffusions.model.inheritance")


def may_take_time(hook: Callable[..., Array]) -> Callable[..., Array]:
    """Lets a type checker accept an override with or without t."""
    return hook


def takes_time(hook: Callable[..., Any]) -> bool:
    """Whether it ends with a required argument named t."""
    return _time_argument(hook) is not None


def at_time(hook: Callable[..., Any], t: Any) -> Callable[..., Any]:
    """The hook without that argument. A default hook passes t on to the one that it calls."""
    if (argument := _time_argument(hook)) is None:
        is_default = getattr(getattr(hook, "func", hook), "__module__", None) in _OURS
        return partial(hook, t=t) if is_default and t is not None else hook
    if t is None:
        raise InputError(f"{getattr(hook, '__qualname__', 'A hook')} follows the time: give t.")
    if argument.kind is argument.KEYWORD_ONLY:
        return partial(hook, t=t)
    return lambda *arrays: hook(*arrays, t)


def _time_argument(hook: Callable[..., Any]) -> inspect.Parameter | None:
    function = getattr(hook, "__func__", hook)
    return (_remembered if inspect.isfunction(function) else _look)(function)


def _look(function: Callable[..., Any]) -> inspect.Parameter | None:
    if isinstance(function, partial) and function.func.__module__ in _OURS:
        return None
    try:
        *earlier, last = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    is_time = earlier and last.name == "t" and last.default is last.empty
    return last if is_time and last.kind not in (last.VAR_POSITIONAL, last.VAR_KEYWORD) else None


_remembered = lru_cache(maxsize=256)(_look)
