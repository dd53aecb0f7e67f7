"""The figure of moments over time against their limits."""

from collections.abc import Sequence
from itertools import cycle, groupby
from pathlib import Path

import attrs
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from diffusions.engine.run import Run
from diffusions.errors import printable
from diffusions.files.writing import replacing
from diffusions.harness.moments import pairs
from diffusions.model.moments import Moments

_MOST_CURVES = 10


@attrs.frozen(eq=False)
class Series:
    label: str
    integrator: str
    run: Run
    limit: Moments | None


def write_figure(series: Sequence[Series], path: Path) -> None:
    """A row for each process: its means, its variances and its covariances."""
    rows = [list(group) for _, group in groupby(series, key=lambda one: one.label)]
    columns = 3 if any(one.run.mean.shape[-1] > 1 for one in series) else 2
    figure = Figure(figsize=(4.2 * columns, 2.6 * len(rows) + 0.5), layout="constrained")
    integrators = dict.fromkeys(one.integrator for one in series)
    styles = dict(zip(integrators, cycle(["-", ":", "-.", (0, (3, 1, 1, 1, 1, 1))])))
    for row, axes in zip(rows, figure.subplots(len(rows), columns, squeeze=False), strict=True):
        K = row[0].run.mean.shape[-1]
        second: list[tuple[int, ...]] = list(pairs(K))
        panels: dict[str, list[tuple[int, ...]]] = {
            "mean": [(i,) for i in range(K)],
            "variance": second[:K],
            "covariance": second[K:],
        }
        for ax, (name, entries) in zip(axes, panels.items(), strict=False):
            if not entries:
                ax.set_axis_off()
                continue
            for one in row:
                _draw(ax, one, entries[:_MOST_CURVES], styles[one.integrator], one is row[0])
            some = f" (the first {_MOST_CURVES})" if len(entries) > _MOST_CURVES else ""
            ax.set(xlabel="t", ylabel=name + some)
            ax.legend(fontsize="small", ncols=1 + len(entries[:_MOST_CURVES]) // 4, framealpha=0.7)
        axes[0].set_title(printable(row[0].label)[:60], loc="left", weight="bold", parse_math=False)
    keys = [Line2D([], [], color="k", ls=style) for style in [*styles.values(), "--"]]
    names = [*styles, *["invariant"] * any(one.limit for one in series)]
    legend = figure.legend(keys[: len(names)], names, loc="outside upper center", ncols=len(names))
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=110)


def _draw(
    ax: Axes, series: Series, entries: list[tuple[int, ...]], style: object, first: bool
) -> None:
    run, limit = series.run, series.limit
    for number, entry in enumerate(entries):
        name, color = "mean" if len(entry) == 1 else "covariance", f"C{number}"
        label = ", ".join(f"y{i + 1}" for i in dict.fromkeys(entry)) if first else None
        ax.plot(run.times, getattr(run, name)[:, *entry], color=color, ls=style, label=label)
        if first and limit is not None:
            ax.axhline(getattr(limit, name)[entry], color=color, ls="--", lw=0.9)
