"""What a cell means: a number, a gap or a name."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.core.records import Array

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"})
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf} | dict.fromkeys(MISSING, np.nan)
_NUMBER = r"[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
IS_NUMBER = re.compile(_NUMBER).fullmatch
IS_SEVERAL_NUMBERS = re.compile(rf"{_NUMBER}(?: +{_NUMBER})+").fullmatch
_IS_GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}").fullmatch
STARTS_LIKE_NUMBER = re.compile(r"[-+−(]?[0-9]+[.,][0-9]").match
_IS_WHOLE = re.compile(r"[0-9]{1,9}").fullmatch


def is_value(cell: str) -> bool:
    return bool(IS_NUMBER(cell)) or cell.lower() in _WORDS


def counts_up(cells: list[str]) -> bool:
    return all(map(_IS_WHOLE, cells)) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def is_text_column(column: list[str]) -> bool:
    return 2 * sum(not is_value(cell) and not STARTS_LIKE_NUMBER(cell) for cell in column) > len(column)


def plain_name(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^'(?=[=+@-])", "", cell)


def parsed(path: Path, body: list[list[str]], lines: list[int], columns: list[str] | None) -> Array:
    def refuse(row: int, column: int, trouble: str) -> PldsError:
        name = columns[column] if columns else column + 1
        return PldsError(f"{path}, line {lines[row]}, column {name}: {body[row][column][:40]!r} {trouble}.")

    values = np.empty((len(body), len(body[0])))
    commas, points, bare = [], False, False
    for i, row in enumerate(body):
        joined = "".join(row)
        points = points or "." in joined
        try:
            if "_" in joined or not joined.isascii():
                raise ValueError  # Python would read 1_000, and digits of other scripts
            values[i] = row
            bare = bare or not points
            continue
        except ValueError:
            pass
        for j, cell in enumerate(row):
            if IS_NUMBER(cell):
                values[i, j] = float(cell.lower().translate(str.maketrans(",−d", ".-e")))
                bare = bare or "," not in cell
                commas += [(i, j)] * ("," in cell)
            elif cell.lower() in _WORDS:
                values[i, j] = _WORDS[cell.lower()]
            else:
                raise refuse(i, j, "is not a number. Write plain numbers, and n/a for a missing one")
    if commas and (points or (bare and all(_IS_GROUPED(body[i][j]) for i, j in commas))):
        raise refuse(*commas[0], "may hold a decimal comma or a thousands separator. Save it with decimal points only")
    return values
