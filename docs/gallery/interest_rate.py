"""An interest rate that reverts to theta, and is never negative."""

import attrs
import numpy as np
from scipy import stats

import diffusions as df


@attrs.frozen
class InterestRate(df.Diffusion):
    kappa: float = 0.5
    theta: float = 0.04
    sigma: float = 0.25

    domain = df.Box([0], [np.inf])

    def drift(self, y):
        return self.kappa * (self.theta - y)

    def diffusion(self, y):
        return self.sigma * np.sqrt(y)

    def invariant(self):
        scale = self.sigma**2 / (2 * self.kappa)
        return stats.gamma(self.theta / scale, scale=scale)
