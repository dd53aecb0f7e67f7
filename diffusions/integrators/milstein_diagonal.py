"""Milstein's scheme, with only those terms of its double sum whose two noises are the same."""

from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.integrators.base import AWAY_FROM_FACES, GaussianScheme, Order, Step
from diffusions.integrators.euler_maruyama import EulerMaruyama
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Domain
from diffusions.model.points import interior_points
from diffusions.symbolic.array import Traced
from diffusions.symbolic.columns import slopes_along_columns
from diffusions.symbolic.function import Function
from diffusions.theory.account import Account

# Finite differences are taken this far inside the faces, over this share of the room there.
_CLEARANCE = 1e-7
_SHARE_OF_ROOM = 1e-3


@attrs.frozen
class MilsteinDiagonal(GaussianScheme):
    """Euler-Maruyama plus 1/2 sum_m (sum_k sigma_km d_k sigma_im) (dW_m^2 - dt)."""

    def step(self, process: Diffusion, y: Array, dt: float, dW: Array) -> Array:
        return self.stepper(process)(y, dt, dW)

    def stepper(self, process: Diffusion) -> Step:
        account, euler = Account.of(process), EulerMaruyama().stepper(process)
        noise = account.readings["noise"].graph
        correction: Step = (
            partial(_differenced_correction, account)
            if noise is None
            else _exact_correction(account.domain, noise.for_algebra())
        )
        return lambda y, dt, dW: euler(y, dt, dW) + correction(y, dt, dW)

    def order(self, process: Diffusion) -> Order:
        account = Account.of(process)
        if account.readings["noise"].mixes_particles or _couples_noises(account):
            why = "; the terms that couple two noises are left out, and here they are not zero"
            return Order(strong=0.5, weak=1.0, condition=AWAY_FROM_FACES + why)
        return Order(strong=1.0, weak=1.0, condition=AWAY_FROM_FACES)


def _couples_noises(account: Account) -> bool:
    y = np.vstack([account.threshold_points[:32], interior_points(account.domain, 4)])
    return any(
        np.abs(np.delete(slope, m, axis=-1)).max(initial=0) > 1e-9 * np.abs(slope[-4:]).max()
        for m, slope in enumerate(_slopes_along_noises(account, y))
    )


def _exact_correction(domain: Domain, noise: Function) -> Function:
    y, dW = noise.inputs
    graph = y[0].graph
    dt = graph.variable()
    margins = Traced.of(graph, domain.margins(Traced.of(graph, [y]))).nodes[0]
    outside = [margin < 0 for margin in margins]
    weights = [0.5 * (dW_m * dW_m - dt) for dW_m in dW]
    return Function([y, [dt], dW], slopes_along_columns(noise, weights, never=outside))


def _differenced_correction(account: Account, y: Array, dt: float, dW: Array) -> Array:
    slopes = [slope[..., m] for m, slope in enumerate(_slopes_along_noises(account, y))]
    correction: Array = np.sum(np.stack(slopes, axis=-1) * (dW**2 - dt)[..., None, :], axis=-1) / 2
    return correction


def _slopes_along_noises(account: Account, y: Array) -> Iterator[Array]:
    """For each noise m, sum_k sigma_km d_k sigma as (..., K, M), from points inside the domain."""
    domain = account.domain
    near_face = domain.margins(y).min(axis=-1, keepdims=True) < _CLEARANCE
    y = np.where(near_face, y + _CLEARANCE * (domain.center - y), y)
    margins, sigma = domain.margins(y), account.sigma(y)
    for column in np.moveaxis(sigma, -1, 0):
        speed = np.max(np.abs(domain.margins(y + column) - margins) / margins, axis=-1)
        h = _SHARE_OF_ROOM / np.where(speed > 0, speed, 1)[..., None]
        ahead, behind = (account.sigma(y + s * h * column) for s in (1, -1))
        yield (ahead - behind) / (2 * h[..., None])
