"""Tables and JSON records."""

import csv
import json
import math
import platform
import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import __version__
from plds_cli.errors import PldsError
from plds_cli.inputs.tables.values import IS_NUMBER
from plds_cli.model.core.records import Array
from plds_cli.options.declare import Group
from plds_cli.results.ownership import GENERATOR
from plds_cli.threads import blocks

Columns = Mapping[str, Any]  # a table, as a sequence of values under each heading
# These are text even where they look like numbers.
TEXT_COLUMNS = ("name", "source", "target", "subject", "session", "task", "input", "title", "side", "area")
LIBRARIES = ("numpy", "scipy", "nibabel", "h5py")


# The large tables are of estimates, for which six digits are ample. Parameters, and values in a scan's units, get ten.
SHORT, EXACT = "%.6g", "%.10g"
ROWS_AT_ONCE = 2**16
# A study's fits would each repeat a command line that lists all its scans.
MOST_WORDS = 40


@lru_cache(maxsize=8192)
def _text(value: str) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula. A number needs none."""
    value = value if IS_NUMBER(value) else re.sub(r"^(?=[=+@-])", "'", re.sub(r"[\t\r\n]+", " ", value))
    return '"' + value.replace('"', '""') + '"' if '"' in value else value


def _cell(value: Any, digits: str) -> str:
    if type(value) is float or isinstance(value, np.floating):
        return digits % (value + 0.0) if value == value else "n/a"
    return _text(value) if isinstance(value, str) else "n/a" if value is None else str(value)


def _formatted(values: Sequence[Any] | Array, digits: str) -> tuple[str, Iterable[Any]]:
    """Return a column's format and its values. One format for a whole row is several times as fast as one a cell."""
    if not isinstance(values, np.ndarray):
        cells = {value: _cell(value, digits) for value in set(values)}
        return "%s", map(cells.__getitem__, values)
    if values.dtype.kind == "f" and not np.isnan(values).any():
        return digits, (values + 0.0).tolist()
    if values.dtype.kind == "f":
        return "%s", (_cell(value, digits) for value in values.tolist())
    return ("%s", values.tolist()) if values.dtype.kind in "iu" else _formatted(values.tolist(), digits)


def _line(values: Iterable[Any], digits: str = EXACT) -> str:
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return ("\t".join([digits] * len(values)) % tuple((values + 0.0).tolist())).replace("nan", "n/a") + "\n"
    return "\t".join(_cell(value, digits) for value in values) + "\n"


def _write(path: Path, header: Sequence[str], lines: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(_line(header))
        file.writelines(lines)


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]], digits: str = EXACT) -> None:
    _write(path, header, (_line(row, digits) for row in rows))


def write_blocks(path: Path, header: Sequence[str], parts: Iterable[Sequence[Any]], digits: str = EXACT) -> None:
    """Write a table that comes in `parts`, each a list of its columns."""

    def text(columns: Sequence[Any]) -> str:
        formats, values = zip(*(_formatted(column, digits) for column in columns), strict=True)
        return "".join(map(("\t".join(formats) + "\n").__mod__, zip(*values, strict=True)))

    _write(path, header, map(text, parts))


def write_columns(path: Path, columns: Mapping[str, Any], digits: str = EXACT) -> None:
    parts = blocks(max(map(len, columns.values())), ROWS_AT_ONCE)
    write_blocks(path, list(columns), ([values[part] for values in columns.values()] for part in parts), digits)


def read_columns(path: Path, missing: float | None = math.nan) -> dict[str, list[Any]]:
    """Return a table that `write_columns` or `write_records` wrote. A number that is `n/a` becomes `missing`."""
    with path.open(encoding="utf-8", errors="surrogateescape", newline="") as file:
        header, *rows = list(csv.reader(file, delimiter="\t")) or [[]]
    if any(len(row) != len(header) for row in rows):
        raise PldsError(f"{path} is damaged or truncated. Copy it again, or run its command again.")
    table = {}
    for name, column in zip(header, zip(*rows, strict=True) if rows else [()] * len(header), strict=True):
        cells = set(column) - {"n/a"}
        values: dict[str, Any] = (
            {cell: re.sub(r"^'(?=[=+@-])", "", cell) for cell in cells} | {"n/a": None}
            if name in TEXT_COLUMNS or not all(map(IS_NUMBER, cells))
            else {cell: int(cell) if cell.isdecimal() else float(cell) for cell in cells} | {"n/a": missing}
        )
        table[name] = list(map(values.__getitem__, column))
    return table


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    header = list(dict.fromkeys(key for record in records for key in record))
    write_rows(path, header, ([record.get(key) for key in header] for record in records))


def write_matrix(
    path: Path, matrix: Array, corner: str, rows: Sequence[str], columns: Sequence[str], digits: str = EXACT
) -> None:
    lines = (f"{_cell(name, digits)}\t{_line(row, digits)}" for name, row in zip(rows, matrix, strict=True))
    _write(path, [corner, *columns], lines)


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2)


def write_json(path: Path, value: Any) -> None:
    path.write_text(to_json(value) + "\n", "utf-8")


def provenance(options: Group, warnings: list[str], whole: bool = True) -> dict[str, Any]:
    """Return what every command's JSON record ends with. Unless `whole`, a long command line loses its middle."""
    words = [Path(sys.argv[0]).name, *sys.argv[1:]]
    if not whole and len(words) > 2 * MOST_WORDS:
        words = [*words[: MOST_WORDS // 4], "...", *words[-MOST_WORDS:]]
    versions = {name: import_module(name).__version__ for name in LIBRARIES}
    return {
        "warnings": list(warnings),
        "options": plain(asdict(options)),
        "command": shlex.join(words),
        "generator": GENERATOR,
        "versions": {"plds": __version__, "python": platform.python_version(), **versions},
    }
