"""One process under one integrator, from the checks on its formulas to its report."""

import time
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any, Self

import attrs

from diffusions.engine.choice import Recipe, serving_integrator
from diffusions.engine.cluster import results_in_order
from diffusions.engine.progress import progress_display
from diffusions.engine.simulation import DEFAULT_PARTICLES, Simulation
from diffusions.errors import SimulationError
from diffusions.harness import catalog, diagnosis
from diffusions.harness.findings import Outcome
from diffusions.harness.formulas.law import LawStudy
from diffusions.harness.orders import check_order
from diffusions.harness.reports import Report
from diffusions.harness.runs.evidence import Evidence, records_to_keep
from diffusions.harness.settings import BUDGET, Settings
from diffusions.integrators.base import Integrator, Sampler, is_exact
from diffusions.model.diffusion import Diffusion, require_process
from diffusions.model.domains import names_in
from diffusions.registry import name_of
from diffusions.theory.subject import Subject


@attrs.frozen(eq=False, slots=False)
class Candidate:
    """A process with the checks on its formulas, which its integrators share."""

    label: str
    study: LawStudy

    @classmethod
    def of(
        cls, label: str | None, process: Diffusion, seed: int, names: Sequence[str] | None = None
    ) -> Self:
        require_process(process)
        names_in(process.domain, names)
        return cls(
            name_of(process) if label is None else label, LawStudy(Subject(process, names), seed)
        )

    @cached_property
    def basics(self) -> dict[str, Outcome]:
        outcomes = {}
        for name, check in catalog.BASIC.items():
            outcomes[name] = catalog.attempt(check, self.study.subject)
            if _failed(outcomes):
                break
        return outcomes

    @cached_property
    def formulas(self) -> dict[str, Outcome]:
        if _failed(self.basics):
            return self.basics
        equation = catalog.attempt_all(catalog.ON_THE_EQUATION, self.study.subject)
        return self.basics | equation | catalog.attempt_all(catalog.ON_THE_LAW, self.study)


@attrs.frozen(eq=False)
class Trial:
    """A check whose input is known to be good, so that no long run ends in a typing error."""

    candidate: Candidate
    integrator: Integrator
    given: Settings
    settings: Settings
    simulation: Simulation | None

    @classmethod
    def prepare(
        cls, candidate: Candidate, integrator: str | Integrator, given: Settings, backend: str
    ) -> Self:
        subject = candidate.study.subject
        process, method = subject.process, serving_integrator(subject.process, integrator)
        if _failed(candidate.basics):
            return cls(candidate, method, given, given, None)
        engine = Recipe(process, method, given.boundary, backend).build(DEFAULT_PARTICLES)
        budget = BUDGET["sampler" if isinstance(method, Sampler) else engine.name]
        settings = given.completed(subject, budget, is_exact(method, process))
        options = attrs.asdict(settings, recurse=False)
        simulation = Simulation.prepare(process, integrator=method, backend=engine, **options)
        return cls(candidate, method, given, settings, simulation)

    def carry_out(self, threads: int | None, progress: bool, client: Any = None) -> Report:
        study, outcomes = self.candidate.study, dict(self.candidate.formulas)
        evidence, seconds, conclusion = None, None, None
        if self.simulation is not None:
            begun = time.perf_counter()
            try:
                evidence = self._simulate(self.simulation, threads, progress, client)
            except SimulationError as error:
                conclusion = Outcome("fail", str(error))
            else:
                seconds = time.perf_counter() - begun
                judged, conclusion = self._judge(evidence)
                outcomes |= judged
        if wrong := _failed(self.candidate.formulas):
            conclusion = diagnosis.wrong_formulas(wrong)
        not_run = Outcome("skipped", "An earlier fault leaves nothing to check.")
        findings = [outcomes.get(name, not_run).named(name) for name in catalog.NAMES]
        sound, process = self.simulation is not None, study.subject.process
        return Report(
            label=self.candidate.label,
            kind=name_of(process),
            integrator=name_of(self.integrator),
            findings=(*findings, *([conclusion.named("diagnosis")] if conclusion else [])),
            process=process,
            order=self.integrator.order(process) if sound else None,
            settings=self.settings,
            seed=study.seed,
            run=evidence.run if evidence else None,
            seconds=seconds,
            invariant_moments=study.subject.moments if sound else None,
            exact_moments=evidence.exact_curves if evidence else None,
            relaxation_times=evidence.relaxation_times if evidence else None,
            study=study,
        )

    def _simulate(
        self, simulation: Simulation, threads: int | None, progress: bool, client: Any
    ) -> Evidence:
        study, kept = self.candidate.study, records_to_keep(simulation.grid.times)
        label = f"{self.candidate.label}, {name_of(self.integrator)}" if progress else None
        run = simulation.run(study.seed, threads=threads, kept=kept, client=client, label=label)
        states = dict(zip(kept, () if run.paths is None else run.paths, strict=True))
        run = attrs.evolve(run, paths=None)
        dt = None if is_exact(self.integrator, study.subject.process) else self.settings.dt
        return Evidence(study.subject, study, self.settings, simulation, run, states, dt)

    def _judge(self, evidence: Evidence) -> tuple[dict[str, Outcome], Outcome | None]:
        outcomes = catalog.attempt_all(catalog.ON_A_RUN, evidence)
        failed, conclusion = _failed(outcomes), None
        if failed:
            excuse = diagnosis.excuse(evidence, self.given)
            conclusion = excuse or diagnosis.diagnose(evidence, self.candidate.formulas)
            outcomes |= {name: outcomes[name].excused() for name in failed if excuse}
        backend, seed = evidence.simulation.backend, evidence.run.seed
        outcomes[catalog.ORDER] = catalog.attempt(
            lambda subject: check_order(subject, self.integrator, backend, seed), evidence.subject
        )
        return outcomes, conclusion


def carry_out_all(
    trials: Sequence[Trial], threads: int | None, progress: bool, client: Any
) -> list[Report]:
    """On a cluster, short trials each go whole to a worker. Long ones share out their blocks."""
    runs = [trial.simulation for trial in trials]
    short = all(run and run.particles * run.grid.steps <= BUDGET["compiled"] for run in runs)
    if client is None or len(trials) == 1 or not short:
        return [trial.carry_out(threads, progress, client) for trial in trials]
    tasks = [
        partial(_remotely, t.candidate.label, run.recipe, t.given, t.candidate.study.seed)
        for t, run in zip(trials, filter(None, runs), strict=True)
    ]
    reports = []
    with (
        progress_display("the comparison" if progress else None, len(tasks)) as show,
        closing(results_in_order(client, tasks)) as results,
    ):
        for trial, report in zip(trials, results, strict=True):
            reports.append(attrs.evolve(report, study=trial.candidate.study))
            show(len(reports))
    return reports


def _remotely(label: str, recipe: Recipe, given: Settings, seed: int) -> Report:
    trial = Trial.prepare(
        Candidate.of(label, recipe.process, seed, given.names), recipe.method, given, recipe.backend
    )
    # The exact draws are large, and can be made again from the seed.
    return attrs.evolve(trial.carry_out(1, False), study=LawStudy(Subject(recipe.process), seed))


def _failed(outcomes: dict[str, Outcome]) -> list[str]:
    return [name for name, outcome in outcomes.items() if outcome.verdict == "fail"]
