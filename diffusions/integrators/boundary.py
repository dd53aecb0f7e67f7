"""What happens to a step that leaves the domain. Plain NumPy, traced like a hook."""

from typing import Literal, Self, TypeAlias, cast, get_args

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.errors import unknown
from diffusions.model.domains import Box, Domain
from diffusions.model.points import exact_parts
from diffusions.theory.account import Account

Rule: TypeAlias = Literal["clip", "reflect", "raise"]


@attrs.frozen
class Boundary:
    domain: Domain
    rule: Rule = "clip"
    absorbing: tuple[int, ...] = ()
    """The faces, numbered like the margins, on which a state stays. They never reflect."""

    @classmethod
    def of(cls, account: Account, rule: str) -> Self:
        if rule not in get_args(Rule):
            raise unknown("boundary rule", rule, get_args(Rule))
        return cls(account.domain, cast(Rule, rule), account.absorbing)

    def is_off_absorbing(self, y: Array) -> Array:
        """1 or 0 for each face that absorbs: (..., faces)."""
        return np.where(self.domain.margins(y)[..., list(self.absorbing)] > 0, 1.0, 0.0)

    def hold(self, before: Array, after: Array) -> Array:
        """`after`, but still on each absorbing face that `before` was on."""
        if not self.absorbing:
            return after
        domain, K = self.domain, self.domain.dim
        stuck = (domain.margins(before) <= 0) & self._absorbs
        if isinstance(domain, Box):
            return np.where(stuck[..., :K] | stuck[..., K:], before, after)
        after = np.where(stuck[..., :K], 0, after)
        total = np.sum(after, axis=-1, keepdims=True)
        return np.where(stuck[..., K:], after / total, after)

    def is_clear(self, y: Array) -> Mask:
        """The cheap test that nearly every state passes: it needs no `repair`. NaN fails it."""
        return self._inside_by(y, self._doubt)

    def has_left(self, y: Array) -> Mask:
        return ~self._inside_by(y, -self._doubt)

    def is_fatal(self, y: Array, has_left: Mask) -> Mask:
        not_finite: Mask = ~np.all(np.isfinite(y), axis=-1)
        return not_finite | has_left if self.rule == "raise" else not_finite

    def repair(self, y: Array) -> Array:
        return self._into_box(self.domain, y) if isinstance(self.domain, Box) else self._rescale(y)

    def settle(self, y: Array) -> Array:
        """`y` with the states that need it repaired."""
        clear = self.is_clear(y)
        if isinstance(clear, np.ndarray) and clear.all():
            return y
        return np.where(clear[..., None], y, self.repair(y))

    def trim(self, y: Array) -> Array:
        """For states that are outside by rounding at most. Unlike `settle`, it keeps tiny parts."""
        if isinstance(self.domain, Box):
            return np.clip(y, self.domain.low, self.domain.high)
        y = np.maximum(y, 0)
        rows = np.flatnonzero(self.domain.margins(y)[:, -1] <= self._doubt)
        for _ in range(3 if rows.size else 0):
            y[rows, np.argmax(y[rows], axis=-1)] += self.domain.margins(y[rows])[:, -1]
        return y

    @property
    def _absorbs(self) -> Mask:
        faces = self.domain.margins(self.domain.center).size
        return np.isin(np.arange(faces), self.absorbing)

    @property
    def _doubt(self) -> float:
        """How much the last part can depend on the order in which the others are summed."""
        return (self.domain.dim - 1) * 2.0**-51

    def _inside_by(self, y: Array, last_part: float) -> Mask:
        if isinstance(self.domain, Box):
            return cast(Mask, np.all((y >= self.domain.low) & (y <= self.domain.high), axis=-1))
        return cast(Mask, np.all(y >= 0, axis=-1) & (np.sum(y, axis=-1) <= 1 - last_part))

    def _into_box(self, box: Box, y: Array) -> Array:
        if self.rule == "reflect":
            # A long step may cross the box, so it is folded as often as it takes.
            period = 2 * (box.high - box.low)
            offset = np.abs(y - box.low)
            offset = offset - period * np.floor(offset / period)
            folded = box.low + np.minimum(offset, period - offset)
            at_low, at_high = np.split(~self._absorbs, 2)
            y = np.where((y < box.low) & at_low | (y > box.high) & at_high, folded, y)
        return np.clip(y, box.low, box.high)

    def _rescale(self, y: Array) -> Array:
        parts = self.domain.margins(y)
        reflects = ~self._absorbs & (self.rule == "reflect")
        parts = np.where(reflects, np.abs(parts), np.maximum(parts, 0))
        parts[..., -1] = np.where(parts[..., -1] > self._doubt, parts[..., -1], 0)
        return exact_parts(np.cumsum(parts, axis=-1))
