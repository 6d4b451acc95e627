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
from plds_cli.inputs.tables.values import IS_NUMBER
from plds_cli.model.core.records import Array
from plds_cli.options.declare import Group
from plds_cli.results.ownership import GENERATOR

LIBRARIES = ("numpy", "scipy", "nibabel", "h5py")


@lru_cache(maxsize=4096)
def _text(value: str) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula. A number needs none."""
    return value if IS_NUMBER(value) else re.sub(r"^(?=[=+@-])", "'", re.sub(r"[\t\r\n]+", " ", value))


def _number(value: Any) -> str:
    return f"{value + 0.0:.10g}" if value == value else "n/a"


def _cell(value: Any) -> str:
    if type(value) is float or isinstance(value, np.floating):
        return _number(value)
    return _text(value) if isinstance(value, str) else "n/a" if value is None else str(value)


def _cells(values: Iterable[Any]) -> Iterable[str]:
    """Arrays of numbers skip the checks of each value's type, which would take most of the time."""
    if not isinstance(values, np.ndarray):
        return map(_cell, values)
    return map(_number if values.dtype.kind == "f" else str if values.dtype.kind in "iu" else _cell, values.tolist())


def _write(path: Path, header: Sequence[str], rows: Iterable[Iterable[str]]) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(_cells(header))
        writer.writerows(rows)


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    _write(path, header, map(_cells, rows))


def write_columns(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    _write(path, list(columns), zip(*map(_cells, columns.values()), strict=True))


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    header = list(dict.fromkeys(key for record in records for key in record))
    write_rows(path, header, ([record.get(key) for key in header] for record in records))


def write_matrix(path: Path, matrix: Array, corner: str, rows: Sequence[str], columns: Sequence[str]) -> None:
    _write(path, [corner, *columns], ([_cell(name), *_cells(row)] for name, row in zip(rows, matrix, strict=True)))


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


def provenance(options: Group, warnings: list[str]) -> dict[str, Any]:
    """What every command's JSON record ends with."""
    versions = {name: import_module(name).__version__ for name in LIBRARIES}
    return {
        "warnings": list(warnings),
        "options": plain(asdict(options)),
        "command": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "generator": GENERATOR,
        "versions": {"plds": __version__, "python": platform.python_version(), **versions},
    }
