"""The commands that simulate."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import attrs
from rich.console import RenderableType

from diffusions import registry
from diffusions.arguments import as_seed
from diffusions.cli.output import show, working
from diffusions.engine.advice import boundary_advice, step_advice, warn
from diffusions.engine.cluster import connect
from diffusions.engine.simulation import Simulation
from diffusions.errors import InputError, brief
from diffusions.files.experiments import Member, located, parse_experiment, read_experiment
from diffusions.files.values import from_argument
from diffusions.files.writing import require_writable
from diffusions.harness.reports import Comparison
from diffusions.harness.settings import Settings
from diffusions.harness.trial import Candidate, Trial, carry_out_all
from diffusions.report.data import report_data, run_data, series_data
from diffusions.report.terminal import comparison_view, plain, run_view
from diffusions.theory.subject import Subject

_EXIT_STATUS = {"pass": 0, "fail": 1, "inconclusive": 3}
_FIGURE_TYPES = (".png", ".svg", ".pdf")
_REPORT_TYPES = (".html", *_FIGURE_TYPES)


@attrs.frozen
class Options:
    out: str | None
    as_json: bool
    seed: int | None
    threads: int | None
    backend: str
    scheduler: str | None

    def client(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.scheduler is None else connect(self.scheduler)


def run(file: Path | None, example: str | None, options: Options) -> None:
    with working(), options.client() as client:
        name, members = _load(file, example, options)
        figure = None if options.out is None else _output_path(options.out, name, _FIGURE_TYPES)
        simulations = [_simulation(member, options) for member in members]
        results, views, runs = [], [], []
        for member, simulation in zip(members, simulations, strict=True):
            title = f"{member.label}, {member.integrator}"
            with located(member.place):
                warn(step_advice(member.process, member.integrator, simulation.grid), title)
                result = simulation.run(
                    member.seed, threads=options.threads, client=client, label=title
                )
            warn(boundary_advice(result), title)
            results.append(
                {
                    "label": member.label,
                    "kind": registry.name_of(member.process),
                    "integrator": member.integrator,
                    **run_data(result, member.settings, result.seed),
                    "series": series_data(result),
                }
            )
            views.append(run_view(title, result, member.settings))
            runs.append(result)

    def write(path: Path) -> None:
        from diffusions.report.figure import write_figure
        from diffusions.report.plots import Series

        pairs = zip(members, runs, strict=True)
        write_figure(
            [Series(m.label, m.integrator, r, Subject(m.process).moments) for m, r in pairs], path
        )

    _finish({"results": results}, views, write, figure, options)


def compare(file: Path | None, example: str | None, options: Options) -> int:
    with working():
        name, members = _load(file, example, options)
    return _judge(members, _output_path(options.out or ".", name, _REPORT_TYPES), options)


def check(
    kind: str,
    assignments: list[str],
    integrator: str,
    settings: Mapping[str, str | None],
    options: Options,
) -> int:
    parameters = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or name in parameters:
            raise InputError(f"{brief(assignment)}: give each parameter once, as NAME=VALUE.")
        parameters[name] = from_argument(name, text)
    given = {name: from_argument(name, text) for name, text in settings.items() if text is not None}
    with working():
        process = registry.create(kind, **parameters)
    member = Member(kind, kind, process, integrator, Settings(**given), as_seed(options.seed))
    figure = None if options.out is None else _output_path(options.out, kind, _REPORT_TYPES)
    return _judge([member], figure, options)


def _judge(members: list[Member], figure: Path | None, options: Options) -> int:
    candidates = {m.label: Candidate.of(m.label, m.process, as_seed(m.seed)) for m in members}
    trials = []
    with working():
        for m in members:
            with located(m.place):
                candidate = candidates[m.label]
                trials.append(Trial.prepare(candidate, m.integrator, m.settings, options.backend))
        for m, trial in zip(members, trials, strict=True):
            if trial.simulation is not None and m.settings.dt is not None:
                warn(step_advice(m.process, m.integrator, trial.simulation.grid), m.label)
        with options.client() as client:
            reports = carry_out_all(trials, options.threads, progress=True, client=client)
    comparison = Comparison(tuple(reports))

    def write(path: Path) -> None:
        from diffusions.report.figure import write_figure
        from diffusions.report.plots import Series

        if path.suffix.lower() == ".html":
            comparison.write_html(path)
        else:
            write_figure([Series.of(report) for report in reports if report.run], path)

    if figure is not None and figure.suffix.lower() != ".html" and not any(r.run for r in reports):
        figure = None
    data = {"verdict": comparison.verdict, "results": [report_data(report) for report in reports]}
    _finish(data, [comparison_view(comparison)], write, figure, options)
    return _EXIT_STATUS[comparison.verdict]


def _finish(
    data: dict[str, Any],
    views: list[RenderableType],
    write: Callable[[Path], None],
    path: Path | None,
    options: Options,
) -> None:
    """The numbers are shown even if the file cannot be written."""
    written = None
    try:
        if path is not None:
            write(path)
            written = str(path)
            views.append(plain(f"Wrote {written}"))
    finally:
        show(options.as_json, {**data, "file": written}, *views)


def _load(file: Path | None, example: str | None, options: Options) -> tuple[str, list[Member]]:
    if file is not None and example is None:
        name, members = file.stem, read_experiment(file)
    elif example is not None and file is None:
        name, members = example, parse_experiment(registry.find_experiment(example), example)
    else:
        raise InputError("Give either an experiment FILE or --example NAME.")
    seed = as_seed(options.seed)
    return name, [
        member
        if member.seed is not None and options.seed is None
        else attrs.evolve(member, seed=seed)
        for member in members
    ]


def _simulation(member: Member, options: Options) -> Simulation:
    settings = attrs.asdict(member.settings, recurse=False)
    with located(member.place):
        for name in ("start", "t_end"):
            if settings[name] is None:
                raise InputError(f"{name} is missing. 'run' needs it; 'compare' can pick it.")
        return Simulation.prepare(
            member.process, integrator=member.integrator, backend=options.backend, **settings
        )


def _output_path(out: str, name: str, types: tuple[str, ...]) -> Path:
    path = Path(out)
    if path.is_dir() or not path.suffix or out.endswith(("/", "\\")):
        path /= f"{name}.png"
    elif path.suffix.lower() not in types:
        raise InputError(f"--out {out}: it must be a folder, or end in {', '.join(types)}.")
    require_writable(path)
    return path
