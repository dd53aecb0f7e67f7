"""Fluctuating selection, in Stratonovich's sense. Above sigma = 2 the law has two peaks."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class AsPublished(df.Diffusion):
    sigma: float

    domain = df.Box([0], [1])

    def drift(self, y):
        return 0.5 - y

    def diffusion(self, y):
        return self.sigma * y * (1 - y)

    def invariant_log_density(self, y):
        return -np.log(y * (1 - y)) - 1 / (self.sigma**2 * y * (1 - y))


def noisy_selection(sigma=3):
    return df.to_ito(AsPublished(sigma))
