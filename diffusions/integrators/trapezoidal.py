"""The weak trapezoidal rule of Anderson and Mattingly.

Half a step with a and B frozen at y leads to y*. The second half takes 2 a(y*) - a(y) as its drift,
and 2 B(y*) - B(y), cut at 0, as its variance.
"""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.integrators.base import AWAY_FROM_FACES, GaussianScheme, Order, Step
from diffusions.model.diffusion import Diffusion
from diffusions.model.points import just_inside
from diffusions.symbolic.function import Function
from diffusions.theory.account import Account
from diffusions.theory.noise import NoiseForm


@attrs.frozen
class Trapezoidal(GaussianScheme):
    """Weak order 2 for a diagonal B, from two readings of the hooks and no derivative."""

    substeps = 2
    _is_repaired_singly = True

    def step(self, process: Diffusion, y: Array, dt: float, dW: Array) -> Array:
        return self.stepper(process)(y, dt, dW)

    def stepper(self, process: Diffusion) -> Step:
        account = Account.for_steps(process)
        variances = _under_the_roots(account)
        second_noise = (
            partial(_rescaled, account)
            if variances is None
            else partial(_from_variances, variances)
        )
        return partial(_step, account, second_noise)

    def order(self, process: Diffusion) -> Order:
        return Order(strong=0.5, weak=2.0, condition=f"{AWAY_FROM_FACES}, and the hooks are smooth")

    def objection(self, process: Diffusion) -> str | None:
        if set(Account.of(process).noise_forms) == {NoiseForm.DIAGONAL}:
            return None
        return "it needs a diagonal B, and here the noises of the coordinates are correlated."


def _step(
    account: Account,
    second_noise: Callable[[Array, Array, Array], Array],
    y: Array,
    dt: float,
    dW: Array,
) -> Array:
    first, second = np.split(dW, 2, axis=-1)
    half, a = dt / 2, account.drift(y)
    halfway = y + a * half + account.noise(y, first)
    read_at = just_inside(account.domain, halfway)
    return halfway + (2 * account.drift(read_at) - a) * half + second_noise(y, read_at, second)


def _from_variances(variances: Function, y: Array, halfway: Array, dW: Array) -> Array:
    noise: Array = np.sqrt(np.maximum(2 * variances(halfway) - variances(y), 0)) * dW
    return noise


def _rescaled(account: Account, y: Array, halfway: Array, dW: Array) -> Array:
    """The noise at y* keeps its sign and its Brownian motions, and gets the wanted variance."""
    before, sigma = account.diffusion(y), account.diffusion(halfway)
    if sigma.ndim == y.ndim:
        size = np.sqrt(np.maximum(2 * sigma * sigma - before * before, 0))
        return np.where(sigma < 0, -size, size) * dW
    B, B_halfway = (np.sum(s * s, axis=-1) for s in (before, sigma))
    factor = np.sqrt(np.maximum(2 - B / np.maximum(B_halfway, np.finfo(float).tiny), 0))
    noise: Array = factor * account.noise(halfway, dW)
    return noise


def _under_the_roots(account: Account) -> Function | None:
    """B_ii, if each noise was written as sqrt(B_ii) dW_i. That saves a root and a square."""
    if (graph := account.readings["noise"].graph) is None or account.noise_dim != account.dim:
        return None
    y, dW = graph.inputs
    variances = [
        root.args[0]
        for output, own in zip(graph.outputs, dW, strict=True)
        if output.op == "multiply"
        for root, other in (output.args, output.args[::-1])
        if other is own and root.op == "sqrt"
    ]
    return Function([y], variances) if len(variances) == len(y) else None
