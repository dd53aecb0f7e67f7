"""Whether the stated density is stationary under the stated drift and noise."""

import numpy as np

from diffusions.errors import brief
from diffusions.harness.findings import Outcome, Skipped, stated_law
from diffusions.model.points import interior_points, room
from diffusions.symbolic.jets import jet
from diffusions.theory.account import Account

# The second derivatives of sigma have K^4 entries at each point.
_LARGEST_DIM = 30
_EXACT_TOLERANCE, _DIFFERENCED_TOLERANCE = 1e-10, 1e-5


def check_fokker_planck(account: Account) -> Outcome:
    """div J = 0 for the flux J_i = a_i F - 1/2 sum_j d_j (B_ij F). J itself need not vanish."""
    law, K = stated_law(account), account.dim
    if K > _LARGEST_DIM:
        raise Skipped(f"Second derivatives are taken up to K = {_LARGEST_DIM}.")
    count = max(2, min(50, 400_000 // K**4))
    typical = account.typical_points
    clear = typical[account.domain.margins(typical).min(axis=-1) > 1e-4]
    y = np.concatenate([clear[:count], interior_points(account.domain, count)])
    hooks = (account.drift, account.sigma, law.logpdf)
    a, sigma, log_F = jets = [jet(hook, y, room(account.domain, y)) for hook in hooks]

    s, ds, score = sigma.value, sigma.gradient, log_F.gradient
    B = s @ s.swapaxes(1, 2)
    div_s = np.einsum("niim->nm", ds)
    div_B = np.einsum("njim,njm->ni", ds, s) + np.einsum("nim,nm->ni", s, div_s)
    # The terms of div J / F.
    terms = np.array(
        [
            np.einsum("nii->n", a.gradient),
            np.vecdot(a.value, score),
            -np.einsum("nijim,njm->n", sigma.hessian, s),
            -(np.vecdot(div_s, div_s) + np.einsum("njim,nijm->n", ds, ds)) / 2,
            -np.vecdot(div_B, score),
            -np.einsum("nij,nij->n", B, log_F.hessian) / 2,
            -np.einsum("ni,nij,nj->n", score, B, score) / 2,
        ]
    )
    # The pace of the noise is added to the scale, for points where every term is zero.
    pace = np.einsum("nii,i->n", B, 1 / np.ptp(y, axis=0) ** 2)
    residual = np.abs(terms.sum(axis=0)) / (np.abs(terms).sum(axis=0) + pace + 1e-300)
    pull = np.vecdot(B, score[:, None])
    size = np.abs(a.value) + np.abs(div_B) + np.abs(pull)
    flux = np.abs(a.value - (div_B + pull) / 2).max() / (size.max() + 1e-300)

    exact = all(one.exact for one in jets)
    tolerance = _EXACT_TOLERANCE if exact else _DIFFERENCED_TOLERANCE
    method = "exact derivatives" if exact else "finite differences, as a hook cannot be traced"
    worst = int(np.argmax(residual))
    if not residual[worst] <= tolerance:
        message = (
            f"The density is not stationary: at y = {brief(y[worst].round(4))} the Fokker-Planck "
            f"residual is {residual[worst]:.2g} of its terms. The drift, the noise or the density "
            "is wrong."
        )
        return Outcome("fail", message, tolerance)
    if K == 1 and flux > tolerance:
        return Outcome("fail", "The density needs a flux through the faces.", tolerance)
    kind = "reversible" if flux <= tolerance else "not reversible"
    message = f"The residual is {residual[worst]:.1g}, from {method}. The process is {kind}."
    return Outcome("pass", message, tolerance)
