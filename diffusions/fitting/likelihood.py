"""Maximum likelihood for the Dirichlet law, and so for betas and for sticks."""

from functools import cache

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import InputError
from diffusions.model.domains import tail_sums
from diffusions.model.laws import BetaLaw, DirichletLaw, Law

_MOST_ORDERED = 10


@attrs.frozen(eq=False)
class Estimated:
    parameters: dict[str, Array]
    standard_errors: dict[str, Array]
    log_likelihood: float


def estimate(family: type[Law], values: Array) -> Estimated:
    """`values` are separate shares for a beta law, and else all the parts."""
    if family is DirichletLaw:
        omega, error, total = _dirichlet(values)
        return Estimated({"omega": omega}, {"omega": error}, total)
    rests = 1 - values if family is BetaLaw else tail_sums(values)[:, 1:]
    shapes, errors, totals = zip(*map(_stick, values.T, rests.T), strict=False)
    parameters, standard_errors = (
        dict(zip(("alpha", "beta"), np.transpose(a), strict=True)) for a in (shapes, errors)
    )
    return Estimated(parameters, standard_errors, sum(totals))


def best_order(parts: Array) -> list[int]:
    """The order in which sticks fit best. A stick's fit depends only on which parts are left."""
    if parts.shape[1] > _MOST_ORDERED:
        raise InputError(
            f"Orders are searched for up to {_MOST_ORDERED} parts, not {parts.shape[1]}."
        )

    @cache
    def best(left: tuple[int, ...]) -> tuple[float, list[int]]:
        if len(left) == 1:
            return 0.0, list(left)
        options = []
        # The last two can come either way round.
        for first in left[: 1 if len(left) == 2 else None]:
            others = tuple(i for i in left if i != first)
            total, order = best(others)
            options.append(
                (total + _stick(parts[:, first], parts[:, others].sum(axis=-1))[2], [first, *order])
            )
        return max(options)

    return best(tuple(range(parts.shape[1])))[1]


def _stick(part: Array, rest: Array) -> tuple[Array, Array, float]:
    total = part + rest
    shapes, errors, log_likelihood = _dirichlet(np.column_stack([part, rest]) / total[:, None])
    return shapes, errors, log_likelihood - float(np.log(total).sum())


def _dirichlet(parts: Array) -> tuple[Array, Array, float]:
    """omega, its standard errors and the log-likelihood, by Newton's method from the moments."""
    from scipy.special import digamma, gammaln, polygamma

    n, logs, mean, spread = (
        len(parts),
        np.log(parts).mean(axis=0),
        parts.mean(axis=0),
        parts.var(axis=0).sum(),
    )
    if spread < 1e-12 * np.sum(mean * (1 - mean)):
        raise InputError("Some parts keep the same ratio in every row, so no law can be fitted.")
    omega = mean * max(np.sum(mean * (1 - mean)) / spread - 1, 1e-3)
    for _ in range(2000):
        gradient = digamma(omega.sum()) - digamma(omega) + logs
        # The information is a diagonal matrix less a constant, so its inverse is at hand.
        inverse, constant = 1 / polygamma(1, omega), polygamma(1, omega.sum())
        weight = constant / (1 - constant * inverse.sum())
        step = inverse * (gradient + weight * (inverse @ gradient))
        if np.all(np.abs(gradient) <= 1e-14 * (1 + np.abs(logs) + np.abs(digamma(omega)))):
            errors = np.sqrt((inverse + weight * inverse**2) / n)
            return (
                omega,
                errors,
                float(n * (gammaln(omega.sum()) - gammaln(omega).sum() + (omega - 1) @ logs)),
            )
        omega = omega + step / max(1, 2 * np.max(-step / omega))
    raise InputError("The likelihood has no maximum that could be found for these rows.")
