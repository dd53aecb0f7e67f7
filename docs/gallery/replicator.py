"""Rock, paper and scissors, with a cost of meeting oneself, and noisy payoffs."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class Replicator(df.Diffusion):
    cost: float = 1
    prize: float = 0.5
    sigma: float = 0.6

    domain = df.Simplex(2)
    noise_dim = 3

    def change(self, x, growth):
        return (x * (growth - np.sum(x * growth, axis=-1, keepdims=True)))[..., :2]

    def drift(self, y):
        x = self.domain.parts(y)
        payoff = self.prize * (np.roll(x, 1, axis=-1) - np.roll(x, -1, axis=-1)) - self.cost * x
        return self.change(x, payoff - self.sigma**2 * x)

    def noise(self, y, dW):
        return self.change(self.domain.parts(y), self.sigma * dW)

    def invariant(self):
        return df.DirichletLaw([2 * self.cost / (3 * self.sigma**2)] * 3)
