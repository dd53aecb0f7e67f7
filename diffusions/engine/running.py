"""A run as a user sees it: with its warnings before and after."""

from pathlib import Path
from typing import Any

from diffusions.arguments import RandomSource
from diffusions.engine.choosing.costs import report_if_long
from diffusions.engine.execution.execute import execute
from diffusions.engine.kernels.base import Kernel
from diffusions.engine.planning.advice import boundary_advice, slowing_advice, step_advice
from diffusions.engine.planning.plan import Plan
from diffusions.errors import warn
from diffusions.results.run import Run


def run_with_advice(
    plan: Plan,
    kernel: Kernel,
    rng: RandomSource,
    title: str | None,
    *,
    threads: int | None,
    client: Any,
    checkpoint: Path | None,
    **options: Any,
) -> Run:
    """The other options are those of `execute`."""
    warn(step_advice(plan), title)
    is_meant_to_last = client is not None or checkpoint is not None
    report_if_long(plan, kernel, threads, is_meant_to_last, title)
    run = execute(
        plan, kernel, rng, threads=threads, client=client, checkpoint=checkpoint, **options
    )
    warn(boundary_advice(plan, run, kernel.boundary.absorbing), title)
    warn(slowing_advice(run.slowed, plan.dt), title)
    return run
