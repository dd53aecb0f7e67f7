"""`simulate`: check the arguments, choose a back end, and run."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import reduce
from itertools import islice, starmap
from typing import Any, Self

import attrs
from numpy.typing import ArrayLike

from diffusions import arguments
from diffusions.arguments import Array, RandomSource
from diffusions.engine import cluster
from diffusions.engine.advice import boundary_advice, step_advice, warn
from diffusions.engine.backend import Backend
from diffusions.engine.choice import Recipe, serving_integrator
from diffusions.engine.driver import IN_FLIGHT, Driver, Tally
from diffusions.engine.grid import TimeGrid
from diffusions.engine.outputs import Outputs, require_memory
from diffusions.engine.progress import progress_display
from diffusions.engine.run import Run, fates
from diffusions.engine.start import Start
from diffusions.engine.statistics import Axes, Extras, Histogram
from diffusions.errors import InputError
from diffusions.integrators.base import Integrator, Sampler, needs_dt
from diffusions.model.diffusion import Diffusion, require_hook_shapes, require_process
from diffusions.registry import name_of

DEFAULT_PARTICLES = 10_000
_NO_EXTRAS = Extras()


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
    client: Any = None,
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
        keep_final: If False, memory does not grow with the number of particles.
        higher_moments: Also record each coordinate's third and fourth central moments.
        histograms: Also record these. A key is a coordinate, from 0, or a pair of them. Its value
            is a number of equal bins across the domain, or their edges.
        rng: An int, a SeedSequence or a Generator.
        threads: By default, the cores that this process may use. Results do not depend on it.
        backend: "compiled", "numpy", or "auto", which warns if it has to fall back on NumPy.
        increments: Your own dW, (steps, particles, M), in place of random ones.
        client: A `dask.distributed.Client`, whose workers then run the particles.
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
    extras = Extras.read(process.domain, higher_moments, histograms)
    run = simulation.run(
        rng,
        threads=threads,
        kept=kept,
        keep_final=keep_final,
        extras=extras,
        client=client,
        label=label,
    )
    warn(boundary_advice(run))
    return run


@attrs.frozen(eq=False)
class Simulation:
    """A run whose arguments have all been checked, and whose kernel is ready."""

    start: Start
    grid: TimeGrid
    particles: int
    increments: Array | None
    recipe: Recipe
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
            backend = Recipe(process, method, boundary, backend).build(count)
        name = "auto" if isinstance(method, Sampler) else backend.name
        return cls(origin, grid, count, dW, Recipe(process, method, boundary, name), backend)

    def run(
        self,
        rng: RandomSource,
        *,
        threads: int | None = None,
        kept: Sequence[int] | None = None,
        keep_final: bool = True,
        extras: Extras = _NO_EXTRAS,
        client: Any = None,
        label: str | None = None,
    ) -> Run:
        """`paths` gets the records whose numbers are in `kept`. With a label, progress is shown."""
        threads, seed = thread_count(threads, self.backend, self.particles), arguments.as_seed(rng)
        self._require_memory(threads, len(kept or ()), keep_final, extras)
        outputs = Outputs.allocate(range(self.particles), self.backend.boundary, keep_final, kept)
        with progress_display(label, self.particles * self.grid.steps) as show:
            if client is not None:
                tally = self._on_cluster(client, seed, outputs, extras, show)
            else:
                driver = Driver(
                    self.backend, self.grid, outputs, extras, threads, show, self.increments
                )
                tally = driver.run(
                    self.backend.spans(self.particles), self.start.reader(seed), seed
                )
        summary = tally.summary
        lost_at, fixed_at = fates(self.backend.boundary, outputs.absorbed_at)
        powers = () if summary.powers is None else summary.powers.swapaxes(0, 1) / self.particles
        counted = zip(extras.edges.items(), summary.counts, strict=True)
        return Run(
            times=self.grid.times,
            mean=summary.mean,
            covariance=summary.covariance,
            central_moments=dict(enumerate(powers, start=3)),
            histograms={key: Histogram(edges, counts) for (key, edges), counts in counted},
            final=outputs.final,
            paths=outputs.paths,
            lost_at=lost_at,
            fixed_at=fixed_at,
            particles=self.particles,
            steps=self.grid.steps,
            backend=self.backend.name,
            boundary_events=tally.boundary_events,
            counts=dict(tally.counts),
            seed=seed,
        )

    def _on_cluster(
        self, client: Any, seed: int, outputs: Outputs, extras: Extras, show: Callable[[int], None]
    ) -> Tally:
        whole = cluster.Task(
            self.recipe,
            self.grid,
            extras,
            seed,
            self.particles,
            keep_final=outputs.final is not None,
            kept=None if outputs.paths is None else list(outputs.kept),
            spans=[],
            start=self.start,
            increments=self.increments,
        )

        def include(tally: Tally, part: Outputs) -> Tally:
            outputs.include(part)
            show(part.span.stop * self.grid.steps)
            return tally

        tasks = whole.split(self.backend, cluster.cluster_threads(client))
        with closing(cluster.results_in_order(client, tasks)) as results:
            return reduce(Tally.merged, starmap(include, results))

    def _require_memory(self, threads: int, kept: int, keep_final: bool, extras: Extras) -> None:
        K, faces = self.start.domain.dim, len(self.backend.boundary.absorbing)
        at_the_end = K + (faces + 4 * (K + 1) if faces else 0)
        at_a_time = (K * (K + 3) + extras.numbers_at_a_time()) * (3 + IN_FLIGHT * threads)
        require_memory(
            {
                ("the final states", "Use keep_final=False, or fewer particles."): self.particles
                * at_the_end
                * keep_final,
                (
                    "the paths",
                    "Use keep_paths=False, or fewer particles or times in save_at.",
                ): self.particles * K * kept,
                ("the statistics", "Use fewer times in save_at."): len(self.grid.times) * at_a_time,
            }
        )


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


def thread_count(threads: int | None, backend: Backend, particles: int) -> int:
    """By default the cores that this process may use, but no more than there are blocks."""
    if threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        threads = len(affinity(0)) if affinity else os.cpu_count() or 1
    return len(list(islice(backend.spans(particles), arguments.as_count("threads", threads))))
