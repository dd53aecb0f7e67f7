import re

import numpy as np
import pytest

import diffusions as df
from support import Custom, assert_mean, command

LAW = {"alpha": [4] * 6, "beta": 4 * np.arange(6, 0, -1)}


def test_a_step_far_too_large_is_reported_before_the_run_with_one_that_does():
    p = df.create("generalized-dirichlet", **LAW)
    # Warnings are errors here, so a run that would take days shows that it comes first.
    with pytest.raises(df.DiffusionsWarning, match=r"dt = 0\.01 is far too large") as caught:
        df.simulate(p, "invariant", t_end=1e8, dt=0.01)
    dt = float(re.search(r"dt = (\S+) would do", str(caught.value))[1])
    run = df.simulate(p, "invariant", t_end=20_000 * dt, dt=dt, particles=1000, rng=1)
    assert_mean(run.final, 1 / 7)


@pytest.mark.parametrize("law", [LAW, {"alpha": [2] * 100, "beta": np.arange(200, 0, -2)}])
def test_stick_breaking_takes_a_plain_step_with_the_same_law(law):
    p = df.create("stick-breaking", **law, kappa=1 / law["beta"])
    run = df.simulate(p, "invariant", t_end=2, dt=0.005, particles=500, rng=1)
    assert_mean(run.final, 1 / (p.dim + 1))


def test_the_command_reports_it_too(tmp_path):
    (tmp_path / "a.toml").write_text(
        't_end = 1\ndt = 1\nstart = 0.5\n[[process]]\nkind = "beta"\nalpha = 9\nbeta = 9'
    )
    assert "far too large" in command("run", "a.toml", cwd=tmp_path).stderr.splitlines()[0]


def test_a_drift_that_overflows_far_from_the_start_is_still_reported():
    p = Custom(df.Box([-1e3], [1e3]), lambda y: -np.sinh(y), np.ones_like)
    with pytest.warns(df.DiffusionsWarning, match="far too large"):
        df.simulate(p, [0], t_end=0.1, dt=0.1, particles=10, rng=1)


def test_a_step_that_cannot_be_judged_is_reported_and_the_run_goes_on():
    class Unfinished(Custom):
        def invariant(self):
            raise KeyError("omega")

    p = Unfinished(df.Box([-9], [9]), np.negative, np.zeros_like)
    with pytest.warns(
        df.DiffusionsWarning, match=r"could not be judged .*invariant failed with KeyError"
    ):
        run = df.simulate(p, [1], t_end=0.1, dt=0.1, particles=10, rng=1)
    assert run.mean[-1] == pytest.approx(0.9)
