"""Figures of the moments over time against their limits."""

from collections.abc import Sequence
from itertools import cycle, groupby
from pathlib import Path
from typing import Any, get_args

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from diffusions.errors import printable
from diffusions.files.writing import replacing
from diffusions.report.plots import Series, Which, draw_moments


def write_figure(series: Sequence[Series], path: Path) -> None:
    with replacing(path) as draft:
        moments_figure(series).savefig(draft, format=path.suffix[1:].lower(), dpi=110)


def moments_figure(series: Sequence[Series], titles: bool = True) -> Figure:
    """A row for each process: its means, its variances and its covariances."""
    rows = [list(group) for _, group in groupby(series, key=lambda one: one.label)]
    columns = 3 if any(one.run.mean.shape[1] > 1 for one in series) else 2
    figure = Figure(figsize=(4.2 * columns, 2.6 * len(rows) + 0.5), layout="constrained")
    integrators = dict.fromkeys(one.integrator for one in series)
    styles: dict[str, Any] = dict(
        zip(integrators, cycle(["-", ":", "-.", (0, (3, 1, 1, 1, 1, 1))]))
    )
    for row, axes in zip(rows, figure.subplots(len(rows), columns, squeeze=False), strict=True):
        for ax, which in zip(axes, get_args(Which), strict=False):
            for one in row:
                draw_moments(ax, one, which, styles[one.integrator], full=one is row[0])
            ax.set_visible(ax.has_data())
        if titles:
            axes[0].set_title(
                printable(row[0].label)[:60], loc="left", weight="bold", parse_math=False
            )
    keys = {name: Line2D([], [], color="gray", ls=style, lw=1.8) for name, style in styles.items()}
    if any(one.curves for one in series):
        keys["exact curve"] = Line2D([], [], color="black", lw=0.7)
    if any(one.limit for one in series):
        keys["invariant"] = Line2D([], [], color="gray", ls="--", lw=0.9)
    legend = figure.legend(
        keys.values(), keys, loc="outside upper center", ncols=len(keys), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
