"""`simulate`, as users call it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
from numpy.typing import ArrayLike

from diffusions.arguments import RandomSource
from diffusions.engine.execution.execute import execute
from diffusions.engine.kernels.choice import kernel_for
from diffusions.engine.planning.advice import boundary_advice, step_advice
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.engine.planning.recording import Recording, histogram_edges
from diffusions.errors import warn
from diffusions.integrators.base import Integrator
from diffusions.model.diffusion import Diffusion
from diffusions.registry import name_of
from diffusions.results.run import Run
from diffusions.results.statistics import Axes
from diffusions.theory.account import Account


def simulate(
    process: Diffusion,
    start: ArrayLike | str,
    *,
    t_end: float,
    dt: float | None = None,
    particles: int | None = None,
    integrator: str | Integrator = "euler-maruyama",
    boundary: str = "clip",
    save_at: ArrayLike | None = None,
    keep_paths: bool = False,
    keep_final: bool = True,
    higher_moments: bool = False,
    histograms: Mapping[Axes, ArrayLike] | None = None,
    rng: RandomSource = None,
    threads: int | None = None,
    backend: str = "auto",
    increments: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    client: Any = None,
    progress: bool = False,
) -> Run:
    """Advance an ensemble of particles from time 0 to `t_end`.

    Args:
        start: One point, one for each particle (particles, K), or "invariant" for exact draws.
            On a simplex, a point may give all K + 1 parts. Parts with labels, as in a pandas
            Series, are matched with `names`.
        dt: The step. One is cut short only to land on `t_end` or on a time in `save_at`.
            The integrator "exact" needs none.
        particles: By default the rows of `start` or `increments`, else 10,000.
        integrator: A registered name, or an instance.
        boundary: What a step that leaves the domain gets: "clip", "reflect" or "raise".
        save_at: Increasing times to record. By default about 100, with 0 and `t_end`.
        keep_paths: Keep every state at every recorded time, and not only their moments.
        keep_final: If False, memory does not grow with the number of particles.
        higher_moments: Also record each coordinate's third and fourth central moments.
        histograms: Also record these. A key is a coordinate, from 0, or a pair of them. Its value
            is a number of equal bins across the domain, or their edges.
        rng: An int, a SeedSequence or a Generator.
        threads: By default, the cores that this process may use. Results do not depend on it.
        backend: "compiled", "numpy", or "auto", which warns if it has to fall back on NumPy.
        increments: Your own dW, (steps, particles, M), in place of random ones. The integrator
            "trapezoidal" takes a row for each half of a step.
        names: What tables, plots and files call the parts.
        checkpoint: A file to which the run saves itself, every `checkpoint_every` seconds, on
            Ctrl-C and at its end. If the file is there, the run goes on from it, to the same bits.
        client: A `dask.distributed.Client`, whose workers then run the particles.
        progress: Show progress on standard error.
    """
    plan = Plan.of(
        Method.of(Account.of(process, names), integrator),
        start,
        t_end=t_end,
        dt=dt,
        particles=particles,
        boundary=boundary,
        backend=backend,
        save_at=save_at,
        increments=increments,
    )
    paths = range(len(plan.grid.times)) if keep_paths else None
    edges = histogram_edges(plan.account.domain, histograms)
    recording = Recording(paths, keep_final, bool(higher_moments), edges, is_chosen=True)
    plan = attrs.evolve(plan, recording=recording)
    kernel = kernel_for(plan)
    warn(step_advice(plan))
    run = execute(
        plan,
        kernel,
        rng,
        threads=threads,
        client=client,
        checkpoint=None if checkpoint is None else Path(checkpoint),
        checkpoint_every=checkpoint_every,
        label=name_of(process) if progress else None,
    )
    warn(boundary_advice(plan, run, kernel.boundary.absorbing))
    return run
