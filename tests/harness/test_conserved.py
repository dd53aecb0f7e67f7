"""Checks of processes that have no invariant, as they follow the time or their ensemble."""

import attrs
import numpy as np
import pytest

import diffusions as df
from support import Timed, command

UNIT = df.Box([0], [1])


def verdicts(report):
    return {finding.name: finding.verdict for finding in report.findings}


@attrs.frozen
class Exchange(df.Diffusion):
    mistake: float = 1
    wrap: object = np.positive
    domain = UNIT

    def drift(self, y):
        return self.mistake * df.average(y) - y

    def diffusion(self, y):
        return np.sqrt(df.average((y - df.average(y)) ** 2) * y * (1 - y))

    def conserved(self, y):
        return self.wrap(y)


@pytest.mark.parametrize(
    "p",
    [
        Exchange(),
        pytest.param(
            df.create("mixing-beta", b=1.9, kappa=1, densities=[0.1, 1]), marks=pytest.mark.long
        ),
        df.create("mixing-dirichlet", b=[0.1, 1.5], kappa=[0.0125, 0.3], densities=[1, 3, 9]),
    ],
)
def test_a_process_that_keeps_what_it_states_passes(p, default_sizes):
    report = df.check(p, rng=1)
    assert report.verdict == "pass", str(report)
    assert {verdicts(report)[name] for name in ("conservation", "conserved", "generator")} == {
        "pass"
    }


@pytest.mark.parametrize(
    ("wrap", "finder"),
    [(np.positive, "conservation"), (lambda y: np.sort(y, axis=-1), "conserved")],
)
def test_a_mistake_in_s_fails_with_or_without_a_graph(wrap, finder, default_sizes):
    report = df.check(Exchange(1.02, wrap), rng=1)
    assert (report.verdict, verdicts(report)[finder]) == ("fail", "fail")
    assert "with their source" in report.findings[-1].message


def test_keeping_the_mean_does_not_keep_the_mean_density(default_sizes):
    report = df.check(Exchange(wrap=lambda y: 1 / (1 + 9 * y)), rng=1)
    assert verdicts(report)["conservation"] == "fail"


def test_a_conserved_quantity_of_the_wrong_shape_is_named(default_sizes):
    report = df.check(Exchange(wrap=lambda y: y[..., 0]), rng=1)
    assert "must give (3, n)" in {f.name: f.message for f in report.findings}["conserved"]


class Stuck(df.EulerMaruyama):
    def step(self, process, y, dt, dW):
        return super().step(process, y, 0.9 * dt, dW)


def noise(y, t):
    return np.sqrt(0.1 * y * (1 - y))


@pytest.mark.parametrize(
    "p",
    [
        pytest.param(
            Timed(UNIT, lambda y, t: 2 * (0.5 + 0.3 * np.sin(40 * t) - y), noise),
            marks=pytest.mark.long,
        ),
        Timed(UNIT, lambda y, t: 2 * (np.where(t < 8.234, 0.3, 0.7) - y), noise),
        df.Epochs(
            {t: df.create("beta", b=4, S=S, kappa=0.1) for t, S in {0: 0.3, 8.234: 0.7}.items()}
        ),
    ],
)
def test_a_run_that_follows_the_time_is_judged_by_its_hooks_and_curves(p, default_sizes):
    report = df.check(p, start=0.5, t_start=7, t_end=10, rng=1)
    assert report.verdict == "inconclusive", str(report)
    assert verdicts(report)["generator"] == verdicts(report)["moments over time"] == "pass"
    assert df.check(p, Stuck(), start=0.9, t_start=7, t_end=10, rng=1).verdict == "fail"


def test_the_page_of_a_shipped_experiment_draws_what_is_conserved(tmp_path):
    text = command("example", "mixing-beta", cwd=tmp_path).stdout
    (tmp_path / "e.toml").write_text(text.replace("50000", "5000"))
    assert command("compare", "e.toml", "--out", "e.html", "--json", cwd=tmp_path).returncode == 0
    page = (tmp_path / "e.html").read_text()
    assert page.count("What should be conserved") == 2
    assert "start=df.BetaLaw(alpha=[0.01], beta=[0.02])" in page
