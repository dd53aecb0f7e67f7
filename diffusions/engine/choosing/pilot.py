"""A small run at one step and at half of it, whose difference shows that step's bias."""

from typing import Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.choosing.twins import with_twins
from diffusions.engine.execution.execute import execute
from diffusions.engine.kernels.base import Kernel
from diffusions.engine.kernels.choice import kernel_for
from diffusions.engine.planning.method import Method
from diffusions.engine.planning.plan import Plan
from diffusions.engine.planning.recording import Recording
from diffusions.locks import cached_property
from diffusions.results.run import Run

# The same for every run, so that the pick does not depend on the run's own seed.
_SEED = 20130
_RECORDS = 12
# Where a few particles make up a whole variance, more noise than this says nothing of the bias.
_MOST_NOISE = 0.1
# A coordinate that spreads by less than this share of its way is taken to have no noise.
_NO_SPREAD = 1e-7


@attrs.frozen
class Gap:
    """The largest difference between the two runs, in the units of `tolerance`."""

    size: float
    """It is on the high side: two standard errors are added."""
    boundary_share: float
    slowed: float
    pieces: float
    """Of a step of the finer run."""


@attrs.frozen(eq=False, slots=False)
class Pilot:
    plan: Plan
    """The run that it stands in for."""
    start: Array
    is_coupled: bool
    threads: int | None

    @classmethod
    def of(cls, plan: Plan, particles: int, is_coupled: bool, threads: int | None) -> Self:
        if plan.start.rows is None:
            start = plan.start.reader(_SEED)(range(particles))
        else:
            rows = np.random.default_rng(_SEED).permutation(plan.start.rows)[:particles]
            start = np.asarray(plan.start.source)[np.resize(rows, particles)]
        return cls(plan, start, is_coupled, threads)

    def gap(self, dt: float, steps: int) -> Gap:
        """Over these steps, and on to t_end if it is then still growing."""
        marks = np.append(np.geomspace(1, steps, _RECORDS), np.linspace(0, steps, 5))
        times = dt * np.unique(np.rint(marks))
        if self.is_coupled:
            run = self._run(np.hstack([self.start] * 2), dt, times, _SEED)
            coarse, fine = np.split(np.asarray(run.paths), 2, axis=-1)
        else:
            coarse = np.asarray(self._run(self.start, dt, times, _SEED).paths)
            run = self._run(self.start, dt / 2, times, _SEED + 1)
            fine = np.asarray(run.paths)
        gaps, errors = _differences(coarse, fine)
        certain = np.maximum(gaps - 3 * errors, 0)
        size = np.minimum(gaps + 2 * errors, certain + _MOST_NOISE).max()
        if certain[-1].max() > 1.5 * gaps[np.searchsorted(times, times[-1] / 2)].max():
            size += certain[-1].max() * max(self.plan.t_end / times[-1] - 1, 0)
        taken = run.particles * run.steps
        pieces = run.counts.get("pieces", taken) / taken
        return Gap(float(size), run.boundary_events / taken, run.slowed, pieces)

    def _run(self, start: Array, dt: float, times: Array, seed: int) -> Run:
        plan = Plan.of(self._method, start, t_end=times[-1], dt=dt, save_at=times)
        plan = attrs.evolve(plan, recording=Recording(range(len(times)), final=False))
        return execute(plan, self._kernel, seed, threads=self.threads)

    @property
    def _rule(self) -> str:
        return "clip" if self.plan.boundary == "raise" else self.plan.boundary

    @cached_property
    def _method(self) -> Method:
        return with_twins(self.plan.method, self._rule) if self.is_coupled else self.plan.method

    @cached_property
    def _kernel(self) -> Kernel:
        particles = len(self.start) if self.is_coupled else self.plan.particles
        plan = Plan.open_ended(self._method, particles, self._rule, self.plan.backend)
        return kernel_for(plan, quietly=True)


def _differences(coarse: Array, fine: Array) -> tuple[Array, Array]:
    """Those of the means and standard deviations (times, 2 K), and their standard errors."""
    # From the first state on, so that a coordinate that never moves has no rounding.
    a, b = (np.ascontiguousarray((y - fine[0, 0]).swapaxes(1, 2)) for y in (coarse, fine))
    root_n, shifts, means = a.shape[-1] ** 0.5, a - b, b.mean(axis=-1)
    a, b = ((y - y.mean(axis=-1, keepdims=True)) ** 2 for y in (a, b))
    sd_a, sd_b = np.sqrt(a.mean(axis=-1)), np.sqrt(b.mean(axis=-1))
    spread, way = sd_b.max(axis=0), np.ptp(means, axis=0)
    scale = np.tile(np.where(spread > _NO_SPREAD * way, spread, way), 2)
    scale[scale == 0] = np.inf
    gaps = np.hstack([shifts.mean(axis=-1), sd_a - sd_b])
    errors = np.hstack([shifts.std(axis=-1), (a - b).std(axis=-1) / (sd_a + sd_b + 1e-300)])
    return np.abs(gaps) / scale, errors / root_n / scale
