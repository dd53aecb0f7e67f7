import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffusions as df
from support import ALL_KINDS, Custom, corners, strict, typical


def correction(p, y, dW, dt=0.01):
    y = np.asarray(y, dtype=float)
    return df.MilsteinDiagonal().step(p, y, dt, dW) - df.EulerMaruyama().step(p, y, dt, dW)


def increments(p, y):
    return np.random.default_rng(0).normal(0, 0.1, (len(y), p.noise_dim))


def with_corners(p):
    return np.vstack([p.invariant().rvs(5, rng=0), corners(p.domain)])


def closed_form(p, kind, y, weight):
    """1/2 sum_m (sum_k sigma_km d_k sigma_im) weight_m, worked out by hand."""
    if kind == "beta":
        return p.kappa * (1 - 2 * y) / 4 * weight
    parts = p.domain.parts(y)
    if kind == "dirichlet":
        return p.kappa * (parts[:, -1:] - y) / 4 * weight
    own = p.c * (1 - 3 * parts) / 4 * weight
    return own[:, :-1] - y * own.sum(axis=-1, keepdims=True)


@pytest.mark.parametrize("kind", ["beta", "dirichlet", "jacobi"])
@pytest.mark.parametrize(("wrap", "tolerance"), [(lambda p: p, 1e-15), (strict, 1e-7)])
def test_the_correction_is_right_inside_and_on_the_faces(kind, wrap, tolerance):
    p = typical(kind, 3)
    y = with_corners(p)
    dW = increments(p, y)
    assert_allclose(
        correction(wrap(p), y, dW), closed_form(p, kind, y, dW**2 - 0.01), atol=tolerance
    )


@pytest.mark.parametrize("kind", ["generalized-dirichlet", "wright-fisher"])
def test_exact_and_differenced_corrections_agree(kind):
    p = typical(kind, 3)
    y = p.invariant().rvs(10, rng=0)
    dW = increments(p, y)
    assert_allclose(correction(p, y, dW), correction(strict(p), y, dW), atol=1e-8)


@pytest.mark.parametrize(
    "sigma",
    [
        lambda y: np.sqrt(y) * np.sqrt(1 - y),
        lambda y: (y - y**2) ** 0.5,
        lambda y: np.sqrt(np.maximum(0, y * (1 - y))),
        lambda y: np.sqrt(np.abs(y * (1 - y))),
        lambda y: 2 * np.sqrt(np.clip(y, 0, 1) * (1 - y)) / 2,
    ],
)
def test_the_limit_on_a_face_does_not_depend_on_how_the_root_is_written(sigma):
    p, y = Custom(df.Box([0], [1]), np.zeros_like, sigma), np.array([[0], [0.3], [1]])
    assert_allclose(correction(p, y, np.ones((3, 1))), (1 - 2 * y) / 4 * 0.99)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_no_hook_is_called_outside_the_domain(kind):
    p = strict(typical(kind, 2))
    with pytest.warns(df.DiffusionsWarning):
        run = df.simulate(
            p, corners(p.domain), t_end=10, dt=0.5, integrator="milstein-diagonal", rng=1
        )
    assert run.boundary_events > 0
    assert p.domain.contains(run.final).all()


@pytest.mark.parametrize(
    ("kind", "K", "strong"),
    [
        *[("beta", 1, 1), ("beta", 3, 1), ("dirichlet", 1, 1), ("wright-fisher", 1, 1)],
        *[("dirichlet", 2, 0.5), ("generalized-dirichlet", 2, 0.5), ("wright-fisher", 2, 0.5)],
        ("jacobi", 1, 0.5),
    ],
)
def test_declared_orders(kind, K, strong):
    p = typical(kind, K)
    order = df.MilsteinDiagonal().order(p)
    assert (order.strong, order.weak) == (strong, 1)
    assert "face" in order.condition
    assert df.EulerMaruyama().order(p).strong == 0.5
