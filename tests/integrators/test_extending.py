"""Integrators of both families, as a third party would write them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffusions as df
from support import brownian, typical


class Heun(df.GaussianScheme):
    def step(self, process, y, dt, dW):
        noise = process.noise(y, dW)
        guess = y + process.drift(y) * dt + noise
        return y + (process.drift(y) + process.drift(guess)) * dt / 2 + noise

    def order(self, process):
        return df.Order(0.5, 1, "always")


class Redraw(df.Sampler):
    needs_dt = False

    def sample(self, process, y, dt, rng):
        return process.invariant().rvs(len(y), rng=rng), {"draws": np.ones(len(y))}

    def order(self, process):
        return df.Order(0, 0, "never")

    def objection(self, process):
        return None if process.dim < 3 else "it stops at K = 2."


def test_a_registered_scheme_is_compiled():
    df.register("heun", Heun)
    try:
        p, dW = df.create("beta", b=2, S=0.5, kappa=1), np.zeros((1, 1, 1))
        run = df.simulate(p, 0.1, t_end=0.5, dt=0.5, integrator="heun", increments=dW)
    finally:
        df.unregister("heun")
    assert run.backend == "compiled"
    assert_allclose(run.final, 0.5 - 0.4 * (1 - 0.5 + 0.5**2 / 2))


def test_a_sampler_jumps_between_saved_times_and_its_counts_are_summed():
    options = {"t_end": 1, "save_at": [0, 0.3], "integrator": Redraw(), "rng": 1}
    many = df.simulate(typical("dirichlet", 2), [0, 0], particles=5000, **options)
    few = df.simulate(typical("dirichlet", 2), [0, 0], particles=7, **options)
    assert (many.steps, many.counts, few.counts) == (2, {"draws": 10_000}, {"draws": 14})
    assert_array_equal(few.final, many.final[:7])
    assert len(np.unique(many.final[:, 0])) == 5000


@pytest.mark.parametrize(
    ("K", "options", "cause"),
    [
        (3, {}, "Redraw cannot serve Custom: it stops at K = 2"),
        (1, {"backend": "compiled"}, "draws for itself"),
        (1, {"increments": np.zeros((100, 1, 1))}, "draws for itself"),
    ],
)
def test_an_integrator_that_cannot_serve_says_why(K, options, cause):
    with pytest.raises(df.InputError, match=cause):
        df.simulate(brownian(K), np.zeros(K), t_end=1, integrator=Redraw(), **options)
