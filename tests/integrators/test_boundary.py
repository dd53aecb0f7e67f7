from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffusions as df
from support import (
    ALL_KINDS,
    BACKENDS,
    SCHEMES,
    Custom,
    assert_mean,
    corners,
    long_and_quick,
    typical,
)

# These steps are far too long on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*(left the domain|far too large)")


def push(domain, targets, **options):
    """One step from the center that aims at each of the targets."""
    p = Custom(domain, np.zeros_like, np.ones_like)
    dW = np.array([targets]) - domain.center
    return df.simulate(p, domain.center, t_end=1, dt=1, increments=dW, **options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("domain", "rule", "targets", "expected"),
    [
        (df.Simplex(2), "clip", [[-0.2, 0.5], [0.9, 0.6]], [[0, 5 / 12], [0.6, 0.4]]),
        (df.Simplex(2), "reflect", [[-0.2, 0.5], [0.9, 0.6]], [[1 / 7, 5 / 14], [0.45, 0.3]]),
        (df.Box([-1, 0], [1, 2]), "clip", [[-1.5, 1], [3, 9]], [[-1, 1], [1, 2]]),
        (df.Box([-1, 0], [1, 2]), "reflect", [[-1.5, 1], [1.25, 8.5]], [[-0.5, 1], [0.75, 0.5]]),
    ],
)
def test_the_rules(domain, rule, targets, expected, backend):
    run = push(domain, [*targets, [0.25, 0.5]], boundary=rule, backend=backend)
    assert_allclose(run.final, [*expected, [0.25, 0.5]], atol=1e-15)
    assert run.boundary_events == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_raise_names_the_particle_and_the_way_out(backend):
    targets = [[0.25]] * 20 + [[1.5]]
    with pytest.raises(
        df.SimulationError, match=r"particle 20 from \[0.5\] to \[1.5\].*smaller dt"
    ):
        push(df.Simplex(1), targets, boundary="raise", backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_remainder_is_never_negative_in_any_order_of_subtraction(backend):
    targets = np.random.default_rng(0).uniform(0, 1, (2000, 4))
    y = push(df.Simplex(4), targets, backend=backend).final
    for a, b, c, d in permutations(y.T):
        assert (1 - a - b - c - d).min() == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_root_that_is_zero_on_a_face_stays_so(backend):
    """A fused multiply-add, or a reciprocal in place of the division, would make these NaN."""
    for sigma in (lambda y: np.sqrt(0.1**2 - y * y), lambda y: np.sqrt(1 - (y / 0.1) ** 2)):
        p = Custom(df.Box([-0.1], [0.1]), np.zeros_like, sigma)
        assert df.simulate(p, [0.1], t_end=1, dt=1, particles=1, backend=backend).final == 0.1


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("integrator", SCHEMES)
@pytest.mark.parametrize("rule", long_and_quick(["clip"], ["reflect"]))
@pytest.mark.parametrize("backend", BACKENDS)
def test_from_any_start_every_state_is_finite_and_inside(kind, integrator, rule, backend):
    p = typical(kind, 3)
    start = np.tile(corners(p.domain), (8, 1))
    options = {"integrator": integrator, "boundary": rule, "backend": backend, "keep_paths": True}
    run = df.simulate(p, start, t_end=4, dt=0.1, rng=1, **options)
    assert p.domain.margins(run.paths).min() >= 0


@pytest.mark.parametrize("integrator", SCHEMES)
def test_particles_leave_the_singular_set_for_the_invariant(integrator):
    p = df.create("generalized-dirichlet", alpha=[5, 2], beta=[7, 3])
    run = df.simulate(p, [1, 0], t_end=4, dt=0.001, integrator=integrator, rng=1)
    assert_mean(run.final, [5 / 12, 7 / 30])


@pytest.mark.parametrize("backend", BACKENDS)
def test_frequent_events_are_counted_and_warned_of(backend):
    p = df.create("beta", alpha=0.5, beta=0.5)
    with pytest.warns(df.DiffusionsWarning, match="left the domain.*'bounded', or 'exact'"):
        run = df.simulate(p, 0.05, t_end=0.1, dt=0.1, particles=50_000, rng=1, backend=backend)
    clipped = run.final[:, 0] == 0
    assert run.boundary_events == clipped.sum()
    # Phi(-(0.05 + 0.0225) / sqrt(0.05 * 0.95 * 0.1))
    assert_mean(clipped.astype(float), 0.14641)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("bad", [lambda y: np.maximum(np.sqrt(-y), 0), lambda y: 1 / (y - 0.5)])
def test_a_state_that_is_not_finite_is_an_error(backend, bad):
    p = Custom(df.Box([0], [1]), lambda y: np.where(y == 0.5, bad(y), 1.0), np.zeros_like)
    with pytest.raises(df.SimulationError, match=r"At t = 0.5, .* from \[0.5\] .* not finite"):
        df.simulate(p, [0], t_end=1, dt=0.25, backend=backend)
