"""The susceptible and the infected shares of N people. The last part has recovered."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class SIR(df.Diffusion):
    beta: float = 3
    gamma: float = 1
    N: float = 1000

    domain = df.Simplex(2)

    def drift(self, y):
        infections, recoveries = self.beta * y[..., 0] * y[..., 1], self.gamma * y[..., 1]
        return np.stack([-infections, infections - recoveries], axis=-1)

    def diffusion(self, y):
        sigma = np.zeros((*y.shape, 2))
        sigma[..., 1, 0] = np.sqrt(self.beta * y[..., 0] * y[..., 1] / self.N)
        sigma[..., 0, 0] = -sigma[..., 1, 0]
        sigma[..., 1, 1] = -np.sqrt(self.gamma * y[..., 1] / self.N)
        return sigma
