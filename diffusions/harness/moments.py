"""The check of simulated means and covariances against those of the invariant."""

from collections.abc import Iterator

import numpy as np

from diffusions.arguments import Array
from diffusions.harness.findings import (
    COARSEST_RESOLUTION,
    STEP_ALLOWANCE,
    Estimate,
    Finding,
    Verdict,
    overall,
)
from diffusions.model.moments import Moments

FEWEST_PARTICLES = 30


def check_moments(y: Array, exact: Moments, false_alarm_rate: float) -> list[Finding]:
    """Judge the states `y`. The rate is shared equally among all the moments."""
    from scipy.special import stdtrit

    n, K = y.shape
    quantile = -stdtrit(max(n - 1, 1), false_alarm_rate / (K * (K + 3)))
    deviations = np.ascontiguousarray(y.T) - y.mean(axis=0)[:, None]
    sd, simulated_sd = np.sqrt(np.abs(np.diag(exact.covariance))), deviations.std(axis=-1)

    def judge(name: str, terms: Array, value: float, axes: list[int]) -> tuple[Estimate, float]:
        scale, simulated_scale = float(sd[axes].prod()), float(simulated_sd[axes].prod())
        simulated, spread = float(terms.mean()), float(terms.std())
        centered = (terms - simulated) / (spread or 1)
        skewness = abs(float(np.mean(centered * centered * centered)))
        # A sample that is too narrow by chance must not also make its own error look small.
        error = spread / n**0.5 * max(1, scale / (simulated_scale or np.inf))
        # The Cornish-Fisher term: the mean of skewed terms has a heavier tail than Student's.
        errors = quantile + skewness * (2 * quantile**2 + 1) / (6 * n**0.5)
        tolerance = STEP_ALLOWANCE * scale + errors * error
        resolution = tolerance / scale if scale and n >= FEWEST_PARTICLES else np.inf
        verdict: Verdict = "pass" if resolution <= COARSEST_RESOLUTION else "inconclusive"
        if abs(simulated - value) > tolerance and n >= FEWEST_PARTICLES:
            verdict = "fail"
        return Estimate(name, simulated, float(value), error, float(tolerance), verdict), resolution

    means = [judge(moment_name(i), y[:, i], exact.mean[i], [i]) for i in range(K)]
    unbiased = n / max(n - 1, 1)
    covariances = [
        judge(
            moment_name(i, j),
            deviations[i] * deviations[j] * unbiased,
            exact.covariance[i, j],
            [i, j],
        )
        for i, j in pairs(K)
    ]
    return [
        _finding("means", means, "of a standard deviation"),
        _finding("covariances", covariances, "of a variance"),
    ]


def pairs(K: int) -> Iterator[tuple[int, int]]:
    """The variances, then the covariances."""
    yield from ((i, i) for i in range(K))
    yield from ((i, j) for i in range(K) for j in range(i + 1, K))


def moment_name(i: int, j: int | None = None) -> str:
    if j is None:
        return f"mean y{i + 1}"
    return f"var y{i + 1}" if i == j else f"cov y{i + 1} y{j + 1}"


def _finding(name: str, judged: list[tuple[Estimate, float]], unit: str) -> Finding:
    estimates, resolutions = zip(*judged, strict=True)
    verdict, resolution = overall(e.verdict for e in estimates), float(max(resolutions))
    if verdict == "fail":
        worst = max(estimates, key=lambda e: abs(e.simulated - e.exact) / (e.tolerance or 1e-300))
        message = (
            f"{worst.name} is {worst.simulated:.4g} but should be {worst.exact:.4g}, "
            f"give or take {worst.tolerance:.2g}."
        )
    elif verdict == "pass":
        message = f"They match the invariant to within {resolution:.1%} {unit}."
    else:
        message = (
            f"An error of over {COARSEST_RESOLUTION:.0%} {unit} could go unseen. "
            "Use more particles."
        )
    known = resolution if np.isfinite(resolution) else None
    return Finding(name, verdict, message, resolution=known, estimates=estimates)
