"""A quick look, before a run, at whether its step is far too large."""

from contextlib import suppress

import numpy as np

from diffusions.theory.rates import rounded
from diffusions.theory.subject import Subject

_POINTS = 256
_LARGEST_STUDIED_DIM = 100
# The medians of |Z| and of Z^2 for a standard normal Z.
_MEDIAN_SIZE, _MEDIAN_SQUARE = 0.674, 0.455


def stiffness_advice(subject: Subject, dt: float) -> str | None:
    """Too large means that a typical step goes further than the invariant law is wide."""
    process, domain, rng = subject.process, subject.process.domain, np.random.default_rng(0)
    y = (
        subject.typical_points[:_POINTS]
        if subject.law is None
        else subject.law.rvs(_POINTS, rng=rng)
    )
    y = y[domain.margins(y).min(axis=-1) >= 0]
    if len(y) < _POINTS / 8:
        return None
    margins = domain.margins(y)
    # With no invariant, only the domain has a width. A part lost to rounding has none.
    sd = 0.5 if subject.moments is None else np.maximum(margins.std(axis=0), 1e-9)
    with np.errstate(all="ignore"):
        drift, noise = (
            np.median(np.abs(domain.margins(y + move) - margins), axis=0) / sd
            for move in (
                process.drift(y) * dt,
                process.noise(y, rng.normal(0, dt**0.5, (len(y), process.noise_dim))),
            )
        )
        relaxations = max(drift.max() / _MEDIAN_SIZE, noise.max() ** 2 / (2 * _MEDIAN_SQUARE))
        if not relaxations > 1:
            return None
        better = 0.025 * dt / relaxations
        if process.dim <= _LARGEST_STUDIED_DIM:
            with suppress(np.linalg.LinAlgError):  # Where the drift overflows, the estimate stands.
                better = min(better, subject.rates.coarsest_step)
    return (
        f"dt = {dt:g} is far too large: the process is stiff at this step, and relaxes about "
        f"{rounded(relaxations):g} times within it, so the result will be wrong. "
        f"dt = {rounded(better):g} would do."
    )
