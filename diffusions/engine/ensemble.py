"""Particles that a host code advances in its own time loop, on its own array."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from itertools import pairwise, starmap

import attrs
import numpy as np

from diffusions.arguments import Array, RandomSource, as_count, as_positive, as_seed
from diffusions.engine.backend import Backend, Block, FatalStep
from diffusions.engine.choice import Recipe, serving_integrator
from diffusions.engine.grid import Window
from diffusions.engine.simulation import thread_count
from diffusions.engine.start import Start
from diffusions.engine.statistics import Summary
from diffusions.errors import InputError, SimulationError, brief
from diffusions.integrators.base import Integrator, Sampler
from diffusions.model.diffusion import Diffusion, require_hook_shapes, require_process
from diffusions.model.domains import Box
from diffusions.model.moments import Moments
from diffusions.model.points import points_inside

# With fewer particles than this to a thread, waking it costs more than it gains.
_WORTH_A_THREAD = 20_000


class Ensemble:
    """Advances `y`, a float64 array (particles, K) of any layout, in place.

    Between calls the host may change `y`, and the process. Many short advances give the same bits
    as one long one, and as `simulate` with the same seed. The other arguments are those of
    `simulate`. Unlike it, an ensemble does not warn of a step that is too long.
    """

    def __init__(
        self,
        process: Diffusion,
        y: Array,
        *,
        integrator: str | Integrator = "euler-maruyama",
        boundary: str = "clip",
        rng: RandomSource = None,
        threads: int | None = None,
        backend: str = "auto",
    ) -> None:
        require_process(process)
        usable = isinstance(y, np.ndarray) and y.dtype == np.float64 and y.flags.behaved
        if not (
            usable
            and y.ndim == 2
            and y.shape[1] == process.dim
            and y.size
            and np.all(np.array(y.strides) % 8 == 0)
        ):
            raise InputError(
                f"y must be a writeable float64 array of shape (particles, {process.dim}), since "
                f"it is advanced in place, but it is {type(y).__name__} of shape {np.shape(y)} and "
                f"type {np.asarray(y).dtype}."
            )
        self._y, self._broken = y, False
        self.seed, self.time, self.steps, self.boundary_events = as_seed(rng), 0.0, 0, 0
        self.counts: Counter[str] = Counter()
        self._recipe = Recipe(process, serving_integrator(process, integrator), boundary, backend)
        self._backend = self._build(self._recipe)
        self._threads = thread_count(threads, self._backend, len(y))
        if isinstance(self._recipe.method, Sampler):
            self._spans = list(self._backend.spans(len(y)))
        else:
            shares = max(1, min(self._threads, len(y) // _WORTH_A_THREAD))
            edges = np.linspace(0, len(y), shares + 1).astype(int).tolist()
            self._spans = list(starmap(range, pairwise(edges)))
        self._start = Start(process.domain, y)
        points_inside(process.domain, "y", y)
        self._blocks = [self._block(span) for span in self._spans]

    @property
    def y(self) -> Array:
        """The host's own array."""
        return self._y

    @property
    def backend(self) -> str:
        return self._backend.name

    @property
    def process(self) -> Diffusion:
        """Set it to one with the same domain and noises. New numbers need no new compile."""
        return self._recipe.process

    @process.setter
    def process(self, process: Diffusion) -> None:
        require_process(process)
        old = self.process
        if (process.domain, process.noise_dim) != (old.domain, old.noise_dim):
            raise InputError(
                f"process = {brief(process)}: it must keep the domain {old.domain} and the "
                f"{old.noise_dim} noises."
            )
        recipe = attrs.evolve(
            self._recipe, process=process, method=serving_integrator(process, self._recipe.method)
        )
        backend, before = self._build(recipe), self._backend
        self._admit()
        self._recipe, self._backend = recipe, backend
        for i, block in enumerate(self._blocks):
            if backend.layout == before.layout:
                block.backend = backend
            else:
                memory, self._blocks[i] = block.save(), self._block(self._spans[i])
                self._blocks[i].restore(memory | {"time_off": self._blocks[i].time_off})

    def advance(self, dt: float, steps: int = 1) -> None:
        """Take `steps` steps of `dt`."""
        dt, left = as_positive("dt", dt), as_count("steps", steps, least=0)
        if self._broken:
            raise SimulationError("An earlier advance stopped halfway. Make a new Ensemble from y.")
        self._admit()
        while left:
            count = min(left, self._backend.steps_per_call(len(self._spans[0])))
            window = Window(self.steps, np.array([count]), np.array([dt]), np.zeros(1, dtype=bool))
            self._broken = True
            if len(self._blocks) == 1 or self._threads == 1 or not self._backend.threaded:
                for i in range(len(self._blocks)):
                    self._advance_block(window, i)
            else:
                with ThreadPoolExecutor(self._threads) as pool:
                    list(pool.map(partial(self._advance_block, window), range(len(self._blocks))))
            for events, counts in (block.take_counts() for block in self._blocks):
                self.boundary_events += events
                self.counts.update(counts)
            self.steps += count
            self.time += count * dt
            left, self._broken = left - count, False

    def moments(self) -> Moments:
        """The present mean and covariance."""
        summary = Summary.of(np.ascontiguousarray(self._y.T)[None])
        return Moments(summary.mean[0], summary.into_covariance()[0])

    def _advance_block(self, window: Window, i: int) -> None:
        try:
            self._blocks[i].advance(window, None, keep_states=False)
        except FatalStep as fatal:
            time = self.time + (fatal.step - self.steps) * float(window.dt[0])
            raise fatal.explained(time, self._spans[i]) from None

    def _build(self, recipe: Recipe) -> Backend:
        require_hook_shapes(recipe.process)
        return recipe.build(len(self._y))

    def _block(self, span: range) -> Block:
        block = self._backend.block(self._start.reader(self.seed), span, self.seed)
        rows = self._y[span.start : span.stop]
        rows[...], block.state = block.state, rows
        return block

    def _admit(self) -> None:
        """The host may have moved particles. The usual case, that all are inside, must be cheap."""
        y, domain = self._y, self._backend.boundary.domain
        if isinstance(domain, Box):
            inside = (y.min() >= domain.low.max() and y.max() <= domain.high.min()) or all(
                column.min() >= low and column.max() <= high
                for column, low, high in zip(y.T, domain.low, domain.high, strict=True)
            )
        else:
            inside = y.min() >= 0 and reduce(np.add, y.T).max() <= 1
        if not inside:
            y[...] = self._backend.boundary.settle(points_inside(domain, "y", y))
