"""The move of coordinates that share their noises, where those vanish at least like the distance
from each face.

The log of each margin then has a bounded noise, and takes the Gaussian step.
"""

import numpy as np

from diffusions.arguments import Array
from diffusions.model.domains import Piece, Simplex, real_faces, window
from diffusions.model.points import from_margins, widths
from diffusions.theory.account import Account

# 1 - sum(y) shows no smaller margin, so the hooks are read at least this far inside.
_CLEARANCE = 1e-10


def move_geometrically(
    account: Account,
    factors: list[Piece],
    margins: Array,
    overshoots: Array,
    dt: float,
    rng: np.random.Generator,
) -> None:
    domain, is_real = window(account.domain), real_faces(account.domain)
    middle = domain.margins(domain.center)
    read_at = margins + _CLEARANCE * (middle - margins)
    y = from_margins(domain, read_at)
    dW = rng.normal(0, dt**0.5, (len(y), account.noise_dim))
    drift, sigma = account.drift(y), account.sigma(y)
    for factor, own, faces in factors:
        # The drift and each column of sigma, as changes of the margins.
        moves = np.concatenate([drift[:, own, None], sigma[:, own]], -1) / widths(domain)[own, None]
        is_simplex = isinstance(factor, Simplex)
        moves = np.hstack([moves, -moves.sum(axis=1, keepdims=True) if is_simplex else -moves])
        x, a, noise = margins[:, faces], moves[..., 0] * dt, moves[..., 1:]
        rate, relative = a / read_at[:, faces], noise / read_at[:, faces, None]
        # An inflow does not shrink with the margin, and so is added.
        mean = np.where(rate > 0.5, x + a, x * np.exp(np.minimum(rate, 0.5)))
        spread = np.einsum("nfm,nfm->nf", relative, relative) * dt
        after = mean * np.exp(np.einsum("nfm,nm->nf", relative, dW) - spread / 2)
        if is_simplex:
            margins[:, faces] = after / after.sum(axis=-1, keepdims=True)
            continue
        plain = x + a + np.einsum("nfm,nm->nf", noise, dW)
        (low, high), (has_low, has_high) = np.split(after, 2, -1), np.split(is_real[faces], 2)
        choices = [low / (low + high), low, 1 - high]
        low = np.select([has_low & has_high, has_low, has_high], choices, plain[:, : factor.dim])
        margins[:, faces] = np.hstack([low, 1 - low])
