"""The models of the gallery, as its page checks them. As a script, this draws their pictures."""

import inspect
import re
import shlex
from pathlib import Path

import attrs
from matplotlib.figure import Figure

import diffusions as df
from diffusions.files.models import load_kind
from validation.mistakes import Copy

DOCS = Path(__file__).parents[2] / "docs"


@attrs.frozen
class Model:
    place: str
    options: dict

    def make(self, **parameters):
        return load_kind(self.place, DOCS.parent).maker(**parameters)

    def check(self, process=None, **options):
        return df.check(process or self.make(), rng=1, **self.options | options)


@attrs.frozen
class Misstated(Copy):
    stated: df.Diffusion = None

    def invariant(self):
        return self.stated.invariant()

    def invariant_moments(self):
        return self.stated.invariant_moments()


def _models():
    for line in re.findall(r"`diffusions check (docs/.*?)`", (DOCS / "gallery.md").read_text()):
        place, *words = shlex.split(line)
        options = {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=True)}
        yield Path(place.partition(":")[0]).stem, Model(place, options)


def mistakes(name):
    """For each parameter, a process whose equation has it 1% off, and whose invariant has not."""
    model = MODELS[name]
    parameters = inspect.signature(load_kind(model.place, DOCS.parent).maker).parameters
    return {
        parameter: Misstated(model.make(**{parameter: 1.01 * p.default}), stated=model.make())
        for parameter, p in parameters.items()
        if (name, parameter) not in HARMLESS
    }


MODELS = dict(_models())
UNSTATED = {"two_loci", "jacobi_volatility", "sir"}
# The first leaves the invariant as it is, and the second moves the domain.
HARMLESS = {("replicator", "prize"), ("sis", "N")}
NAMES = {
    "two_loci": ["AB", "Ab", "aB", "ab"],
    "coupled_loci": ["u1", "u2", "v1", "v2", "u3", "v3"],
    "jacobi_volatility": ["V", "X"],
    "sir": ["S", "I", "R"],
    "replicator": ["rock", "paper", "scissors"],
}


def draw(name):
    report = MODELS[name].check(names=NAMES.get(name, ["y"]))
    figure = Figure(figsize=(7.5, 2.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    if name in ("coupled_loci", "replicator"):
        df.plot_ternary(report, ax=right)
    else:
        df.plot_marginal(report, int(name == "jacobi_volatility"), ax=right)
        right.set_yscale("log" if name == "sis" else "linear")
        right.legend(fontsize="small")
    settings = report.settings
    start = {"sir": [0.98, 0.01]}.get(name, report.run.final[0])
    options = {"integrator": report.integrator, "boundary": settings.boundary, "rng": 1}
    run = df.simulate(
        report.process,
        start,
        t_end=settings.t_end,
        dt=settings.dt,
        particles=3,
        keep_paths=True,
        **options,
    )
    for i, path in enumerate(run.paths.transpose(2, 0, 1)[:3]):
        shown = left.plot(run.times, path, color=f"C{i}", lw=0.9)
        shown[0].set_label(report.run.names[i])
    left.set(xlabel="t", ylabel="three paths")
    left.legend(fontsize="small")
    figure.savefig(DOCS / "gallery" / f"{name}.png", dpi=80)
    print(name, report.verdict)


if __name__ == "__main__":
    for name in MODELS:
        draw(name)
