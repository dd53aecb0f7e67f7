"""A scheme that cannot leave the domain, and is right at its faces.

A move shares the total of some parts among them anew. Their shares x are taken to obey

    dx_i = kappa/2 (omega_i - theta x_i) dt + noise,   B_ij = kappa x_i (delta_ij - x_j),

with kappa and omega fitted to the process's own drift and noise at the present state. Resampling
m = theta / (exp(theta kappa dt / 2) - 1) individuals then gives that equation's mean, its
variance to second order, and its behaviour at a face, where omega_i is the true shape.
"""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
from numpy.typing import NDArray

from diffusions.arguments import Array
from diffusions.integrators.base import Draw, Drawn, Order, Sampler
from diffusions.integrators.exact import Exact
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Box, Domain, Simplex
from diffusions.model.draws import resample
from diffusions.model.points import interior_points

# The hooks are read this far inside, where their ratios are not 0 / 0 or lost to rounding.
_CLEARANCE = 1e-8
# So the fitted shape of a face that absorbs is not quite 0, but it is below this.
_ZERO_SHAPE = 1e-5
_SECANT = 0.01
# A move is cut into pieces if kappa would change by more than this share on the way.
_SPEED_CHANGE = 0.1
_MOST_PIECES = 24


@attrs.frozen
class Bounded(Sampler):
    """Takes the process's exact transitions if it has them, and else moves by resampling."""

    def sample(self, process: Diffusion, y: Array, dt: float, rng: np.random.Generator) -> Drawn:
        return self.stepper(process)(y, dt, rng)

    def stepper(self, process: Diffusion) -> Draw:
        if Exact().objection(process) is None:
            return Exact().stepper(process)
        moves = [_Move.of(process, group) for group in _groups(process) or ()]
        return partial(_sweep, process.domain, moves)

    def order(self, process: Diffusion) -> Order:
        if Exact().objection(process) is None:
            return Exact().order(process)
        return Order(strong=0, weak=1, condition="the hooks are smooth; it follows no given path")

    def objection(self, process: Diffusion) -> str | None:
        if Exact().objection(process) is None or _groups(process):
            return None
        return (
            "it needs a diagonal B, or on a simplex a B in proportion to y_i (delta_ij - y_j), or "
            "else the hook transition."
        )


def _groups(process: Diffusion) -> list[list[int]] | None:
    """For each move, the margins that it shares out: those of its coordinates, and one more."""
    domain, K = process.domain, process.dim
    y = interior_points(domain, 4)
    B = process.covariance(y)
    if np.allclose(B, B * np.eye(K), rtol=0, atol=1e-12 * np.abs(B).max()):
        return [[i, K if isinstance(domain, Simplex) else K + i] for i in range(K)]
    form = y[:, :, None] * (np.eye(K) - y[:, None])
    if isinstance(domain, Simplex) and np.allclose(
        B / B[:, :1, :1], form / form[:, :1, :1], 1e-9, 0
    ):
        return [list(range(K + 1))]
    return None


def _sweep(
    domain: Domain, moves: list["_Move"], y: Array, dt: float, rng: np.random.Generator
) -> Drawn:
    """There and back, so that the order of the moves adds no error of first order."""
    margins = np.maximum(domain.margins(y), 0)
    *outer, middle = moves
    for move in (*outer, middle, *reversed(outer)):
        move.apply(margins, dt if move is middle else dt / 2, rng)
    if isinstance(domain, Simplex):
        # So that a last part of 0 does not come back as rounding.
        margins /= margins.sum(axis=-1, keepdims=True)
    return _coordinates(domain, margins), {}


@attrs.frozen(eq=False)
class _Move:
    group: list[int]
    plan: Callable[[Array], Array]

    @classmethod
    def of(cls, process: Diffusion, group: list[int]) -> "_Move":
        from diffusions.codegen.rowwise import compiled_if_possible

        margins = process.domain.margins(interior_points(process.domain, 4))
        probes = np.column_stack([margins, np.full((4, 2), 1e-3)])
        return cls(group, compiled_if_possible(partial(_plan, process, group), probes))

    def apply(self, margins: Array, dt: float, rng: np.random.Generator) -> None:
        rows: slice | NDArray[np.intp] = slice(None)
        left, n = np.full(len(margins), dt), len(self.group)
        while left.size:
            shortest = np.full_like(left, dt / _MOST_PIECES)
            plan = self.plan(np.vstack([margins[rows].T, left, shortest]).T)
            (left, total, whole, up), x, omega = plan[:, :4].T, plan[:, 4:-n], plan[:, -n:]
            if not np.isfinite(plan.sum()):
                # The engine names the state from which this came.
                margins[np.arange(len(margins))[rows][~np.isfinite(plan.sum(axis=-1))]] = np.nan
                return
            shares = resample(x, whole + (rng.random(len(up)) < up), omega, rng)
            for i, share in zip(self.group, shares.T, strict=True):
                margins[rows, i] = total * share
            going_on = np.flatnonzero(left)
            rows, left = going_on if isinstance(rows, slice) else rows[going_on], left[going_on]


def _plan(process: Diffusion, group: list[int], given: Array) -> Array:
    """From the margins, the time left and the shortest piece, all that the next piece needs: the
    time left after it, the group's total, m as a whole number and a chance of 1 more, x and omega.
    """
    margins, left, shortest = given[..., :-2], given[..., -2], given[..., -1]
    kappa, restlessness, fitted = _fit(process, group, margins)
    pieces = np.minimum(left * restlessness / _SPEED_CHANGE**2, left / shortest)
    span = left / np.maximum(np.ceil(pieces - 1e-9), 1)

    shared = [margins[..., i] for i in group]
    total = sum(shared[1:], shared[0])
    x = [np.where(total > 0, part / total, 1 / len(group)) for part in shared]
    omega = [
        np.where((p == 0) & (w < _ZERO_SHAPE), 0, w) for p, w in zip(shared, fitted, strict=True)
    ]
    theta = np.maximum(sum(omega[1:], omega[0]), 1e-12)
    m = np.minimum(theta / np.expm1(theta * kappa * span / 2), 1e15)
    # Between its two neighbours, m falls so that the mean of m / (m + theta) is kept.
    whole = np.floor(m)
    up = (m - whole) * (whole + 1 + theta) / (m + theta)
    return np.stack([left - span, total, whole, up, *x, *omega], axis=-1)


def _fit(process: Diffusion, group: list[int], margins: Array) -> tuple[Array, Array, list[Array]]:
    """kappa, the square of its relative change in unit time, and omega."""
    domain, first, last = process.domain, group[0], group[-1]
    here = margins + _CLEARANCE * (domain.margins(domain.center) - margins)
    # A second point, toward the middle, shows how the pull and the speed change.
    pair = here[..., first] + here[..., last]
    shift = np.where(here[..., first] < here[..., last], _SECANT, -_SECANT) * pair
    there = here.copy()
    there[..., first], there[..., last] = here[..., first] + shift, here[..., last] - shift
    (x, kappa, pull), (x_2, kappa_2, pull_2) = (_local(process, group, m) for m in (here, there))

    run = x_2[0] - x[0]
    theta = np.maximum((pull[0] - pull_2[0]) / run, 0)
    for x_i, pull_i in zip(x, pull, strict=True):
        theta = np.maximum(theta, -pull_i / x_i)
    omega = [np.maximum(pull_i + theta * x_i, 0) for x_i, pull_i in zip(x, pull, strict=True)]
    slope = 2 * (kappa_2 - kappa) / (kappa_2 + kappa) / run
    return kappa, slope * slope * kappa * x[0] * (1 - x[0]), omega


def _local(
    process: Diffusion, group: list[int], margins: Array
) -> tuple[list[Array], Array, list[Array]]:
    """The shares x, kappa, and 2 / kappa times the drift of each share."""
    domain, first = process.domain, group[0]
    y = _coordinates(domain, margins)
    total = sum((margins[..., i] for i in group[1:]), margins[..., first])
    x = [margins[..., i] / total for i in group]
    unit = total * (domain.high - domain.low)[first] if isinstance(domain, Box) else total
    sigma, drift = process.diffusion(y), process.drift(y)
    B = (
        sigma[..., first] ** 2
        if sigma.ndim == y.ndim
        else np.sum(sigma[..., first, :] ** 2, axis=-1)
    )
    # Where there is no noise, a trace of it keeps the ratios finite.
    kappa = (
        B / (unit * unit * x[0] * sum(x[2:], x[1]))
        + 1e-13 * np.abs(drift[..., first] / unit)
        + 1e-100
    )
    pull = [2 * drift[..., i] / (unit * kappa) for i in group[:-1]]
    return x, kappa, [*pull, -sum(pull[1:], pull[0])]


def _coordinates(domain: Domain, margins: Array) -> Array:
    shares = margins[..., : domain.dim]
    if isinstance(domain, Box):
        inside = domain.low + (domain.high - domain.low) * shares
        return np.where(margins[..., domain.dim :] == 0, domain.high, inside)
    return shares
