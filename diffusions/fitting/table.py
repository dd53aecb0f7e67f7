"""Columns of numbers with names, and which of them are the parts."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array, as_floats
from diffusions.errors import InputError, unknown
from diffusions.model.domains import part_names

WHOLES = (1, 100, 1000, 1_000_000)
SUM_TOLERANCE = 0.02
"""A row whose sum is further than this share from the whole is far off."""
_MOST_SEARCHED = 14


@attrs.frozen(eq=False)
class Table:
    """Numeric columns only. A cell that is missing, or is no number, is NaN."""

    names: tuple[str, ...]
    values: Array
    places: tuple[str, ...]
    """How a message points to each row."""
    other_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: dict[str, str] = attrs.Factory(dict)
    """For some columns, why their numbers are ambiguous unless a row's sum confirms them."""

    @classmethod
    def of(cls, rows: Any, names: Sequence[str] | None) -> Self:
        """From an array, or from a data frame."""
        if hasattr(rows, "columns"):
            columns = {str(name): _numbers(rows[name]) for name in rows.columns}
            numeric = {name: column for name, column in columns.items() if column is not None}
            if not numeric:
                raise InputError(f"No column holds numbers: {', '.join(columns)}.")
            places = tuple(f"row {label}" for label in getattr(rows, "index", range(len(rows))))
            others = tuple(name for name in columns if name not in numeric)
            return cls(tuple(numeric), np.column_stack(list(numeric.values())), places, others)
        values = as_floats("rows", rows)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.size:
            raise InputError(f"rows has shape {values.shape}: it must be (n, parts).")
        places = tuple(f"row {i}" for i in range(len(values)))
        return cls(part_names(names, values.shape[1]), values, places)

    def index(self, name: str) -> int:
        """Letter case and surrounding spaces matter only where they tell two columns apart."""
        for same in (str.__eq__, lambda a, b: a.casefold() == b.strip().casefold()):
            found = [i for i, own in enumerate(self.names) if same(own, name)]
            if len(found) > 1:
                raise InputError(f"{len(found)} columns are called {name!r}. Rename them.")
            if found:
                return found[0]
        if name in self.other_names:
            raise InputError(f"The column {name!r} does not hold numbers.")
        raise unknown("column", name, self.names)

    def find_parts(self, besides: int | None) -> list[int]:
        """The one set of columns whose rows keep summing to a whole."""
        candidates = [i for i in range(len(self.names)) if i != besides]
        if len(candidates) == 1:
            return candidates
        sample = np.nan_to_num(self.values[:: 1 + len(self.values) // 300])
        scored = [(_misfit(sample[:, group]), group) for group in _groups(candidates)]
        # A column of zeros fits in or out; it goes in, and is then reported.
        fitting = sorted((s for s in scored if s[0] < np.inf), key=lambda s: (s[0], -len(s[1])))
        listed = ", ".join(self.names[i] for i in candidates)
        if not fitting:
            raise InputError(
                f"No columns keep summing to 1 or 100, among: {listed}. Name the parts with the "
                "option columns, and if they are counts to scale, add the option counts."
            )
        best_misfit, best = fitting[0]
        for misfit, rival in fitting[1:]:
            apart = not set(rival) & set(best)
            tied = misfit <= 1.2 * best_misfit and sample[:, list(set(rival) ^ set(best))].any()
            if apart or tied:
                first, second = (", ".join(self.names[i] for i in group) for group in (best, rival))
                raise InputError(
                    f"The parts could be {first}, or {second}. Name them with the option columns."
                )
        return best


def whole_of(sums: Array) -> float | None:
    """What most rows sum to, if that is a round whole; or what all rows of counts sum to."""
    for whole in WHOLES:
        if np.mean(np.abs(sums / whole - 1) <= SUM_TOLERANCE) >= 0.6:
            return whole
    return float(sums[0]) if sums[0] > 1 and np.ptp(sums) == 0 else None


def _misfit(parts: Array) -> float:
    sums = parts.sum(axis=-1)
    whole = whole_of(sums)
    if whole is None or np.count_nonzero(np.ptp(parts, axis=0)) < 2:
        return np.inf
    if np.isclose(2 * parts, sums[:, None]).all(axis=0).any():
        return np.inf  # One of them is the total of the others.
    return round(float(np.minimum(np.abs(sums / whole - 1), SUM_TOLERANCE).mean()), 12) + 1e-12


def _groups(columns: list[int]) -> list[list[int]]:
    n = len(columns)
    if n <= _MOST_SEARCHED:
        return [list(group) for size in range(2, n + 1) for group in combinations(columns, size)]
    return [columns[a : n - b] for a in range(6) for b in range(6)]


def _numbers(column: Any) -> Array | None:
    array = np.asarray(column)
    if array.dtype.kind == "M":
        return (array - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")  # type: ignore[no-any-return]
    if (
        hasattr(column, "dtype")
        and getattr(column.dtype, "kind", "O") in "fiu"
        and array.dtype == object
    ):
        array = column.to_numpy(dtype=float, na_value=np.nan)
    return array.astype(float) if array.dtype.kind in "fiu" else None
