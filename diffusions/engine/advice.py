"""Warnings about a run that is likely to be inaccurate."""

import warnings

from diffusions.engine.grid import TimeGrid
from diffusions.engine.run import Run, boundary_share
from diffusions.errors import DiffusionsWarning
from diffusions.integrators.base import Integrator, is_exact, needs_dt
from diffusions.model.diffusion import Diffusion
from diffusions.registry import find_integrator
from diffusions.theory.stiffness import stiffness_advice
from diffusions.theory.subject import Subject

_FREQUENT_SHARE = 0.01
BETTER_AT_FACES = "Try the integrator 'bounded', or 'exact' if the process offers it."


def step_advice(process: Diffusion, integrator: str | Integrator, grid: TimeGrid) -> str | None:
    method = find_integrator(integrator)
    if is_exact(method, process) or not needs_dt(method):
        return None
    try:
        return stiffness_advice(Subject(process), float(grid.dt.max()))
    except Exception as error:
        # This looks at hooks and states that the run may never need, so the run goes on.
        return (
            f"Whether dt is too large could not be judged ({type(error).__name__}: {error}). "
            "`check` looks into the process's hooks."
        )


def boundary_advice(run: Run) -> str | None:
    if boundary_share(run) <= _FREQUENT_SHARE:
        return None
    return (
        f"{boundary_share(run):.1%} of the particle steps left the domain and were put back at "
        f"the boundary ({run.boundary_events:,} events), which distorts the law. {BETTER_AT_FACES} "
        "A smaller dt helps only slowly where a shape is below 1."
    )


def warn(advice: str | None, title: str | None = None) -> None:
    if advice is not None:
        warnings.warn(f"{title}: {advice}" if title else advice, DiffusionsWarning, stacklevel=3)
