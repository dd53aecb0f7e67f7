"""The Dirichlet diffusion."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

import diffusions as df
from diffusions_builtin import _parameters as parameters
from diffusions_builtin._parameters import Array


@attrs.frozen(init=False)
class Dirichlet(df.Diffusion):
    """Parts that each trade with the last one, Y_N, with a Dirichlet invariant.

    dY_i = b_i/2 [S_i Y_N - (1 - S_i) Y_i] dt + sqrt(kappa_i Y_i Y_N) dW_i
    """

    law_family = df.DirichletLaw
    speed_parameter = "kappa"

    b: Array = parameters.array_field()
    S: Array = parameters.array_field()
    kappa: Array = parameters.array_field()
    _law: df.DirichletLaw = attrs.field(init=False, eq=False, repr=False)

    def __init__(self, b: ArrayLike, S: ArrayLike, kappa: ArrayLike) -> None:
        b, S, kappa = parameters.coefficients(b, S, kappa)
        law = df.DirichletLaw(np.append(*parameters.common_shape("omega_N", b, S, kappa)))
        parameters.assign(self, b=b, S=S, kappa=kappa, _law=law)

    @classmethod
    def from_law(cls, omega: ArrayLike, kappa: ArrayLike = 1.0) -> Self:
        """The process whose invariant is Dirichlet(omega). kappa sets the K speeds."""
        law = df.DirichletLaw(omega)
        given = {"omega without its last entry": law.omega[:-1], "kappa": kappa}
        first, kappa = parameters.positive_vectors(**given)
        process = cls(*parameters.coefficients_from(first, law.omega[-1], kappa))
        return parameters.assign(process, _law=law)

    @property
    def omega(self) -> Array:
        return self._law.omega

    @property
    def domain(self) -> df.Simplex:
        return df.Simplex(self.b.size)

    def drift(self, y: Array) -> Array:
        y, y_N = np.split(self.domain.parts(y), [-1], axis=-1)
        return self.b * self.S / 2 * y_N - self.b * (1 - self.S) / 2 * y

    def diffusion(self, y: Array) -> Array:
        y, y_N = np.split(self.domain.parts(y), [-1], axis=-1)
        return np.sqrt(self.kappa * y * y_N)

    def invariant(self) -> df.DirichletLaw:
        return self._law

    def invariant_moments(self) -> df.Moments:
        return self._law.moments()
