"""Wright-Fisher with dominance: the genotypes have the fitnesses s, h s and 0."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class Dominance(df.Diffusion):
    alpha: float = 0.8
    beta: float = 0.6
    s: float = 2
    h: float = 3

    domain = df.Box([0], [1])

    def drift(self, y):
        selection = self.s * y * (1 - y) * (self.h + (1 - 2 * self.h) * y)
        return (self.alpha * (1 - y) - self.beta * y + selection) / 2

    def diffusion(self, y):
        return np.sqrt(y * (1 - y))

    def invariant_log_density(self, y):
        mean_fitness = self.s * (y**2 + 2 * self.h * y * (1 - y))
        return (self.alpha - 1) * np.log(y) + (self.beta - 1) * np.log(1 - y) + mean_fitness / 2
