"""Two loci with recombination. The parts are the gametes AB, Ab, aB and ab."""

import attrs
import numpy as np

import diffusions as df


@attrs.frozen
class TwoLoci(df.Diffusion):
    theta: float = 6
    rho: float = 5

    domain = df.Simplex(3)

    def drift(self, y):
        x = self.domain.parts(y)
        D = x[..., :1] * x[..., 3:] - x[..., 1:2] * x[..., 2:3]
        # A gamete mutates into either of the two that differ from it at one locus.
        gain = x[..., [1, 0, 0]] + x[..., [2, 3, 3]]
        return self.theta / 4 * (gain - 2 * y) - self.rho / 2 * D * np.array([1, -1, -1])

    def diffusion(self, y):
        return np.linalg.cholesky(y[..., :, None] * (np.eye(3) - y[..., None, :]))
