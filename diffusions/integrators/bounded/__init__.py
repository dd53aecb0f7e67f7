"""A scheme that is right at the faces of the domain.

It works on the margins, which are the distances from the faces. A move shares the total of some
margins among them anew. With a diagonal B, each coordinate has a move between its two faces, and
each particle takes the move that suits the nearer of them. The margins are those of the domain's
window, so one at an infinite bound is finite, and may be negative.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.errors import InputError
from diffusions.integrators.base import Draw, Drawn, Order, Sampler
from diffusions.integrators.bounded.geometric import move_geometrically
from diffusions.integrators.bounded.linear import LinearMove
from diffusions.integrators.bounded.resampling import Resampling
from diffusions.integrators.exact import Exact
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Box, Domain, Piece, Simplex, pieces, real_faces, window
from diffusions.model.points import from_margins
from diffusions.theory.account import Account
from diffusions.theory.faces import Face, Kind
from diffusions.theory.noise import NoiseForm

Move: TypeAlias = Callable[[Array, Array, float, np.random.Generator], None]
"""Changes the margins over a time, and adds to the overshoots what would take one below 0."""


@attrs.frozen
class Bounded(Sampler):
    """Takes the process's exact transitions if it has them, and else moves by resampling."""

    def sample(self, process: Diffusion, y: Array, dt: float, rng: np.random.Generator) -> Drawn:
        return self.stepper(process)(y, dt, rng)

    def stepper(self, process: Diffusion) -> Draw:
        account = Account.of(process)
        if account.transition is not None:
            return Exact().stepper(process)
        if (objection := Bounded.objection(self, process)) is not None:
            raise InputError(f"bounded cannot serve {type(process).__name__}: {objection}")
        moves: list[Move] = []
        for factor, own, faces in _of_form(account, NoiseForm.DIAGONAL):
            for i in range(factor.dim):
                opposite = faces.start + factor.dim + i * isinstance(factor, Box)
                moves.append(_pair(account, own.start + i, faces.start + i, opposite))
        moves += [_all_at_once(account, p) for p in _of_form(account, NoiseForm.MULTINOMIAL)]
        if general := _of_form(account, NoiseForm.GENERAL):
            moves.append(partial(move_geometrically, account, general))
        return partial(_sweep, account.domain, moves)

    def order(self, process: Diffusion) -> Order:
        if Account.of(process).transition is not None:
            return Exact().order(process)
        return Order(strong=0, weak=1, condition="the hooks are smooth; it follows no given path")

    def objection(self, process: Diffusion) -> str | None:
        account = Account.of(process)
        if account.transition is not None:
            return None
        for _, _, own in _of_form(account, NoiseForm.GENERAL):
            if not _vanishes_fast(account.faces[own]):
                return (
                    "it needs a diagonal B, or on a simplex a B in proportion to y_i (delta_ij - "
                    "y_j), or noise that vanishes at least like the distance from each face, or "
                    "else the hook transition."
                )
        for _, _, own in _of_form(account, NoiseForm.MULTINOMIAL):
            for face in account.faces[own]:
                if face.kind is not Kind.ROOT:
                    return (
                        "where B is not diagonal, the noise must vanish like the square root of "
                        f"the distance from each face, and at {face.name} it does not."
                    )
        return None


def _vanishes_fast(faces: list[Face]) -> bool:
    return all(face.kind in (Kind.FAST, Kind.SILENT, Kind.ABSENT) for face in faces)


def _of_form(account: Account, form: NoiseForm) -> list[Piece]:
    """Multinomial noise that vanishes fast is moved like any other that does."""
    found = []
    for piece, own in zip(pieces(account.domain), account.noise_forms, strict=True):
        is_fast = own is NoiseForm.MULTINOMIAL and _vanishes_fast(account.faces[piece.faces])
        found += [piece] * (form is (NoiseForm.GENERAL if is_fast else own))
    return found


def _all_at_once(account: Account, piece: Piece) -> Move:
    group = list(range(piece.faces.start, piece.faces.stop))
    return partial(_for_all, Resampling.of(account, piece.coordinates.start, group))


def _for_all(
    resampling: Resampling, margins: Array, overshoots: Array, dt: float, rng: np.random.Generator
) -> None:
    resampling.apply(margins, slice(None), dt, rng)


def _pair(account: Account, i: int, lower: int, upper: int) -> Move:
    """Of coordinate i, between these two faces."""
    faces = account.faces[lower], account.faces[upper]
    kinds = [face.kinds[i] for face in faces]
    is_bounded = Kind.ABSENT not in kinds
    has_root = is_bounded and Kind.ROOT in kinds
    resampling = Resampling.of(account, i, [lower, upper]) if has_root else None
    if resampling is not None and kinds[0] is kinds[1]:
        return partial(_for_all, resampling)
    linear = LinearMove.of(account, i)

    def move(margins: Array, overshoots: Array, dt: float, rng: np.random.Generator) -> None:
        is_lower = margins[:, lower] <= margins[:, upper]
        if not is_bounded:
            is_lower[:] = kinds[1] is Kind.ABSENT
        for side, rows in enumerate(map(np.flatnonzero, (is_lower, ~is_lower))):
            if resampling is not None and kinds[side] is Kind.ROOT:
                resampling.apply(margins, rows, dt, rng)
            else:
                linear.apply((faces[side], faces[1 - side]), margins, overshoots, rows, dt, rng)

    return move


def _sweep(
    domain: Domain, moves: list[Move], y: Array, dt: float, rng: np.random.Generator
) -> Drawn:
    """There and back, so that the order of the moves adds no error of first order."""
    finite = window(domain)
    margins = np.maximum(finite.margins(y), np.where(real_faces(domain), 0, -np.inf))
    overshoots = np.zeros_like(margins)
    *outer, middle = moves
    for move in (*outer, middle, *reversed(outer)):
        move(margins, overshoots, dt if move is middle else dt / 2, rng)
    for factor, _, own in pieces(domain):
        if isinstance(factor, Simplex):
            # So that a last part of 0 does not come back as rounding.
            margins[:, own] /= margins[:, own].sum(axis=-1, keepdims=True)
    # A process that crosses a face by itself gets the run's boundary rule.
    return from_margins(finite, margins + overshoots), {}
