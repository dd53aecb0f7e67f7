import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffusions as df
from support import ALL_KINDS, BACKENDS, SCHEMES, Custom, typical


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("outer", [(), (3,), (4, 3)])
def test_diffusion_noise_and_covariance_agree_for_any_leading_axes(kind, outer):
    p, rng = typical(kind, 3), np.random.default_rng(0)
    y, dW = rng.uniform(0.1, 0.3, (*outer, 3)), rng.normal(size=(*outer, p.noise_dim))
    sigma = p.diffusion(y)
    dense = sigma[..., None] * np.eye(3) if sigma.shape == y.shape else sigma
    assert p.drift(y).shape == y.shape
    assert_allclose(p.noise(y, dW), np.einsum("...im,...m->...i", dense, dW))
    assert_allclose(p.covariance(y), np.einsum("...im,...jm->...ij", dense, dense))


def test_noise_is_derived_from_a_dense_diffusion():
    matrix = np.array([[1.0, 2, 3], [4, 5, 6]])
    p = Custom(df.Simplex(2), np.negative, lambda y: y[..., None] * matrix)
    assert p.noise_dim == 3
    assert_allclose(p.noise([0.1, 0.2], [1, 0, -1]), [-0.2, -0.4])


def test_a_process_needs_diffusion_or_noise():
    @attrs.frozen
    class Silent(df.Diffusion):
        domain = df.Simplex(1)
        drift = invariant_moments = None

    with pytest.raises(TypeError, match=r"Silent must define diffusion\(y\) or noise"):
        Silent()


def test_the_law_is_optional():
    with pytest.raises(df.NoInvariant, match="does not give"):
        Custom(df.Simplex(1), np.negative, np.sqrt).invariant()


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_hooks_take_exactly_k_coordinates(kind):
    with pytest.raises(df.InputError, match="K = 2"):
        typical(kind, 2).drift([0.2, 0.3, 0.5])


def test_a_point_off_by_rounding_is_inside():
    points = [[0.8, 0.2 + 1e-15], [-1e-17, 0.5], [0.8, 0.2001], [np.nan, 0]]
    assert df.Simplex(2).contains(points).tolist() == [True, True, False, False]
    assert df.Box([0], [1e9]).contains([[1e9 + 1e-6], [-1.0]]).tolist() == [True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda: df.Simplex(0),
        lambda: df.Simplex(1.5),
        lambda: df.Box([0], [0]),
        lambda: df.Box([0, 0], [1]),
        lambda: df.Box([0], [np.nan]),
        lambda: df.Box([np.inf], [np.inf]),
        lambda: df.Product(),
        lambda: df.Product([df.Simplex(2), df.Simplex(2)]),
        lambda: df.Moments([0, 0], [[1]]),
    ],
)
def test_bad_records_are_refused(make):
    with pytest.raises(df.InputError):
        make()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("integrator", SCHEMES)
def test_hooks_that_work_in_place_change_neither_the_state_nor_the_increments(backend, integrator):
    class InPlace(Custom):
        noise_dim = 1

        def drift(self, y):
            y /= -2
            return y

        def noise(self, y, dW):
            dW *= 0.1
            return dW

    p, dW = InPlace(df.Box([0], [1]), None, None), np.full((1, 1, 1), 0.5)
    options = {"increments": dW, "integrator": integrator, "backend": backend}
    assert df.simulate(p, [0.8], t_end=0.1, dt=0.1, **options).final == pytest.approx(0.81)
    assert dW == 0.5
