import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import diffusions as df
from support import assert_law, assert_mean, assert_moments, corners

GENERALIZED = df.GeneralizedDirichletLaw([2, 8, 8], [2, 12, 4])


def test_dirichlet_density_takes_rows_of_coordinates_or_of_parts():
    rows = np.array([[0.2, 0.3, 0.5], [0.5, 0.2, 0.3], [0.3, 0.5, 0.2]])
    law = df.DirichletLaw([1, 2, 3])
    assert_allclose(np.exp(law.logpdf(rows)), [4.5, 1.08, 1.2])
    assert_allclose(np.exp(law.logpdf(rows[:, :2])), [4.5, 1.08, 1.2])


def test_densities_and_moments_match_scipy():
    omega = [0.7, 2, 3, 1.5]
    law, peer = df.DirichletLaw(omega), stats.dirichlet(omega)
    y = law.rvs(20, rng=0)
    assert_allclose(law.logpdf(y), peer.logpdf(y.T))
    assert_allclose(law.moments().covariance, peer.cov()[:3, :3])
    law, peer = df.BetaLaw([0.5, 3], [2, 4]), stats.beta([0.5, 3], [2, 4])
    y = law.rvs(20, rng=0)
    assert_allclose(law.logpdf(y), peer.logpdf(y).sum(axis=-1))
    assert_allclose(law.moments().covariance, np.diag(peer.var()))


def test_all_parts_keep_a_tiny_remainder():
    expected = stats.beta(3, 2).logpdf(1e-30)
    assert_allclose(df.DirichletLaw([2, 3]).logpdf([1.0, 1e-30]), expected)


def test_draws_have_beta_sticks_and_the_stated_moments():
    y = GENERALIZED.rvs(100_000, rng=1)
    sticks = y / df.Simplex(3).remainders(y)[:, :-1]
    for stick, a, b in zip(sticks.T, GENERALIZED.alpha, GENERALIZED.beta, strict=True):
        assert_law(stick, stats.beta(a, b).cdf)
    assert_moments(y, GENERALIZED.moments().mean, GENERALIZED.moments().covariance)


def test_later_parts_can_be_positively_correlated():
    covariance = GENERALIZED.moments().covariance
    assert_allclose([covariance[1, 2], covariance[2, 1]], 1 / 175)


def test_moments_keep_their_digits_at_huge_shapes():
    omega = np.array([1e12, 2e12, 3e12])
    m = omega[:2] / omega.sum()
    expected = (np.diag(m) - np.outer(m, m)) / (omega.sum() + 1)
    assert_allclose(df.DirichletLaw(omega).moments().covariance, expected, rtol=1e-12)


@pytest.mark.parametrize("law", [df.BetaLaw(0.001, 0.001), df.DirichletLaw([0.001, 0.001])])
def test_tiny_shapes_leave_the_middle_nearly_empty(law):
    y = law.rvs(100_000, rng=2)[:, 0]
    expected = np.diff(stats.beta(0.001, 0.001).cdf([0.4, 0.6]))
    assert_mean(((y > 0.4) & (y < 0.6)).astype(float), expected)


@given(st.lists(st.floats(-4, 6), min_size=2, max_size=10).map(lambda e: 10.0 ** np.array(e)))
def test_a_law_takes_its_own_draws_and_its_corners(shapes):
    K = len(shapes) // 2
    for cls, domain in (
        (df.BetaLaw, df.Box([0] * K, [1] * K)),
        (df.GeneralizedDirichletLaw, df.Simplex(K)),
    ):
        law = cls(shapes[:K], shapes[-K:])
        y = law.rvs(200, rng=3)
        assert domain.contains(y).all()
        assert not np.isnan(law.logpdf(np.vstack([y, corners(domain)]))).any()


def test_the_density_on_a_face_is_its_limit_and_outside_it_is_zero():
    law = df.DirichletLaw([1, 0.5, 3])
    assert_allclose(law.logpdf([0, 0.3]), law.logpdf([1e-14, 0.3]))
    assert law.logpdf([0.3, 0]) == np.inf
    assert law.logpdf([[0.5, 0.5], [0.7, 0.7], [-0.1, 0.5]]).tolist() == [-np.inf] * 3


@pytest.mark.parametrize(
    ("y", "cause"), [([np.nan, 0.1], "finite"), ([20, 30, 50], "sum to 1"), ([0.1], "length 1")]
)
def test_bad_points_are_refused(y, cause):
    with pytest.raises(df.InputError, match=cause):
        df.DirichletLaw([1, 2, 3]).logpdf(y)
