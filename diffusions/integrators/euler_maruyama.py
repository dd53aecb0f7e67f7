"""The Euler-Maruyama scheme."""

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.integrators.base import AWAY_FROM_FACES, GaussianScheme, Order
from diffusions.model.diffusion import Diffusion


@attrs.frozen
class EulerMaruyama(GaussianScheme):
    """The plain step: y + a dt + sigma dW."""

    def step(self, process: Diffusion, y: Array, dt: float, dW: Array) -> Array:
        # Copies, as a hook may work in place on what it is given.
        return y + process.drift(np.copy(y)) * dt + process.noise(np.copy(y), np.copy(dW))

    def order(self, process: Diffusion) -> Order:
        return Order(strong=0.5, weak=1.0, condition=AWAY_FROM_FACES)
