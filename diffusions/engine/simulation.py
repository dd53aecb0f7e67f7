"""A prepared run: its arguments checked and its back end chosen."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import reduce
from itertools import islice, starmap
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions import arguments
from diffusions.arguments import Array, RandomSource
from diffusions.engine import cluster
from diffusions.engine.backend import Backend
from diffusions.engine.checkpoints import Checkpoint
from diffusions.engine.choice import Recipe, serving_integrator
from diffusions.engine.driver import IN_FLIGHT, Driver, Tally
from diffusions.engine.grid import TimeGrid
from diffusions.engine.outputs import Outputs, require_memory
from diffusions.engine.progress import progress_display
from diffusions.engine.run import Run, fates
from diffusions.engine.setup import Setup, parameters_of
from diffusions.engine.start import Start
from diffusions.engine.statistics import Extras, Histogram
from diffusions.errors import InputError
from diffusions.integrators.base import Integrator, Sampler, needs_dt
from diffusions.model.diffusion import Diffusion, require_hook_shapes, require_process
from diffusions.model.domains import names_in
from diffusions.model.points import interior_points
from diffusions.registry import __version__, name_of

DEFAULT_PARTICLES = 10_000
_NO_EXTRAS = Extras()


@attrs.frozen(eq=False)
class Simulation:
    """A run whose arguments have all been checked, and whose kernel is ready."""

    start: Start
    grid: TimeGrid
    particles: int
    increments: Array | None
    recipe: Recipe
    backend: Backend
    names: tuple[str, ...]
    setup: Setup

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
        names: Sequence[str] | None = None,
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
        setup = Setup(
            kind=name_of(process),
            parameters=parameters_of(process),
            integrator=name_of(method),
            boundary=boundary,
            start=origin.source if isinstance(origin.source, np.ndarray) else "invariant",
            t_end=t_end,
            dt=dt,
            save_at=None if save_at is None else grid.times,
            increments=dW,
            version=__version__,
        )
        recipe = Recipe(process, method, boundary, name)
        return cls(origin, grid, count, dW, recipe, backend, names_in(process.domain, names), setup)

    def run(
        self,
        rng: RandomSource,
        *,
        threads: int | None = None,
        kept: Sequence[int] | None = None,
        keep_final: bool = True,
        extras: Extras = _NO_EXTRAS,
        client: Any = None,
        checkpoint: Path | None = None,
        checkpoint_every: float = 60,
        label: str | None = None,
    ) -> Run:
        """`paths` gets the records whose numbers are in `kept`. With a label, progress is shown."""
        threads, seed = thread_count(threads, self.backend, self.particles), arguments.as_seed(rng)
        self._require_memory(threads, len(kept or ()), keep_final, extras, checkpoint is not None)
        outputs = Outputs.allocate(range(self.particles), self.backend.boundary, keep_final, kept)
        store = None
        if checkpoint is not None:
            if client is not None:
                raise InputError("A checkpoint is for a run on one machine: leave out the cluster.")
            identity = self._identity(None if rng is None else seed, outputs, extras)
            store = Checkpoint.open(
                checkpoint, arguments.as_positive("checkpoint_every", checkpoint_every), identity
            )
            seed = seed if store.identity["seed"] is None else store.identity["seed"]
        spans, start = self.backend.spans(self.particles), self.start.reader(seed)
        with progress_display(label, self.particles * self.grid.steps) as show:
            driver = Driver(
                self.backend, self.grid, outputs, extras, threads, show, self.increments
            )
            if client is not None:
                tally = self._on_cluster(client, seed, outputs, extras, show)
            elif store is not None:
                tally = store.run(
                    driver, {s: self.backend.block(start, s, seed) for s in spans}, seed
                )
            else:
                tally = driver.run(spans, start, seed)
        return self._result(tally, outputs, extras, seed)

    def _identity(self, seed: int | None, outputs: Outputs, extras: Extras) -> dict[str, Any]:
        setup = attrs.asdict(self.setup, filter=attrs.filters.exclude("version"), recurse=False)
        process = self.recipe.process
        y = interior_points(process.domain, 2)
        # For a process whose parameters are not known by name. Rounded, as processors differ.
        hooks = np.append(process.drift(y), process.noise(y, np.ones((2, process.noise_dim))))
        return setup | {
            "particles": self.particles,
            "backend": self.backend.name,
            "seed": seed,
            "process": hooks.astype(np.float32),
            "keep_paths": outputs.paths is not None,
            "higher_moments": extras.higher_moments,
            "histograms": [(np.asarray(key), edges) for key, edges in extras.edges.items()],
        }

    def _result(self, tally: Tally, outputs: Outputs, extras: Extras, seed: int) -> Run:
        summary = tally.summary
        lost_at, fixed_at = fates(self.backend.boundary, outputs.absorbed_at)
        powers = () if summary.powers is None else summary.powers.swapaxes(0, 1) / self.particles
        counted = zip(extras.edges.items(), summary.counts, strict=True)
        return Run(
            times=self.grid.times,
            names=self.names,
            setup=self.setup,
            mean=summary.mean,
            covariance=summary.into_covariance(),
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

    def _require_memory(
        self, threads: int, kept: int, keep_final: bool, extras: Extras, all_at_once: bool
    ) -> None:
        K, faces = self.start.domain.dim, len(self.backend.boundary.absorbing)
        at_the_end = K + (faces + 4 * (K + 1) if faces else 0)
        copies = IN_FLIGHT * threads + (3 if all_at_once else 1)
        at_a_time = (K * (K + 3) + extras.numbers_at_a_time()) * copies
        final, paths = self.particles * at_the_end * keep_final, self.particles * K * kept
        held = self.particles * 4 * (K + 5) * all_at_once
        require_memory(
            (final, "the final states", "Use keep_final=False, or fewer particles."),
            (paths, "the paths", "Use keep_paths=False, or fewer particles or times in save_at."),
            (held, "the checkpoint", "Use fewer particles, or no checkpoint."),
            (len(self.grid.times) * at_a_time, "the statistics", "Use fewer times in save_at."),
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
