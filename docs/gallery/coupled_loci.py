"""Two loci of three alleles. Alleles of the same number gain J from each other."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class CoupledLoci(df.Diffusion):
    omega: float = 2
    J: float = 6

    domain = df.Product(df.Simplex(2), df.Simplex(2))

    def parts(self, y):
        return [df.Simplex(2).parts(locus) for locus in self.domain.split(y)]

    def drift(self, y):
        def at_one_locus(x, other):
            advantage = other - np.sum(x * other, axis=-1, keepdims=True)
            return (self.omega * (1 - 3 * x) + self.J * x * advantage)[..., :2] / 2

        u, v = self.parts(y)
        return np.concatenate([at_one_locus(u, v), at_one_locus(v, u)], axis=-1)

    def noise(self, y, dW):
        return self.domain.standard_noise(y, dW)

    def invariant_log_density(self, y):
        u, v = self.parts(y)
        return np.sum((self.omega - 1) * np.log(u * v) + self.J * u * v, axis=-1)
