import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffusions as df
from support import ONE_IN, assert_law, command, outside_data, z_limit

GD = "generalized-dirichlet"


def draws(law, n, rng=1):
    y = law.rvs(n, rng=rng)
    return df.Simplex(y.shape[1]).parts(y)


PARTS = draws(df.GeneralizedDirichletLaw([2, 8, 8], [2, 12, 4]), 300)


def test_the_published_estimate_for_the_arctic_lake(tmp_path):
    done = command("fit", outside_data("arctic_lake.csv"), "--json", cwd=tmp_path)
    found = json.loads(done.stdout)["fits"][0]
    omega = found["parameters"]["omega"]
    assert (found["kind"], found["rows"], found["names"]) == (
        "dirichlet",
        39,
        ["sand", "silt", "clay"],
    )
    assert_allclose(omega, [1.02120021, 2.31838024, 1.29866556], rtol=1e-8)
    assert_allclose(found["log_likelihood"], 39.52929411, rtol=1e-9)
    relative = np.divide(found["standard_errors"]["omega"], omega)
    assert_allclose(relative, [0.16626562, 0.17264063, 0.16824759], rtol=1e-6)


def test_the_other_published_tables(tmp_path):
    def fit(name, *options):
        return command("fit", outside_data(name), "--json", *options, cwd=tmp_path)

    assert json.loads(fit("skye_lavas.csv").stdout)["fits"][0]["names"] == ["A", "F", "M"]
    assert "line 70 (S69)" in fit("glacial_tills.csv").stderr
    tills = json.loads(fit("glacial_tills.csv", "--zeros", "replace", "--drop-bad-rows").stdout)
    assert (tills["fits"][0]["rows"], len(tills["fits"][0]["names"])) == (89, 4)


@pytest.mark.parametrize("shapes", [(0.05, 0.3), (2, 5), (1e5, 3e4)])
def test_beta_fits_match_scipy(shapes):
    x = df.BetaLaw(*shapes).rvs(200, rng=1)[:, 0]
    fitted, (a, b, *_) = df.fit("beta", x), stats.beta.fit(x, floc=0, fscale=1)
    assert_allclose([fitted.process.alpha[0], fitted.process.beta[0]], [a, b], rtol=1e-5)
    assert_allclose(fitted.log_likelihood, stats.beta(a, b).logpdf(x).sum(), rtol=1e-7)
    assert fitted.aic == pytest.approx(4 - 2 * fitted.log_likelihood)


def test_the_generalized_fit_recovers_its_law_and_rejects_gamma_zero():
    fitted = df.fit(GD, PARTS)
    assert_allclose(fitted.log_likelihood, fitted.process.invariant().logpdf(PARTS).sum())
    assert df.create(GD, **fitted.parameters) == fitted.process
    for name, true in (("alpha", [2, 8, 8]), ("beta", [2, 12, 4])):
        errors = np.subtract(fitted.parameters[name], true) / fitted.standard_errors[name]
        assert np.abs(errors).max() < z_limit(6)
    assert fitted.gamma_test.p_value < 1 / ONE_IN


def test_p_values_and_standard_errors_are_calibrated_under_a_dirichlet_law():
    fits = [df.fit(GD, draws(df.DirichletLaw([3, 2, 4, 5]), 400, rng)) for rng in range(150)]
    assert_law([fit.gamma_test.p_value for fit in fits], "uniform")
    assert_law(
        [(f.parameters["alpha"][0] - 3) / f.standard_errors["alpha"][0] for f in fits], "norm"
    )


def test_the_search_finds_the_best_of_all_orders():
    found = df.fit(GD, PARTS[:, ::-1], names=list("dcba"), search_orders=True)
    best = max(df.fit(GD, PARTS[:, order]).log_likelihood for order in permutations(range(4)))
    assert found.log_likelihood == pytest.approx(best)
    assert found.names[0] == "a"


def test_fractions_percentages_counts_and_data_frames_give_one_fit():
    clean = df.fit("dirichlet", PARTS).parameters["omega"]
    frame = pd.DataFrame(100 * PARTS, columns=list("abcd")).assign(site="x", depth=np.arange(300))
    scaled = PARTS * np.arange(50, 350)[:, None]
    for fitted in (df.fit("dirichlet", scaled, counts=True), df.fit("jacobi", frame)):
        assert_allclose(fitted.parameters["omega"], clean)
    assert fitted.names == tuple("abcd")
    assert "Did not use depth, site." in fitted.notes


def test_the_columns_of_a_data_frame_are_separate_shares_for_beta():
    fitted = df.fit("beta", pd.DataFrame(PARTS[:, :2], columns=["a", "b"]))
    assert fitted.parameters == df.fit("beta", PARTS[:, :2]).parameters


def spoiled(row, values):
    rows = PARTS.copy()
    rows[row] = values
    return rows


@pytest.mark.parametrize(
    ("rows", "cause", "options", "used"),
    [
        (spoiled(7, [0, 0.5, 0.2, 0.3]), "A part is 0.* row 7", {"zeros": "drop"}, 299),
        (spoiled(7, [0, 0.5, 0.2, 0.3]), "A part is 0.* row 7", {"zeros": "replace"}, 300),
        (spoiled(9, [np.nan, 0.5, 0.2, 0.3]), "missing.* row 9", {"drop_bad_rows": True}, 299),
        (
            spoiled(9, [0.2, 0.5, 0.2, 0.3]),
            "sum over 2% from 1 in row 9",
            {"drop_bad_rows": True},
            299,
        ),
        (PARTS[:, :3], "Give all the parts", {"counts": True}, 300),
    ],
)
def test_bad_rows_are_named_and_an_option_deals_with_them(rows, cause, options, used):
    with pytest.raises(df.InputError, match=cause):
        df.fit("dirichlet", rows)
    assert df.fit("dirichlet", rows, **options).rows == used


@pytest.mark.parametrize("rows", [np.full((9, 2), 0.5), PARTS[:2], [], [0.2, 0.3, 0.4]])
def test_rows_that_allow_no_fit_are_refused(rows):
    with pytest.raises(df.InputError):
        df.fit("dirichlet", rows)


@pytest.mark.parametrize(
    ("kind", "parameters", "speed", "gaps"),
    [
        ("beta", {"alpha": 2, "beta": 3, "kappa": 0.3}, "kappa", [0.5]),
        ("jacobi", {"omega": [2, 3, 4], "c": 5}, "c", [0.005, 0.01, 0.02, 0.03]),
        (GD, {"alpha": [5, 2], "beta": [7, 3], "kappa": [0.1, 0.6]}, "kappa", [0.1]),
    ],
)
def test_speeds_are_recovered_from_a_series(kind, parameters, speed, gaps):
    p, times = df.create(kind, **parameters), np.cumsum(np.resize(gaps, 3000))
    options = {"dt": min(gaps) / 200, "save_at": times, "particles": 1, "keep_paths": True}
    y = df.simulate(p, "invariant", t_end=times[-1], rng=1, **options).paths[:, 0]
    fitted = df.fit(kind, y if kind == "beta" else p.domain.parts(y), times=times)
    found, error = np.array(fitted.parameters[speed]), np.array(fitted.standard_errors[speed])
    assert np.all(np.abs(found - parameters[speed]) < z_limit(2) * error)
    assert np.all(error < 0.06 * found)


@pytest.mark.parametrize("times", [None, np.arange(300)])
def test_without_times_or_memory_the_speeds_are_said_to_be_free(times):
    fitted = df.fit("dirichlet", PARTS, times=times)
    assert "kappa" not in fitted.parameters
    assert "free" in fitted.notes[-1]


@pytest.mark.parametrize("kind", ["beta", GD, "stick-breaking"])
def test_a_process_from_its_moments(kind):
    moments = df.from_moments(kind, [5 / 12, 7 / 30], [35 / 1872, 203 / 11700]).invariant_moments()
    assert_allclose(moments.mean, [5 / 12, 7 / 30])
    assert_allclose(np.diag(moments.covariance), [35 / 1872, 203 / 11700])


def test_relaxation_times_are_those_of_the_autocorrelation():
    assert_allclose(df.from_moments("beta", [0.3, 0.5], 0.01, [2, 5]).b / 2, [1 / 2, 1 / 5])
    jacobi = df.from_moments("jacobi", [0.5, 0.2], 1 / 44, 4)
    assert_allclose([*jacobi.omega, jacobi.a], [5, 2, 3, -1 / 4])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("beta", 0.2, 0.2), "between 0 and 0.16"),
        (
            (GD, [0.5, 0.25], [0.05, 0.001]),
            "spread of the parts before it.* between 0.0125 and 0.0875",
        ),
        (("dirichlet", [0.5, 0.2], [0.025, 0.02]), r"fixes them all, at \[0.025, 0.016\]"),
        (("dirichlet", [0.5, 0.6], 0.01), "sums to 1.1"),
        (("jacobi", [0.5, 0.2], 0.01, [1, 2]), "must all be equal"),
        (("wright-fisher", [0.5], 0.01, 1), "no speed"),
        (("stick-breaking", [0.5, 0.25], [0.05, 0.02], [1, 100]), "must be between 0 and"),
    ],
)
def test_an_impossible_target_gets_its_reason_and_range(arguments, cause):
    with pytest.raises(df.InputError, match=cause):
        df.from_moments(*arguments)


def test_a_fitted_experiment_runs_as_it_is_and_keeps_the_names(tmp_path, default_sizes):
    names = ["<b>$\\x{$", "_[/red]", "=1+1"]
    pd.DataFrame(draws(df.DirichletLaw([9, 7, 12]), 50), columns=names).to_csv(tmp_path / "t.csv")
    fitted = command("fit", "t.csv", "--kind", "Jacobi", "--out", "e.toml", cwd=tmp_path)
    compared = command("compare", "e.toml", "--out", "r.html", cwd=tmp_path)
    assert (fitted.returncode, compared.returncode) == (0, 0)
    assert f"{names[0]}, {names[1]}" in fitted.stdout
    assert f"cov {names[0]} {names[1]}" in compared.stdout
    assert "mean &lt;b&gt;" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")
