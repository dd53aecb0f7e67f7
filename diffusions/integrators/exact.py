"""Draws from the true transition law, for processes that offer it."""

import math

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import NoTransition
from diffusions.integrators.base import Drawn, Order, Sampler
from diffusions.model.diffusion import Diffusion


@attrs.frozen
class Exact(Sampler):
    """Jumps from one saved time to the next with the hook `Diffusion.transition`."""

    needs_dt = False

    def sample(self, process: Diffusion, y: Array, dt: float, rng: np.random.Generator) -> Drawn:
        return process.transition(y, dt, rng), {}

    def order(self, process: Diffusion) -> Order:
        return Order(
            math.inf, math.inf, "always: the process's exact transitions have no step error"
        )

    def objection(self, process: Diffusion) -> str | None:
        try:
            process.transition(process.domain.center[None], 1.0, np.random.default_rng(0))
        except NoTransition as reason:
            return f"{reason} Try the integrator 'bounded'."
        return None
