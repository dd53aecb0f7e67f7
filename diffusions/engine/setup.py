"""All that it takes to repeat a run, but for its seed."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from diffusions import registry
from diffusions.arguments import Array
from diffusions.model.diffusion import Diffusion
from diffusions.theory.subject import Subject


@attrs.frozen(eq=False, kw_only=True)
class Setup:
    """The arguments of `simulate`, with the process and the integrator by name."""

    kind: str
    parameters: Mapping[str, Any] | None
    """They suit `create`. None if the process does not have them as plain attributes."""
    integrator: str
    boundary: str
    start: Array | str
    t_end: float
    dt: float | None
    save_at: Array | None
    increments: Array | None
    version: str


def parameters_of(process: Diffusion) -> dict[str, Any] | None:
    """Arguments that give this very process again, with no rounding in its law."""
    fallback = None
    for constructor in registry.constructors_of(type(process)):
        # A process need not have its parameters as attributes, nor a law that works.
        with suppress(Exception):
            names = inspect.signature(constructor).parameters
            values = {name: np.asarray(getattr(process, name)) for name in names}
            if any(value.dtype.kind not in "biufU" for value in values.values()):
                continue
            plain = {name: value.tolist() for name, value in values.items()}
            fallback = fallback or plain
            again = constructor(**plain)
            if again == process and Subject(again).law == Subject(process).law:
                return plain
    return fallback
