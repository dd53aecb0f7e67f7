"""The move near faces at which the noise is like a square root.

The shares x that some margins have of their total are taken to obey

    dx_i = kappa/2 (omega_i - theta x_i) dt + noise,   B_ij = kappa x_i (delta_ij - x_j),

with kappa and omega fitted to the process's own drift and noise at the present state. Resampling
m = theta / (exp(theta kappa dt / 2) - 1) individuals then gives that equation's mean, its
variance to second order, and its behaviour at a face, where omega_i is the true shape.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.model.domains import window
from diffusions.model.draws import resample
from diffusions.model.points import from_margins, interior_points, widths
from diffusions.theory.account import Account

# The hooks are read this far inside, where their ratios are not 0 / 0 or lost to rounding.
_CLEARANCE = 1e-8
# So where a part of a face absorbs, its fitted shape is not quite 0, but it is below this.
_ZERO_SHAPE = 1e-5
_SECANT = 0.01
# A move is cut into pieces if kappa would change by more than this share on the way.
_SPEED_CHANGE = 0.1
_MOST_PIECES = 24
# More individuals than this cannot be counted, and would add less noise than rounding does.
_MOST_INDIVIDUALS = 1e15


@attrs.frozen(eq=False)
class Resampling:
    group: list[int]
    """The margins whose total it shares out: those of its coordinates, and one more."""
    plan: Callable[[Array], Array]
    sees_all: bool
    """Whether the hooks need every particle, to give the drift and noise of some."""

    @classmethod
    def of(cls, account: Account, i: int, group: list[int]) -> Self:
        """The first of the group is the margin of coordinate i."""
        from diffusions.codegen.rowwise import compiled_if_possible

        plan: Callable[[Array], Array] = partial(_plan, account, i, group)
        if account.is_traced:
            margins = window(account.domain).margins(interior_points(account.domain, 4))
            plan = compiled_if_possible(plan, np.column_stack([margins, np.full((4, 2), 1e-3)]))
        return cls(group, plan, account.mixes_particles)

    def apply(
        self, margins: Array, rows: slice | NDArray[np.intp], dt: float, rng: np.random.Generator
    ) -> None:
        everyone, n = np.arange(len(margins)), len(self.group)
        left = np.full(len(everyone[rows]), dt)
        while left.size:
            plan = self._next_piece(margins, rows, left, dt / _MOST_PIECES)
            (left, total, whole, up), x, omega = plan[:, :4].T, plan[:, 4:-n], plan[:, -n:]
            if not np.isfinite(plan.sum()):
                # The engine names the state from which this came.
                margins[everyone[rows][~np.isfinite(plan.sum(axis=-1))]] = np.nan
                return
            shares = resample(x, whole + (rng.random(len(up)) < up), omega, rng)
            for i, share in zip(self.group, shares.T, strict=True):
                margins[rows, i] = total * share
            going_on = np.flatnonzero(left)
            rows, left = everyone[rows][going_on], left[going_on]

    def _next_piece(
        self, margins: Array, rows: slice | NDArray[np.intp], left: Array, shortest: float
    ) -> Array:
        if not self.sees_all:
            return self.plan(np.vstack([margins[rows].T, left, np.full_like(left, shortest)]).T)
        times = np.full((len(margins), 2), shortest)
        times[rows, 0] = left
        return self.plan(np.hstack([margins, times]))[rows]


def _plan(account: Account, i: int, group: list[int], given: Array) -> Array:
    """From the margins, the time left and the shortest piece, all that the next piece needs: the
    time left after it, the group's total, m as a whole number and a chance of 1 more, x and omega.
    """
    margins, left, shortest = given[..., :-2], given[..., -2], given[..., -1]
    kappa, restlessness, fitted = _fit(account, i, group, margins)
    pieces = np.minimum(left * restlessness / _SPEED_CHANGE**2, left / shortest)
    span = left / np.maximum(np.ceil(pieces - 1e-9), 1)

    shared, absorbing = [margins[..., face] for face in group], account.absorbing
    total = sum(shared[1:], shared[0])
    x = [np.where(total > 0, part / total, 1 / len(group)) for part in shared]
    omega = [
        np.where((p == 0) & ((w < _ZERO_SHAPE) | (face in absorbing)), 0, w)
        for face, p, w in zip(group, shared, fitted, strict=True)
    ]
    theta = np.maximum(sum(omega[1:], omega[0]), 1e-12)
    m = theta / np.expm1(theta * kappa * span / 2)
    # The mean depends on m and omega only through their ratios, so they are scaled down together.
    scale = np.minimum(_MOST_INDIVIDUALS / (m + theta), 1)
    m, theta, omega = m * scale, theta * scale, [w * scale for w in omega]
    # Between its two neighbours, m falls so that the mean of m / (m + theta) is kept.
    whole = np.floor(m)
    up = (m - whole) * (whole + 1 + theta) / (m + theta)
    return np.stack([left - span, total, whole, up, *x, *omega], axis=-1)


def _fit(
    account: Account, i: int, group: list[int], margins: Array
) -> tuple[Array, Array, list[Array]]:
    """kappa, the square of its relative change in unit time, and omega."""
    domain, first, last = window(account.domain), group[0], group[-1]
    here = margins + _CLEARANCE * (domain.margins(domain.center) - margins)
    # A second point, toward the middle, shows how the pull and the speed change.
    pair = here[..., first] + here[..., last]
    shift = np.where(here[..., first] < here[..., last], _SECANT, -_SECANT) * pair
    there = here.copy()
    there[..., first], there[..., last] = here[..., first] + shift, here[..., last] - shift
    (x, kappa, pull), (x_2, kappa_2, pull_2) = (_local(account, i, group, m) for m in (here, there))

    run = x_2[0] - x[0]
    theta = np.maximum((pull[0] - pull_2[0]) / run, 0)
    for x_i, pull_i in zip(x, pull, strict=True):
        theta = np.maximum(theta, -pull_i / x_i)
    omega = [np.maximum(pull_i + theta * x_i, 0) for x_i, pull_i in zip(x, pull, strict=True)]
    slope = 2 * (kappa_2 - kappa) / (kappa_2 + kappa) / run
    return kappa, slope * slope * kappa * x[0] * (1 - x[0]), omega


def _local(
    account: Account, i: int, group: list[int], margins: Array
) -> tuple[list[Array], Array, list[Array]]:
    """The shares x, kappa, and 2 / kappa times the drift of each share."""
    domain = window(account.domain)
    y = from_margins(domain, margins)
    total = sum((margins[..., face] for face in group[1:]), margins[..., group[0]])
    x = [margins[..., face] / total for face in group]
    unit, B, drift = total * widths(domain)[i], account.variance(y, i), account.drift(y)
    # Where there is no noise, a trace of it keeps the ratios finite.
    kappa = (
        B / (unit * unit * x[0] * sum(x[2:], x[1])) + 1e-13 * np.abs(drift[..., i] / unit) + 1e-100
    )
    pull = [2 * drift[..., i + k] / (unit * kappa) for k in range(len(group) - 1)]
    return x, kappa, [*pull, -sum(pull[1:], pull[0])]
