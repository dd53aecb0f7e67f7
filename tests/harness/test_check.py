import numpy as np
import pytest

import diffusions as df
from diffusions.harness.moments import check_moments
from support import KINDS, ONE_IN, SCHEMES, Custom, typical

BETA = df.create("beta", alpha=2, beta=2)


def failures(report):
    return " ".join(f.message for f in report.findings if f.verdict == "fail")


def test_a_coarse_step_fails_and_is_blamed_and_a_fine_one_passes():
    options = {"start": [0.1], "t_end": 5, "particles": 10_000, "rng": 1}
    coarse = df.check(BETA, dt=0.5, **options)
    assert coarse.verdict == "fail"
    assert coarse.run.covariance[-1, 0, 0] == pytest.approx(0.07, abs=0.003)
    assert "dt is too large" in failures(coarse)
    assert df.check(BETA, dt=0.001, **options).verdict == "pass"


@pytest.mark.parametrize("kind", KINDS)
def test_right_processes_pass_with_the_defaults(kind):
    assert df.check(typical(kind, 2), rng=1).verdict == "pass"


def test_a_variance_that_is_five_percent_off_fails():
    p = Custom(BETA.domain, BETA.drift, BETA.diffusion, df.Moments([0.5], [[0.05 * 1.05]]))
    assert "formulas" in failures(df.check(p, rng=1))


@pytest.mark.parametrize(
    "options", [{"particles": 1}, {"particles": 100}, {"start": "invariant", "t_end": 0.05}]
)
def test_a_run_that_shows_little_is_inconclusive(options):
    assert df.check(BETA, rng=1, **options).verdict == "inconclusive"


def test_with_no_invariant_nothing_is_shown():
    report = df.check(Custom(BETA.domain, BETA.drift, BETA.diffusion), particles=1000, rng=1)
    assert report.verdict == "inconclusive"


def test_exact_draws_raise_no_more_false_alarms_than_stated():
    from scipy import stats

    law, rate, trials = df.DirichletLaw([0.3, 2, 9]), 0.05, 1000
    samples = law.rvs(trials * 500, rng=1).reshape(trials, 500, 2)
    alarms = sum(
        any(f.verdict == "fail" for f in check_moments(y, law.moments(), rate)) for y in samples
    )
    assert alarms <= stats.binom(trials, rate).isf(1 / ONE_IN)


def test_compare_goes_process_by_process_and_repeats_check():
    options = {"particles": 2000, "rng": 1}
    reports = df.compare({"a": BETA, "b": typical("jacobi", 2)}, SCHEMES, **options).reports
    assert [(r.label, r.integrator) for r in reports] == [(x, s) for x in "ab" for s in SCHEMES]
    assert np.array_equal(reports[1].run.final, df.check(BETA, SCHEMES[1], **options).run.final)
