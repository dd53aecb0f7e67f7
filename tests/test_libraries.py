"""A quick use of each library. `make lowest` runs these on the lowest versions that are allowed."""

import json

import numpy as np
import openpyxl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import diffusions as df
from support import assert_moments, command, typical

P = typical("dirichlet", 2)
SHORT = {"t_end": 0.02, "dt": 0.002, "particles": 3000, "rng": 1}
PARTS = np.random.default_rng(1).dirichlet([5, 3, 2], 20)


@pytest.mark.parametrize("integrator", ["euler-maruyama", "bounded", "exact"])
def test_a_run_keeps_the_invariant(integrator):
    p = typical("wright-fisher", 2)
    run, exact = df.simulate(p, "invariant", integrator=integrator, **SHORT), p.invariant_moments()
    assert_moments(run.final, exact.mean, exact.covariance, 0.02)


def test_compiled_code_agrees_with_numpy():
    dW = np.random.default_rng(1).normal(0, 0.04, (10, 3000, 2))
    one, other = (
        df.simulate(P, "invariant", backend=backend, increments=dW, **SHORT).final
        for backend in ("compiled", "numpy")
    )
    assert_allclose(one, other, atol=1e-12)


def test_a_density_gives_a_process_that_passes(default_sizes):
    def log_density(y):
        return (
            np.log(y[..., 0]) * 2 - y[..., 0] + special.logsumexp(-y * y, axis=-1) - y[..., 1] ** 2
        )

    p = df.from_density(log_density, df.Box([0, -np.inf], [np.inf, np.inf]))
    report = df.check(p, rng=1)
    assert (report.verdict, report.run.backend) == ("pass", "compiled")
    assert df.derive_invariant(p).logpdf([1, 0]) == pytest.approx(
        p.invariant().logpdf([1, 0]), 1e-4
    )


def test_a_missing_argument_is_named(tmp_path):
    for arguments, name in ((["fit"], "TABLE"), (["check"], "KIND"), (["run", "--seed=x"], "seed")):
        done = command(*arguments, cwd=tmp_path)
        assert (done.returncode, name in done.stderr) == (2, True)
    assert "--transpose" in command("fit", "--help", cwd=tmp_path).stdout


def test_a_check_and_its_page(tmp_path, default_sizes):
    done = command("check", "beta", "alpha=4", "beta=5", "--seed=1", "--out=r.html", cwd=tmp_path)
    assert done.returncode in (0, 3), done.stderr
    assert "fokker-planck" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_netcdf_holds_one_run_or_several(tmp_path):
    run = df.simulate(P, "invariant", **SHORT)
    run.save(tmp_path / "r.nc")
    assert_array_equal(df.load(tmp_path / "r.nc").final, run.final)
    (tmp_path / "e.toml").write_text(
        'start = 0.5\nt_end = 0.1\ndt = 0.01\nintegrators = ["euler-maruyama", "exact"]\n'
        '[[process]]\nkind = "beta"\nalpha = 4\nbeta = 5\n'
    )
    assert command("run", "e.toml", "--out", "e.nc", cwd=tmp_path).returncode == 0
    assert len(df.load_all(tmp_path / "e.nc")) == 2


@pytest.mark.parametrize("name", ["t.xlsx", "t.csv"])
def test_a_table_with_dates_gives_a_figure_and_an_experiment(tmp_path, name):
    rows = [["day", "песок", "глина", "известняк"]]
    rows += [[f"{day} March 2020", *row] for day, row in enumerate(PARTS.tolist(), 1)]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(tmp_path / "t.xlsx")
    (tmp_path / "t.csv").write_text("\n".join(",".join(map(str, r)) for r in rows), "cp1251")
    done = command("fit", name, "--time", "day", "--out", "e.toml", "--json", cwd=tmp_path)
    found = json.loads(done.stdout)
    assert (found["fits"][0]["names"], found["fits"][0]["rows"]) == (rows[0][1:], 20)
    assert all((tmp_path / file).stat().st_size for file in ("e.toml", "e.png"))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::UserWarning:distributed")
def test_a_cluster_gives_the_local_result():
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with LocalCluster(n_workers=1, protocol="tcp", **options) as cluster, Client(cluster) as client:
        remote = df.simulate(P, "invariant", client=client, **SHORT)
    assert_array_equal(remote.final, df.simulate(P, "invariant", **SHORT).final)
