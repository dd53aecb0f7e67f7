import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffusions as df
from support import (
    BACKENDS,
    Custom,
    assert_mean,
    assert_moments,
    long_and_quick,
    paper_case,
    strict,
    typical,
)

LINE = df.Box([-np.inf], [np.inf])
PAPER = paper_case(-1 / 80)


def run(p, start, **options):
    return df.simulate(p, start, integrator="trapezoidal", **{"rng": 1} | options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("sigma", "sign"),
    [(np.sqrt, 1), (lambda y: -np.sqrt(y), -1), (lambda y: -np.sqrt(y)[..., None], -1)],
)
def test_one_step_is_the_published_one_however_the_noise_is_written(sigma, sign, backend):
    p, dW = Custom(df.Box([0], [np.inf]), lambda y: 3 - y, sigma), np.array([[[0.1]], [[-0.2]]])
    halfway = 4 - 0.05 + sign * 2 * 0.1
    after = halfway + (2 * (3 - halfway) + 1) * 0.05 - sign * np.sqrt(2 * halfway - 4) * 0.2
    assert run(p, [4], t_end=0.1, dt=0.1, increments=dW, backend=backend).final == pytest.approx(
        after
    )


@pytest.mark.parametrize("dt", [0.4, 0.2])
def test_the_bias_for_an_ornstein_uhlenbeck_process_is_of_second_order(dt):
    """A step is y -> (1 - dt + dt^2 / 2) y + (1 - dt) dW_1 + dW_2."""
    variance = dt / 2 * (1 + (1 - dt) ** 2) / (1 - (1 - dt + dt * dt / 2) ** 2)
    assert abs(2 * variance - 1) < dt * dt / 2
    y = run(Custom(LINE, np.negative, np.ones_like), [0], t_end=8, dt=dt, particles=400_000).final
    assert_moments(y, [0], np.array([[variance]]))


@pytest.mark.parametrize("particles", long_and_quick([200_000], [2_000_000]))
def test_the_papers_case_is_right_at_a_step_that_euler_is_not(particles):
    exact = PAPER.invariant_moments()
    options = {"t_end": 50, "dt": 0.2, "particles": particles, "save_at": []}
    # The second standard deviation is off by 0.025 under Euler, and by under 0.001 under this rule.
    squares = (run(PAPER, "invariant", **options).final[:, 1] - exact.mean[1]) ** 2
    assert_mean(squares / exact.covariance[1, 1], 1, bias=0.002)
    euler = df.simulate(PAPER, "invariant", rng=1, **options).final
    assert euler[:, 1].var() > 1.03 * exact.covariance[1, 1]


@pytest.mark.parametrize("p", [typical("dirichlet", 3), typical("jacobi", 1), strict(PAPER)])
@pytest.mark.filterwarnings("ignore:.*(cannot be compiled|left the domain)")
def test_the_back_ends_and_an_ensemble_agree_and_no_hook_is_read_outside(p):
    options = {"t_end": 0.05, "dt": 0.005, "particles": 500}
    compiled, plain = (run(p, np.zeros(p.dim), backend=b, **options) for b in ("auto", "numpy"))
    assert_allclose(compiled.final, plain.final, atol=1e-5)
    ensemble = df.Ensemble(p, np.zeros((500, p.dim)), integrator="trapezoidal", rng=1)
    ensemble.advance(0.005, 3)
    ensemble.advance(0.005, 7)
    assert_array_equal(ensemble.y, compiled.final)


def test_it_passes_the_harness(default_sizes):
    assert df.check(typical("dirichlet", 2), "trapezoidal", rng=1).verdict == "pass"


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(df.InputError, match="needs a diagonal B"):
        run(typical("wright-fisher", 2), [0.3, 0.3], t_end=1, dt=0.1)
    with pytest.raises(df.InputError, match=r"\(20, particles, 2\).*each step in 2 parts"):
        run(PAPER, [0.3, 0.3], t_end=1, dt=0.1, increments=np.zeros((10, 5, 2)))
