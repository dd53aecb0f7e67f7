"""`simulate`: check the arguments, choose a back end, and run."""

import os
import warnings
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions import arguments
from diffusions.arguments import Array, RandomSource
from diffusions.engine.advice import boundary_advice, step_advice, warn
from diffusions.engine.backend import Backend
from diffusions.engine.driver import Driver
from diffusions.engine.grid import TimeGrid
from diffusions.engine.progress import progress_display
from diffusions.engine.reference import SamplerBackend, SchemeBackend
from diffusions.engine.run import Run, fates
from diffusions.engine.start import Start
from diffusions.errors import DiffusionsWarning, InputError, unknown
from diffusions.integrators.base import GaussianScheme, Integrator, Sampler, needs_dt
from diffusions.integrators.boundary import Boundary
from diffusions.model.diffusion import Diffusion, require_hook_shapes, require_process
from diffusions.registry import find_integrator, name_of
from diffusions.symbolic.graph import Untraceable

DEFAULT_PARTICLES = 10_000
_BACKENDS = ("auto", "compiled", "numpy")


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
    rng: RandomSource = None,
    threads: int | None = None,
    backend: str = "auto",
    increments: ArrayLike | None = None,
    progress: bool = False,
) -> Run:
    """Advance an ensemble of particles from time 0 to `t_end`.

    Args:
        start: One point, one for each particle (particles, K), or "invariant" for exact draws.
            On a simplex, a point may give all K + 1 parts.
        dt: The step. One is cut short only to land on `t_end` or on a time in `save_at`.
            The integrator "exact" needs none.
        particles: By default the rows of `start` or `increments`, else 10,000.
        integrator: A registered name, or an instance.
        boundary: What a step that leaves the domain gets: "clip", "reflect" or "raise".
        save_at: Increasing times to record. By default about 100, with 0 and `t_end`.
        keep_paths: Keep every state at every recorded time, and not only their moments.
        rng: An int, a SeedSequence or a Generator.
        threads: By default, the cores that this process may use. Results do not depend on it.
        backend: "compiled", "numpy", or "auto", which warns if it has to fall back on NumPy.
        increments: Your own dW, (steps, particles, M), in place of random ones.
        progress: Show progress on standard error.
    """
    simulation = Simulation.prepare(
        process,
        start,
        t_end=t_end,
        dt=dt,
        particles=particles,
        integrator=integrator,
        boundary=boundary,
        save_at=save_at,
        backend=backend,
        increments=increments,
    )
    warn(step_advice(process, integrator, simulation.grid))
    label = name_of(process) if progress else None
    kept = range(len(simulation.grid.times)) if keep_paths else None
    run = simulation.run(rng, threads=threads, kept=kept, label=label)
    warn(boundary_advice(run))
    return run


@attrs.frozen(eq=False)
class Simulation:
    """A run whose arguments have all been checked, and whose kernel is ready."""

    start: Start
    grid: TimeGrid
    particles: int
    increments: Array | None
    backend: Backend

    @classmethod
    def prepare(
        cls,
        process: Diffusion,
        start: ArrayLike | str,
        *,
        t_end: float,
        dt: float | None,
        particles: int | None,
        integrator: str | Integrator,
        boundary: str = "clip",
        save_at: ArrayLike | None = None,
        backend: str | Backend = "auto",
        increments: ArrayLike | None = None,
    ) -> Self:
        require_process(process)
        require_hook_shapes(process)
        method = serving_integrator(process, integrator)
        t_end = arguments.as_positive("t_end", t_end)
        if dt is not None:
            dt = arguments.as_positive("dt", dt)
        elif needs_dt(method):
            raise InputError(f"dt is missing: {name_of(method)} needs the length of its step.")
        grid = TimeGrid.build(t_end, dt, save_at)
        if not needs_dt(method):
            grid = TimeGrid.build(t_end, None, grid.times)
        origin = Start.read(process, start)
        dW = None if increments is None else _read_increments(increments, grid, process, method)
        count = _count_particles(particles, origin, dW)
        if not isinstance(backend, Backend):
            backend = choose_backend(backend, process, method, Boundary.of(process, boundary))
        return cls(origin, grid, count, dW, backend)

    def run(
        self,
        rng: RandomSource,
        *,
        threads: int | None = None,
        kept: Sequence[int] | None = None,
        label: str | None = None,
    ) -> Run:
        """`paths` gets the records whose numbers are in `kept`. With a label, progress is shown."""
        threads = _usable_cores() if threads is None else arguments.as_count("threads", threads)
        seed = arguments.as_seed(rng)
        shape = (self.particles, self.start.domain.dim)
        final = _allocate(shape, "Use fewer particles.")
        advice = "Use fewer particles or saved times, or keep_paths=False."
        paths = None if kept is None else _allocate((len(kept), *shape), advice)
        places = {} if paths is None else dict(zip(kept or (), paths, strict=True))
        start = self.start.reader(seed)
        absorbed_at = np.empty((self.particles, len(self.backend.boundary.absorbing)))
        driver = Driver(
            self.backend, self.grid, start, seed, self.increments, final, absorbed_at, places
        )
        with progress_display(label) as show:
            tally = driver.run(threads if self.backend.threaded else 1, show)
        lost_at, fixed_at = fates(self.backend.boundary, absorbed_at)
        return Run(
            lost_at=lost_at,
            fixed_at=fixed_at,
            times=self.grid.times,
            mean=tally.summary.mean,
            covariance=tally.summary.covariance,
            final=final,
            paths=paths,
            particles=self.particles,
            steps=self.grid.steps,
            backend=self.backend.name,
            boundary_events=tally.boundary_events,
            counts=dict(tally.counts),
            seed=seed,
        )


def serving_integrator(
    process: Diffusion, integrator: str | Integrator
) -> GaussianScheme | Sampler:
    method = find_integrator(integrator)
    if (objection := method.objection(process)) is not None:
        raise InputError(f"{name_of(method)} cannot serve {name_of(process)}: {objection}")
    return method


def choose_backend(
    name: str, process: Diffusion, method: GaussianScheme | Sampler, rule: Boundary
) -> Backend:
    if name not in _BACKENDS:
        raise unknown("backend", name, _BACKENDS)
    if isinstance(method, Sampler):
        if name == "compiled":
            raise InputError(
                f"backend = 'compiled' serves Gaussian schemes, but {name_of(method)} draws for "
                "itself. Use backend = 'auto'."
            )
        return SamplerBackend(method.stepper(process), name_of(method), rule)
    reference = SchemeBackend(method.stepper(process), process.noise_dim, rule)
    if name == "numpy":
        return reference
    from diffusions.engine.compiled.backend import CompiledBackend

    try:
        return CompiledBackend.of(reference)
    except Untraceable as cause:
        why = f"{name_of(process)} with {name_of(method)} cannot be compiled: it uses {cause}."
        if name == "compiled":
            raise InputError(f"{why} Rewrite that, or use backend = 'numpy'.") from cause
        warnings.warn(
            f"{why} It runs on the slower NumPy back end; backend = 'numpy' silences this.",
            DiffusionsWarning,
            stacklevel=4,
        )
        return reference


def _read_increments(
    increments: ArrayLike, grid: TimeGrid, process: Diffusion, method: Integrator
) -> Array:
    if isinstance(method, Sampler):
        raise InputError(f"increments were given, but {name_of(method)} draws for itself.")
    dW = arguments.as_floats("increments", increments)
    if dW.ndim != 3 or (dW.shape[0], dW.shape[2]) != (grid.steps, process.noise_dim) or not dW.size:
        raise InputError(
            f"increments has shape {dW.shape}: it must be (steps, particles, M), which here is "
            f"({grid.steps}, particles, {process.noise_dim})."
        )
    arguments.require_within("increments", dW)
    return dW


def _count_particles(particles: int | None, start: Start, increments: Array | None) -> int:
    claims = {
        "particles": None if particles is None else arguments.as_count("particles", particles),
        "the rows of start": start.rows,
        "increments": None if increments is None else increments.shape[1],
    }
    counts = {source: count for source, count in claims.items() if count is not None}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{count} from {source}" for source, count in counts.items())
        raise InputError(f"The numbers of particles must agree, but they are {found}.")
    return next(iter(counts.values()), DEFAULT_PARTICLES)


def _allocate(shape: tuple[int, ...], advice: str) -> Array:
    try:
        return np.empty(shape)
    except (MemoryError, ValueError):
        gigabytes = 8e-9 * np.prod(shape, dtype=float)
        raise InputError(
            f"States of shape {shape} need {gigabytes:.3g} GB, which is more memory than there "
            f"is. {advice}"
        ) from None


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
