"""What a plugin can offer. Mark a function of one of these names with `hookimpl`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from diffusions.integrators.base import Integrator
    from diffusions.model.diffusion import Diffusion

GROUP = "diffusions"
hookspec = pluggy.HookspecMarker(GROUP)
hookimpl = pluggy.HookimplMarker(GROUP)


@hookspec
def diffusions_processes() -> Mapping[str, type[Diffusion]]:  # type: ignore[empty-body]
    """Process classes, by the name of their kind."""


@hookspec
def diffusions_integrators() -> Mapping[str, type[Integrator] | Integrator]:  # type: ignore[empty-body]
    """Integrators, or their classes if these take no arguments, by name."""


@hookspec
def diffusions_experiments() -> Mapping[str, str]:  # type: ignore[empty-body]
    """The text of experiment files, by name. An opening comment is the summary."""
