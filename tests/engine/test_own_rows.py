"""Processes that hold an array with one row for each particle."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffusions as df
from diffusions.codegen.machine import compile_source
from support import BACKENDS, Custom, assert_mean

STEPPING = ["euler-maruyama", "milstein-diagonal", "trapezoidal", "bounded"]


@attrs.define
class Cells(df.Diffusion):
    rate: np.ndarray
    target: np.ndarray
    is_on: np.ndarray
    times: np.ndarray
    strengths: np.ndarray
    """With `times`, a table that is as long as the others by chance."""
    domain = df.Box([0, 0], [1, 1])

    @classmethod
    def of(cls, n, seed=0):
        rng = np.random.default_rng(seed)
        own = rng.uniform(1, 2, n), rng.uniform(0.3, 0.7, (n, 2)), rng.random((n, 1)) < 0.7
        return cls(*own, np.linspace(0, 1, n), np.linspace(0.1, 0.2, n))

    def drift(self, y):
        return np.where(self.is_on, self.rate[:, None], 0) * (self.target - y)

    def diffusion(self, y):
        strength = np.interp(0.5, self.times, self.strengths)
        return np.sqrt(strength * self.rate[:, None] * y * (1 - y))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("particles", [2, 3, 7, 20_003])
def test_each_particle_follows_its_own_row(backend, particles):
    p, y = Cells.of(particles), np.full((particles, 2), 0.5)
    dW = np.random.default_rng(1).normal(0, 0.1, (4, particles, 2))
    run = df.simulate(p, y[0], t_end=0.04, dt=0.01, increments=dW, backend=backend)
    for step in dW:
        y = y + p.drift(y) * 0.01 + p.noise(y, step)
    assert_allclose(run.final, y, rtol=1e-13)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("integrator", STEPPING)
def test_a_particle_moves_as_it_would_under_its_own_process(integrator, backend):
    kinds, options = np.arange(2100) % 2, {"integrator": integrator, "backend": backend, "rng": 1}
    options |= {"t_end": 0.2, "dt": 0.02, "particles": len(kinds)}
    b, S, kappa = np.array([[4, 0.3, 0.1], [2, 0.6, 0.2]]).T
    p = df.create("beta", b=b[kinds, None], S=S[kinds, None], kappa=kappa[kinds, None])
    run = df.simulate(p, 0.5, **options)
    for i in (0, 1):
        own = df.create("beta", b=b[i], S=S[i], kappa=kappa[i])
        alone = df.simulate(Custom(own.domain, own.drift, own.diffusion), 0.5, **options)
        assert_allclose(run.final[kinds == i], alone.final[kinds == i], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*was slowed")
def test_the_pieces_of_a_stiff_step_keep_their_rows():
    @attrs.frozen
    class Stiff(df.Diffusion):
        target: np.ndarray
        domain = df.Box([0], [1])

        def drift(self, y):
            return (self.target - y) / (y + 0.003)

        def diffusion(self, y):
            return np.sqrt(y * (1 - y) / (y + 0.003))

    p, options = Stiff(np.linspace(0.1, 0.9, 300)[:, None]), {"integrator": "bounded", "rng": 1}
    runs = [df.simulate(p, 0.02, t_end=0.01, dt=0.005, backend=b, **options) for b in BACKENDS]
    assert runs[0].counts["pieces"] > 3 * 300
    assert np.quantile(abs(runs[0].final - runs[1].final), 0.95) < 1e-4


def test_rows_go_with_averages_and_a_picked_step():
    @attrs.frozen
    class Weighted(df.Diffusion):
        weight: np.ndarray
        domain = df.Box([0], [1])

        def drift(self, y):
            return df.average(self.weight * y) / df.average(self.weight) - y

        def diffusion(self, y):
            return np.sqrt(0.01 * y * (1 - y))

    heavy = np.arange(20_000)[:, None] % 2
    run = df.simulate(Weighted(1 + 2 * heavy), 0.2 + 0.4 * heavy, t_end=1, rng=1)
    assert run.backend == "compiled"
    assert_mean(run.final, 0.5 - 0.1 / np.e, bias=0.01 * 0.2)


def test_an_ensemble_follows_rows_that_change_with_no_new_compile():
    p, y = Cells.of(5), np.full((5, 2), 0.5)
    p.strengths *= 1e-30
    ensemble = df.Ensemble(p, y)
    ensemble.advance(0.1)
    expected, compiled = y.copy(), compile_source.cache_info().misses
    for seed in (1, 2, 3):
        p.target[:] = Cells.of(5, seed).target
        ensemble.process = p = attrs.evolve(p, rate=p.rate * 2) if seed == 2 else p
        ensemble.advance(0.1)
        expected += 0.1 * p.drift(expected)
    assert_allclose(y, expected)
    assert compile_source.cache_info().misses == compiled


def test_a_stored_run_has_the_rows_and_a_checkpoint_knows_them(tmp_path):
    S = np.linspace(0.3, 0.7, 5000)[:, None]
    options = {"t_end": 0.1, "dt": 0.01, "rng": 1, "checkpoint": tmp_path / "c"}
    run = df.simulate(df.create("beta", b=2, S=S, kappa=0.1), 0.5, **options)
    run.save(tmp_path / "run.nc")
    setup = df.load(tmp_path / "run.nc").setup
    again = df.simulate(df.create(setup.kind, **setup.parameters), 0.5, **options)
    assert_array_equal(again.final, run.final)
    S[77] = 0.5
    with pytest.raises(df.InputError, match="another run"):
        df.simulate(df.create("beta", b=2, S=S, kappa=0.1), 0.5, **options)


def test_rows_that_do_not_fit_or_cannot_be_found_are_refused():
    with pytest.raises(df.InputError, match="9 from particles, 5 from the rows of the arrays"):
        df.simulate(Cells.of(5), [0.5, 0.5], t_end=1, dt=1, particles=9)
    with pytest.raises(df.InputError, match="5 rows, but y has 9"):
        df.Ensemble(Cells.of(5), np.zeros((9, 2)))
    with pytest.raises(df.InputError, match="b has 3, S has 4"):
        df.create("beta", b=np.ones((3, 1)), S=np.full((4, 1), 0.5), kappa=1)
    hidden = Custom(df.Box([0], [1]), lambda y: np.ones((50, 1)) - y, np.zeros_like)
    with pytest.raises(df.InputError, match="must be an attribute of the process"):
        df.simulate(hidden, np.zeros((50, 1)), t_end=1, dt=1)
