"""The open share of N gates of ion channels."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class Gate(df.Diffusion):
    opening: float = 1
    closing: float = 1.2
    N: float = 1000

    domain = df.Box([0], [1])

    def drift(self, y):
        return self.opening * (1 - y) - self.closing * y

    def diffusion(self, y):
        return np.sqrt((self.opening * (1 - y) + self.closing * y) / self.N)

    def invariant_moments(self):
        share = self.opening / (self.opening + self.closing)
        return df.Moments(mean=[share], covariance=[[share * (1 - share) / self.N]])
