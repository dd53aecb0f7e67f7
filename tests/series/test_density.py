"""The solver, against densities that are known in closed form or as a series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import diffusions as df
from support import Custom, Timed, assert_law, assert_moments

LINE, HALF, UNIT = df.Box([-np.inf], [np.inf]), df.Box([0], [np.inf]), df.Box([0], [1])
OU = Custom(LINE, np.negative, np.ones_like)
Y = np.append(np.geomspace(1e-9, 0.01, 8), np.linspace(0.02, 0.9999, 30))


def fisher(a, b, s=0):
    return df.create("wright-fisher", omega=[a, b], selection=[s, 0])


def exact_series(a, b, x, t, y):
    """Wright-Fisher's, in Jacobi polynomials."""
    n = np.arange(1, 20 + int((80 / t) ** 0.5))[:, None]
    norms = special.gammaln([n + a, n + b]).sum(0) - special.gammaln([n + 1, n + a + b - 1]).sum(0)
    at_x, at_y = (special.eval_jacobi(n, b - 1, a - 1, 2 * z - 1) for z in (x, y))
    terms = (2 * n + a + b - 1) * np.exp(-n * (n + a + b - 1) * t / 2 - norms) * at_x * at_y
    return y ** (a - 1) * (1 - y) ** (b - 1) * (terms.sum(axis=0) + 1 / special.beta(a, b))


def kimura(x, t, y):
    n = np.arange(1, 60)[:, None]
    at_x, at_y = (special.eval_gegenbauer(n - 1, 1.5, 1 - 2 * z) for z in (x, y))
    terms = 4 * (2 * n + 1) / (n * (n + 1)) * at_x * at_y * np.exp(-n * (n + 1) * t / 2)
    return x * (1 - x) * terms.sum(axis=0)


@pytest.mark.parametrize(("a", "b"), [(0.01, 0.02), (0.5, 3), (1, 1), (2.7, 0.01)])
@pytest.mark.parametrize(("x", "t"), [(0.3, 0.5), (0, 0.05), (0.02, 0.002)])
def test_it_is_the_exact_wright_fisher_series(a, b, x, t):
    found, exact = (
        df.transition_density(fisher(a, b), x, t, Y[:, None]),
        exact_series(a, b, x, t, Y),
    )
    weight = Y ** (min(a, 1) - 1) * (1 - Y) ** (min(b, 1) - 1)
    assert_allclose(found / weight, exact / weight, rtol=0, atol=1e-6 * (exact / weight).max())


def test_what_is_absorbed_is_left_out():
    y = np.append(Y, [0, 1])
    assert_allclose(
        df.transition_density(fisher(0, 0), 0.2, 0.7, y[:, None]), kimura(0.2, 0.7, y), 1e-6
    )
    assert not df.transition_density(fisher(0, 0), 0, 0.7, y[:, None]).any()
    fates = df.log_likelihood(fisher(0, 0), [0, 0.7], states=[[[0.2], [0]], [[0.2], [1]]])
    left = integrate.quad(lambda y: kimura(0.2, 0.7, y)[0], 0, 1)[0]
    assert np.exp(fates).sum() == pytest.approx(1 - left)


@pytest.mark.parametrize("s", [-20, 3, 500])
def test_the_chance_of_fixation_is_kimuras(s):
    found = df.log_likelihood(fisher(0, 0, s), [0, 60], states=[0.002, 1])
    assert found == pytest.approx(np.log(np.expm1(-0.002 * s) / np.expm1(-s)), abs=1e-5)


@pytest.mark.parametrize(
    "p",
    [
        fisher(0.01, 0.3),
        fisher(2, 3, 500),
        df.create("wright-fisher", omega=[1, 0.5], selection=[[0, 40], [40, 10]]),
        df.create("logistic-normal", mu=[1], Sigma=[[0.5]]),
    ],
)
def test_it_tends_to_the_invariant(p):
    exact = np.exp(p.invariant().logpdf(Y[8:, None]))
    assert_allclose(df.transition_density(p, 0.3, 500, Y[8:, None]), exact, atol=1e-6 * exact.max())


SCALE = -np.expm1(-1) / 4


@pytest.mark.parametrize(
    ("p", "x", "t", "law"),
    [
        (OU, 3, 1e-8, stats.norm(3 * np.exp(-1e-8), (-np.expm1(-2e-8) / 2) ** 0.5)),
        (OU, 3, 1e3, stats.norm(0, 0.5**0.5)),
        (OU, stats.norm(1, 2), 1, stats.norm(1 / np.e, (0.5 + 3.5 / np.e**2) ** 0.5)),
        (Custom(LINE, np.zeros_like, lambda y: 1e-9 + 0 * y), 1e-9, 4, stats.norm(1e-9, 2e-9)),
        (Custom(HALF, lambda y: y / 8, lambda y: y / 2), 1, 4, stats.lognorm(1)),
        (
            Custom(HALF, lambda y: 0.1 - y, np.sqrt),
            1,
            1,
            stats.ncx2(0.4, 1 / np.e / SCALE, scale=SCALE),
        ),
        (Custom(HALF, np.zeros_like, np.ones_like), 0.2, 1, stats.foldnorm(0.2)),
        (Custom(HALF, lambda y: 0.5 / y, np.ones_like), 0.2, 1, stats.rice(0.2)),
        (Custom(LINE, lambda y: -np.sign(y - 0.3), np.ones_like), 0, 80, stats.laplace(0.3, 0.5)),
        (
            df.Epochs({0: OU, 0.7: Custom(LINE, np.ones_like, lambda y: 2 + 0 * y)}),
            0,
            1,
            stats.norm(0.3, (1.2 - np.expm1(-1.4) / 2) ** 0.5),
        ),
        (
            Timed(LINE, lambda y, t: np.cos(t) + 0 * y, lambda y, t: (1 + t) ** 0.5 + 0 * y),
            0,
            1,
            stats.norm(np.sin(1), 1.5**0.5),
        ),
    ],
)
def test_other_processes_have_their_closed_forms(p, x, t, law):
    y = law.ppf(np.linspace(0.001, 0.999, 21))
    assert_allclose(df.transition_density(p, x, t, y[:, None]), law.pdf(y), rtol=2e-5)


def test_a_narrow_and_tall_drift_is_not_stepped_over():
    """Across it, the invariant density grows by exp(2 times its integral)."""
    p = Custom(UNIT, lambda y: 5e4 * (abs(y - 0.3) < 1e-5), np.ones_like)
    below, above = df.transition_density(p, 0.5, 20, [[0.1], [0.9]])
    assert above / below == pytest.approx(np.exp(2), rel=1e-3)


def test_it_integrates_to_one_and_agrees_with_a_run_under_strong_selection():
    p, y = df.Epochs({0: fisher(1, 1), 0.01: fisher(1, 2, 500)}), np.linspace(0, 1, 20_001)
    below = integrate.cumulative_simpson(
        df.transition_density(p, 0.1, 0.02, y[:, None]), x=y, initial=0
    )
    assert below[-1] == pytest.approx(1, abs=1e-6)
    run = df.simulate(p, 0.1, t_end=0.02, dt=1e-4, integrator="bounded", rng=1)
    assert_law(run.final[:, 0], lambda x: np.interp(x, y, below))
    exact = df.moments_at(p, 0.1, [0.02])
    assert_moments(run.final, exact.mean[0], exact.covariance[0])


def test_moments_that_do_not_close_come_from_the_solver():
    exact = df.moments_at(Custom(HALF, np.zeros_like, np.ones_like), 0.2, [4, 0, 1])
    mean, variance = stats.foldnorm([0.1, 0.2], scale=[2, 1]).stats()
    assert_allclose(exact.mean[:, 0], [mean[0], 0.2, mean[1]], rtol=1e-6)
    assert_allclose(exact.covariance[:, 0, 0], [variance[0], 0, variance[1]], atol=1e-6)


def test_a_check_holds_a_run_to_those_moments(default_sizes):
    class Hasty(df.EulerMaruyama):
        def step(self, process, y, dt, dW):
            return super().step(process, y, 1.2 * dt, 1.2**0.5 * dW)

    for integrator, verdict in (("euler-maruyama", "pass"), (Hasty(), "fail")):
        report = df.check(fisher(4, 4, 10), integrator, start=0.1, rng=1)
        assert {f.name: f.verdict for f in report.findings}["moments over time"] == verdict


@pytest.mark.parametrize(
    ("p", "cause"),
    [
        (df.create("dirichlet", omega=[1, 2, 3]), "needs K = 1"),
        (df.create("mixing-beta", b=1, kappa=1), "follows its ensemble"),
        (Custom(UNIT, lambda y: y.mean(axis=0) - y, np.sqrt), "follows its ensemble"),
        (df.create("beta", b=[[1], [2]], S=0.5, kappa=1), "a row for each particle"),
        (Custom(UNIT, lambda y: 0.5 - y, np.zeros_like), "a noise above 0"),
        (Custom(UNIT, lambda y: -1 + 0 * y, np.sqrt), "points out of the domain"),
        (Custom(LINE, lambda y: y**3, np.ones_like), "run away"),
        (Custom(UNIT, lambda y: 0.9 - y, lambda y: 1e-4 + 0 * y), "noise is too weak"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(p, cause):
    with pytest.raises(df.InputError, match=cause):
        df.transition_density(p, 0.3, 1, [0.5])
