"""From a table to rows that a law can be fitted to, with nothing changed in silence."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from diffusions.arguments import Array, Mask
from diffusions.errors import InputError, unknown
from diffusions.fitting.table import SUM_TOLERANCE, Table, whole_of

_ZERO_RULES = ("refuse", "drop", "replace")
# The usual choice: a zero is taken for this share of the least value that was seen.
_SHARE_OF_LEAST = 0.65
_MOST_LISTED = 8


@attrs.frozen(kw_only=True)
class Choices:
    columns: Sequence[str] | None = None
    time: str | None = None
    counts: bool = False
    zeros: str = "refuse"
    drop_bad_rows: bool = False


@attrs.frozen(eq=False)
class Sample:
    names: tuple[str, ...]
    values: Array
    """(n, parts) that sum to 1, or if not `is_composition`, separate shares."""
    is_composition: bool
    times: Array | None
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        choices: Choices,
        times: Array | None = None,
        *,
        separate: bool = False,
        search: bool = True,
    ) -> Self:
        """If `separate`, each column is a share by itself. Without `search`, all are used."""
        if choices.zeros not in _ZERO_RULES:
            raise unknown("rule for zeros", choices.zeros, _ZERO_RULES)
        clock = None if choices.time is None else table.index(choices.time)
        columns = _columns(table, choices, clock, search)
        names, values = tuple(table.names[i] for i in columns), table.values[:, columns]
        unused = [
            *(n for i, n in enumerate(table.names) if i not in (*columns, clock)),
            *table.other_names,
        ]
        notes = [*table.notes, f"Used the columns {', '.join(names)}."]
        notes += [f"Did not use {', '.join(unused)}."] * bool(unused)
        times = times if clock is None else table.values[:, clock]

        broken = ~np.isfinite(values) | (values < 0)
        bad: dict[str, Any] = {"a cell that is missing, negative or no number": broken.any(axis=-1)}
        if times is not None:
            bad["no time"] = ~np.isfinite(times)
        values = np.where(broken, 1, values)
        sums = values.sum(axis=-1)
        is_composition = len(columns) > 1 and not separate
        if not is_composition:
            bad["a share above 1 (write a percentage with %, or divide it by 100)"] = (
                values > 1
            ).any(axis=-1)
            zero = ((values == 0) | (values == 1)).any(axis=-1)
        else:
            zero = (values == 0).any(axis=-1)
            whole = None if choices.counts else _whole(sums[~broken.any(axis=-1)])
            if whole is None:
                bad["a sum of 0"] = sums == 0
                notes.append("Divided each row by its sum.")
            else:
                off = np.abs(sums / whole - 1) > SUM_TOLERANCE + 1e-12
                bad[f"a sum over {SUM_TOLERANCE:.0%} from {whole:g}"] = off & ~broken.any(axis=-1)
                notes.append(f"Divided each row by its sum, which is near {whole:g}.")

        keep = _rows_to_keep(table, choices, bad, zero, notes)
        values, times = values[keep], None if times is None else times[keep]
        if len(values) < 3:
            raise InputError(f"A fit needs at least 3 rows, and {len(values)} can be used.")
        if choices.zeros == "replace" and zero[keep].any():
            notes.append(
                f"Replaced zeros, by {_SHARE_OF_LEAST:.0%} of the least value in their column, "
                f"in {_listed(table, zero & keep)}."
            )
        if is_composition:
            values = _without_zeros(values / values.sum(axis=-1, keepdims=True), names)
            values /= values.sum(axis=-1, keepdims=True)
        else:
            values = np.where(
                values == 1, 1 - _without_zeros(1 - values, names), _without_zeros(values, names)
            )
        if times is not None and np.any(np.diff(times) <= 0):
            place = np.array(table.places)[keep][1:][np.diff(times) <= 0][0]
            raise InputError(f"The times must increase, but in {place} they do not.")
        return cls(names, values, is_composition, times, tuple(notes))


def _columns(table: Table, choices: Choices, clock: int | None, search: bool) -> list[int]:
    if choices.columns is not None:
        columns = [table.index(name) for name in choices.columns]
        if not columns or len({*columns, clock}) <= len(columns):
            raise InputError("The option columns must name each part once, and not the time.")
    elif not search:
        columns = [i for i in range(len(table.names)) if i != clock]
    elif choices.counts:
        raise InputError(
            f"Counts have no fixed sum to be known by. "
            f"Name them with the option columns, from: {', '.join(table.names)}."
        )
    else:
        columns = table.find_parts(besides=clock)
    for i in columns:
        if choices.counts and table.names[i] in table.doubts:
            raise InputError(table.doubts[table.names[i]])
    return columns


def _whole(sums: Array) -> float | None:
    whole = whole_of(sums) if sums.size else 1
    if whole is None:
        raise InputError(
            f"The rows sum to between {sums.min():.4g} and {sums.max():.4g}, and not to 1 or 100. "
            "Give all the parts, the last one too. "
            "If these are counts to scale, add the option counts."
        )
    return whole


def _rows_to_keep(
    table: Table, choices: Choices, bad: dict[str, Mask], zero: Mask, notes: list[str]
) -> Mask:
    faults, keep = [], np.ones(len(zero), dtype=bool)
    for what, rows in bad.items():
        if rows.any() and choices.drop_bad_rows:
            notes.append(f"Dropped {_listed(table, rows)}, for {what}.")
        elif rows.any():
            faults.append(
                f"There is {what} in {_listed(table, rows)}: the option drop_bad_rows drops them."
            )
        keep &= ~rows
    if (zero := zero & keep).any():
        if choices.zeros == "refuse":
            faults.append(
                f"A part is 0, which no such law can give, in {_listed(table, zero)}: the option "
                "zeros can drop them or replace the zeros."
            )
        elif choices.zeros == "drop":
            notes.append(f"Dropped {_listed(table, zero)}, for a part that is 0.")
            keep &= ~zero
    if faults:
        raise InputError(" ".join(faults))
    return keep


def _without_zeros(values: Array, names: tuple[str, ...]) -> Array:
    least = np.where(values > 0, values, np.inf).min(axis=0)
    for i in np.flatnonzero(np.isinf(least) | (np.ptp(values, axis=0) < 1e-12 * least)):
        raise InputError(f"{names[i]} is the same in every row, so no law can be fitted to it.")
    return np.where(values > 0, values, _SHARE_OF_LEAST * least)


def _listed(table: Table, rows: Mask) -> str:
    places = [table.places[i] for i in np.flatnonzero(rows)]
    more = f" and {len(places) - _MOST_LISTED} more" * (len(places) > _MOST_LISTED)
    return ", ".join(places[:_MOST_LISTED]) + more
