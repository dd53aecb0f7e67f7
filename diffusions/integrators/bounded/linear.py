"""The move of one coordinate near a face at which its noise is not like a square root.

The drift is taken to be linear and the variance constant, which gives the mean and the variance of
the new distance from the face. That distance is drawn from a normal law or, where the noise can
never take a path to the face, from a lognormal one.
"""

import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.model.points import from_margins, widths
from diffusions.theory.account import Account
from diffusions.theory.faces import Kind

_SECANT = 1e-4


def move_linearly(
    account: Account,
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
    domain, (near, far), i = account.domain, faces, min(faces)
    inward = (1 if near == i else -1) / widths(domain)[i]
    x, total = margins[rows, near], margins[rows, near] + margins[rows, far]
    deeper, shift = margins.copy(), _SECANT * total
    deeper[rows, near] += shift
    deeper[rows, far] -= shift
    # The hooks see every particle, in case they take one's drift from the others.
    y = from_margins(domain, margins)
    a, a_deeper = (inward * account.drift(z)[rows, i] for z in (y, from_margins(domain, deeper)))
    B = inward**2 * account.variance(y, i)[rows]
    # Only a pull back is followed within the step, which keeps a stiff drift stable.
    slope = np.where(shift > 0, np.minimum((a_deeper - a) / shift, 0), 0)
    mean, variance = x + a * dt * exprel(slope * dt), B * dt * exprel(2 * slope * dt)

    normal = rng.standard_normal(len(rows))
    after = mean + np.sqrt(variance) * normal
    if kind is Kind.FAST:
        spread = np.log1p(variance / mean**2)
        lognormal = mean * np.exp(np.sqrt(spread) * normal - spread / 2)
        after = np.where((mean > 0) & np.isfinite(spread), lognormal, after)
    inside = np.where(np.isfinite(after), np.clip(after, 0, total), np.nan)
    margins[rows, near], margins[rows, far] = inside, total - inside
    overshoots[rows, near] += after - inside
    overshoots[rows, far] -= after - inside
