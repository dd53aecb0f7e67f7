"""Brownian motion with a drift, between two mirrors. Run it with boundary="reflect"."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class Mirrors(df.Diffusion):
    mu: float = 0.5
    sigma: float = 1

    domain = df.Box([0], [1])

    def drift(self, y):
        return np.full_like(y, self.mu)

    def diffusion(self, y):
        return np.full_like(y, self.sigma)

    def invariant_log_density(self, y):
        return 2 * self.mu * y / self.sigma**2
