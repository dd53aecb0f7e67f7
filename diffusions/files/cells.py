"""A table file as rows of cells: CSV, TSV or a workbook."""

import csv
import io
import re
import zipfile
from pathlib import Path

from diffusions.errors import InputError, import_extra, unknown
from diffusions.files.text import decode, read_bytes

MOST_MEGABYTES = 50
_MOST_UNPACKED_BYTES = 500e6
_SEPARATORS = "\t;|,"
_QUOTED = re.compile(r'"[^"]*"')
_LETTER = re.compile(r"[^\W\deE]")

Cell = str | float
Rows = list[tuple[int, list[Cell]]]


def read_cells(path: Path, encoding: str | None, sheet: str | None) -> tuple[Rows, list[str]]:
    """The rows that are not empty, each with its line number, and notes on how they were read."""
    data = read_bytes(path, MOST_MEGABYTES)
    rows, notes = (
        _workbook(data, sheet)
        if data[:4] in (b"PK\3\4", b"\xd0\xcf\x11\xe0")
        else _delimited(data, encoding)
    )
    cleaned = (
        (n, [c.strip(" \t\n\xa0\u200b\ufeff") if isinstance(c, str) else c for c in row])
        for n, row in rows
    )
    return [(n, row) for n, row in cleaned if any(cell != "" for cell in row)], notes


def _delimited(data: bytes, encoding: str | None) -> tuple[Rows, list[str]]:
    text, note = decode(data, encoding)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator([line for line in text[:100_000].split("\n") if line.strip()])
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, list(row)) for row in reader], [note] if note else []
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be read: {error}.") from error


def _separator(lines: list[str]) -> str:
    unquoted = [
        _QUOTED.sub(lambda cell: re.sub(r"\W", "", cell[0]), line).strip(" ") for line in lines
    ]
    data = [line for line in unquoted if re.search(r"\d", line)]
    for separator in _SEPARATORS:
        if sum(separator in line for line in data) > 0.6 * len(data):
            # Under a header with none, commas are decimal, in one column or in spaced ones.
            words = [line for line in unquoted[:20] if _LETTER.search(line)]
            if separator != "," or not words or any("," in line for line in words):
                return separator
    return " " if sum(" " in line for line in data) > 0.6 * len(data) else "\t"


def _workbook(data: bytes, sheet: str | None) -> tuple[Rows, list[str]]:
    calamine = import_extra("python_calamine", "workbooks")
    try:
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
                    raise InputError(
                        f"It unpacks to over the limit of {_MOST_UNPACKED_BYTES / 1e6:g} MB."
                    )
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"It is not a workbook that can be read: {error}") from error
    filled = [name for name, found in sheets.items() if found.height]
    if sheet is None and len(filled) > 1:
        raise InputError(
            f"It has the sheets {', '.join(filled)}. Choose one with the option sheet."
        )
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    if not filled:
        return [], []
    grid = sheets[sheet or filled[0]].to_python(skip_empty_area=False)
    return [
        (n, [float(c) if type(c) in (int, float) else str(c) for c in row])
        for n, row in enumerate(grid, start=1)
    ], []
