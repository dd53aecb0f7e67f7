from itertools import product

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import diffusions as df
from diffusions_builtin import _lineages
from support import (
    assert_mean,
    assert_moments,
    distance_limit,
    long_and_quick,
    stick_distance,
    typical,
)


def lineage_chance(m, theta, t):
    """Tavare's alternating series, in enough digits to survive its cancellation."""
    with mpmath.workdps(40 + int(3 / t)):
        theta, t, k = mpmath.mpf(theta), mpmath.mpf(t), max(m, 1)
        size = mpmath.gammaprod([theta + m + k - 1], [theta + m, m + 1, k - m + 1])
        decay, ratio = mpmath.exp(-k * (k + theta - 1) * t / 2), mpmath.exp(-(k + theta / 2) * t)
        total, shrink = mpmath.mpf(m == 0), mpmath.exp(-t)
        while (term := (theta + 2 * k - 1) * size * decay) > 1e-20 or k < m + 3 / t:
            total += -term if (k - m) % 2 else term
            size *= (theta + m + k - 1) / (k + 1 - m)
            decay, ratio, k = decay * ratio, ratio * shrink, k + 1
        return float(total)


@pytest.mark.parametrize(
    ("theta", "t"), long_and_quick(product([0.02, 1, 40], [0.01, 0.3, 5, 1000]), [(1, 0.001)])
)
def test_the_table_of_lineages_matches_the_series(theta, t):
    first, at_most = _lineages.distribution(theta, t)
    chances = np.diff(at_most, prepend=0)
    for i in np.searchsorted(at_most, [0.001, 0.5, 0.999]):
        assert chances[i] == pytest.approx(lineage_chance(int(first + i), theta, t), abs=1e-8)


@pytest.mark.parametrize(("theta", "t"), [(0.02, 4e-4), (50, 3.9e-4), (1e4, 2e-4)])
def test_the_normal_limit_is_close_where_it_takes_over(theta, t):
    mean, sd = _lineages.normal_limit(theta, t)
    first, at_most = _lineages.distribution(theta, t)
    normal = stats.norm(mean, sd).cdf(first + np.arange(len(at_most)) + 0.5)
    assert mean > _lineages.MOST_TABULATED
    assert np.abs(at_most - normal).max() < 0.003


@pytest.mark.parametrize(
    ("p", "start"),
    [
        (df.create("beta", alpha=[0.01, 2], beta=[0.5, 0.01], kappa=[1, 3]), [0.3, 0.6]),
        (df.create("wright-fisher", omega=[0.3, 2, 1, 0.4]), [0.2, 0.3, 0.1]),
        (df.create("jacobi", omega=[3, 50, 20], c=0.5), [0.3, 0.7]),
    ],
)
def test_moments_are_exact_at_all_times(p, start):
    times = [1e-4, 0.001, 0.1, 2, 1000]
    options = {"save_at": times, "particles": 100_000, "keep_paths": True, "rng": 1}
    run = df.simulate(p, start, t_end=1000, integrator="exact", **options)
    exact = df.moments_at(p, start, times)
    assert (run.steps, run.boundary_events) == (5, 0)
    for y, mean, covariance in zip(run.paths, exact.mean, exact.covariance, strict=True):
        assert_moments(y, mean, covariance)


def test_the_transition_law_from_a_face_is_that_of_a_reflected_angle():
    """For Beta(1/2, 1/2), 2 arcsin(sqrt(Y)) is a Brownian motion reflected at 0 and pi."""
    p = df.create("beta", alpha=0.5, beta=0.5)
    for t in (0.001, 0.2):
        run = df.simulate(p, 0, t_end=t, save_at=[], particles=100_000, integrator="exact", rng=1)
        angle = 2 * np.arcsin(np.sqrt(run.final[:, 0]))
        assert stats.kstest(angle, stats.halfnorm(scale=t**0.5).cdf).statistic < distance_limit(1e5)


@pytest.mark.parametrize(
    "p",
    [
        df.create("beta", alpha=0.01, beta=0.01),
        df.create("wright-fisher", omega=[0.01, 0.01, 0.01]),
        df.create("stick-breaking", alpha=[0.5, 0.8], beta=[1.5, 0.6]),
    ],
)
def test_the_invariant_is_reached_from_a_vertex(p):
    options = {"t_end": 3000, "save_at": [1, 1000], "particles": 100_000, "rng": 1}
    y = df.simulate(p, np.eye(p.dim)[0], integrator="exact", **options).final
    assert p.domain.margins(y).min() >= 0
    assert stick_distance(p, y) < distance_limit(50_000, p.dim)


def test_each_stick_is_a_beta_diffusion_under_the_hooks_and_the_transitions_alike():
    p = df.create("stick-breaking", alpha=[3, 4, 5], beta=[9, 6, 3], kappa=[1, 2, 0.5])
    sticks = df.create("beta", alpha=p.alpha, beta=p.beta, kappa=p.kappa)
    exact = df.moments_at(sticks, [0.5, 0.5, 0.2], 0.1)
    for integrator in ("exact", "euler-maruyama"):
        options = {"t_end": 0.1, "dt": 1e-4, "save_at": [], "particles": 50_000, "rng": 1}
        y = df.simulate(p, [0.5, 0.25, 0.05], integrator=integrator, **options).final
        v = y / p.domain.remainders(y)[:, :-1]
        assert_moments(v, exact.mean[0], exact.covariance[0], relative_bias=10 * 1e-4)


@pytest.mark.parametrize("integrator", ["exact", "bounded"])
def test_stick_breaking_is_not_stiff_at_a_hundred_parts(integrator):
    p = df.create("stick-breaking", alpha=[2] * 100, beta=2)
    options = {"t_end": 10, "dt": 1, "save_at": [], "particles": 1000, "rng": 1}
    y = df.simulate(p, p.domain.center, integrator=integrator, **options).final
    assert p.domain.contains(y).all()
    assert_mean(y[:, :5], 0.5 ** np.arange(1, 6))


def test_a_path_depends_on_the_seed_and_its_index_alone():
    def run(particles, threads):
        options = {"t_end": 1, "save_at": [0.5], "integrator": "exact", "rng": 1}
        return df.simulate(
            typical("jacobi", 2), "invariant", particles=particles, threads=threads, **options
        ).final

    assert_array_equal(run(12_000, 1), run(30_000, 4)[:12_000])


def test_a_step_that_is_given_only_places_the_saved_times():
    run = df.simulate(typical("beta", 1), 0, t_end=3, dt=1e-6, particles=1, integrator="exact")
    assert run.steps == 100
    assert_allclose(run.times, np.linspace(0, 3, 101))


@pytest.mark.parametrize(
    "p", [typical("dirichlet", 2), df.create("wright-fisher", omega=[1, 1, 1], selection=[1, 0, 0])]
)
def test_a_process_without_transitions_is_refused_before_the_run(p):
    with pytest.raises(df.InputError, match=r"exact cannot serve .* Try the integrator 'bounded'"):
        df.simulate(p, [0.1, 0.1], t_end=1, integrator="exact")


def test_the_harness_passes_it_where_gaussian_steps_fail(default_sizes):
    assert df.check(df.create("beta", alpha=0.2, beta=0.5), "exact", rng=1).verdict == "pass"
