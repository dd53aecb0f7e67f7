import json

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import diffusions as df
from diffusions.model.density.law import DensityLaw
from support import (
    BACKENDS,
    SCHEMES,
    assert_mean,
    assert_moments,
    command,
    long_and_quick,
    outside_data,
    z_limit,
)


def no_mutation(*selection):
    return df.create("wright-fisher", omega=np.zeros(len(selection)), selection=selection)


def within_two_percent(terms, expected):
    """And the sample is large enough for that to be no matter of luck."""
    assert terms.std() / np.sqrt(len(terms)) < 0.02 * expected / 3
    assert terms.mean() == pytest.approx(expected, rel=0.02)


def within_its_noise(terms, expected):
    assert_mean(terms * 1.0, expected, bias=0.02 * expected)


def sizes(many):
    """A quick run agrees to within its noise, and a long one to within 2%."""
    cases = long_and_quick([(1000, within_its_noise)], [(many, within_two_percent)])
    return pytest.mark.parametrize(("particles", "agrees"), cases)


@sizes(30_000)
@pytest.mark.parametrize(("integrator", "dt"), [("bounded", 0.02), ("euler-maruyama", 0.001)])
def test_the_chance_of_fixation(integrator, dt, particles, agrees):
    options = {"t_end": 10, "dt": dt, "integrator": integrator, "particles": particles, "rng": 1}
    run = df.simulate(no_mutation(2.5, 0.5), 0.4, **options)
    fixed = np.isfinite(run.fixed_at[:, 0])
    assert_array_equal(fixed, run.final[:, 0] == 1)
    agrees(fixed, np.expm1(-2 * 0.4) / np.expm1(-2))


@sizes(20_000)
@pytest.mark.parametrize(("integrator", "dt"), [("bounded", 0.01), ("euler-maruyama", 0.0002)])
def test_the_time_to_absorption(integrator, dt, particles, agrees):
    options = {"t_end": 16, "dt": dt, "integrator": integrator, "particles": particles, "rng": 1}
    run = df.simulate(no_mutation(0, 0), 0.3, save_at=[], **options)
    agrees(run.lost_at.min(axis=-1), -2 * (0.3 * np.log(0.3) + 0.7 * np.log(0.7)))


@sizes(40_000)
@pytest.mark.parametrize("integrator", ["exact", "bounded", "euler-maruyama"])
def test_the_decay_of_heterozygosity(integrator, particles, agrees):
    options = {
        "dt": 0.005,
        "save_at": [0.2, 1],
        "particles": particles,
        "keep_paths": True,
        "rng": 1,
    }
    run = df.simulate(no_mutation(0, 0), 0.3, t_end=1, integrator=integrator, **options)
    for t, y in zip(run.times, run.paths[..., 0], strict=True):
        agrees(y * (1 - y), 0.21 * np.exp(-t))


@pytest.mark.filterwarnings("ignore:.*left the domain")
@pytest.mark.parametrize(
    "options",
    [
        {"integrator": "bounded"},
        *(
            {"integrator": s, "backend": b, "boundary": "reflect"}
            for s in SCHEMES
            for b in BACKENDS
        ),
    ],
)
def test_a_lost_allele_stays_lost_and_the_run_says_since_when(options):
    p = df.create("wright-fisher", omega=[0, 0.5, 0, 0], selection=[3, 0, -1, 2])
    run = df.simulate(
        p, [0.2, 0.3, 0], t_end=2, dt=0.02, particles=1000, keep_paths=True, rng=1, **options
    )
    absent = p.domain.margins(run.paths) == 0
    said_lost = run.times[:, None, None] >= run.lost_at - 1e-9
    assert_array_equal(absent[..., [0, 2, 3]], said_lost[..., [0, 2, 3]])
    assert np.isinf(run.lost_at[:, 1]).all()
    assert 0 < np.isfinite(run.lost_at[:, 3]).mean() < 1
    assert_array_equal(run.fixed_at[:, 1], run.lost_at[:, [0, 2, 3]].max(axis=-1))


def test_where_nothing_absorbs_there_are_no_fates():
    run = df.simulate(df.create("wright-fisher", omega=[1, 1]), 0.5, t_end=0.01, dt=0.01, rng=1)
    assert run.lost_at is run.fixed_at is None


@pytest.mark.parametrize("particles", long_and_quick([5000], [50_000]))
def test_a_population_agrees_with_the_discrete_binomial_model(particles):
    """The chain of 2N gene copies is solved exactly. The two differ by terms of order 1 / N."""
    N, into, s, generations = 200, np.array([5e-4, 1e-3]), 0.005, 200
    x = np.arange(2 * N + 1) / (2 * N)
    chance = x * (1 + s) / (1 + s * x) * (1 - into.sum()) + into[0]
    chain = stats.binom.pmf(np.arange(2 * N + 1), 2 * N, chance[:, None])
    law = np.linalg.matrix_power(chain, generations)[80]
    p = df.create(
        "wright-fisher", effective_size=N, mutation_rates=into, selection_coefficients=[s, 0]
    )
    options = {"dt": 0.005, "particles": particles, "integrator": "bounded", "rng": 1}
    y = df.simulate(p, x[80], t_end=generations / (2 * N), **options).final
    assert_moments(y, [law @ x], [[law @ x**2 - (law @ x) ** 2]], relative_bias=1 / N)


def test_with_no_invariant_the_hooks_and_the_harness_say_so(tmp_path, default_sizes):
    for hook in (no_mutation(0, 0).invariant, no_mutation(0, 0).invariant_moments):
        with pytest.raises(df.NoInvariant, match="omega is 0 for allele 1"):
            hook()
    options = ["--particles", 5000, "--integrator", "exact", "--seed", 1, "--json"]
    done = command("check", "wright-fisher", "omega=0,0", *options, cwd=tmp_path)
    (result,) = json.loads(done.stdout)["results"]
    findings = {finding["name"]: finding for finding in result["findings"]}
    assert (done.returncode, result["invariant_mean"]) == (3, None)
    assert "no invariant law" in findings["means"]["message"]
    assert findings["moments over time"]["verdict"] == "pass"
    assert result["lost"][0]["share"] == result["fixed"][1]["share"] > 0


@pytest.mark.parametrize("omega", [(1e-4, 1e-4), (0.3, 2), (1e-4, 50), (1e6, 2e6)])
@pytest.mark.parametrize("d", [-3000, -2, 0.01, 60])
def test_the_selected_law_of_two_alleles_is_kummers(omega, d):
    law = df.create("wright-fisher", omega=omega, selection=[d + 1, 1]).invariant()
    with mpmath.workdps(40):
        a, theta = mpmath.mpf(omega[0]), mpmath.fsum(omega)
        M = [mpmath.hyp1f1(a + k, theta + k, d, maxterms=10**6) for k in range(3)]
        mean = a / theta * M[1] / M[0]
        variance = a * (a + 1) / (theta * (theta + 1)) * M[2] / M[0] - mean**2
        density = stats.beta(*omega).logpdf(0.33) + d * 0.33 - float(mpmath.log(M[0]))
    assert_allclose(law.moments().mean, float(mean), rtol=1e-9)
    assert_allclose(law.moments().covariance, float(variance), rtol=1e-6, atol=1e-14)
    assert_allclose(law.logpdf([0.33]), density, rtol=1e-9, atol=1e-7)
    assert law.logpdf(law.rvs(100, rng=0)).max() > -np.inf


@pytest.mark.parametrize("strength", [1, 100])
def test_the_selected_law_of_three_alleles(strength):
    p = df.create("wright-fisher", omega=[2, 1, 3], selection=np.array([3, 2.9, -1]) * strength)
    law, moments = p.invariant(), p.invariant_moments()
    nodes, weights = np.polynomial.legendre.leggauss(200)
    u, v = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2)
    y = np.stack([u, (1 - u) * v], axis=-1)
    mass = np.outer(weights, weights) / 4 * (1 - u) * np.exp(law.logpdf(y))
    assert_allclose([mass.sum(), *np.tensordot(mass, y, 2)], [1, *moments.mean], rtol=1e-8)
    assert_moments(law.rvs(100_000, rng=1), moments.mean, moments.covariance)


def test_selection_passes_the_harness(default_sizes):
    p = df.create("wright-fisher", omega=[2, 3, 4], selection=[5, -2, 0])
    report = df.check(p, particles=10_000, rng=1)
    assert report.verdict == "pass"
    assert "exact derivatives" in str(report.findings)


def test_buris_flies():
    """107 populations, over 19 generations, scatter as those of effective size 9 would."""
    counts = np.loadtxt(outside_data("buri_bw75.csv"), delimiter=",", skiprows=1)[1:, 1:]
    p = df.create("wright-fisher", effective_size=9, mutation_rates=[0, 0])
    times = np.arange(1, 20) / 18
    options = {"save_at": times, "particles": 100_000, "keep_paths": True, "rng": 1}
    y = df.simulate(p, 0.5, t_end=times[-1], integrator="exact", **options).paths[..., 0]
    for name, measure in {
        "heterozygosity": lambda x: 2 * x * (1 - x),
        "lost": lambda x: 1.0 * (x == 0),
        "fixed": lambda x: 1.0 * (x == 1),
    }.items():
        observed, model = counts @ measure(np.arange(33) / 32) / 107, measure(y)
        z = (observed - model.mean(axis=1)) / np.maximum(model.std(axis=1) / 107**0.5, 1e-9)
        print(name, *(np.round(v, 3) for v in (observed, model.mean(axis=1), z)), sep="\n")
        assert np.abs(z).max() < z_limit(3 * 19)


@pytest.mark.parametrize("integrator", ["euler-maruyama", "milstein-diagonal"])
@pytest.mark.parametrize(("start", "s"), [(0.001, 0.001), (0.999, -0.001)])
def test_gaussian_steps_from_a_single_copy_warn_that_too_many_fix(integrator, start, s):
    options = {"effective_size": 500, "mutation_rates": [0, 0], "selection_coefficients": [s, 0]}
    p = df.create("wright-fisher", **options)
    with pytest.warns(df.DiffusionsWarning, match=r"too close to a face that absorbs.*'bounded'"):
        df.simulate(p, [start], t_end=12, dt=0.02, integrator=integrator, rng=1)
    ensemble = df.Ensemble(p, np.full((1000, 1), start), integrator=integrator, rng=1)
    with pytest.warns(df.DiffusionsWarning, match="too close to a face that absorbs"):
        ensemble.advance(0.02)
    ensemble.advance(0.02)


GENOTYPES = np.array([[0, 8, 3], [8, -2, 5], [3, 5, 1]])


def test_selection_on_genotypes_has_its_drift_and_invariant(default_sizes):
    p = df.create("wright-fisher", omega=[2, 3, 2.5], selection=GENOTYPES)
    y = np.random.default_rng(0).dirichlet([1, 1, 1], 5)
    fitness, neutral = y @ GENOTYPES, df.create("wright-fisher", omega=p.omega)
    mean = np.sum(y * fitness, axis=-1)
    gain = y * (fitness - mean[:, None]) / 2
    assert p.drift(y[:, :2]) == pytest.approx(neutral.drift(y[:, :2]) + gain[:, :2])
    assert np.ptp(p.invariant().logpdf(y) - neutral.invariant().logpdf(y) - mean / 2) < 1e-12
    assert df.check(p, rng=1).verdict == "pass"


def test_genotypes_with_no_dominance_are_alleles():
    population, s = (
        {"effective_size": 50, "mutation_rates": [0.01, 0.02, 0.01]},
        np.array([0.1, 0, 0.3]),
    )
    p, q = (
        df.create("wright-fisher", **population, selection_coefficients=x)
        for x in (s, s + s[:, None])
    )
    assert df.sameness(p, q).level == "paths"
    assert q.invariant_moments().mean == pytest.approx(p.invariant_moments().mean, rel=1e-12)


def test_a_run_with_dominance_integrates_no_density(monkeypatch):
    monkeypatch.setattr(DensityLaw, "integrated", None)
    p = df.create("wright-fisher", omega=np.full(9, 4), selection=5 * np.eye(9))
    run = df.simulate(p, p.domain.center, t_end=0.01, dt=0.001, particles=9, rng=1)
    assert df.create(run.setup.kind, **run.setup.parameters) == p


@pytest.mark.parametrize("matrix", [[[0, 1], [2, 0]], np.zeros((3, 3))])
def test_a_matrix_that_is_not_one_of_genotypes_is_refused(matrix):
    with pytest.raises(df.InputError, match="symmetric matrix, with 2 rows"):
        df.create("wright-fisher", omega=[1, 1], selection=matrix)
