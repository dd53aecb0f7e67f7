"""A particle beside its twin, which takes two steps for each of its own on the same Brownian path.

The pair is a process like any other, and is compiled like one. So their small difference shows
without the noise of two separate runs, and no increments are ever stored.
"""

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.planning.method import Method
from diffusions.integrators.base import GaussianScheme, Order
from diffusions.integrators.boundary import Boundary
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Product
from diffusions.theory.account import Account


def with_twins(method: Method, rule: str) -> Method:
    """Its states are those of the coarse steps, and then those of the fine ones."""
    account = method.account
    pair = _Pair(account, Product(account.domain, account.domain), 2 * method.normals)
    return Method(Account(pair), _CoarseAndFine(method, method.boundary(rule)))


@attrs.frozen(eq=False)
class _Pair(Diffusion):
    _one: Account
    _domain: Product
    _normals: int

    @property
    def domain(self) -> Product:
        return self._domain

    @property
    def noise_dim(self) -> int:
        return self._normals

    def drift(self, y: Array) -> Array:
        return np.concatenate([self._one.drift(own) for own in np.split(y, 2, -1)], -1)

    def noise(self, y: Array, dW: Array) -> Array:
        dW = dW[..., : self._one.noise_dim]
        return np.concatenate([self._one.noise(own, dW) for own in np.split(y, 2, -1)], -1)


@attrs.frozen(eq=False)
class _CoarseAndFine(GaussianScheme):
    _method: Method
    _boundary: Boundary

    @property
    def _is_repaired_singly(self) -> bool:
        return self._boundary.singly

    def step(self, process: Diffusion, y: Array, dt: float, dW: Array) -> Array:
        step, boundary, root_half = self._method.step, self._boundary, 0.5**0.5
        (coarse, fine), parts = np.split(y, 2, -1), np.split(dW, 2 * self._method.substeps, -1)
        whole = np.concatenate(parts[::2], -1) + np.concatenate(parts[1::2], -1)
        first, second = np.split(dW * root_half, 2, -1)
        halfway = boundary.settle(boundary.hold(fine, step(fine, dt / 2, first)))
        fine = boundary.hold(halfway, step(halfway, dt / 2, second))
        return np.concatenate([step(coarse, dt, whole * root_half), fine], -1)

    def order(self, process: Diffusion) -> Order:
        return self._method.order
