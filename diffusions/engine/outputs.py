"""The arrays that grow with the number of particles, and whether they will fit."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import attrs
import numpy as np

from diffusions.arguments import Array
from diffusions.engine.backend import Block
from diffusions.errors import InputError
from diffusions.integrators.boundary import Boundary

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_SURELY_FITS = 1e8


@attrs.frozen(eq=False)
class Outputs:
    """For the particles in `span`. What was not asked for is None."""

    span: range
    boundary: Boundary
    final: Array | None
    absorbed_at: Array | None
    """When each particle reached each absorbing face."""
    kept: dict[int, int]
    """The row of `paths` for each record that is kept."""
    paths: Array | None

    @classmethod
    def allocate(
        cls, span: range, boundary: Boundary, keep_final: bool, kept: Sequence[int] | None
    ) -> Self:
        shape = (len(span), boundary.domain.dim)
        return cls(
            span,
            boundary,
            np.empty(shape) if keep_final else None,
            np.empty((len(span), len(boundary.absorbing))) if keep_final else None,
            {record: row for row, record in enumerate(kept or ())},
            None if kept is None else np.empty((len(kept), *shape)),
        )

    def rows(self, span: range) -> slice:
        return slice(span.start - self.span.start, span.stop - self.span.start)

    def keep(self, span: range, first_record: int, states: Array) -> None:
        """`states` is (records, K, particles)."""
        if self.paths is not None:
            for record, y in enumerate(states, start=first_record):
                if record in self.kept:
                    self.paths[self.kept[record], self.rows(span)] = y.T

    def finish(self, span: range, block: Block) -> None:
        if self.final is not None:
            self.final[self.rows(span)] = block.state
        if self.absorbed_at is not None and self.boundary.absorbing:
            off = self.boundary.is_off_absorbing(block.state)
            self.absorbed_at[self.rows(span)] = np.where(off, np.inf, block.time_off)

    def include(self, part: Self) -> None:
        for name in ("final", "absorbed_at", "paths"):
            if (array := getattr(self, name)) is not None:
                array[..., self.rows(part.span), :] = getattr(part, name)


def require_memory(*needs: tuple[int, str, str]) -> None:
    """Refuse what cannot fit. Each need is a count of numbers, what they are, and the way out."""
    needed = 8 * sum(numbers for numbers, _, _ in needs)
    if needed < _SURELY_FITS:
        return
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        free = min(free, int(_CONTAINER_LIMIT.read_text()))
    if needed > free:
        _, what, way_out = max(needs)
        raise InputError(
            f"This needs {needed / 1e9:,.1f} GB, mostly for {what}, which is more memory than the "
            f"{free / 1e9:.1f} GB that is free. {way_out}"
        )
