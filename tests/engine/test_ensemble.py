import numpy as np
import pytest
from numpy.testing import assert_array_equal

import diffusions as df
from diffusions.codegen.machine import compile_source
from support import PAPER_COEFFICIENTS, Custom, assert_mean, outside_data, typical, z_limit

P = typical("jacobi", 2)
LAYOUTS = {
    "rows": np.copy,
    "columns": np.asfortranarray,
    "part of a wider array": lambda y: np.hstack([y, y])[::-1, 1:3],
}


@pytest.mark.parametrize(
    ("layout", "particles", "options"),
    [
        *((name, 41_001, {}) for name in LAYOUTS),
        ("rows", 50, {"backend": "numpy"}),
        ("rows", 1200, {"integrator": "bounded"}),
    ],
)
def test_many_short_advances_equal_one_long_run_on_the_hosts_array(layout, particles, options):
    y = LAYOUTS[layout](np.full((particles, 2), 0.01))
    run = df.simulate(P, y.copy(), t_end=0.07, dt=0.01, rng=1, **options)
    ensemble = df.Ensemble(P, y, rng=1, **options)
    for steps in (1, 1, 0, 3, 1, 1):
        ensemble.advance(0.01, steps)
    assert_array_equal(y, run.final)
    assert (ensemble.steps, ensemble.boundary_events) == (7, run.boundary_events)
    assert ensemble.time == pytest.approx(0.07)
    assert ensemble.moments().covariance == pytest.approx(run.covariance[-1])


def test_the_process_may_change_with_no_new_compile():
    y, S = np.full((50_000, 1), 0.5), np.linspace(0.3, 0.7, 20)
    ensemble, mean = df.Ensemble(df.create("beta", b=3, S=0.5, kappa=0.1), y, rng=1), 0.5
    compiled = compile_source.cache_info().misses
    for target in S:
        ensemble.process = df.create("beta", b=4 + target, S=target, kappa=target / 5)
        ensemble.advance(0.02)
        mean += (4 + target) / 2 * (target - mean) * 0.02
    assert compile_source.cache_info().misses == compiled
    assert_mean(y, mean)


def test_the_streams_carry_over_to_a_process_that_needs_other_code():
    absorbing, mutating = (df.create("wright-fisher", omega=[w, 0]) for w in (0, 1e-300))
    y = np.full((100, 1), 0.5)
    ensemble = df.Ensemble(absorbing, y, rng=1)
    ensemble.advance(0.001, 3)
    ensemble.process = mutating
    ensemble.advance(0.001, 2)
    assert_array_equal(
        y, df.simulate(absorbing, 0.5, t_end=0.005, dt=0.001, particles=100, rng=1).final
    )


def test_bad_arrays_states_and_processes_are_refused():
    for y in (
        [[0.1, 0.1]],
        np.zeros((3, 2), np.float32),
        np.zeros(2),
        np.broadcast_to(0.1, (3, 2)),
    ):
        with pytest.raises(df.InputError, match="writeable float64 array"):
            df.Ensemble(P, y)
    ensemble = df.Ensemble(P, np.full((3, 2), 0.1))
    with pytest.raises(df.InputError, match="must keep the domain"):
        ensemble.process = typical("jacobi", 3)
    for value, cause in ((0.95, r"y\[1\] = .* outside"), (np.nan, "finite")):
        ensemble.y[1, 0] = value
        with pytest.raises(df.InputError, match=cause):
            ensemble.advance(0.001)


def test_the_dirichlet_process_follows_the_stored_run_of_walker():
    stored = np.loadtxt(outside_data("walker_dirichlet.txt"))[1:]
    p, y = df.create("dirichlet", **PAPER_COEFFICIENTS), np.zeros((40_000, 2))
    ensemble, scores = df.Ensemble(p, y, rng=1), []
    for step, _, *theirs in stored:
        ensemble.advance(0.05, int(step) - ensemble.steps)
        d = y - y.mean(axis=0)
        terms = np.column_stack([y, d[:, 0] ** 2, d[:, 0] * d[:, 1], d[:, 1] ** 2])
        error = terms.std(axis=0) * np.sqrt(1 / 10_000 + 1 / len(y))
        scores.append((terms.mean(axis=0) - theirs) / error)
    print(
        "largest and root mean square:", np.abs(scores).max(), np.sqrt(np.mean(np.square(scores)))
    )
    assert np.abs(scores).max() < z_limit(np.size(scores))


@pytest.mark.parametrize("integrator", ["milstein-diagonal", "trapezoidal", "bounded"])
@pytest.mark.parametrize("kind", ["dirichlet", "generalized-dirichlet", "beta"])
def test_new_numbers_give_the_bits_of_a_run_that_was_made_for_them(kind, integrator):
    p, y = typical(kind, 3), np.full((70, 3), 0.1)
    options = {"integrator": integrator, "backend": "compiled", "rng": 1}
    run = df.simulate(p, y, t_end=0.003, dt=0.001, **options)
    law = (
        {"omega": p.omega * 1.1}
        if kind == "dirichlet"
        else {"alpha": p.alpha * 1.1, "beta": p.beta}
    )
    ensemble = df.Ensemble(type(p).from_law(**law, kappa=p.kappa * 1.2), y, **options)
    ensemble.process = p
    ensemble.advance(0.001, 3)
    assert_array_equal(y, run.final)


def test_new_numbers_that_open_a_face_are_seen():
    def process(level):
        return Custom(df.Box([0], [1]), lambda y: y * (level - y), np.zeros_like)

    ensemble = df.Ensemble(process(1.0), np.ones((1, 1)))
    ensemble.process = process(0.7)
    ensemble.advance(0.1)
    assert ensemble.y == pytest.approx(0.97)


def test_new_numbers_that_correlate_the_noises_are_seen():
    def process(angle):
        sigma = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(angle), np.cos(angle)]]) / 10
        return Custom(df.Box([0, 0], [1, 1]), lambda y: 0.5 - y, lambda y: sigma + 0 * y[..., None])

    ensemble = df.Ensemble(process(0.3), np.full((1, 2), 0.5), integrator="trapezoidal")
    with pytest.raises(df.InputError, match="diagonal B"):
        ensemble.process = process(0.4)
