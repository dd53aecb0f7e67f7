"""What happens to a step that leaves the domain. Plain NumPy, traced like a hook."""

from typing import Literal, TypeAlias, cast, get_args

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.errors import unknown
from diffusions.model.domains import Box, Domain
from diffusions.model.points import exact_parts

Rule: TypeAlias = Literal["clip", "reflect", "raise"]


def as_rule(name: object) -> Rule:
    rules: tuple[Rule, ...] = get_args(Rule)
    if name not in rules:
        raise unknown("boundary rule", name, rules)
    return rules[rules.index(name)]


@attrs.frozen
class Boundary:
    domain: Domain
    rule: Rule = "clip"

    def is_clear(self, y: Array) -> Mask:
        """The cheap test that nearly every state passes: it needs no `repair`. NaN fails it."""
        return self._inside_by(y, self._doubt)

    def has_left(self, y: Array) -> Mask:
        return ~self._inside_by(y, -self._doubt)

    def is_fatal(self, y: Array) -> Mask:
        not_finite: Mask = ~np.all(np.isfinite(y), axis=-1)
        return not_finite | self.has_left(y) if self.rule == "raise" else not_finite

    def repair(self, y: Array) -> Array:
        return self._into_box(self.domain, y) if isinstance(self.domain, Box) else self._rescale(y)

    def settle(self, y: Array) -> Array:
        """`y` with the states that need it repaired."""
        return np.where(self.is_clear(y)[..., None], y, self.repair(y))

    @property
    def _doubt(self) -> float:
        """How much the last part can depend on the order in which the others are summed."""
        return (self.domain.dim - 1) * 2.0**-52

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
            y = np.where((y < box.low) | (y > box.high), folded, y)
        return np.clip(y, box.low, box.high)

    def _rescale(self, y: Array) -> Array:
        parts = self.domain.margins(y)
        parts = np.abs(parts) if self.rule == "reflect" else np.maximum(parts, 0)
        parts[..., -1] = np.where(parts[..., -1] > self._doubt, parts[..., -1], 0)
        return exact_parts(np.cumsum(parts, axis=-1))
