"""Draws from the true transition law, for processes that offer it."""

import math

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.integrators.base import Draw, Drawn, Order, Sampler
from diffusions.model.diffusion import Diffusion
from diffusions.theory.account import Account


@attrs.frozen
class Exact(Sampler):
    """Jumps from one saved time to the next with the hook `Diffusion.transition`."""

    needs_dt = False

    def sample(self, process: Diffusion, y: Array, dt: float, rng: np.random.Generator) -> Drawn:
        return process.transition(y, dt, rng), {}

    def stepper(self, process: Diffusion) -> Draw:
        account = Account.for_steps(process)
        if (transition := account.transition) is None:
            raise account.why_no("transition")
        return lambda y, dt, rng: (transition(y, dt, rng), {})

    def order(self, process: Diffusion) -> Order:
        return Order(
            math.inf, math.inf, "always: the process's exact transitions have no step error"
        )

    def objection(self, process: Diffusion) -> str | None:
        account = Account.of(process)
        if account.transition is None:
            return f"{account.why_no('transition')} Try the integrator 'bounded'."
        return None
