"""The draws of `bounded`, its order, its two back ends, and the pieces of a stiff process."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import diffusions as df
from diffusions.integrators.bounded import gamma
from diffusions.integrators.stages import OnArrays
from support import (
    BACKENDS,
    Custom,
    assert_law,
    assert_mean,
    distance_limit,
    long_and_quick,
    stick_distance,
    typical,
    z_limit,
)

SHAPES = 10.0 ** np.arange(-4, 7)
SELECTED = df.create("wright-fisher", omega=[1, 0.75], selection=[10, 0])
# At t = 0.5 from 0.3, by a spectral solution of the backward equation.
SELECTED_MEAN = 0.773296
STIFF = df.create("generalized-dirichlet", alpha=[3, 4], beta=[1, 6], kappa=[0.28, 1.2])


def bounded(p, start, t_end, dt, **options):
    return df.simulate(p, start, t_end=t_end, dt=dt, integrator="bounded", **{"rng": 1} | options)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gamma_quantile_is_scipys(shape):
    z = np.linspace(-6, 6, 241)
    run = OnArrays(lambda count: [z, 0 * z], range)
    found = gamma.draw(run, [np.full_like(z, shape + 0.5), 0 * z, 0 * z])
    assert_allclose(stats.gamma(shape + 0.5).cdf(found), stats.norm.cdf(z), rtol=0, atol=2e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_gamma_draws_have_scipys_law(shape, start, backend):
    """dY = shape dt + sqrt(2 Y) dW. At t = 1, 2 Y is a noncentral chi-square."""
    p = Custom(df.Box([0], [np.inf]), lambda y: shape + 0 * y, lambda y: np.sqrt(2 * y))
    y = bounded(p, [start], 1, 1, particles=20_000, backend=backend, save_at=[]).final[:, 0]
    law = stats.ncx2(2 * shape, 2 * start, scale=0.5) if start else stats.gamma(shape)
    # At a tiny shape, most draws are below the least float.
    least = 1e-200
    tiny = stats.gamma(shape).cdf(least) * np.exp(-start)
    assert stats.binomtest(np.sum(y <= least), len(y), tiny).pvalue > 1e-5
    assert_law(y[y > least], lambda x: (law.cdf(x) - tiny) / (1 - tiny))


@pytest.mark.parametrize("particles", long_and_quick([1_000_000], [20_000_000]))
def test_four_steps_give_the_mean_under_selection(particles):
    run = bounded(SELECTED, [0.3], 0.5, 0.125, particles=particles, keep_final=False, save_at=[0.5])
    noise = z_limit() * np.sqrt(run.covariance[0, 0, 0] / particles)
    assert run.backend == "compiled"
    assert abs(run.mean[0, 0] - SELECTED_MEAN) < (0.001 if noise < 0.0005 else 0.001 + noise)


@pytest.mark.parametrize("particles", long_and_quick([4_000_000], [40_000_000]))
def test_the_weak_order_is_two(particles):
    """Halving the step must divide the error by 2^1.8, wherever the noise lets that be seen."""
    options = {"particles": particles, "keep_final": False, "save_at": [0.5]}
    coarse, fine = (bounded(SELECTED, [0.3], 0.5, dt, **options) for dt in (0.5, 0.25))
    noise = z_limit(2) * np.sqrt(fine.covariance[0, 0, 0] / particles)
    coarse, fine = (abs(run.mean[0, 0] - SELECTED_MEAN) for run in (coarse, fine))
    assert coarse > 4 * noise
    assert fine - noise < (coarse + noise) / 2**1.8


def test_the_error_of_trading_with_one_part_at_a_time_falls_like_the_square_of_the_step():
    p, start, steps = (
        df.create("dirichlet", omega=[300, 500, 400], kappa=0.002),
        [0.05, 0.9],
        [2, 4, 8],
    )
    exact = df.moments_at(p, start, [2]).mean[0, 0]
    runs = (bounded(p, start, 2, 2 / n, particles=200_000, save_at=[2]) for n in steps)
    errors = [abs(run.mean[0, 0] - exact) for run in runs]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] > 1.8


@pytest.mark.filterwarnings("ignore:.*was slowed")
@pytest.mark.parametrize(
    "p", [SELECTED, STIFF, df.create("logistic-normal", mu=[0, 1], Sigma=[[1, 0.5], [0.5, 1]])]
)
def test_a_path_depends_on_the_seed_and_the_index_alone(p):
    def final(**options):
        return bounded(p, p.domain.center, 0.06, 0.02, **{"backend": "compiled"} | options).final

    many = final(particles=3000, threads=2)
    assert_array_equal(final(particles=37, threads=1, save_at=[]), many[:37])
    y = np.tile(p.domain.center, (500, 1))
    ensemble = df.Ensemble(p, y, integrator="bounded", backend="compiled", rng=1)
    for steps in (1, 2):
        ensemble.advance(0.02, steps)
    assert_array_equal(y, many[:500])


def test_numpy_takes_the_same_steps():
    p = typical("generalized-dirichlet", 3)
    a, b = (bounded(p, [0.1] * 3, 0.003, 0.001, particles=200, backend=x) for x in BACKENDS)
    assert a.counts == b.counts
    assert_allclose(a.final, b.final, atol=1e-5)


def test_each_particle_takes_the_pieces_that_it_needs():
    calm, hurried = (bounded(STIFF, [y1, 0.01], 1e-3, 1e-3, particles=100) for y1 in (0.1, 0.9))
    assert calm.counts["pieces"] == 100 < hurried.counts["pieces"] / 2
    assert calm.slowed == 0


@pytest.mark.parametrize("particles", long_and_quick([5000], [100_000]))
def test_slowing_is_reported_and_keeps_the_law(particles):
    with pytest.warns(df.DiffusionsWarning, match="of the particles' time.*was slowed"):
        run = bounded(STIFF, "invariant", 3, 0.3, particles=particles)
    assert 0.1 < run.slowed < 1
    assert stick_distance(STIFF, run.final) < distance_limit(particles, 2)
    assert_mean(run.final, STIFF.invariant_moments().mean, bias=0.01 * run.final.std(axis=0))


def test_an_ensemble_warns_of_slowing_once():
    ensemble = df.Ensemble(STIFF, STIFF.invariant().rvs(200, rng=0), integrator="bounded", rng=1)
    with pytest.warns(df.DiffusionsWarning, match="was slowed"):
        ensemble.advance(0.3)
    ensemble.advance(0.3)
    assert 0.1 < ensemble.slowed < 1


def test_an_ensemble_that_turns_selection_on_and_off_never_repeats_its_draws():
    """Without selection, it takes exact transitions, from other random streams."""
    neutral = df.create("wright-fisher", omega=[1, 1])
    ensemble, ends = df.Ensemble(SELECTED, np.full((4000, 1), 0.5), integrator="bounded", rng=1), []
    for process in (SELECTED, neutral) * 2:
        ensemble.y[:], ensemble.process = 0.5, process
        ensemble.advance(0.01)
        ends.append(ensemble.y[:, 0].copy())
    assert np.abs(np.corrcoef(ends) - np.eye(4)).max() < z_limit(6) / 4000**0.5


def test_a_steep_drift_is_followed_in_pieces():
    p = Custom(df.Box([-np.inf], [np.inf]), lambda y: -(y**3), np.zeros_like)
    run = bounded(p, [30], 0.1, 0.02, particles=1)
    assert_allclose(run.mean[:, 0], (2 * run.times + 30.0**-2) ** -0.5, rtol=1e-3)
