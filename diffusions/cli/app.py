"""The command's arguments. What does the work is imported late, so that --help is instant."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="Simulate random processes on a simplex or in a box, and check them.",
    epilog="Exit status: 0 all passed, 1 a check failed, 2 bad input, 3 inconclusive.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path | None, typer.Argument(metavar="[FILE]", help="An experiment, in TOML.")]
Example = Annotated[str | None, typer.Option(metavar="NAME", help="A shipped experiment instead.")]
Out = Annotated[
    str | None,
    typer.Option(
        metavar="PATH", help="A figure (.png, .svg, .pdf), a report (.html), or a folder."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int | None, typer.Option(min=0, help="The seed, in place of any other.")]
Threads = Annotated[int | None, typer.Option(min=1, help="By default, all cores.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster there.")
]
Backend = Annotated[str, typer.Option(metavar="NAME", help="auto, compiled or numpy.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        import diffusions

        print(diffusions.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command("list")
def list_(as_json: Json = False) -> None:
    """Show the kinds and integrators, and which package each is from."""
    from diffusions.cli import catalog

    catalog.show_plugins(as_json)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None, as_json: Json = False
) -> None:
    """List the shipped experiments, or print one to edit."""
    from diffusions.cli import catalog

    catalog.show_examples(name, as_json)


@app.command()
def run(
    file: File = None,
    example: Example = None,
    out: Out = None,
    as_json: Json = False,
    seed: Seed = None,
    threads: Threads = None,
    backend: Backend = "auto",
    scheduler: Scheduler = None,
) -> None:
    """Simulate an experiment."""
    from diffusions.cli import running

    running.run(file, example, running.Options(out, as_json, seed, threads, backend, scheduler))


@app.command()
def compare(
    file: File = None,
    example: Example = None,
    out: Out = None,
    as_json: Json = False,
    seed: Seed = None,
    threads: Threads = None,
    backend: Backend = "auto",
    scheduler: Scheduler = None,
) -> None:
    """Simulate an experiment, and check its processes side by side."""
    from diffusions.cli import running

    options = running.Options(out, as_json, seed, threads, backend, scheduler)
    raise typer.Exit(running.compare(file, example, options))


@app.command()
def check(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="One that 'list' shows.")],
    parameters: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="Such as alpha=5,2 or kappa=1/80."),
    ] = None,
    integrator: Annotated[str, typer.Option(metavar="NAME")] = "euler-maruyama",
    start: Annotated[str | None, typer.Option(metavar="POINT", help="Or 'invariant'.")] = None,
    t_end: Annotated[str | None, typer.Option(metavar="NUMBER")] = None,
    dt: Annotated[str | None, typer.Option(metavar="NUMBER")] = None,
    particles: Annotated[str | None, typer.Option(metavar="NUMBER")] = None,
    boundary: Annotated[str, typer.Option(metavar="RULE", help="clip, reflect or raise.")] = "clip",
    out: Out = None,
    as_json: Json = False,
    seed: Seed = None,
    threads: Threads = None,
    backend: Backend = "auto",
    scheduler: Scheduler = None,
) -> None:
    """Run all checks for one process. Settings left out are picked from its rates."""
    from diffusions.cli import running

    settings = dict(start=start, t_end=t_end, dt=dt, particles=particles, boundary=boundary)  # noqa: C408
    options = running.Options(out, as_json, seed, threads, backend, scheduler)
    raise typer.Exit(running.check(kind, parameters or [], integrator, settings, options))
