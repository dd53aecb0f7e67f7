"""The moves of a process put together, by the trapezoidal rule.

Half of a piece makes the moves in turn, with their coefficients frozen at its start. The other half
makes them in reverse, with the coefficients extrapolated from the start through the middle. A piece
is a whole step, unless the process is stiff.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.integrators.bounded.moves import LONGEST_PIECE, MOST_PIECES, Move, Seen
from diffusions.integrators.stages import Columns, OnArrays, Runner, total
from diffusions.locks import cached_property
from diffusions.model.domains import Domain, Simplex, columns_of, from_columns, pieces, window
from diffusions.model.points import from_margins, just_inside, widths
from diffusions.theory.account import Account
from diffusions.theory.calculus import own_slopes
from diffusions.theory.noise import NoiseForm
from diffusions.theory.rates import rounded

# The hooks are read this far from a bound of 0 and from any other, where the derivatives of their
# ratios are not yet lost to rounding.
_CLEARANCE = (1e-12, 1e-7)
# A process is stiff if its local rate is anywhere this many times its median.
_STIFF = 30
# Paths pass through ever faster regions, so the errors of their pieces would not fall with dt by
# themselves. A change of coefficients weighs this much in the local rate, and more if dt is short.
_WEIGHT = 16


@attrs.frozen(eq=False, slots=False)
class Sweeps:
    account: Account
    moves: list[Move]
    is_stiff: bool
    coarse_step: float = 0
    """Below this, a stiff process's pieces shrink like the fourth root of dt."""

    @classmethod
    def of(cls, account: Account, moves: list[Move]) -> Self:
        even = cls(account, moves, is_stiff=False)
        # Particles that affect each other must all be at one time.
        if account.mixes_particles:
            return even
        for scope in account.scopes():
            with np.errstate(all="ignore"), scope:
                rates = even._rates(account.test_points, np.inf)
            rates = rates[np.isfinite(rates)]
            if rates.size and rates.max() > _STIFF * np.median(rates):
                return cls(account, moves, True, rounded(2 / np.quantile(rates[rates > 0], 0.1)))
        return even

    def local_rates(self, y: Array, dt: float = np.inf) -> Array:
        """Of the fastest move at each state, if it is not slowed."""
        with self.account.scopes()[0]:
            return self._rates(y, dt)

    def _rates(self, y: Array, dt: float) -> Array:
        run, (margins,) = OnArrays(range, range), self._margins(columns_of(y))
        fits = self._fits(run, margins, [1e-100, self._weighed([dt])[0][1]])
        return np.max([rate for _, (rate, _) in fits], axis=0)  # type: ignore[no-any-return]

    def pieces_in(self, dt: float, y: Array) -> float:
        """Of a stiff process's step: the mean over these states."""
        with np.errstate(all="ignore"):
            needed = np.ceil(np.nan_to_num(self.local_rates(y, dt)) * dt / LONGEST_PIECE)
        return float(np.clip(needed, 1, MOST_PIECES).mean())

    def piece(self, run: Runner, y: Columns, left: Columns, dt: Columns) -> Sequence[Columns]:
        """The next state; and the piece's length, the time that is then left, and that slowed."""
        (start,) = run(self._margins, y, precision="strict")
        (dt,) = run(self._weighed, dt)
        margins, first = list(start), self._fits(run, start, dt)
        paces = zip(*(pace for _, pace in first), strict=True) if self.is_stiff else ((), ())
        times, h = run(_timed, left, dt, *paces)

        def flow(move: Move, coefficients: Columns) -> None:
            after = move.flow(run, coefficients, _own(move, margins), _own(move, start), h)
            for face, margin in zip(move.faces, after, strict=True):
                margins[face] = margin

        for move, (coefficients, _) in zip(self.moves, first, strict=True):
            flow(move, coefficients)
        second = self._fits(run, margins, dt)
        for move, (before, _), (now, _) in [*zip(self.moves, first, second, strict=True)][::-1]:
            flow(move, move.extrapolate(run, before, now, _own(move, margins), h))
        return *run(self._state, margins, precision="strict"), times

    def _weighed(self, dt: Columns) -> list[Columns]:
        return [[dt[0], _WEIGHT**2 * np.sqrt(np.maximum(self.coarse_step / dt[0], 1))]]

    def _fits(self, run: Runner, margins: Columns, dt: Columns) -> list[Sequence[Columns]]:
        terms = run(self._read, margins, precision="strict")
        return [move.fit(run, own, dt) for move, own in zip(self.moves, terms, strict=True)]

    @cached_property
    def _window(self) -> Domain:
        return window(self.account.domain)

    @property
    def _is_diagonal(self) -> bool:
        """In any factor. If not, the variances are not needed, and may take O(K^2)."""
        return NoiseForm.DIAGONAL in self.account.noise_forms

    def _margins(self, y: Columns) -> list[Columns]:
        return [columns_of(self._window.margins(from_columns(y)))]

    def _state(self, margins: Columns) -> list[Columns]:
        scaled = list(margins)
        for factor, _, own in pieces(self._window):
            if isinstance(factor, Simplex):
                # So that a last part of 0 does not come back as rounding.
                inverse = 1 / total(margins[own])
                scaled[own] = [part * inverse for part in margins[own]]
        return [columns_of(from_margins(self._window, from_columns(scaled)))]

    def _read(self, margins: Columns) -> list[Columns]:
        y = from_margins(self._window, from_columns(margins))
        y, K = just_inside(self.account.domain, y, *_CLEARANCE), self.account.dim
        table = list(zip(*map(columns_of, self._slopes(y)), strict=True))
        seen = Seen(y, self._margins(columns_of(y))[0], table[:K], table[K:])
        return [move.terms(seen) for move in self.moves]

    @cached_property
    def _slopes(self) -> Callable[[Array], list[Array]]:
        return own_slopes(self.account, self._drift_and_spread, 2 if self.is_stiff else 1)

    def _drift_and_spread(self, y: Array) -> Array:
        """In units of the margins."""
        account, width = self.account, widths(self._window)
        drift, (margins,) = columns_of(account.drift(y) / width), self._margins(columns_of(y))
        variances = columns_of(account.variances(y) / width**2) if self._is_diagonal else []
        spread = {i: s for move in self.moves for i, s in move.spread(margins, variances).items()}
        zero = np.zeros_like(drift[0])
        return from_columns([*drift, *(spread.get(i, zero) for i in range(account.dim))])


def _own(move: Move, margins: Columns) -> Columns:
    return [margins[face] for face in move.faces]


def _timed(left: Columns, dt: Columns, rates: Columns, factors: Columns) -> list[Columns]:
    """The piece's length, the time left after it, and the time slowed; then half of the length."""
    length: Any = left[0]
    slowed = 0 * length
    if rates:
        density = np.minimum(reduce(np.maximum, rates) / LONGEST_PIECE, MOST_PIECES / dt[0])
        length = length / np.where(length * density > 1, np.ceil(length * density), 1)
        slowed = np.where(reduce(np.minimum, factors) < 1, length, 0)
    return [[length, left[0] - length, slowed], [length / 2]]
