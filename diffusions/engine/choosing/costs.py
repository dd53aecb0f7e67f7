"""What steps cost. Picks rest on a model and not on a clock, so that they can be repeated."""

import math
import time

from diffusions.engine.execution.driver import threads_for
from diffusions.engine.execution.execute import execute
from diffusions.engine.kernels.base import Kernel
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.engine.planning.recording import Recording
from diffusions.errors import InputError, warn
from diffusions.integrators.bounded.moves import MOST_PIECES
from diffusions.theory.rates import rounded

# In seconds of one thread, for one particle.
_NORMAL, _OPERATION, _MOVE, _DRAW_BY_NUMPY, _UNTRACED_COORDINATE = 1.2e-9, 1e-10, 5e-8, 3e-7, 3e-9
_SLOWNESS_OF_NUMPY = 12
_TIMING, _WORTH_TIMING, _LONG, _TOO_LONG = 0.1, 5, 60, 3600


def step_seconds(method: Method, backend: str) -> float:
    """Of one particle's step, or of one piece of it."""
    if method.epochs:
        return sum(step_seconds(each, backend) for each in method.epochs) / len(method.epochs)
    account = method.account
    hooks = _OPERATION * sum(len(graph.nodes) for graph in account.graphs)
    hooks += _UNTRACED_COORDINATE * account.dim * (not account.is_traced)
    if method.draws_with_numpy:
        return _DRAW_BY_NUMPY * account.dim
    if method.takes_pieces:
        seconds = _MOVE * account.dim + 4 * hooks
    else:
        seconds = method.substeps * (_NORMAL * account.noise_dim + hooks)
    seconds *= 2 if account.has_averages and method.lag else 1
    return seconds * (1 if is_compiled(method, backend) else _SLOWNESS_OF_NUMPY)


def setup_seconds(method: Method, backend: str) -> float:
    if not is_compiled(method, backend):
        return 0
    return (0.25 if method.takes_pieces else 0.05 * method.substeps) * (1 + method.account.dim / 5)


def is_compiled(method: Method, backend: str) -> bool:
    return backend != "numpy" and method.account.is_traced and not method.draws_with_numpy


def report_if_long(
    plan: Plan, kernel: Kernel, threads: int | None, is_meant_to_last: bool, title: str | None
) -> None:
    """For a run whose step was picked, so that its length may come as a surprise."""
    if plan.tolerance is None:
        return
    work, each = plan.particles * plan.grid.steps, step_seconds(plan.method, kernel.name)
    if work * each * (MOST_PIECES if plan.method.is_stiff else 1) < _WORTH_TIMING:
        return
    cores = threads_for(threads, plan, kernel) if kernel.threaded else 1
    seconds = work * _timed(plan, kernel) / cores
    if seconds < _LONG:
        return
    need = (
        f"tolerance = {plan.tolerance:g} needs {plan.grid.steps:,} steps of {plan.method.name}. "
        f"For {plan.particles:,} particles that takes about {_in_words(seconds)} on this machine."
    )
    if seconds < _TOO_LONG or is_meant_to_last:
        warn(need, title)
        return
    step = "" if plan.dt is None else f" and dt = {plan.dt!r}"
    raise InputError(
        f"{need} Use a larger tolerance, fewer particles or a shorter t_end. To run it all the "
        f"same, add a checkpoint, or give the integrator {plan.method.name!r}{step}."
    )


def _timed(plan: Plan, kernel: Kernel) -> float:
    """The seconds of a particle's step, from ever longer runs. The first one compiles."""
    count, dt = min(plan.particles, 2000), plan.duration / plan.grid.steps

    def seconds(steps: int) -> float:
        short = plan.of_first(
            count, plan.grid_for(plan.t_start + steps * dt, dt, []), Recording(final=False)
        )
        begun = time.perf_counter()
        execute(short, kernel, 0, threads=1)
        return time.perf_counter() - begun

    steps = 1
    seconds(steps)
    while (taken := seconds(steps)) < _TIMING and 4 * steps <= plan.grid.steps:
        steps *= 4
    return taken / (count * steps)


def _in_words(seconds: float) -> str:
    units = {"years": 3.156e7, "days": 86400, "hours": 3600, "minutes": 60}
    unit = next((name for name, size in units.items() if seconds >= 2 * size), "minutes")
    count = rounded(seconds / units[unit])
    return f"{count:,.{max(0, 1 - math.floor(math.log10(count)))}f} {unit}"
