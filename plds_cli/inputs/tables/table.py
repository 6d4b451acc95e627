"""A table of numbers, with its header, its labels and any columns of text taken off."""

import re
from bisect import bisect
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.tables.arrays import is_matlab, read_matlab, read_npy
from plds_cli.inputs.tables.cells import read_cells
from plds_cli.inputs.tables.header import header_and_body
from plds_cli.inputs.tables.values import (
    IS_NUMBER,
    STARTS_LIKE_NUMBER,
    counts_up,
    is_text_column,
    is_value,
    parsed,
    plain_name,
)
from plds_cli.model.core.records import Array

_INDEX_NAMES = frozenset({"", "unnamed: 0", "index", "#"})
TIME_NAMES = frozenset(
    {"t", "tr", "time", "timepoint", "tp", "vol", "volume", "frame", "scan", "bin", "sample", "sub-brick"}
)


@dataclass(frozen=True)
class Table:
    values: Array  # NaN where a cell is empty or says n/a
    columns: list[str] | None
    row_names: list[str] | None
    had_times: bool = False  # a first column of times or volume numbers was dropped
    text_columns: list[str] = field(default_factory=list)  # the headings of those that were passed over
    row_heading: str = ""  # above the row names
    gaps: dict[int, int] = field(default_factory=dict)  # for each line of separators alone, the rows above it


def read_table(path: Path, allow_empty: bool = False, skip_text: bool = False) -> Table:
    """Return a file's numbers, with the header and a first column of names taken off, and an index column dropped."""
    if path.suffix.lower() == ".npy":
        array = read_npy(path)
        if array.dtype.kind not in "iufb" or not array.ndim:
            raise PldsError(
                f"{path} holds {array.dtype} of shape {array.shape}, not a table of numbers. Save it again."
            )
        rows = int(np.prod(array.shape[: max(1, array.ndim - 1)]))  # trials follow one another
        return Table(np.array(array, float).reshape(rows, array.size // max(rows, 1)), None, None)
    if is_matlab(path):
        return Table(read_matlab(path), None, None)
    cells = read_cells(path, allow_empty)
    if not cells.rows:
        return Table(np.empty((0, 0)), None, None)
    header, body, lines = header_and_body(cells)
    while len(body[0]) > 1 and not any(row[0] for row in body) and not (header and header[0]):
        header, body = header and header[1:], [row[1:] for row in body]
    text = _text_columns(body) if skip_text else []
    skipped = [(header[k] if header else "") or f"column {k + 1}" for k in text]
    if text:
        header, *body = (row and [cell for k, cell in enumerate(row) if k not in text] for row in [header or [], *body])
    row_names, is_time, is_index, heading = None, False, False, header[0].lower() if header else None
    if len(body[0]) > 1:
        first = [row[0] for row in body]
        is_text = is_text_column(first)
        is_time = heading is not None and re.split(r"[ _(\[]", heading)[0] in TIME_NAMES and _rises(first)
        is_index = counts_up(first) and (heading in _INDEX_NAMES or (len(first) > 5 and int(first[0]) <= 1))
        if is_text or is_time or is_index or (heading == "" and _rises(first)):
            row_names = [plain_name(cell) for cell in first] if is_text else None
            header, body = header and header[1:], [row[1:] for row in body]
    columns = [plain_name(cell) for cell in header] if header else None
    gaps = {line: bisect(lines, line) for line in cells.hollow if lines[0] < line < lines[-1]}
    if is_index or len(set(gaps.values())) == len(lines) - 1:  # the count runs on, or every row has one: mere spacing
        gaps = {}
    return Table(parsed(path, body, lines, columns), columns, row_names, is_time, skipped, heading or "", gaps)


def _text_columns(body: list[list[str]]) -> list[int]:
    """Return the columns that hold words and no number.

    A first column of distinct words is not one: it names the rows.
    """
    suspects = [k for k, cells in enumerate(zip(body[0], body[-1], strict=True)) if not any(map(IS_NUMBER, cells))]
    text_columns = [
        k
        for k in suspects
        if not any(IS_NUMBER(row[k]) or STARTS_LIKE_NUMBER(row[k]) for row in body)
        and not all(is_value(row[k]) or row[k].startswith("#") for row in body)
        and (k or 2 * len({row[0] for row in body}) <= len(body))
    ]
    return text_columns if len(text_columns) < len(body[0]) else []


def _rises(column: list[str]) -> bool:
    try:
        return bool((np.diff([float(cell.replace(",", ".")) for cell in column]) > 0).all())
    except ValueError:
        return False
