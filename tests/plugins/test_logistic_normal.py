import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffusions as df
from support import assert_moments, command, outside_data, z_limit

MU, SIGMA = np.array([0.0, 1]), np.array([[1, 0.5], [0.5, 2]])
P = df.create("logistic-normal", mu=MU, Sigma=SIGMA, rate=2)


def log_ratios(y):
    return np.log(y / (1 - y.sum(axis=-1, keepdims=True)))


def rows(count, seed):
    return P.domain.parts(P.invariant().rvs(count, rng=seed))


def test_the_density_is_the_normal_one_of_the_log_ratios():
    y = np.array([[0.2, 0.5], [0.01, 0.9]])
    exact = stats.multivariate_normal(MU, SIGMA).logpdf(log_ratios(y))
    assert_allclose(P.invariant().logpdf(y), exact - np.log(P.domain.parts(y)).sum(axis=-1))


@pytest.mark.parametrize(("integrator", "bias"), [("exact", 0), ("euler-maruyama", 0.005)])
def test_the_log_ratios_are_an_ornstein_uhlenbeck_process(integrator, bias):
    start = np.array([0.6, 0.1])
    run = df.simulate(P, start, t_end=0.3, dt=0.001, integrator=integrator, save_at=[], rng=1)
    mean = MU + np.exp(-0.6) * (log_ratios(start) - MU)
    assert_moments(log_ratios(run.final), mean, (1 - np.exp(-1.2)) * SIGMA, bias)


def test_it_passes_the_harness(default_sizes):
    report = df.check(P, "exact", rng=1)
    assert (report.verdict, "exact derivatives" in str(report.findings)) == ("pass", True)


def test_no_face_absorbs():
    run = df.simulate(P, [[0, 0.5], [0.5, 0.5], [0, 0]], t_end=10, dt=0.001, rng=1)
    assert P.domain.parts(run.final).min() > 1e-4


@pytest.mark.parametrize(
    ("Sigma", "cause"),
    [(1, "2 x 2"), ([[1, 0.5], [0, 1]], "symmetric"), ([[1, 1], [1, 1]], "positive definite")],
)
def test_a_bad_covariance_is_refused(Sigma, cause):
    with pytest.raises(df.InputError, match=cause):
        df.create("logistic-normal", mu=MU, Sigma=Sigma)


def test_the_standard_errors_are_those_of_the_estimates():
    fits = [df.fit("logistic-normal", rows(200, seed)) for seed in range(200)]
    for name, truth in (("mu", MU), ("Sigma", SIGMA)):
        found = np.array([(f.parameters[name], f.standard_errors[name]) for f in fits])
        ratios = np.mean((found[:, 0] - truth) ** 2, axis=0) / np.mean(found[:, 1] ** 2, axis=0)
        assert_allclose(ratios, 1, atol=z_limit(6) * (2 / 200) ** 0.5)


def test_a_series_gives_the_rate():
    times = np.arange(1, 1500) * 0.05
    options = {"integrator": "exact", "particles": 1, "keep_paths": True, "rng": 1}
    run = df.simulate(P, "invariant", t_end=times[-1], save_at=times, **options)
    fit = df.fit("logistic-normal", P.domain.parts(run.paths[:, 0]), times=times)
    assert abs(fit.parameters["rate"] - 2) < z_limit() * fit.standard_errors["rate"]


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [(rows(2, 0), {}, "rows"), (np.ceil(90 * rows(30, 0)), {"counts": True}, "fitted to shares")],
)
def test_what_cannot_be_fitted_is_refused(table, options, cause):
    with pytest.raises(df.InputError, match=cause):
        df.fit("logistic-normal", table, **options)


def test_the_command_names_it_only_where_it_is_better(tmp_path, default_sizes):
    dirichlet = np.random.default_rng(0).dirichlet([1, 2, 3], 500)
    for name, table, is_better in (("a", rows(500, 0), True), ("b", dirichlet, False)):
        np.savetxt(tmp_path / name, table, delimiter=",", header="x,y,z", comments="")
        fits = json.loads(command("fit", name, "--json", cwd=tmp_path).stdout)["fits"]
        assert [fit["kind"] for fit in fits] == ["dirichlet", "generalized-dirichlet"]
        assert ("logistic-normal has a lower AIC" in str(fits)) == is_better
    command("fit", "a", "--kind", "logistic-normal", "--out", "a.toml", cwd=tmp_path)
    assert command("compare", "a.toml", cwd=tmp_path).returncode == 0


def test_the_arctic_lake(tmp_path):
    done = command("fit", outside_data("arctic_lake.csv"), "--json", cwd=tmp_path)
    assert "lower AIC than these, -128.9" in done.stdout


class PowerLaw(df.Law):
    """Beta(power, 1)."""

    is_of_parts = False

    def __init__(self, power):
        self.power = power

    @classmethod
    def fit(cls, shares):
        power = -1 / np.log(shares).mean()
        return df.LawFit({"power": power}, {"power": power / len(shares) ** 0.5}, 1)

    def logpdf(self, y):
        return np.log(self.power) + (self.power - 1) * np.log(y[..., 0])


class Rising(df.Diffusion):
    law_family, domain = PowerLaw, df.Box([0], [1])

    def __init__(self, power):
        self.power = power

    def drift(self, y):
        return (self.power * (1 - y) - y) / 2

    def noise(self, y, dW):
        return self.domain.standard_noise(y, dW)

    def invariant(self):
        return PowerLaw(self.power)


def test_a_strangers_law_fits_itself():
    shares = np.exp(-np.array([0.1, 0.2, 0.3, 0.4]))
    df.register("rising", Rising)
    try:
        fit = df.fit("rising", shares)
        with pytest.raises(df.InputError, match="not built from moments"):
            df.from_moments("rising", 0.5, 0.1)
    finally:
        df.unregister("rising")
    assert fit.parameters["power"] == pytest.approx(4)
    assert fit.aic == pytest.approx(2 - 2 * stats.beta(4, 1).logpdf(shares).sum())
