"""Whole numbers are fitted as counts: a random sample from each row's true shares."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import diffusions as df
from support import assert_law, command, long_and_quick, z_limit

GD = "generalized-dirichlet"


def counted(law, n, totals=(40, 101), rng=1):
    rng = np.random.default_rng(rng)
    y = law.rvs(n, rng=rng)
    return rng.multinomial(rng.integers(*totals, n), df.Simplex(y.shape[1]).parts(y))


COUNTS = counted(df.DirichletLaw([20, 12, 8]), 400)
SPARSE = counted(df.DirichletLaw([0.2, 1, 0.05, 3]), 200, (1, 30))
DEEP = counted(df.DirichletLaw([20, 12, 8]), 100, (10**5, 10**6))


@pytest.mark.parametrize("x", [COUNTS, SPARSE, DEEP], ids=["counts", "sparse", "deep"])
def test_the_estimate_is_the_maximum_of_scipys_dirichlet_multinomial(x):
    def loss(logs):
        return -stats.dirichlet_multinomial.logpmf(x, np.exp(logs), x.sum(axis=1)).sum()

    fitted, start = df.fit("dirichlet", x, counts=True), np.zeros(x.shape[1])
    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"maxfev": 5000})
    assert_allclose(fitted.parameters["omega"], np.exp(best.x), rtol=1e-3)
    assert_allclose(fitted.log_likelihood, -loss(np.log(fitted.parameters["omega"])), rtol=1e-8)
    assert_allclose(fitted.data * fitted.totals[:, None], x)


def test_the_generalized_twin_has_beta_binomial_sticks():
    x = counted(df.GeneralizedDirichletLaw([2, 0.8, 8], [2, 6, 4]), 500, (3, 40))
    fitted, left = df.fit(GD, x, counts=True), np.cumsum(x[:, ::-1], axis=1)[:, :0:-1]
    alpha, beta = fitted.process.alpha, fitted.process.beta
    assert_allclose(
        fitted.log_likelihood, stats.betabinom.logpmf(x[:, :3], left, alpha, beta).sum()
    )
    for name, true in (("alpha", [2, 0.8, 8]), ("beta", [2, 6, 4])):
        errors = np.subtract(fitted.parameters[name], true) / fitted.standard_errors[name]
        assert np.abs(errors).max() < z_limit(6)
    two = np.column_stack([x[:, 0], x[:, 1:].sum(axis=1)])
    assert_allclose(df.fit("beta", two, counts=True).process.alpha, alpha[:1])
    assert df.fit(GD, x[:, ::-1], counts=True, search_orders=True).names[0] == "y4"


@pytest.mark.parametrize("repeats", long_and_quick([200], [2000]))
def test_standard_errors_cover_the_truth_as_often_as_they_claim(repeats):
    samples = [counted(df.DirichletLaw([20, 12, 8]), 400, rng=rng) for rng in range(repeats)]
    fits = [df.fit(GD, x, counts=True) for x in samples]
    plain = [df.fit("dirichlet", x, counts=True) for x in samples]
    for found, name in ((fits, "alpha"), (plain, "omega")):
        inside = [
            abs(f.parameters[name][0] - 20) < 1.96 * f.standard_errors[name][0] for f in found
        ]
        assert abs(np.mean(inside) - 0.95) < z_limit(2) * (0.95 * 0.05 / repeats) ** 0.5
    assert_law([fit.gamma_test.p_value for fit in fits], "uniform")


def test_zeros_need_no_replacing_and_a_part_that_is_never_seen_is_left_out():
    clean = df.fit("dirichlet", SPARSE, counts=True)
    wider = df.fit("dirichlet", np.pad(SPARSE, ((0, 0), (0, 1))), counts=True, zeros="replace")
    assert (wider.parameters, wider.rows) == (clean.parameters, 200)
    assert "Left out y5: the count is always 0." in wider.notes


def test_a_fixed_total_shows_counts_and_amounts_that_are_not_whole_are_scaled():
    x = counted(df.DirichletLaw([2, 3, 1]), 100, (32, 33))
    assert df.fit("dirichlet", x).parameters == df.fit("dirichlet", x, counts=True).parameters
    amounts = df.fit("dirichlet", COUNTS + 0.5, counts=True)
    shares = (COUNTS + 0.5) / (COUNTS + 0.5).sum(axis=1, keepdims=True)
    assert amounts.totals is None
    assert_allclose(amounts.parameters["omega"], df.fit("dirichlet", shares).parameters["omega"])


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([[10, 20, 30], [11, 19, 30], [10, 21, 29], [9, 20, 31]], "no more than counting alone"),
        (10**9 + np.array([[1, -1], [4, -4], [-20_000, 20_000]]), "no law"),
        ([[5, 0], [0, 7], [3, 0]], "never counted in the same row"),
        ([[5, 0], [2, 0], [3, 0]], "Only y1 is ever counted"),
        ([[5, 1], [0, 0], [3, 4], [1, 9]], "a sum of 0 in row 1"),
    ],
)
def test_counts_that_show_no_law_are_refused(x, cause):
    with pytest.raises(df.InputError, match=cause):
        df.fit("dirichlet", x, counts=True)


def test_the_noise_of_counting_is_not_taken_for_speed():
    p, times = df.create("beta", alpha=2, beta=3, kappa=0.3), 0.5 * np.arange(1, 4001)
    options = {"dt": 0.005, "save_at": times, "particles": 1, "keep_paths": True}
    y = df.simulate(p, "invariant", t_end=times[-1], rng=1, **options).paths[:, 0, 0]
    x = np.random.default_rng(1).binomial(20, y)
    fitted = df.fit("beta", np.column_stack([x, 20 - x]), times=times, counts=True)
    for name, true in (("alpha", 2), ("beta", 3), ("kappa", 0.3)):
        (found,), (error,) = fitted.parameters[name], fitted.standard_errors[name]
        assert abs(found - true) < z_limit(3) * error < 0.4 * true


def test_the_command_compares_correlations_as_they_are_observed(tmp_path):
    x = counted(df.GeneralizedDirichletLaw([2, 30], [2, 30]), 4000, (5, 15))
    np.savetxt(tmp_path / "t.csv", x, "%d", ",", header="a,b,c")
    done = command("fit", "t.csv", "--counts", "--columns", "a:c", "--json", cwd=tmp_path)
    for pair in json.loads(done.stdout)["correlations"]:
        assert abs(pair["data"] - pair["fits"][1]) < z_limit(3) / len(x) ** 0.5
