"""`moments_at`: exact means and covariances over time."""

import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import Array, as_array
from diffusions.errors import InputError, brief, unknown
from diffusions.model.diffusion import Diffusion
from diffusions.model.moments import Moments
from diffusions.model.points import points_inside
from diffusions.theory.account import Account
from diffusions.theory.moment_equations import NotClosed


def moments_at(process: Diffusion, start: ArrayLike | str, times: ArrayLike) -> Moments:
    """The exact `.mean` (T, K) and `.covariance` (T, K, K) at each of the times.

    `start` is a point, rows of points of which one is picked at random, or "invariant". The drift
    must be affine and the covariance B quadratic in y, and no mirror may be near. Otherwise this
    raises an `InputError`.
    """
    account, times = Account.of(process), np.atleast_1d(as_array("times", times))
    if times.ndim != 1 or np.any(times < 0):
        raise InputError(f"times = {brief(times)}: it must be a list of times from 0 on.")
    return exact_curves(account, start, times)


def exact_curves(account: Account, start: ArrayLike | str, times: Array) -> Moments:
    if account.equations is None:
        raise account.why_no("equations")
    first = _starting_moments(account, start)
    if account.leaks:
        on_the_way = np.append(0, times.max() * 2.0 ** np.arange(-20, 0.1, 0.5))
        if face := account.leak_near(account.equations.solve(first, on_the_way)):
            raise NotClosed(
                f"The moment equations of {type(account.process).__name__} do not close: its paths "
                f"come near the face {face.name}, where only the boundary rule keeps them inside."
            )
    return account.equations.solve(first, times)


def _starting_moments(account: Account, start: ArrayLike | str) -> Moments:
    if isinstance(start, str):
        if start != "invariant":
            raise unknown("start", start, ["invariant"])
        if account.moments is None:
            raise account.why_no("moments")
        return account.moments
    y = np.atleast_2d(points_inside(account.domain, "start", start, account.given_names))
    deviations = y - y.mean(axis=0)
    return Moments(y.mean(axis=0), deviations.T @ deviations / len(y))
