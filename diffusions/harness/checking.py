"""`check` and `compare`."""

from collections.abc import Mapping, Sequence
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import RandomSource, as_seed
from diffusions.engine.run import Run, boundary_share
from diffusions.engine.simulation import Simulation, serving_integrator
from diffusions.errors import InputError, brief
from diffusions.harness.findings import FALSE_ALARM_RATE, STEP_ALLOWANCE, Finding
from diffusions.harness.moments import check_moments
from diffusions.harness.reports import Comparison, Report
from diffusions.harness.settings import RATE_TIMES_DT, RELAXATION_TIMES, Settings, rounded
from diffusions.harness.subject import Subject
from diffusions.integrators.base import Integrator
from diffusions.model.diffusion import Diffusion, require_hook_shapes, require_process
from diffusions.registry import name_of


def check(
    process: Diffusion,
    integrator: str | Integrator = "euler-maruyama",
    *,
    start: ArrayLike | str | None = None,
    t_end: float | None = None,
    dt: float | None = None,
    particles: int | None = None,
    boundary: str = "clip",
    rng: RandomSource = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: bool = False,
) -> Report:
    """Say whether a process and its integration are right.

    The arguments are those of `simulate`. What is left out is picked from the process's rates.
    """
    settings = Settings(start=start, t_end=t_end, dt=dt, particles=particles, boundary=boundary)
    trial = Trial.prepare(None, process, integrator, settings, backend)
    return trial.carry_out(as_seed(rng), threads, progress)


def compare(
    processes: Mapping[str, Diffusion],
    integrators: Sequence[str | Integrator] = ("euler-maruyama",),
    *,
    start: ArrayLike | str | None = None,
    t_end: float | None = None,
    dt: float | None = None,
    particles: int | None = None,
    boundary: str = "clip",
    rng: RandomSource = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: bool = False,
) -> Comparison:
    """`check` each labelled process under each integrator, all with one seed."""
    if not isinstance(processes, Mapping) or not processes:
        raise InputError(
            f"processes = {brief(processes)}: it must map labels to processes, at least one."
        )
    if isinstance(integrators, str | Integrator) or not integrators:
        raise InputError(f"integrators = {brief(integrators)}: it must be a list of at least one.")
    settings = Settings(start=start, t_end=t_end, dt=dt, particles=particles, boundary=boundary)
    seed = as_seed(rng)
    trials = [
        Trial.prepare(str(label), process, integrator, settings, backend)
        for label, process in processes.items()
        for integrator in integrators
    ]
    return Comparison(tuple(trial.carry_out(seed, threads, progress) for trial in trials))


@attrs.frozen(eq=False)
class Trial:
    """A check whose input is known to be good, so that no long run ends in a typing error."""

    label: str
    subject: Subject
    integrator: Integrator
    settings: Settings
    simulation: Simulation

    @classmethod
    def prepare(
        cls,
        label: str | None,
        process: Diffusion,
        integrator: str | Integrator,
        settings: Settings,
        backend: str,
    ) -> Self:
        require_process(process)
        require_hook_shapes(process)
        subject, method = Subject(process), serving_integrator(process, integrator)
        settings = settings.completed(subject)
        options = attrs.asdict(settings, recurse=False)
        simulation = Simulation.prepare(process, integrator=method, backend=backend, **options)
        return cls(
            name_of(process) if label is None else label, subject, method, settings, simulation
        )

    def carry_out(self, seed: int, threads: int | None, progress: bool) -> Report:
        process, integrator = self.subject.process, name_of(self.integrator)
        label = f"{self.label}, {integrator}" if progress else None
        run = self.simulation.run(seed, threads=threads, label=label)
        return Report(
            label=self.label,
            kind=name_of(process),
            integrator=integrator,
            order=self.integrator.order(process),
            process=process,
            settings=self.settings,
            run=run,
            invariant_moments=self.subject.moments,
            findings=tuple(self._findings(run)),
        )

    def _findings(self, run: Run) -> list[Finding]:
        if self.subject.moments is None:
            return [Finding("means", "skipped", "The process has no invariant.")]
        findings = check_moments(run.final, self.subject.moments, FALSE_ALARM_RATE)
        rates, dt = self.subject.rates, float(self.simulation.grid.dt.max())
        longer = f"Try t_end = {rounded(RELAXATION_TIMES / rates.slowest):g}."
        relaxed = np.exp(-rates.slowest * run.times[-1]) < STEP_ALLOWANCE
        if not relaxed:
            cause = f"The run has not yet relaxed. {longer}"
            findings.append(Finding("relaxation", "inconclusive", cause))
        elif rates.fastest * dt > 2 * STEP_ALLOWANCE:
            cause = f"dt is too large. Try dt = {rounded(RATE_TIMES_DT / rates.fastest):g}."
        elif boundary_share(run) > 1e-3:
            cause = "Steps often leave the domain, which distorts the law. Try a smaller dt."
        else:
            cause = "The run looks sound, so check the process's formulas."
        return [
            attrs.evolve(f, message=f"{f.message} {cause}") if f.verdict == "fail" else f
            for f in findings
        ]
