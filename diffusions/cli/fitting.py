"""The command that fits processes to a table."""

import re
from functools import partial
from pathlib import Path

import attrs
import numpy as np

from diffusions.cli.output import output_path, show_after_writing, working
from diffusions.errors import InputError
from diffusions.files.tables import read_table
from diffusions.fitting.fits import family_of, fit_sample, usual_kinds
from diffusions.fitting.sample import Choices, Sample
from diffusions.model.laws import BetaLaw
from diffusions.report.fits import fits_data, fits_view, write_experiment, write_fit_figure


def fit(
    file: Path,
    kind: str | None,
    choices: Choices,
    reading: dict[str, str | None],
    search_orders: bool,
    out: str | None,
    as_json: bool,
) -> None:
    target = output_path(out or ".", f"{file.stem}-fit", (".toml", ".png", ".svg", ".pdf"))
    writers = {
        target.with_suffix(".png") if target.suffix.lower() == ".toml" else target: write_fit_figure
    }
    if out is not None and (target.suffix.lower() == ".toml" or target != Path(out)):
        writers[target.with_suffix(".toml") if target != Path(out) else target] = write_experiment
    with working():
        try:
            table = read_table(file, **reading)
            # Named columns of shares need not make a whole, if each is fitted by itself.
            named = (
                [] if choices.columns is None else [table.index(name) for name in choices.columns]
            )
            separate = kind is not None and family_of(kind) is BetaLaw and not choices.counts
            separate = separate and bool(named) and not np.any(table.values[:, named] > 1)
            sample = Sample.of(table, choices, separate=separate)
            kinds = usual_kinds(sample) if kind is None else [kind]
            fits = [fit_sample(one, sample, search_orders) for one in kinds]
        except InputError as error:
            raise InputError(f"{file}: {_with_flags(str(error))}") from error
    fits = [attrs.evolve(one, notes=tuple(map(_with_flags, one.notes))) for one in fits]
    files = {path: partial(write, fits) for path, write in writers.items()}
    show_after_writing(
        as_json, fits_data(fits, sample.notes), [fits_view(fits, sample.notes)], files
    )


def _with_flags(text: str) -> str:
    """Messages name an option as Python does."""
    return re.sub(r"(?<=the option )\w+", lambda name: "--" + name[0].replace("_", "-"), text)
