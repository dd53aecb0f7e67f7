"""Finding the header and the numbers in a table as people save it."""

import re
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

import numpy as np

from diffusions.errors import InputError, unknown
from diffusions.files.cells import Cell, Rows, read_cells
from diffusions.fitting.table import Table
from diffusions.model.domains import LARGEST_DIM

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?%?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_SPELLINGS = str.maketrans({"\u2212": "-"} | dict.fromkeys(" \xa0\u202f\u2009'\u2019"))
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d.", "-", "?", ".")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def read_table(
    path: Path, *, encoding: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> Table:
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    rows, notes = read_cells(path, encoding, sheet)
    header, rows = _split(rows, notes)
    if len(header) > LARGEST_DIM + 1:
        raise InputError(f"It has {len(header):,} columns, over the limit of {LARGEST_DIM + 1:,}.")
    numeric, texts, doubts = [], [], dict[str, str]()
    for i, name in enumerate(header):
        cells = [row[i] if i < len(row) else "" for _, row in rows]
        present = [cell for cell in cells if not _is_missing(cell)]
        if not present and not name:
            continue
        name = name or f"column {i + 1}"
        if 2 * sum(map(_is_number, present)) > len(present):
            mark, doubt = (decimal, None) if decimal else _decimal_mark(name, present)
            numeric.append((name, [_number(cell, mark) for cell in cells]))
            doubts |= {name: doubt} if doubt else {}
        elif present and np.isfinite(_days(present[0])):
            numeric.append((name, [_days(cell) for cell in cells]))
        else:
            texts.append((name, cells))
    if not numeric:
        raise InputError("No column holds numbers.")
    labels = texts[0][1] if texts else [""] * len(rows)
    places = (
        f"line {n} ({label})" if label else f"line {n}"
        for (n, _), label in zip(rows, labels, strict=True)
    )
    names, columns = zip(*numeric, strict=True)
    others = tuple(name for name, _ in texts)
    return Table(names, np.transpose(columns), tuple(places), others, tuple(notes), doubts)


def _split(rows: Rows, notes: list[str]) -> tuple[list[str], Rows]:
    """The header and the rows of data, without titles, comments and totals."""
    counts = [sum(map(_is_number, row)) for _, row in rows[:1000]]
    if not any(counts):
        raise InputError("It has no rows of numbers.")
    usual = median(count for count in counts if count)
    first = next(i for i, count in enumerate(counts) if 2 * count > usual)
    # Above the numbers, the header is the row with most different words: not a title, nor units.
    words = [len({c for c in row if not _is_missing(c)}) for _, row in rows[:first]]
    top = max(range(first), key=lambda i: (words[i], i), default=None)
    header = (
        []
        if top is None or words[top] < usual / 2
        else [" ".join(str(c).split()) for c in rows[top][1]]
    )
    data = []
    for i, (line, row) in enumerate(rows):
        filled = [cell for cell in row if cell != ""]
        remark = not any(map(_is_number, row)) and (
            len(filled) == 1 < usual or str(filled[0]).startswith("#")
        )
        if header and i == top:
            continue
        if i < first or remark or str(filled[0]).rstrip(":").casefold() in _SUMMARIES:
            notes.append(f"Skipped line {line}, which is not data.")
        else:
            data.append((line, row))
    width = max(
        (max(i for i, cell in enumerate(row) if cell != "") + 1 for _, row in data), default=0
    )
    if header and width == len(header) + 1 and all(len(row) == width for _, row in data):
        header.insert(0, "")  # R leaves the column of row names without a cell in the header.
    for line, row in data if header else ():
        if any(cell != "" for cell in row[len(header) :]):
            raise InputError(
                f"Line {line} has more cells than the header's {len(header)}. Is the separator "
                "also the decimal mark?"
            )
    return header or [""] * width, data


def _plain(cell: str) -> str:
    return cell.translate(_SPELLINGS).lower()


def _is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def _is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMBER.fullmatch(_plain(cell)) is not None


def _decimal_mark(name: str, cells: list[Cell]) -> tuple[str, str | None]:
    """The mark, and why it is in doubt if it is: 1,234 alone could mean two things."""
    marked = [
        _plain(c).rstrip("%")
        for c in cells
        if isinstance(c, str) and _is_number(c) and re.search("[.,]", c)
    ]
    clear = {max(".,", key=text.rfind): text for text in marked if not _GROUPED.fullmatch(text)}
    if len(clear) > 1:
        raise InputError(
            f"The column {name} has both {clear['.']} and {clear[',']}. Use one decimal mark."
        )
    if clear or not marked:
        return next(iter(clear), "."), None
    return "," if "," in marked[0] else ".", (
        f"In the column {name}, {marked[0]} could be a fraction or a number of thousands. Give the "
        "decimal mark with the option decimal."
    )


def _number(cell: Cell, mark: str) -> float:
    if not isinstance(cell, str):
        return cell
    whole, _, fraction = _plain(cell).rstrip("%").partition(mark)
    if _GROUPED.fullmatch(whole.lstrip("+-")):
        whole = re.sub("[.,]", "", whole)
    try:
        value = float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return np.nan
    # Only digits that the mark explains count: float() would also take "inf", "1_0" and "1.5".
    if not _is_number(cell) or (mark == "," and "." in whole):
        return np.nan
    return value / 100 if cell.endswith("%") else value


def _days(cell: Cell) -> float:
    try:
        moment = datetime.fromisoformat(str(cell))
    except ValueError:
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400
