"""The Wright-Fisher diffusion."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

import diffusions as df
from diffusions_builtin import _parameters as parameters
from diffusions_builtin._parameters import Array

# Makes 0 / 0 come out as 0. Every ratio below lies in [0, 1], so nothing else is changed.
_TINY = 1e-150


@attrs.frozen(init=False)
class WrightFisher(df.Diffusion):
    """Allele frequencies under mutation and genetic drift, with a Dirichlet invariant.

    dY_i = (omega_i - theta Y_i)/2 dt + (sigma dW)_i,   theta = sum(omega),
    where sigma is the lower triangular factor of B_ij = Y_i (delta_ij - Y_j).
    """

    omega: Array = parameters.array_field()

    def __init__(self, omega: ArrayLike) -> None:
        parameters.assign(self, omega=df.as_array("omega", df.DirichletLaw(omega).omega))

    @classmethod
    def from_law(cls, omega: ArrayLike) -> Self:
        """The coefficients are the parameters of the law."""
        return cls(omega)

    @property
    def domain(self) -> df.Simplex:
        return df.Simplex(self.omega.size - 1)

    def drift(self, y: Array) -> Array:
        theta = float(self.omega.sum())
        return self.omega[:-1] / 2 - theta / 2 * self.domain.coordinates(y)

    def noise(self, y: Array, dW: Array) -> Array:
        # sigma_ii = sqrt(y_i R_i / R_(i-1)), and sigma_ij = -y_i sigma_jj / R_j for j < i.
        y, R = self.domain.coordinates(y), self.domain.remainders(y)
        inverse_R = 1 / np.maximum(R, _TINY)
        own: Array = np.sqrt(y * inverse_R[..., :-1] * R[..., 1:]) * dW
        taken = np.cumsum((own * inverse_R[..., 1:])[..., :-1], axis=-1)
        before: Array = np.concatenate([np.zeros_like(own[..., :1]), taken], axis=-1)
        return own - y * before

    def invariant(self) -> df.DirichletLaw:
        return df.DirichletLaw(self.omega)

    def invariant_moments(self) -> df.Moments:
        return self.invariant().moments()
