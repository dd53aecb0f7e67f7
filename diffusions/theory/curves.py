"""`moments_at`: exact means and covariances over time."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from diffusions.arguments import Array, as_array, as_number
from diffusions.errors import InputError, brief, unknown
from diffusions.model.diffusion import Diffusion
from diffusions.model.moments import Moments
from diffusions.model.points import points_inside
from diffusions.model.stated import Origin, law_in, moments_of
from diffusions.theory.account import Account
from diffusions.theory.line.mesh import Unresolved
from diffusions.theory.line.moments import solved_moments
from diffusions.theory.moment_equations import MomentEquations, NotClosed


def moments_at(
    process: Diffusion, start: Origin, times: ArrayLike, *, t_start: float = 0
) -> Moments:
    """The exact `.mean` (T, K) and `.covariance` (T, K, K) at each of the times.

    `start` is a point, rows of points of which one is picked at random, a `Law`, or "invariant".
    Above K = 1 the drift must be affine and the covariance B quadratic in y, and no mirror may be
    near. Otherwise this raises an `InputError`. The coefficients may follow the time.
    """
    first, times = as_number("t_start", t_start), np.atleast_1d(as_array("times", times))
    if times.ndim != 1 or np.any(times < first):
        raise InputError(f"times = {brief(times)}: it must be a list of times from {first:g} on.")
    account = Account.unchecked(process, span=(first, float(times.max(initial=first))))
    account.require_shapes()
    return exact_curves(account, start, times)


def exact_curves(account: Account, start: Origin, times: Array) -> Moments:
    try:
        return _from_equations(account, start, times)
    except NotClosed as reason:
        if account.dim > 1 or account.has_averages or account.own_rows or account.mixes_particles:
            raise
        try:
            return solved_moments(account, start, times)
        except Unresolved as shortfall:
            raise NotClosed(f"{reason} {shortfall}") from shortfall


def _from_equations(account: Account, start: Origin, times: Array) -> Moments:
    if account.has_averages or account.own_rows is not None:
        why = "its particles interact" if account.has_averages else "each particle has its own"
        raise NotClosed(f"The moment equations of {account.name} do not close: {why}.")
    epochs, last = account.stages, times.max(initial=account.span[0])
    for snapshot in (each for epoch in epochs for each in epoch.snapshots):
        if snapshot.equations is None:
            raise snapshot.why_no("equations")
    now, K = _starting_moments(account, start), account.dim
    mean, covariance = np.empty((len(times), K)), np.empty((len(times), K, K))
    for epoch, end in zip(epochs, [*account.changes, last], strict=True):
        own = (epoch.span[0] <= times) & (times <= end)
        found = _within(epoch, now, times[own] if end == last else np.append(times[own], end))
        mean[own], covariance[own] = found.mean[: own.sum()], found.covariance[: own.sum()]
        if end >= last:
            break
        now = Moments(found.mean[-1], found.covariance[-1], error=now.error)
    return Moments(mean, covariance, error=now.error)


def _within(account: Account, start: Moments, times: Array) -> Moments:
    """In one epoch."""
    first = account.span[0]
    if account.leaks:
        shares = np.append(
            2.0 ** np.arange(-20, 0.1, 0.5), np.linspace(0, 1, 1 + 200 * account.is_timed)
        )
        if face := account.leak_near(
            _solved(account, start, first + (times.max() - first) * shares)
        ):
            raise NotClosed(
                f"The moment equations of {account.name} do not close: its paths "
                f"come near the face {face.name}, where only the boundary rule keeps them inside."
            )
    return _solved(account, start, times)


def _solved(account: Account, start: Moments, times: Array) -> Moments:
    if account.equations is not None:
        return account.equations.solve(start, times - account.span[0])
    y = account.test_points[:: len(account.test_points) // 12]

    def at(t: float) -> MomentEquations:
        return MomentEquations.of(account.frozen_at(t), y)

    return MomentEquations.follow(at, start, account.span[0], times, account.resolving_step)


def _starting_moments(account: Account, start: Origin) -> Moments:
    if (law := law_in(start, account.domain)) is not None:
        moments = moments_of(law, account.domain)
        points_inside(account.domain, "The mean of start", moments.mean)
        return moments
    if isinstance(start, str):
        if start != "invariant":
            raise unknown("start", start, ["invariant"])
        if account.moments is None:
            raise account.why_no("moments")
        return account.moments
    y = np.atleast_2d(
        points_inside(account.domain, "start", cast(ArrayLike, start), account.given_names)
    )
    deviations = y - y.mean(axis=0)
    return Moments(y.mean(axis=0), deviations.T @ deviations / len(y))
