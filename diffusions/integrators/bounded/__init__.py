"""A scheme that is right at the faces of the domain.

It works on the margins, which are the distances from the faces. A move shares the total of some
margins among them anew. With a diagonal B, each coordinate has a move between its two faces, and
each particle takes the move that suits the nearer of them.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import InputError
from diffusions.integrators.base import Draw, Drawn, Order, Sampler
from diffusions.integrators.bounded.linear import move_linearly
from diffusions.integrators.bounded.resampling import Resampling
from diffusions.integrators.exact import Exact
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Domain, Simplex
from diffusions.model.points import from_margins
from diffusions.theory.account import Account
from diffusions.theory.faces import Kind
from diffusions.theory.noise import NoiseForm

Move: TypeAlias = Callable[[Array, Array, float, np.random.Generator], None]
"""Changes the margins over a time, and adds to the overshoots what would take one below 0."""


@attrs.frozen
class Bounded(Sampler):
    """Takes the process's exact transitions if it has them, and else moves by resampling."""

    def sample(self, process: Diffusion, y: Array, dt: float, rng: np.random.Generator) -> Drawn:
        return self.stepper(process)(y, dt, rng)

    def stepper(self, process: Diffusion) -> Draw:
        account, K = Account.of(process), process.dim
        if account.transition is not None:
            return Exact().stepper(process)
        if (objection := Bounded.objection(self, process)) is not None:
            raise InputError(f"bounded cannot serve {type(process).__name__}: {objection}")
        if account.noise_form is NoiseForm.MULTINOMIAL:
            return partial(_sweep, account.domain, [_all_at_once(account)])
        opposite = [K if isinstance(account.domain, Simplex) else K + i for i in range(K)]
        return partial(_sweep, account.domain, [_pair(account, *p) for p in enumerate(opposite)])

    def order(self, process: Diffusion) -> Order:
        if Account.of(process).transition is not None:
            return Exact().order(process)
        return Order(strong=0, weak=1, condition="the hooks are smooth; it follows no given path")

    def objection(self, process: Diffusion) -> str | None:
        account = Account.of(process)
        if account.transition is not None or account.noise_form is NoiseForm.DIAGONAL:
            return None
        if account.noise_form is NoiseForm.GENERAL:
            return (
                "it needs a diagonal B, or on a simplex a B in proportion to y_i (delta_ij - y_j), "
                "or else the hook transition."
            )
        for face in account.faces:
            if face.kind is not Kind.ROOT:
                return (
                    "where B is not diagonal, the noise must vanish like the square root of the "
                    f"distance from each face, and at {face.name} it does not."
                )
        return None


def _all_at_once(account: Account) -> Move:
    resampling = Resampling.of(account, list(range(account.dim + 1)))
    return lambda margins, overshoots, dt, rng: resampling.apply(margins, slice(None), dt, rng)


def _pair(account: Account, i: int, opposite: int) -> Move:
    kinds = [account.faces[face].kinds[i] for face in (i, opposite)]
    resampling = Resampling.of(account, [i, opposite]) if Kind.ROOT in kinds else None

    def move(margins: Array, overshoots: Array, dt: float, rng: np.random.Generator) -> None:
        if resampling is not None and kinds[0] is kinds[1]:
            resampling.apply(margins, slice(None), dt, rng)
            return
        is_lower = margins[:, i] <= margins[:, opposite]
        for kind, rows, near, far in (
            (kinds[0], np.flatnonzero(is_lower), i, opposite),
            (kinds[1], np.flatnonzero(~is_lower), opposite, i),
        ):
            if resampling is not None and kind is Kind.ROOT:
                resampling.apply(margins, rows, dt, rng)
            else:
                move_linearly(account, kind, (near, far), margins, overshoots, rows, dt, rng)

    return move


def _sweep(
    domain: Domain, moves: list[Move], y: Array, dt: float, rng: np.random.Generator
) -> Drawn:
    """There and back, so that the order of the moves adds no error of first order."""
    margins = np.maximum(domain.margins(y), 0)
    overshoots = np.zeros_like(margins)
    *outer, middle = moves
    for move in (*outer, middle, *reversed(outer)):
        move(margins, overshoots, dt if move is middle else dt / 2, rng)
    if isinstance(domain, Simplex):
        # So that a last part of 0 does not come back as rounding.
        margins /= margins.sum(axis=-1, keepdims=True)
    # A process that crosses a face by itself gets the run's boundary rule.
    return from_margins(domain, margins + overshoots), {}
