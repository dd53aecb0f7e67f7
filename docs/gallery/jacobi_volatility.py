"""A squared volatility V between two bounds, and the log X of the price."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class JacobiVolatility(df.Diffusion):
    kappa: float = 2
    theta: float = 0.04
    sigma: float = 0.2
    rho: float = -0.5
    low: float = 0.0001
    high: float = 0.16

    @property
    def domain(self):
        return df.Box([self.low, -np.inf], [self.high, np.inf])

    def drift(self, y):
        V = y[..., 0]
        return np.stack([self.kappa * (self.theta - V), -V / 2], axis=-1)

    def noise(self, y, dW):
        V = y[..., 0]
        Q = (V - self.low) * (self.high - V) / (self.high**0.5 - self.low**0.5) ** 2
        shared, own = np.sqrt(Q) * dW[..., 0], np.sqrt(V - self.rho**2 * Q) * dW[..., 1]
        return np.stack([self.sigma * shared, self.rho * shared + own], axis=-1)
