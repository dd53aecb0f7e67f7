"""A bounded noise, which a steep drift holds between -1 and 1."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class TsallisBorland(df.Diffusion):
    pull: float = 1
    variance: float = 0.2

    domain = df.Box([-1], [1])

    def drift(self, y):
        return -self.pull * y / (1 - y**2)

    def diffusion(self, y):
        return np.full_like(y, self.variance**0.5)

    def invariant_moments(self):
        return df.Moments(mean=[0], covariance=[[1 / (3 + 2 * self.pull / self.variance)]])
