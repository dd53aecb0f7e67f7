"""The number of infected among N, where the rate of infection is noisy."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class SIS(df.Diffusion):
    beta: float = 0.5
    recovery: float = 45
    sigma: float = 0.03
    N: float = 100

    @property
    def domain(self):
        return df.Box([0], [self.N])

    def drift(self, y):
        return y * (self.beta * (self.N - y) - self.recovery)

    def diffusion(self, y):
        return self.sigma * y * (self.N - y)

    def invariant_log_density(self, y):
        N, rest = self.N, self.N - y
        power = 2 * (self.beta * N - self.recovery) / (self.sigma * N) ** 2
        barrier = 2 * self.recovery / (self.sigma**2 * N * rest)
        return (power - 2) * np.log(y) - (power + 2) * np.log(rest) - barrier
