import numpy as np
import pytest
from scipy import stats

import diffusions as df
from support import (
    ALL_KINDS,
    Custom,
    assert_law,
    assert_mean,
    assert_moments,
    corners,
    distance_limit,
    long_and_quick,
    stick_distance,
    strict,
    typical,
)

SPARSE = {
    "dirichlet": df.create("dirichlet", omega=[0.3, 0.5, 0.4]),
    "generalized": df.create("generalized-dirichlet", alpha=[0.5, 0.8], beta=[1.5, 0.6]),
}


def hooks_only(p):
    return Custom(p.domain, p.drift, p.diffusion)


@pytest.mark.filterwarnings("ignore:.*was slowed")
@pytest.mark.parametrize("particles", long_and_quick([10_000], [200_000]))
@pytest.mark.parametrize("name", SPARSE)
def test_the_law_is_kept_where_it_piles_up_at_the_faces(name, particles):
    p = SPARSE[name]
    run = df.simulate(
        p, "invariant", t_end=1, dt=0.01, particles=particles, integrator="bounded", rng=1
    )
    assert stick_distance(p, run.final) < distance_limit(particles, 2)


@pytest.mark.parametrize(
    "p", [df.create("beta", alpha=0.2, beta=0.5), df.create("wright-fisher", omega=[0.3, 0.5, 0.4])]
)
@pytest.mark.parametrize("particles", long_and_quick([10_000], [100_000]))
def test_a_third_partys_hooks_alone_keep_the_law_too(p, particles):
    start = p.invariant().rvs(particles, rng=0)
    run = df.simulate(hooks_only(p), start, t_end=2, dt=0.1, integrator="bounded", rng=1)
    assert stick_distance(p, run.final) < distance_limit(particles, p.dim)


@pytest.mark.parametrize(
    ("p", "start"),
    [
        (SPARSE["dirichlet"], [0.05, 0.9]),
        (hooks_only(df.create("jacobi", omega=[3, 0.5, 4], c=2)), [0.6, 0.3]),
        (
            Custom(
                df.Box([-1, 2], [1, 6]),
                lambda y: ([0, 3] - y) * [3, 1],
                lambda y: np.sqrt((y - [-1, 2]) * ([1, 6] - y)),
            ),
            [0.9, 5],
        ),
    ],
)
@pytest.mark.parametrize("particles", long_and_quick([1000], [40_000]))
def test_it_goes_at_the_right_pace(p, start, particles):
    times = [0.02, 0.1, 0.4]
    options = {"save_at": times, "particles": particles, "keep_paths": True, "rng": 1}
    run = df.simulate(p, start, t_end=0.4, dt=0.01, integrator="bounded", **options)
    exact = df.moments_at(p, start, times)
    for y, mean, covariance in zip(run.paths, exact.mean, exact.covariance, strict=True):
        assert_moments(y, mean, covariance)


@pytest.mark.parametrize("scale", long_and_quick([1], [20]))
def test_the_generalized_dirichlet_goes_at_the_pace_of_a_very_fine_run(scale):
    def run(rng, **options):
        return df.simulate(SPARSE["generalized"], [0.5, 0.3], t_end=0.2, rng=rng, **options)

    fine = run(1, dt=5e-5, particles=10_000 * scale)
    y = run(2, dt=0.01, particles=1000 * scale, integrator="bounded").final
    # The fine run's own standard error is under 0.4% of each moment's size at 200,000 particles.
    # This allows three of them.
    assert_moments(y, fine.mean[-1], fine.covariance[-1], relative_bias=0.012 * (20 / scale) ** 0.5)


@pytest.mark.filterwarnings("ignore:dt = .* is far too large", "ignore:.*was slowed")
@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("dt", [1e-9, 0.01, 100])
def test_it_stays_inside_from_any_start_at_any_step(kind, dt):
    p = typical(kind, 3)
    options = {"integrator": "bounded", "boundary": "raise", "keep_paths": True, "rng": 1}
    run = df.simulate(p, corners(p.domain), t_end=3 * dt, dt=dt, **options)
    assert p.domain.margins(run.paths).min() >= 0


def test_hooks_that_cannot_be_traced_are_called_inside_only():
    p = SPARSE["dirichlet"]
    with pytest.warns(df.DiffusionsWarning, match="cannot be compiled"):
        run = bounded(strict(p), corners(p.domain), 0.1, 0.01)
    assert p.domain.contains(run.final).all()


def test_a_noise_that_it_cannot_split_is_refused():
    with pytest.raises(df.InputError, match="needs a diagonal B"):
        df.simulate(
            hooks_only(typical("stick-breaking", 3)), [0.1] * 3, t_end=1, dt=1, integrator="bounded"
        )


def test_a_hook_that_is_not_finite_is_an_error():
    p = Custom(df.Box([0], [1]), lambda y: np.log(y - 0.05), lambda y: np.sqrt(y - y * y))
    with pytest.raises(df.SimulationError, match="not finite"):
        df.simulate(p, 0.01, t_end=0.1, dt=0.01, integrator="bounded")


def test_it_follows_the_drift_and_not_the_stated_law():
    """No step looks at the density, so a run is evidence for the drift."""
    right = SPARSE["dirichlet"]
    wrong = Custom(
        right.domain, lambda y: 2 * right.drift(y), right.diffusion, right.invariant_moments()
    )
    report = df.check(wrong, "bounded", particles=5000, dt=0.2, rng=1)
    assert "covariances" in [f.name for f in report.findings if f.verdict == "fail"]


UNIT = df.Box([0], [1])


def bounded(p, start, t_end, dt, **options):
    return df.simulate(p, start, t_end=t_end, dt=dt, integrator="bounded", rng=1, **options)


@pytest.mark.parametrize("dt", [0.01, 0.002])
@pytest.mark.parametrize("loudness", [0, 1e-9])
def test_a_clock_keeps_time(dt, loudness):
    """With a trace of noise, the clock is resampled."""
    high = np.array([1, 10])
    p = Custom(
        df.Box([0, 0], high),
        lambda y: [0.5, 1] - y * [1, 0],
        lambda y: [0.3, loudness] * np.sqrt(y * (high - y)),
    )
    clock = bounded(p, [0.5, 0], 0.1, dt, particles=50).final[:, 1]
    assert clock == pytest.approx(0.1, rel=1e-3 if loudness else 1e-12)


def test_a_part_with_no_noise_follows_its_drift_on_a_simplex():
    def sigma(y):
        return np.sqrt(y * df.Simplex(2).parts(y)[..., 2:]) * [0.3, 0]

    p = Custom(df.Simplex(2), lambda y: y * [0, -1], sigma)
    assert bounded(p, [0.3, 0.4], 1, 0.1, particles=50).final[:, 1] == pytest.approx(0.4 / np.e)


def test_constant_noise_leaves_the_face():
    p = Custom(UNIT, lambda y: 1 - 2 * y, lambda y: np.full_like(y, 0.03))
    variance = 0.03**2 * (1 - np.exp(-4)) / 4
    assert_moments(bounded(p, [0], 1, 0.01).final, [(1 - np.exp(-2)) / 2], [[variance]])


def test_noise_that_crosses_a_face_gets_the_boundary_rule():
    p = Custom(UNIT, np.zeros_like, lambda y: np.full_like(y, 0.1))
    with pytest.warns(df.DiffusionsWarning, match="left the domain.*If that face is a mirror"):
        bounded(p, [0], 1, 0.1)
    run = bounded(p, [0], 1, 0.1, boundary="reflect")
    assert_mean(run.final, 0.1 * np.sqrt(2 / np.pi))
    with pytest.raises(df.SimulationError, match="outside the domain"):
        bounded(p, [0], 1, 0.1, boundary="raise")


def test_a_root_at_one_face_is_resampled_though_the_other_is_open():
    """Feller's process, with the invariant Gamma(0.3, 0.1), in a box that it never fills."""
    p = Custom(df.Box([0], [50]), lambda y: 0.15 - 5 * y, np.sqrt)
    law = stats.gamma(0.3, scale=0.1)
    assert_law(bounded(p, law.rvs((5000, 1), random_state=0), 1, 0.02).final[:, 0], law.cdf)


def test_noise_that_vanishes_fast_is_right_however_near_the_face():
    p = Custom(UNIT, lambda y: y * (1 - y), lambda y: 0.5 * y * (1 - y))
    y = bounded(p, [[0], *[[1e-15]] * 5000], 2, 0.01).final
    assert y[0] == 0
    # So near 0 it is a geometric Brownian motion. The step's bias in the rate is below dt.
    assert_mean(np.log(y[1:] / 1e-15), 2 * (1 - 0.125), bias=2 * 0.01)


def test_a_lost_allele_stays_lost_under_very_strong_selection():
    p = df.create("wright-fisher", omega=[0, 0], selection=[1e6, 0])
    with pytest.warns(df.DiffusionsWarning, match="far too large"):
        assert not bounded(p, [0], 0.01, 1e-4).final.any()


def test_a_dense_noise_without_roots_at_the_faces_is_refused():
    fisher = typical("wright-fisher", 2)
    p = Custom(fisher.domain, fisher.drift, lambda y: fisher.diffusion(y) * y[..., :1, None])
    with pytest.raises(df.InputError, match=r"square root.*at y1 = 0 it does not"):
        bounded(p, [0.3, 0.3], 1, 0.1)
