"""The errors and the warning that users meet."""

import difflib
import inspect
import reprlib
import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import Any


class DiffusionsError(ValueError):
    """The base of every error raised on purpose."""


class InputError(DiffusionsError):
    """An argument, a file or a process breaks a rule."""


class NoInvariant(DiffusionsError):
    """The process has no invariant law, or does not give it."""


class InvariantNotInherited(NoInvariant):
    """A parent class gives one, which does not hold for its subclass."""


class NoTransition(DiffusionsError):
    """The process does not give its exact transitions."""


class SimulationError(DiffusionsError):
    """A step gave a state that is not finite, or left the domain where that is forbidden."""


class HookError(InputError, SimulationError):
    """Someone's hook raised an error, before a run or in it. That error is the cause."""


class DiffusionsWarning(UserWarning):
    """The work goes on, but more slowly or less accurately than one would expect."""


_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60


def brief(value: object) -> str:
    """A value as it is quoted in a message: plain numbers, and never long."""
    return _brief.repr(value.tolist() if hasattr(value, "tolist") else value)


def describe(error: BaseException) -> str:
    """An error in one line; its type matters only when it comes from someone else's code."""
    return str(error) if isinstance(error, DiffusionsError) else f"{type(error).__name__}: {error}"


def warn(advice: str | None, title: str | None = None) -> None:
    """If there is any advice. The warning points at the line that called into this package."""
    if advice is None:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("diffusions."):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{title}: {advice}" if title else advice, DiffusionsWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not known, with the near miss and the choices."""
    choices = {choice.lower(): choice for choice in known}
    typed = str(name).lower()
    near = difflib.get_close_matches(typed, choices, n=1) or [
        choice for choice in choices if len(typed) > 2 and choice.startswith(typed)
    ]
    hint = f" Did you mean {choices[near[0]]!r}?" if near else ""
    options = listed(choices.values()) or "nothing"
    return InputError(f"Unknown {what} {brief(name)}.{hint} Choose from: {options}.")


def listed(names: Iterable[str], most: int = 40) -> str:
    """Names as a message lists them: of very many, the first ones and the last."""
    *first, last = list(names) or [""]
    more = [f"{len(first) - most:,} more"] * (len(first) > most)
    return ", ".join([*first[:most], *more, last])


def printable(text: str) -> str:
    """Someone's text with its control characters spelled out, so that a terminal shows it."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def import_extra(module: str, extra: str) -> Any:
    """A library that only some uses need."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. In your clone of bounded-diffusions, "
            f"run: pip install '.[{extra}]'"
        ) from error
