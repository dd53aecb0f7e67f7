"""The paper's table, and every process under both integrators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffusions as df
from support import (
    ALL_KINDS,
    PAPER_TABLE,
    SCHEMES,
    assert_moments,
    long_and_quick,
    paper_case,
    typical,
)


def table_moments(means, variances, covariance):
    matrix = [[variances[0], covariance], [covariance, variances[1]]]
    return np.array(means, dtype=float), np.array(matrix, dtype=float)


@pytest.mark.parametrize("row", PAPER_TABLE)
def test_the_papers_table_from_the_formulas(row):
    p, (mean, covariance) = paper_case(row[0]), table_moments(*row[2:])
    assert_allclose([p.alpha, p.beta], [[5, 2], [row[1], 3]], rtol=1e-14)
    assert_allclose(p.invariant_moments().mean, mean, rtol=1e-14)
    assert_allclose(p.invariant_moments().covariance, covariance, rtol=1e-14)


@pytest.mark.parametrize("row", PAPER_TABLE)
def test_the_papers_table_from_the_runs(row):
    run = df.simulate(paper_case(row[0]), [0, 0], t_end=300, dt=0.025, rng=1)
    assert (run.backend, run.steps, run.particles) == ("compiled", 12_000, 10_000)
    # Euler's relative bias in a variance is rate * dt / 2, and the fastest rate is 3/4.
    assert_moments(run.final, *table_moments(*row[2:]), relative_bias=0.75 * 0.025 / 2)


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("integrator", SCHEMES)
@pytest.mark.parametrize(
    ("K", "particles"), long_and_quick([(3, 1000)], [(1, 20_000), (3, 20_000)])
)
def test_every_process_reaches_its_invariant(kind, integrator, K, particles):
    p = typical(kind, K)
    run = df.simulate(
        p, p.domain.center, t_end=3, dt=0.0005, particles=particles, integrator=integrator, rng=2
    )
    exact = p.invariant_moments()
    assert run.backend == "compiled"
    # No rate here is above 40.
    assert_moments(run.final, exact.mean, exact.covariance, relative_bias=40 * 0.0005 / 2)
