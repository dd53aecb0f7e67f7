import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffusions as df
from diffusions.codegen.machine import compile_source
from support import ALL_KINDS, BACKENDS, SCHEMES, Custom, brownian, corners, typical

CLOCK = Custom(df.Box([0], [1e6]), np.ones_like, np.zeros_like)


@pytest.mark.parametrize(
    ("t_end", "dt", "steps"),
    [(0.3, 0.1, 3), (0.07, 0.01, 7), (1, 0.1, 10), (1, 0.3, 4), (1e-12, 1, 1), (300, 1e-4, 3e6)],
)
def test_steps_end_exactly_at_t_end(t_end, dt, steps):
    run = df.simulate(CLOCK, 0, t_end=t_end, dt=dt, particles=1)
    assert (run.steps, run.times[0], run.times[-1]) == (steps, 0, t_end)
    assert len(run.times) == min(steps, 100) + 1
    assert_allclose(run.mean[:, 0], run.times, rtol=1e-9)
    assert not run.covariance.any()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("save_at", "steps"), [([0.25, 0.55], 11), ([0, 0.3, 1], 10), ([], 10)])
def test_a_step_is_cut_short_only_to_land_on_a_saved_time(backend, save_at, steps):
    run = df.simulate(CLOCK, 0, t_end=1, dt=0.1, particles=3, save_at=save_at, backend=backend)
    assert (run.steps, run.times.tolist()) == (steps, save_at)
    assert_allclose(run.mean[:, 0], save_at)
    assert_allclose(run.final, 1)


def test_a_short_step_has_less_noise():
    whole, short = (
        df.simulate(brownian(1), 0, t_end=t, dt=1, particles=9, rng=1).final for t in (1, 0.25)
    )
    assert_allclose(short, whole / 2)


@pytest.mark.filterwarnings("ignore:.*left the domain")
@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("integrator", SCHEMES)
def test_the_back_ends_agree_on_the_same_increments(kind, integrator):
    p = typical(kind, 3)
    start = np.vstack([corners(p.domain), p.invariant().rvs(601, rng=0)])
    dW = np.random.default_rng(1).normal(0, 0.05, (120, len(start), p.noise_dim))
    options = {"t_end": 0.3, "dt": 0.0025, "increments": dW, "integrator": integrator}
    a, b = (df.simulate(p, start, keep_paths=True, backend=name, **options) for name in BACKENDS)
    assert [a.backend, b.backend] == BACKENDS
    assert_allclose(a.paths, b.paths, atol=1e-12)
    assert a.boundary_events == b.boundary_events


def test_streamed_moments_are_those_of_the_paths():
    run = df.simulate(
        typical("dirichlet", 3), [0.1] * 3, t_end=0.2, dt=0.001, keep_paths=True, rng=1
    )
    assert_array_equal(run.paths[-1], run.final)
    assert_array_equal(run.mean[0], 0.1)
    assert not run.covariance[0].any()
    assert_allclose(run.mean, run.paths.mean(axis=1), rtol=1e-12)
    assert_allclose(run.covariance, [np.cov(y.T) for y in run.paths], atol=1e-16)


def test_a_variance_that_is_tiny_beside_the_mean_keeps_its_digits():
    offsets = np.random.default_rng(0).integers(-1000, 1000, (5000, 1)) * 2.0**-30
    run = df.simulate(CLOCK, 1000 + offsets, t_end=1, dt=1)
    assert_allclose(run.covariance, offsets.var(ddof=1), rtol=1e-7)


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        tracemalloc.start()
        df.simulate(
            typical("dirichlet", 3), [0.1] * 3, t_end=steps / 1e3, dt=1e-3, threads=1, rng=1
        )
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)
    assert peak(10_000) < 1.2 * peak(100)


def test_new_parameters_reuse_the_kernel():
    def run(**parameters):
        p = df.create("generalized-dirichlet", **parameters)
        df.simulate(p, [0.2, 0.2], t_end=0.01, dt=0.001, particles=1, rng=1)
        return compile_source.cache_info().misses

    assert run(alpha=[5, 2], beta=[7, 3], kappa=[0.1, 0.3]) == run(alpha=[2, 2], beta=[4, 2])


def test_a_start_may_give_all_the_parts():
    run = df.simulate(typical("jacobi", 2), [0.2, 0.3, 0.5], t_end=1e-3, dt=1e-3, rng=1)
    assert run.mean[0].tolist() == [0.2, 0.3]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"process": "beta"}, "instance of a Diffusion"),
        ({"process": Custom(df.Simplex(2), lambda y: y[..., 0], abs)}, "Custom.drift gave shape"),
        ({"process": Custom(df.Simplex(2), abs, lambda y: np.eye(2))}, "diffusion gave shape"),
        ({"start": [0.7, 0.7]}, r"start = \[0.7, 0.7\] is outside the domain"),
        ({"start": [[0.1, 0.1], [-0.1, 0.1]]}, r"start\[1\] = "),
        ({"start": [[0.1, 0.1]] * 20_000 + [[0.7, 0.7]]}, r"start\[20000\] = \[0.7, 0.7\]"),
        ({"start": [0.1, np.nan]}, r"start\[1\] = nan"),
        ({"start": [0.1]}, "length 1"),
        ({"start": [0.1, 0.1, 0.1]}, "must sum to 1"),
        ({"start": "invarient"}, "Did you mean 'invariant'"),
        ({"start": [[0.1, 0.1]] * 3, "particles": 4}, "4 from particles, 3 from the rows"),
        ({"t_end": 0}, "t_end = 0.0: it must be above 0"),
        ({"tolerance": 0.1}, "either dt or tolerance"),
        ({"dt": None, "tolerance": 1e-9}, "at least 1e-05"),
        ({"dt": None, "tolerance": "fine"}, "tolerance"),
        ({"dt": None, "increments": np.zeros((1, 1, 2))}, "dt is missing"),
        ({"dt": np.inf}, "dt = inf: it must be finite"),
        ({"dt": 1e-300}, "larger dt"),
        ({"particles": 2.5}, "particles = 2.5"),
        ({"particles": 10**15}, "more memory"),
        ({"threads": 0}, "threads = 0"),
        ({"rng": -1}, "rng = -1"),
        ({"integrator": "euler"}, "Did you mean 'euler-maruyama'"),
        ({"boundary": "reflecting"}, "Did you mean 'reflect'"),
        ({"backend": "numba"}, "Unknown backend"),
        ({"save_at": [0.5, 0.2]}, "increasing"),
        ({"save_at": [2]}, "from 0 to t_end"),
        ({"increments": np.zeros((9, 5, 2))}, r"\(10, particles, 2\)"),
        ({"increments": np.full((10, 5, 2), np.nan)}, r"increments\[0, 0, 0\] = nan"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, cause):
    good = {"process": typical("dirichlet", 2), "start": [0.1, 0.1], "t_end": 1, "dt": 0.1}
    with pytest.raises(df.InputError, match=cause):
        df.simulate(**good | change)
