"""Milstein's scheme, with only those terms of its double sum whose two noises are the same."""

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.integrators.base import AWAY_FROM_FACES, GaussianScheme, Order, Step
from diffusions.integrators.euler_maruyama import EulerMaruyama
from diffusions.model.diffusion import Diffusion
from diffusions.model.points import interior_points
from diffusions.theory.account import Account
from diffusions.theory.calculus import noise_slopes, weighted_noise_slopes


@attrs.frozen
class MilsteinDiagonal(GaussianScheme):
    """Euler-Maruyama plus 1/2 sum_m (sum_k sigma_km d_k sigma_im) (dW_m^2 - dt)."""

    def step(self, process: Diffusion, y: Array, dt: float, dW: Array) -> Array:
        return self.stepper(process)(y, dt, dW)

    def stepper(self, process: Diffusion) -> Step:
        euler, slopes = (
            EulerMaruyama().stepper(process),
            weighted_noise_slopes(Account.for_steps(process)),
        )
        return lambda y, dt, dW: euler(y, dt, dW) + slopes(y, 0.5 * (dW * dW - dt))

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
        for m, slope in enumerate(noise_slopes(account, y))
    )
