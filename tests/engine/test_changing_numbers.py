"""A kernel is known by its graph and constants, wherever a hook keeps them."""

import sys

import attrs
import numpy as np
import pytest
from scipy import special

import diffusions as df
from support import BACKENDS, Custom, assert_mean

UNIT = df.Box([0], [1])
THRESHOLD = 0.01


class Switching(df.Diffusion):
    """It grows below a threshold and shrinks above it, and so settles there."""

    domain = UNIT
    shared = 0.01

    def __init__(self, threshold):
        self.threshold = threshold

    def drift(self, y):
        return np.where(y > self.threshold(self), 0.5, 2) * y * (1 - y) - y

    def diffusion(self, y):
        return 0.1 * y * (1 - y)

    def invariant_moments(self):
        raise df.NoInvariant("It is not known.")


def places(patch):
    """Where a threshold may be kept: how a hook reads it, and how a user sets it."""
    array, module = np.zeros(1), sys.modules[__name__]
    return {
        "attribute": (lambda p: p.own, lambda p, c: setattr(p, "own", c)),
        "class": (lambda p: p.shared, lambda p, c: patch.setattr(Switching, "shared", c)),
        "global": (lambda p: THRESHOLD, lambda p, c: patch.setattr(module, "THRESHOLD", c)),
        "array": (lambda p: array, lambda p, c: array.fill(c)),
    }


@pytest.mark.parametrize("place", ["attribute", "class", "global", "array"])
@pytest.mark.parametrize("integrator", ["euler-maruyama", "milstein-diagonal"])
def test_a_sweep_over_a_threshold_follows_it(monkeypatch, place, integrator):
    read, write = places(monkeypatch)[place]
    p, options = Switching(read), {"particles": 200, "integrator": integrator, "rng": 1}
    for c in (0.01, 0.02):
        write(p, c)
        run = df.simulate(p, [0.001], t_end=10, dt=0.002, backend="compiled", **options)
        # log y has the variance 0.01 and the drifts 1 and -0.5, so it stays within 1% of log c.
        assert run.mean[-1] == pytest.approx(c, rel=0.015)


@attrs.define
class Chasing(df.Diffusion):
    target: float
    wrap: object = np.positive
    domain = UNIT

    def drift(self, y):
        return 5 * (self.target - self.wrap(y))

    def diffusion(self, y):
        return 0.3 * np.sqrt(y * (1 - y))

    def invariant_moments(self):
        raise df.NoInvariant("It is not stated.")


@pytest.mark.parametrize(
    "options", [*({"backend": name} for name in BACKENDS), {"integrator": "bounded"}]
)
def test_an_ensemble_follows_a_change_made_in_place(options):
    ensemble, mean = df.Ensemble(Chasing(0.2), np.full((1000, 1), 0.2), rng=1, **options), 0.2
    for ensemble.process.target in (0.2, 0.8, 0.3):
        ensemble.advance(0.02, 100)
        mean = ensemble.process.target + (mean - ensemble.process.target) * np.exp(-10)
        assert_mean(ensemble.y, mean)


def test_an_ensemble_warns_once_of_hooks_that_do_not_compile():
    p = Chasing(0.2, wrap=lambda y: special.erfinv(special.erf(y)))
    with pytest.warns(df.DiffusionsWarning, match="cannot be compiled"):
        ensemble = df.Ensemble(p, np.full((1000, 1), 0.2), rng=1)
    p.target = 0.7
    ensemble.advance(0.02, 100)
    assert_mean(ensemble.y, 0.7)


def test_a_schemes_own_numbers_are_followed_too():
    class Scaled(df.EulerMaruyama):
        def step(self, process, y, dt, dW):
            return y + factor * dt

    p = Custom(df.Box([0], [9]), np.ones_like, np.zeros_like)
    factor = 1
    ensemble = df.Ensemble(p, np.zeros((1, 1)), integrator=Scaled(), backend="compiled")
    for factor in (1, 3):
        ensemble.advance(1)
        assert df.simulate(p, 0, t_end=1, dt=1, integrator=Scaled(), particles=1).final == factor
    assert ensemble.y == 4


def test_a_face_that_stops_absorbing_lets_go():
    inflow = np.zeros(1)
    p = Custom(UNIT, lambda y: inflow * (1 - y), lambda y: 0 * y)
    ensemble = df.Ensemble(p, np.zeros((3, 1)), backend="numpy")
    ensemble.advance(0.1)
    inflow[0] = 1
    ensemble.advance(0.1)
    assert ensemble.y == pytest.approx(0.1)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("traceable", [True, False])
@pytest.mark.filterwarnings("ignore:.*cannot be compiled")
def test_a_checkpoint_of_another_threshold_is_refused(tmp_path, backend, traceable):
    c, wrap = np.array([0.01]), np.positive if traceable else lambda y: np.interp(y, [0, 1], [0, 1])
    p = Custom(UNIT, lambda y: np.where(wrap(y) > c, -y, y), np.zeros_like)
    options = {"t_end": 0.1, "dt": 0.01, "particles": 5, "checkpoint": tmp_path / "c"}
    options["backend"] = "auto" if backend == "compiled" else backend
    first = df.simulate(p, [0.015], **options)
    assert df.simulate(p, [0.015], **options).final == pytest.approx(first.final)
    c[0] = 0.02
    with pytest.raises(df.InputError, match="another drift"):
        df.simulate(p, [0.015], **options)


def test_a_checkpoint_outlasts_a_rewriting_of_the_same_formula(tmp_path):
    options = {"t_end": 0.1, "dt": 0.01, "particles": 5, "checkpoint": tmp_path / "c"}
    first = df.simulate(Custom(UNIT, lambda y: 0.3 * (1 - y), np.zeros_like), [0], **options)
    again = df.simulate(Custom(UNIT, lambda y: 0.3 - 0.3 * y, np.zeros_like), [0], **options)
    assert again.seed == first.seed
