"""Quick looks at whether the step of a run is far too large."""

from contextlib import suppress

import numpy as np

from diffusions.arguments import Array
from diffusions.model.calls import call_hook
from diffusions.theory.account import Account
from diffusions.theory.rates import rounded

_POINTS = 256
_LARGEST_STUDIED_DIM = 100
# The medians of |Z| and of Z^2 for a standard normal Z.
_MEDIAN_SIZE, _MEDIAN_SQUARE = 0.674, 0.455


def stiffness_advice(account: Account, dt: float) -> str | None:
    """Too large means that a typical step goes further than the invariant law is wide."""
    domain, rng = account.domain, np.random.default_rng(0)
    y = (
        account.typical_points[:_POINTS]
        if account.law is None
        else call_hook(account.law, "rvs", _POINTS, rng=rng)
    )
    y = y[domain.margins(y).min(axis=-1) >= 0]
    if len(y) < _POINTS / 8:
        return None
    margins = domain.margins(y)
    # With no invariant, only the domain has a width. A part lost to rounding has none.
    sd = 0.5 if account.moments is None else np.maximum(margins.std(axis=0), 1e-9)
    with np.errstate(all="ignore"):
        drift, noise = (
            np.median(np.abs(domain.margins(y + move) - margins), axis=0) / sd
            for move in (
                account.drift(y) * dt,
                account.noise(y, rng.normal(0, dt**0.5, (len(y), account.noise_dim))),
            )
        )
        relaxations = max(drift.max() / _MEDIAN_SIZE, noise.max() ** 2 / (2 * _MEDIAN_SQUARE))
        if not relaxations > 1:
            return None
        better = 0.025 * dt / relaxations
        if account.dim <= _LARGEST_STUDIED_DIM:
            with suppress(np.linalg.LinAlgError):  # Where the drift overflows, the estimate stands.
                better = min(better, account.rates.coarsest_step)
    return (
        f"dt = {dt:g} is far too large: the process is stiff at this step, and relaxes about "
        f"{rounded(relaxations):g} times within it, so the result will be wrong. "
        f"dt = {rounded(better):g} would do."
    )


def overshoot_bias(account: Account, start: Array, dt: float) -> float:
    """What clipping a Gaussian step adds to a particle's distance from an absorbing face, as a
    share of its distance at the `start` (n, K). The chance of escape is off by about as much.

    Where the variance across the face is c x, clipping adds about 0.75 c dt in all, as measured on
    Wright-Fisher. From the middle, what the opposite face adds cancels that.
    """
    faces, y = list(account.absorbing), start[np.linspace(0, len(start) - 1, _POINTS).astype(int)]
    x = account.domain.margins(y)[:, faces]
    dW = np.random.default_rng(0).normal(0, dt**0.5, (len(y), account.noise_dim))
    with np.errstate(all="ignore"):
        move = account.domain.margins(y + account.noise(y, dW))[:, faces] - x
        shares = 0.75 * np.sum(move**2 / x * (1 - 2 * x), axis=0, where=x > 0) / x.sum(axis=0)
    return float(np.max(shares, initial=0, where=np.isfinite(shares)))
