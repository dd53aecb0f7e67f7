"""The potential solution in both directions, and Stratonovich's reading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffusions as df
from diffusions.model.moments import moment_gaps
from diffusions.model.points import interior_points, scattered_points
from support import (
    ALL_KINDS,
    PAPER_TABLE,
    SCHEMES,
    Custom,
    assert_moments,
    corners,
    long_and_quick,
    paper_case,
    typical,
)
from validation.mistakes import NEUTRAL, Copy, swirling

UNIT, LINE = df.Box([0], [1]), df.Box([-np.inf], [np.inf])
OTHERS = [
    df.create("wright-fisher", omega=[0.3, 0.5, 2], selection=[6, 0, -3]),
    df.create("beta", alpha=0.05, beta=0.1),
    df.create("logistic-normal", mu=[0, 1], Sigma=[[1, 0.5], [0.5, 1]]),
]


@pytest.mark.parametrize(
    "p",
    long_and_quick(
        [*(typical(kind, K) for kind in ALL_KINDS for K in (1, 2)), *OTHERS],
        [typical(kind, 3) for kind in ALL_KINDS],
    ),
    ids=lambda p: f"{type(p).__name__}-{p.dim}",
)
def test_each_built_in_density_follows_from_its_hooks(p):
    law = df.derive_invariant(Custom(p.domain, p.drift, p.diffusion))
    y, tolerance = interior_points(p.domain, 20), 1e-8 if p.dim == 1 else 1e-4
    assert_allclose(law.logpdf(y), p.invariant().logpdf(y), rtol=0, atol=tolerance)
    assert moment_gaps(law.moments(), p.invariant_moments()).max() < tolerance


@pytest.mark.parametrize(
    ("drift", "noise", "domain", "exact"),
    [
        (np.zeros_like, np.ones_like, UNIT, stats.uniform()),
        (
            lambda y: -y / (1 - y * y),
            lambda y: 0.2**0.5 + 0 * y,
            df.Box([-1], [1]),
            stats.beta(6, 6, -1, 2),
        ),
        (lambda y: -np.sign(y - 0.3) / 2, np.ones_like, LINE, stats.laplace(0.3)),
        (lambda y: y * (1 - y), lambda y: y, df.Box([0], [np.inf]), stats.gamma(1, scale=0.5)),
        (lambda y: -np.sort(y), np.ones_like, LINE, stats.norm(0, 0.5**0.5)),
    ],
)
def test_each_kind_of_face_has_its_invariant(drift, noise, domain, exact):
    moments = df.derive_invariant(Custom(domain, drift, noise)).moments()
    assert moment_gaps(moments, df.Moments(exact.mean(), exact.var())).max() < 1e-8


def correlated(y):
    return np.array([[1, 0], [0.8, 0.6]]) + 0 * y[..., None]


@pytest.mark.parametrize(
    ("p", "cause"),
    [
        (Copy(NEUTRAL, a=swirling), "not reversible"),
        (df.create("wright-fisher", omega=[0, 1]), "absorbed or escape"),
        (Custom(LINE, np.zeros_like, np.ones_like), "absorbed or escape"),
        (Custom(UNIT, np.negative, np.zeros_like), "B is singular"),
        (Custom(UNIT, lambda y: 0.6 - y, lambda y: y - 0.45), "its noise vanishes"),
        (Custom(UNIT, lambda y: y.mean(axis=0) - y, np.ones_like), "particles interact"),
        (Custom(df.Box([0, 0], [1, 1]), np.zeros_like, correlated), "noises are correlated"),
    ],
)
def test_where_there_is_none_it_says_why(p, cause):
    with pytest.raises(df.NoInvariant, match=cause):
        df.derive_invariant(p)


@pytest.mark.parametrize(
    "p", [*(paper_case(float(c)) for c, *_ in PAPER_TABLE), typical("generalized-dirichlet", 4)]
)
def test_the_generalized_dirichlet_density_and_noise_give_the_papers_drift(p):
    q, y = (
        df.from_density(p.invariant().logpdf, p.domain, p.diffusion),
        scattered_points(p.domain, 99),
    )
    assert_allclose(q.drift(y), p.drift(y), rtol=1e-9)
    assert np.isfinite(q.drift(corners(p.domain))).all()


@pytest.mark.parametrize("own_noise", [False, True])
@pytest.mark.parametrize(
    "p",
    [df.create("wright-fisher", omega=[0.3, 2, 1, 4]), df.create("beta", alpha=[0.3, 2], beta=5)],
)
def test_the_standard_noise_gives_the_standard_process_on_the_faces_too(p, own_noise):
    q = df.from_density(p.invariant().logpdf, p.domain, p.diffusion if own_noise else None)
    y = np.vstack([interior_points(p.domain, 5), corners(p.domain)])
    assert_allclose(q.drift(y), p.drift(y), atol=1e-6)
    assert df.sameness(q, p).level == "paths"


@pytest.mark.parametrize("integrator", [*SCHEMES, "bounded"])
def test_every_integrator_reaches_the_wanted_density(integrator):
    domain = df.Product(df.Simplex(1), df.Box([0, -np.inf], [np.inf, np.inf]))
    p = df.from_density(
        lambda y: (
            np.log(y[..., 0] * (1 - y[..., 0]) * y[..., 1]) - 4 * y[..., 1] - 2 * y[..., 2] ** 2
        ),
        domain,
    )
    run = df.simulate(p, [0, 0, 1], t_end=4, dt=0.02, integrator=integrator, rng=1)
    assert run.backend == "compiled"
    # All three relax at the rate 2, so a step's relative bias is about dt.
    assert_moments(run.final, [0.5, 0.5, 0], np.diag([1 / 20, 1 / 8, 1 / 4]), relative_bias=0.02)


def test_a_density_that_cannot_be_traced_is_differenced():
    p, y = df.from_density(stats.beta(3, 4).logpdf, UNIT), np.array([[0], [0.3], [1]])
    assert_allclose(p.drift(y), (3 - 7 * y) / 2, atol=1e-4)


@pytest.mark.parametrize("root", [np.sqrt, lambda x: np.sort(np.sqrt(x))])
def test_stratonovichs_drift_gains_half_the_slope_along_the_noise(root):
    p, y = Custom(UNIT, np.negative, lambda y: root(y * (1 - y))), np.array([[0], [0.3], [1]])
    assert_allclose(df.to_ito(p).drift(y), -y + (1 - 2 * y) / 4, atol=1e-5)


def test_stratonovichs_sense_obeys_the_chain_rule():
    """A rotation by the angle W keeps the radius, and so Ito's drift is -y / 2."""
    plane = df.Box([-np.inf] * 2, [np.inf] * 2)
    p = df.to_ito(Custom(plane, np.zeros_like, lambda y: (y[..., ::-1] * [-1, 1])[..., None]))
    run = df.simulate(p, [1, 0], t_end=1, dt=0.001, integrator="milstein-diagonal", rng=1)
    assert run.backend == "compiled"
    assert_allclose(np.hypot(*run.final.T), 1, atol=0.01)


def test_an_invariant_of_the_ito_reading_is_not_passed_on():
    beta = df.create("beta", alpha=2, beta=3)
    for p in (beta, Custom(UNIT, beta.drift, beta.diffusion, beta.invariant_moments())):
        with pytest.raises(df.NoInvariant, match="that of its Ito reading"):
            df.to_ito(p).invariant_moments()
    with pytest.raises(df.NoTransition):
        df.to_ito(beta).transition(np.array([0.5]), 1, np.random.default_rng(0))
    assert df.derive_invariant(df.to_ito(beta)).moments().mean == pytest.approx(2.5 / 6)
