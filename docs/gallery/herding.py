"""The share of a market that holds one opinion, as people copy each other."""

import attrs
import numpy as np
from scipy.special import betaln

import diffusions as df


@attrs.frozen
class SymmetricBeta(df.Law):
    shape: float

    def logpdf(self, y):
        return (self.shape - 1) * np.log(y * (1 - y))[..., 0] - betaln(self.shape, self.shape)


@attrs.frozen
class Herding(df.Diffusion):
    own: float = 0.4
    copying: float = 1

    domain = df.Box([0], [1])

    def drift(self, y):
        return self.own * (1 - 2 * y)

    def diffusion(self, y):
        return np.sqrt(2 * self.copying * y * (1 - y))

    def invariant(self):
        return SymmetricBeta(self.own / self.copying)
