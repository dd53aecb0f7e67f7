import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffusions as df
from support import BACKENDS, assert_mean, long_and_quick, z_limit

BETA = df.create("mixing-beta", b=1.9, kappa=1)
HEAVY = df.create("mixing-beta", b=1.9, kappa=1, densities=[0.1, 1])
DIRICHLET = df.create("mixing-dirichlet", b=[0.1, 1.5], kappa=[0.0125, 0.3], densities=[1, 3, 9])
UNMIXED = df.DirichletLaw([0.011834, 0.035503, 0.106509])


def test_the_hooks_are_the_equations():
    y = np.random.default_rng(0).dirichlet([1, 2, 3], 50)
    rho, b, kappa = 1 / (y @ [[1], [1 / 3], [1 / 9]]), np.array([0.1, 1.5]), DIRICHLET.kappa
    y, y_N = y[:, :2], y[:, 2:]
    S = np.mean(rho**2 * y + 2 * kappa / b * [8 / 9, 2 / 9] * rho**3 * y * y_N, axis=0)
    S /= np.mean(rho**2 * (y + y_N), axis=0)
    assert_allclose(DIRICHLET.drift(y), b / 2 * (S * y_N - (1 - S) * y))
    y = y[:, :1]
    m, v = y.mean(), y.var()
    assert_allclose(BETA.drift(y), 1.9 * (1 - v / (m * (1 - m))) / 2 * (m - y))
    assert_allclose(BETA.covariance(y)[..., 0], v * y * (1 - y))


# From an unmixed start, the noise of the few mixed particles grows as they mix the others. With
# 200,000 particles it is 0.2% of the variance at t = 1.5, and 0.7% at t = 3.
@pytest.mark.parametrize(
    ("shapes", "t_end", "particles"),
    long_and_quick([((2, 5), 2, 100_000), ((0.01, 0.02), 1.5, 200_000)], [((0.01, 0.02), 4, 5e6)]),
)
def test_the_variance_decays_as_its_closed_form_says(shapes, t_end, particles):
    options = {"t_end": t_end, "particles": particles, "integrator": "bounded", "rng": 1}
    options["dt"] = 0.05 if t_end < 3 else 0.025
    run = df.simulate(BETA, df.BetaLaw(*shapes), **options)
    v, M = run.covariance[:, 0, 0], run.mean[0, 0] * (1 - run.mean[0, 0])
    e = np.exp(-(1.9 - M) * run.times)
    assert_allclose(v, M * v[0] * e / (M - v[0] + v[0] * e), rtol=0.01)
    assert run.boundary_events == 0


@pytest.mark.parametrize(("p", "start"), [(HEAVY, df.BetaLaw(0.01, 0.02)), (DIRICHLET, UNMIXED)])
def test_the_mean_density_stays_from_an_unmixed_start(p, start):
    options = {"particles": 50_000, "save_at": [0, 3], "keep_paths": True, "rng": 1}
    run = df.simulate(p, start, t_end=3, **options)
    before, after = p.conserved(run.paths)
    assert run.setup.integrator == "bounded"
    assert_mean(after - before, 0)
    assert np.all(np.diag(run.covariance[1]) < 0.9 * np.diag(run.covariance[0]))


def assert_near_walkers(y, stored, particles):
    """Their means and variances, within the noise of both runs."""
    terms = np.hstack([y, (y - y.mean(axis=0)) ** 2])
    error = terms.std(axis=0) * np.sqrt(1 / particles + 1 / len(y))
    assert np.all(abs(terms.mean(axis=0) - stored) < z_limit(10) * error)


def test_mixing_beta_follows_the_stored_run_of_walker():
    means = [0.28531, 0.25099, 0.23345, 0.22175, 0.21922]
    variances = [0.026291, 0.011705, 0.0050585, 0.00091144, 5.1855e-6]
    options = {"save_at": [0, 0.5, 1, 2, 5], "keep_paths": True, "particles": 20_000, "rng": 1}
    run = df.simulate(HEAVY, df.BetaLaw(2, 5), t_end=5, dt=0.002, **options)
    # Their start's own error of 0.005 stays in the mean.
    assert_allclose(run.mean[:, 0], means, atol=2 * 0.005)
    for y, variance in zip(run.paths, variances, strict=True):
        assert_near_walkers(y, [y.mean(), variance], 1000)


def test_mixing_dirichlet_follows_the_stored_run_of_walker():
    options = {"integrator": "bounded", "particles": 100_000, "rng": 1}
    y = df.simulate(DIRICHLET, UNMIXED, t_end=0.299, dt=0.05, **options).final
    assert_near_walkers(y, [0.075134, 0.19676, 0.059032, 0.10163], 50_000)
    rho = DIRICHLET.conserved(y)
    assert_near_walkers(rho, [6.7267, rho.var()], 50_000)


@pytest.mark.parametrize("p", [BETA, HEAVY])
@pytest.mark.parametrize("integrator", ["euler-maruyama", "bounded"])
def test_one_point_and_unmixed_fluids_stay_as_they_are(p, integrator):
    for y in ([[0], [1], [1]], [[0.3]] * 3, [[0]] * 3, [[1]] * 3):
        run = df.simulate(p, y, t_end=1, dt=0.1, integrator=integrator, rng=1)
        assert_allclose(run.final, y, atol=1e-12)


def test_a_pure_fluid_stays_pure():
    for corner in ([0, 0], [1, 0], [0, 1]):
        run = df.simulate(DIRICHLET, corner, t_end=1, dt=0.1, particles=3)
        assert_array_equal(run.final, [corner] * 3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("integrator", ["euler-maruyama", "bounded"])
def test_an_s_that_leaves_its_range_during_the_run_is_named(backend, integrator):
    p = df.create("mixing-dirichlet", b=1, kappa=4, densities=[1, 20])
    y = np.repeat([[0.9999], [1e-4]], [900, 100], axis=0)
    ensemble = df.Ensemble(p, y, integrator=integrator, backend=backend, rng=1)
    y[:] = 0.5
    with pytest.raises(df.SimulationError, match=r"S would have to be .*No bounded process"):
        ensemble.advance(0.001, 5)


@pytest.mark.parametrize(
    ("kind", "parameters", "cause"),
    [
        ("mixing-beta", {"densities": [1, 2, 3]}, "it needs 2"),
        ("mixing-beta", {"densities": [0, 2]}, "above 0"),
        ("mixing-dirichlet", {"densities": [1]}, "it needs 2"),
        ("mixing-dirichlet", {"b": [1, 2], "densities": [1, 2]}, "it needs 3"),
    ],
)
def test_wrong_densities_are_refused(kind, parameters, cause):
    with pytest.raises(df.InputError, match=cause):
        df.create(kind, **{"b": 1, "kappa": 1} | parameters)
