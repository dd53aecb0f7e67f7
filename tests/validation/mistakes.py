"""Realistic mistakes, each planted in a copy of a right process."""

import attrs
import numpy as np

import diffusions as df
from support import paper_case, typical

BETA = df.create("beta", alpha=3, beta=5, kappa=0.6)
DIRICHLET, WRIGHT_FISHER, JACOBI = (typical(k, 2) for k in ("dirichlet", "wright-fisher", "jacobi"))
NEUTRAL = df.create("wright-fisher", omega=[3, 4, 5])
GENERALIZED, PAPER = typical("generalized-dirichlet", 3), paper_case(-1 / 80)


@attrs.frozen
class Copy(df.Diffusion):
    """`original`, but for the parts that are given."""

    original: df.Diffusion
    a: object = None
    sigma: object = None
    moments: object = None
    law: object = None

    @property
    def domain(self):
        return self.original.domain

    def drift(self, y):
        return (self.a or self.original.drift)(y)

    def diffusion(self, y):
        return (self.sigma or self.original.diffusion)(y)

    def invariant_moments(self):
        return self.moments or self.original.invariant_moments()

    def invariant(self):
        return self.law or self.original.invariant()


@attrs.frozen
class MixedLaw(df.Law):
    density: df.Law
    sampler: df.Law
    offset: float = 0.0

    def logpdf(self, y):
        return self.density.logpdf(y) + self.offset

    def rvs(self, size, rng=None):
        return self.sampler.rvs(size, rng)


def generalized(p, *, c=None, U_in_drift=True, U_in_noise=True, shift=0):
    """The paper's equation written out literally, with switches for slips."""
    c, K = p.c if c is None else c, p.dim

    def terms(y):
        R = np.maximum(p.domain.remainders(y), 1e-8)
        U = [np.prod(1 / R[..., i:K], axis=-1) + 0 * y[..., 0] for i in range(1, K + 1)]
        return R, p.domain.parts(y)[..., -1:], np.stack(U, axis=-1)

    def a(y):
        R, R_K, U = terms(y)
        coupling = (1 / R[..., 1 - shift : K - shift]) @ np.vstack([c, np.zeros(K - 1)]).T
        return U**U_in_drift / 2 * (p.b * (p.S * R_K - (1 - p.S) * y) + y * R_K * coupling)

    def sigma(y):
        _, R_K, U = terms(y)
        return np.sqrt(p.kappa * y * R_K * U**U_in_noise)

    return Copy(p, a, sigma)


def swirling(y):
    """Wright-Fisher's drift plus curl(F y1 y2 y3) / F, which leaves the density F stationary."""
    y1, y2, y3 = np.moveaxis(NEUTRAL.domain.parts(y), -1, 0)
    return NEUTRAL.drift(y) + 5 * np.stack([y1 * (4 * y3 - 5 * y2), y2 * (5 * y1 - 3 * y3)], -1)


def last(y):
    return df.Simplex(y.shape[-1]).parts(y)[..., -1:]


def multinomial(y):
    return y[..., None] * (np.eye(2) - y[..., None, :])


def stated(p, mean=1.0, covariance=1.0):
    """The stated moments, times these factors."""
    exact = p.invariant_moments()
    return Copy(p, moments=df.Moments(exact.mean * mean, exact.covariance * covariance))


B, D, W, J = BETA, DIRICHLET, WRIGHT_FISHER, JACOBI
LAW = PAPER.invariant()
NEARBY_LAW = df.GeneralizedDirichletLaw(PAPER.alpha * [1.01, 1], PAPER.beta)

MISTAKES = {
    "beta: a lost factor 1/2": Copy(B, a=lambda y: B.b * (B.S - y)),
    "beta: a missing root": Copy(B, sigma=lambda y: B.kappa * y * (1 - y)),
    "beta: a Stratonovich drift": Copy(B, a=lambda y: B.drift(y) - B.kappa * (1 - 2 * y) / 4),
    "beta: the drift's sign": Copy(B, a=lambda y: -B.drift(y)),
    "beta: S 1% off": Copy(B, a=lambda y: B.b / 2 * (1.01 * B.S - y)),
    "Dirichlet: a swapped index": Copy(D, sigma=lambda y: np.sqrt(D.kappa[::-1] * y * last(y))),
    "Dirichlet: 1 - y_i for y_N": Copy(D, sigma=lambda y: np.sqrt(D.kappa * y * (1 - y))),
    "Dirichlet: S for 1 - S": Copy(D, a=lambda y: D.b / 2 * ((1 - D.S) * last(y) - D.S * y)),
    "Dirichlet: kappa outside the root": Copy(D, sigma=lambda y: D.kappa * np.sqrt(y * last(y))),
    "generalized: U dropped from the drift": generalized(GENERALIZED, U_in_drift=False),
    "generalized: U dropped from the noise": generalized(GENERALIZED, U_in_noise=False),
    "generalized: c transposed": generalized(GENERALIZED, c=GENERALIZED.c.T),
    "generalized: the sign of c": generalized(PAPER, c=-PAPER.c),
    "generalized: c 1% off": generalized(PAPER, c=1.01 * PAPER.c),
    "generalized: R_(j-1) for R_j": generalized(PAPER, shift=1),
    "generalized: kappa 1% off": Copy(PAPER, sigma=lambda y: 1.01**0.5 * PAPER.diffusion(y)),
    "generalized: a stated variance 1% off": stated(PAPER, covariance=[[1, 1], [1, 1.01]]),
    "generalized: the sampler's alpha 1% off": Copy(PAPER, law=MixedLaw(LAW, NEARBY_LAW)),
    "generalized: the density's alpha 1% off": Copy(PAPER, law=MixedLaw(NEARBY_LAW, LAW)),
    "generalized: the density's total 1% off": Copy(PAPER, law=MixedLaw(LAW, LAW, 0.01)),
    "Wright-Fisher: diagonal noise": Copy(W, sigma=lambda y: np.sqrt(y * (1 - y))),
    "Wright-Fisher: theta without omega_N": Copy(
        W, a=lambda y: (W.omega[:-1] - W.omega[:-1].sum() * y) / 2
    ),
    "Jacobi: a lost factor 2 in the law": Copy(J, law=df.DirichletLaw(J.omega / 2)),
    "erratum: alpha_1 for beta_1 in a mean": stated(PAPER, mean=[1, 5 / 7]),
    "erratum: the root of B, entry by entry": Copy(W, sigma=lambda y: np.sqrt(multinomial(y))),
    "erratum: Jacobi's sum without the last part": Copy(J, sigma=lambda y: J.diffusion(y)[..., :2]),
    "erratum: no U where gamma = 0": generalized(
        paper_case(1 / 80), U_in_drift=False, U_in_noise=False
    ),
    "erratum: the covariance formula for i > j": stated(
        PAPER, covariance=[[1, 11 / 7], [11 / 7, 1]]
    ),
}

# Changes that leave the invariant and the stated moments right, and so must not fail.
HARMLESS = {
    "the literal equation": generalized(GENERALIZED),
    "twice the speed": Copy(B, lambda y: 2 * B.drift(y), lambda y: 2**0.5 * B.diffusion(y)),
    "Dirichlet's equation where gamma = 0": Copy(
        df.create("dirichlet", omega=[5, 2, 3]), law=paper_case(1 / 80).invariant()
    ),
}
