"""Whether a law's density, its sampler and the stated moments agree with one another."""

from itertools import combinations

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import brief
from diffusions.harness import estimates
from diffusions.harness.findings import (
    ALARM_RATE_OF_A_CHECK,
    Outcome,
    Skipped,
    stated_law,
    stated_moments,
)
from diffusions.locks import cached_property
from diffusions.model.points import from_cube, to_cube
from diffusions.theory.account import Account

_DRAWN_NUMBERS = 2_000_000
_REPLICATES, _POINTS = 16, 2048
# Nearer to a face than this, rounding spoils a point's margin and so its density.
_EDGE = 1e-12
_LARGEST_DIM = 30


@attrs.frozen(eq=False)
class Quadrature:
    """Independent replicates of a rule for integrating against the density."""

    y: Array
    weights: Array
    at_edge: Array
    """Exact draws that lie where the rule cannot go, and `edge_weight` for each."""
    edge_weight: float

    def integrate(self, terms: Array, count: int) -> tuple[float, float]:
        """The integral, and a bound on its error that holds for `count` integrals together."""
        from scipy.special import stdtrit

        replicates = (self.weights * terms).reshape(_REPLICATES, -1).mean(axis=-1)
        quantile = -stdtrit(_REPLICATES - 1, ALARM_RATE_OF_A_CHECK / (2 * count))
        return replicates.mean(), quantile * replicates.std(ddof=1) / _REPLICATES**0.5


@attrs.frozen(eq=False, slots=False)
class LawStudy:
    account: Account
    seed: int

    @cached_property
    def draws(self) -> Array:
        law = stated_law(self.account)
        return np.asarray(law.rvs(self.draw_count, rng=np.random.default_rng([self.seed, 1])))

    @property
    def draw_count(self) -> int:
        return max(100_000, _DRAWN_NUMBERS // max(self.account.dim, 2))

    @cached_property
    def quadrature(self) -> Quadrature:
        """Importance sampling at scrambled Sobol points, from betas a little wider than the law."""
        from scipy import stats

        domain, law = self.account.domain, stated_law(self.account)
        if domain.dim > _LARGEST_DIM:
            raise Skipped(f"The density is integrated up to K = {_LARGEST_DIM}.")
        at_edge = self.draws[domain.margins(self.draws).min(axis=-1) < _EDGE]
        if len(at_edge) > 0.01 * len(self.draws):
            raise Skipped("Too much of the law lies within rounding of a face to integrate it.")
        v = to_cube(domain, self.draws[:50_000])
        mean = v.mean(axis=0)
        total = 0.7 * (mean * (1 - mean) / v.var(axis=0) - 1)
        proposal, rng = (
            stats.beta(total * mean, total * (1 - mean)),
            np.random.default_rng([self.seed, 2]),
        )
        sobol = [stats.qmc.Sobol(domain.dim, rng=rng).random(_POINTS) for _ in range(_REPLICATES)]
        v = proposal.ppf(np.concatenate(sobol))
        y, log_volume = from_cube(domain, v)
        usable, weights = domain.margins(y).min(axis=-1) >= _EDGE, np.zeros(len(y))
        log_ratio = log_volume - proposal.logpdf(v).sum(axis=-1)
        weights[usable] = np.exp(law.logpdf(y[usable]) + log_ratio[usable])
        if np.isfinite(weights).all() and weights.max() > 0.002 * weights.sum():
            raise Skipped("The density is too unlike a product of betas to be integrated here.")
        return Quadrature(y, weights, at_edge, 1 / len(self.draws))


def check_sampler_moments(study: LawStudy) -> Outcome:
    y, stated = study.draws, stated_moments(study.account)
    for point in y[~study.account.domain.contains(y)]:
        return Outcome("fail", f"The sampler drew {brief(point)}, which is outside the domain.")
    judged = estimates.estimate_moments(
        y, stated, ALARM_RATE_OF_A_CHECK, allowance=0, names=study.account.names
    )
    outcome = estimates.summarize(judged, "Exact draws have the stated moments, to within {}.")
    prefix = "In exact draws, " if outcome.verdict == "fail" else ""
    return Outcome(outcome.verdict, prefix + outcome.message, outcome.resolution)


def check_density_moments(study: LawStudy) -> Outcome:
    rule, stated = study.quadrature, stated_moments(study.account)

    def all_terms(y: Array) -> list[Array]:
        return [np.ones(len(y)), *estimates.moment_terms(y - stated.mean, 0 * stated.mean)]

    K = len(stated.mean)
    names = ["the total probability", *estimates.moment_names(study.account.names, K)]
    values, scales = (
        np.append(1, estimates.moment_values(stated)),
        np.append(1, estimates.moment_scales(stated.covariance)),
    )
    # The means are integrated as deviations, so that an error in the total does not swamp them.
    shifts = np.concatenate([[0], stated.mean, np.zeros(len(names) - K - 1)])
    resolution = 0.0
    for k, (terms, lost) in enumerate(zip(all_terms(rule.y), all_terms(rule.at_edge), strict=True)):
        found, tolerance = rule.integrate(terms, len(names))
        tolerance += 2 * rule.edge_weight * np.abs(lost).sum() + 1e-4 * scales[k]
        resolution = max(resolution, float(tolerance / (scales[k] or 1)))
        if not abs(found + shifts[k] - values[k]) <= tolerance:
            message = f"By the density, {names[k]} is {found + shifts[k]:.5g}, not {values[k]:.5g}."
            return Outcome("fail", message)
    message = f"The density has total 1 and the stated moments, to within {resolution:.2%}."
    return Outcome("pass", message, resolution)


def check_sampler_density(study: LawStudy) -> Outcome:
    """The probabilities below the deciles of each stick, and in a quadrant of each pair."""
    from scipy.special import ndtri

    rule, domain = study.quadrature, study.account.domain
    drawn, nodes = (np.ascontiguousarray(to_cube(domain, y).T) for y in (study.draws, rule.y))
    deciles = np.quantile(drawn[:, :20_000], np.linspace(0.1, 0.9, 9), axis=-1)
    regions = [{i: edge} for i in range(domain.dim) for edge in deciles[:, i]]
    regions += [{i: deciles[4, i], j: deciles[4, j]} for i, j in combinations(range(domain.dim), 2)]
    z, resolution = -ndtri(ALARM_RATE_OF_A_CHECK / (2 * len(regions))), 0.0
    for region in regions:
        sampled, inside = (
            np.all([v[i] <= edge for i, edge in region.items()], axis=0) for v in (drawn, nodes)
        )
        share = float(sampled.mean())
        found, error = rule.integrate(inside, len(regions))
        tolerance = np.hypot(error, z * (share * (1 - share) / len(sampled)) ** 0.5)
        tolerance += 2 * rule.edge_weight * len(rule.at_edge)
        resolution = max(resolution, float(tolerance))
        if not abs(found - share) <= tolerance:
            where = " and ".join(study.account.names[i] for i in region)
            message = (
                f"A region of low {where} has probability {found:.4f} by the density, but gets "
                f"{share:.4f} of the draws."
            )
            return Outcome("fail", message)
    message = f"The draws follow the density, to within {resolution:.2g} in probability."
    return Outcome("pass", message, resolution)
