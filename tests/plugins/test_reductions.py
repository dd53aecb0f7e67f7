"""Limits in which two processes coincide, and one in which they do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffusions as df
from support import ONE_IN, PAPER_COEFFICIENTS, SCHEMES, Custom, paper_case, typical

LINE = np.linspace(0, 1, 11)[:, None]
COEFFICIENTS = {"b": 3.0, "S": 0.4, "kappa": 0.7}
SAME_PATHS = [
    (df.create("dirichlet", **COEFFICIENTS), df.create("beta", **COEFFICIENTS)),
    (df.create("generalized-dirichlet", **COEFFICIENTS), df.create("beta", **COEFFICIENTS)),
    (df.create("wright-fisher", omega=[2, 3]), df.create("beta", b=5, S=2 / 5, kappa=1)),
]


@pytest.mark.parametrize(("p", "beta"), SAME_PATHS)
@pytest.mark.parametrize("integrator", SCHEMES)
def test_with_one_coordinate_they_are_beta_path_by_path(p, beta, integrator):
    assert df.sameness(p, beta).level == "paths"
    options = {"t_end": 1, "dt": 0.002, "integrator": integrator, "keep_paths": True, "rng": 1}
    first, second = (df.simulate(q, LINE, **options).paths for q in (p, beta))
    assert_allclose(first, second, atol=1e-10)


def test_jacobi_with_one_coordinate_has_betas_coefficients_but_two_noises():
    p = df.create("jacobi", a=-1.5, c=0.7, pi=[0.4, 0.6])
    assert df.sameness(p, df.create("beta", **COEFFICIENTS)).level == "coefficients"
    assert p.noise_dim == 2


def test_jacobi_is_wright_fisher_on_another_clock():
    p = typical("jacobi", 3)
    q = df.create("wright-fisher", omega=-2 * p.a * p.pi / p.c)
    assert df.sameness(p, q, time_scale=p.c).level == "coefficients"
    assert df.sameness(p, q).level == "law"


def test_gamma_zero_gives_dirichlets_law_but_not_its_equation():
    p, q = paper_case(1 / 80), df.create("dirichlet", **PAPER_COEFFICIENTS)
    y = q.invariant().rvs(20, rng=0)
    assert_allclose(p.invariant().logpdf(y), stats.dirichlet([5, 2, 3]).logpdf(y.T))
    assert df.sameness(p, q) == df.Sameness(paths=False, coefficients=False, law=True)
    y = [1 / 2, 1 / 5]
    assert_allclose(p.drift(y), [3 / 800, 0], atol=1e-16)
    assert_allclose(q.drift(y), [0, 0], atol=1e-16)
    assert_allclose(p.covariance(y)[0, 0], 2 * q.covariance(y)[0, 0])


def test_wright_fisher_parts_can_be_added_together():
    fine = df.create("wright-fisher", omega=[2, 3, 4, 5])
    coarse = df.create("wright-fisher", omega=[6, 3, 5])
    add = np.array([[1, 0, 1], [0, 1, 0]])
    y = np.array([0.1, 0.5, 0.2])
    assert_allclose(add @ fine.drift(y), coarse.drift(add @ y))
    assert_allclose(add @ fine.covariance(y) @ add.T, coarse.covariance(add @ y))

    options = {"t_end": 0.5, "dt": 0.001, "save_at": [0.02, 0.1, 0.5], "keep_paths": True}
    added = df.simulate(fine, y, rng=1, **options).paths @ add.T
    direct = df.simulate(coarse, add @ y, rng=2, **options).paths
    assert stats.ks_2samp(added, direct, axis=1).pvalue.min() > 1 / ONE_IN / 6


def test_unlike_processes_are_not_the_same_and_unknown_laws_are_left_open():
    beta = df.create("beta", **COEFFICIENTS)
    for other in (paper_case(1 / 80), df.create("beta", **COEFFICIENTS | {"S": 0.400001})):
        assert df.sameness(beta, other) == df.Sameness(False, False, False)
    assert df.sameness(typical("beta", 2), typical("jacobi", 2)).level is None
    moments_only = Custom(beta.domain, np.negative, beta.diffusion, beta.invariant_moments())
    assert df.sameness(beta, moments_only).law is None
