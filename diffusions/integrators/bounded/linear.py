"""The move of one coordinate that is not resampled between its two faces.

The drift is taken to be linear, which gives the mean and the variance of the new distance from the
nearer face. That distance is drawn from a normal law or, where the noise can never take a path to
the face, from a lognormal one. Noise like a square root, opposite an infinite bound, gets the
transition of a Cox-Ingersoll-Ross process.
"""

import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.model.domains import window
from diffusions.model.points import from_margins, widths
from diffusions.theory.account import Account
from diffusions.theory.faces import Kind

_SECANT = 1e-4
# Any less would need a Poisson draw too large to count.
_LEAST_NOISE = 1e-17


def move_linearly(
    account: Account,
    i: int,
    kind: Kind,
    faces: tuple[int, int],
    margins: Array,
    overshoots: Array,
    rows: NDArray[np.intp],
    dt: float,
    rng: np.random.Generator,
) -> None:
    """Moves these rows between the near face, which is of this kind, and the far one."""
    from scipy.special import exprel

    if not rows.size:
        return
    domain, (near, far) = window(account.domain), faces
    inward = (1 if near < far else -1) / widths(domain)[i]
    x, total = margins[rows, near], margins[rows, near] + margins[rows, far]
    least = -np.inf if kind is Kind.ABSENT else 0
    most = np.inf if account.faces[far].kind is Kind.ABSENT else total
    deeper, shift = margins.copy(), _SECANT * np.minimum(most, 1 + np.abs(x))
    deeper[rows, near] += shift
    deeper[rows, far] -= shift
    # The hooks see every particle, in case they take one's drift from the others.
    y = from_margins(domain, margins)
    a, a_deeper = (inward * account.drift(z)[rows, i] for z in (y, from_margins(domain, deeper)))
    B = inward**2 * account.variance(y, i)[rows]
    # Only a pull back is followed within the step, which keeps a stiff drift stable.
    slope = np.where(shift > 0, np.minimum((a_deeper - a) / shift, 0), 0)
    mean, variance = x + a * dt * exprel(slope * dt), B * dt * exprel(2 * slope * dt)

    if kind is Kind.ROOT:
        B_deeper = inward**2 * account.variance(from_margins(domain, deeper), i)[rows]
        after = _feller(x, a, slope, np.where(x > 0, B / x, B_deeper / shift), dt, rng)
    else:
        normal = rng.standard_normal(len(rows))
        after = mean + np.sqrt(variance) * normal
    if kind is Kind.FAST:
        # Growth and noise in proportion to the distance are followed exactly.
        grown = np.where(x > 0, np.clip((a_deeper - a) / shift, 0, a / x), 0)
        mean = np.where(grown > 0, x + a * dt * exprel(np.minimum(grown * dt, 1)), mean)
        inflow = np.maximum(a - (a_deeper - a) / shift * x, 0)
        spread = np.where(x > 0, B / x**2 * dt * exprel(-2 * inflow * dt / mean), 0)
        lognormal = mean * np.exp(np.sqrt(spread) * normal - spread / 2)
        after = np.where((mean > 0) & np.isfinite(spread), lognormal, after)
    inside = np.where(np.isfinite(after), np.clip(after, least, most), np.nan)
    margins[rows, near], margins[rows, far] = inside, total - inside
    overshoots[rows, near] += after - inside
    overshoots[rows, far] -= after - inside


def _feller(
    x: Array, a: Array, slope: Array, c: Array, dt: float, rng: np.random.Generator
) -> Array:
    """After a time dt, where the variance is c x and the drift is linear."""
    from scipy.special import exprel

    # What would be an outflow at the face is taken as a faster decay.
    inflow = np.maximum(a - slope * x, 0)
    slope = np.where(x > 0, (a - inflow) / x, slope)
    span, left = dt * exprel(slope * dt), x * np.exp(slope * dt)
    scale = np.maximum(c * span / 2, _LEAST_NOISE * (left + inflow * span) + 1e-300)
    is_sound = np.isfinite(left + inflow + scale)
    shape = rng.poisson(np.where(is_sound, left / scale, 0)) + inflow * span / scale
    return scale * rng.standard_gamma(np.where(is_sound, shape, 0)) + np.where(is_sound, 0, np.nan)
