"""Tables for a terminal. Users' text goes in as `Text`, which is never read as markup."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from diffusions import registry
from diffusions.engine.run import Run
from diffusions.errors import printable
from diffusions.harness.findings import FALSE_ALARM_RATE, STEP_ALLOWANCE, Verdict
from diffusions.harness.moments import moment_name, pairs
from diffusions.harness.reports import Comparison, Report
from diffusions.harness.settings import Settings

_STYLES = {"pass": "green", "fail": "bold red", "inconclusive": "yellow", "skipped": "dim"}
_MOST_ROWS = 20


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style)


def table(*headers: str, numbers: range = range(0)) -> Table:
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, header in enumerate(headers):
        result.add_column(header, justify="right" if i in numbers else "left", overflow="fold")
    return result


def run_view(title: str, run: Run, settings: Settings) -> RenderableType:
    K = run.mean.shape[-1]
    rows = [(moment_name(i), run.mean[-1, i]) for i in range(K)]
    rows += [(moment_name(i, j), run.covariance[-1, i, j]) for i, j in pairs(K)]
    moments = table("at t_end", "simulated", numbers=range(1, 2))
    for name, value in rows[:_MOST_ROWS]:
        moments.add_row(name, f"{value:#.5g}")
    return Group(plain(title, "bold"), _settings(run, settings), moments, *_left_out(len(rows)), "")


def report_view(report: Report) -> RenderableType:
    estimates = [estimate for finding in report.findings for estimate in finding.estimates]
    moments = table("at t_end", "simulated", "exact", "std. error", "verdict", numbers=range(1, 4))
    if len(estimates) > _MOST_ROWS:
        estimates.sort(key=lambda estimate: estimate.verdict == "pass")
    for e in estimates[:_MOST_ROWS]:
        numbers = (f"{e.simulated:#.5g}", f"{e.exact:#.5g}", f"{e.standard_error:#.2g}")
        moments.add_row(e.name, *numbers, _verdict(e.verdict))
    findings = Table.grid(padding=(0, 1))
    for finding in report.findings:
        findings.add_row(_verdict(finding.verdict), plain(f"{finding.name}: {finding.message}"))
    title = plain(f"{report.label}, {report.integrator}: ", "bold") + _verdict(report.verdict)
    shown: list[RenderableType] = [moments, *_left_out(len(estimates))] if estimates else []
    return Group(title, _settings(report.run, report.settings), *shown, findings, "")


def comparison_view(comparison: Comparison) -> RenderableType:
    summary = table("process", "integrator", "back end", "verdict")
    for r in comparison.reports:
        names = map(plain, (r.label, r.integrator, r.run.backend))
        summary.add_row(*names, _verdict(r.verdict))
    standard = Text(
        f"False alarms: at most {FALSE_ALARM_RATE:.1%} of reports. Allowed for step bias: "
        f"{STEP_ALLOWANCE:.0%}.",
        style="dim",
    )
    several: list[RenderableType] = [summary, ""] if len(comparison.reports) > 1 else []
    return Group(*map(report_view, comparison.reports), *several, standard)


def registry_view() -> RenderableType:
    installed = registry.registry()
    kinds, integrators = table("kind", "parameters", "package"), table("integrator", "package")
    for name, entry in sorted(installed.processes.items()):
        forms = Text("\n").join(map(plain, registry.usages(name)))
        kinds.add_row(plain(name), forms, plain(entry.package))
    for name, entry in sorted(installed.integrators.items()):
        integrators.add_row(plain(name), plain(entry.package))
    problems = [plain(problem, "red") for problem in installed.problems]
    return Group(kinds, "", integrators, *([""] if problems else []), *problems)


def _verdict(verdict: Verdict) -> Text:
    return Text(verdict, style=_STYLES[verdict])


def _settings(run: Run, settings: Settings) -> Text:
    return Text(
        f"{run.particles:,} particles, {run.steps:,} steps to t = {settings.t_end:g}, "
        f"seed {run.seed}\n{run.backend} back end, {run.boundary_events:,} boundary events",
        style="dim",
    )


def _left_out(rows: int) -> list[Text]:
    return [Text(f"and {rows - _MOST_ROWS} more, which --json gives")] * (rows > _MOST_ROWS)
