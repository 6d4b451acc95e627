"""Find a study's tables of regions in a folder, among its other tables and in the folders below it."""

import re
from collections import Counter
from pathlib import Path

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import entities, subject_and_session
from plds_cli.inputs.discovery.account import Account, side_file
from plds_cli.inputs.files import scan_name
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.scans.tabular import is_symmetric
from plds_cli.inputs.tables.arrays import is_matlab, read_npy
from plds_cli.inputs.tables.cells import cells_of
from plds_cli.inputs.tables.records import heading_key
from plds_cli.inputs.tables.table import read_table
from plds_cli.inputs.tables.values import IS_NUMBER
from plds_cli.text_files import read_text

FIRST_LINES = 12  # tell a list of people from a scan
_ID_HEADING = re.compile(r"(participant|subject|subj|sub|file|scan)_?(id)?|id").fullmatch
_ATLAS_IN_NAME = re.compile(r"(?:^|_)((?:atlas|seg|feature)-[A-Za-z0-9+]+|(?:rois|timeseries)_[A-Za-z][A-Za-z0-9]*$)")


def _lists_people(rows: list[list[str]], neighbours: str) -> bool:
    """Whether a column of distinct values is headed as IDs, or holds words that the folder's files are named after."""
    for k, heading in enumerate(rows[0] if len(rows) > 2 else ()):
        cells = [row[k] for row in rows[1:] if k < len(row)]
        named = all(len(cell) > 2 and not IS_NUMBER(cell) and cell in neighbours for cell in cells)
        headed = _ID_HEADING(heading_key(heading)) and heading_key(heading) != "scan"
        if 2 * len(set(cells)) > len(cells) > 1 and (headed or named):
            return True
    return False


def _is_series(path: Path, neighbours: str) -> bool:
    """A damaged file counts, so that it is reported. Only a table that may be square is read whole."""
    name = path.name.lower()
    if name.endswith(".mat") and (path.with_suffix(".txt").exists() or not is_matlab(path)):  # DPABI writes both
        return False
    try:
        with log.muted():
            if not name.endswith((".npy", ".mat")):
                lines = read_text(path, MAX_TABLE_BYTES).rstrip().split("\n")
                rows = cells_of(path, "\n".join(lines[:FIRST_LINES]), allow_empty=True).rows
                if len(lines) > FIRST_LINES and {len(row) for row in rows} == {1} and not IS_NUMBER(rows[-1][0]):
                    return False  # a list of names
                headers = [k for k, row in enumerate(rows[:3]) if not all(map(IS_NUMBER, row[:3]))]
                if any(_lists_people(rows[k:], neighbours) for k in headers):
                    return False
                if rows and len(rows[-1]) > 2 and abs(len(lines) - len(rows[-1])) > FIRST_LINES and name[-4:] != ".dat":
                    return True
            values = read_npy(path) if name.endswith(".npy") else read_table(path, skip_text=True).values
            return values.ndim != 2 or (values.shape[1] > 1 and not is_symmetric(values))
    except PldsError:
        return not name.endswith((".mat", ".dat"))


def _require_one_atlas(folder: Path, scans: list[Path]) -> None:
    """An atlas shows in the tables' names, or in that of a folder that holds a table of everyone."""
    crowded = Counter(scan.parent for scan in scans if not subject_and_session(str(scan.parent / "scan"))[0])
    names = Counter(scan.name for scan in scans if crowded[scan.parent] > 1)

    def atlas(scan: Path) -> str:
        by_folder = names[scan.name] > 1 and re.sub(r"\d", "", scan.parent.name)
        return "_".join(_ATLAS_IN_NAME.findall(scan_name(scan))) or by_folder or ""

    examples = {atlas(scan): scan for scan in reversed(scans)}
    if len(kinds := sorted(filter(None, examples))) > 1:
        raise PldsError(
            f"{folder} has tables of several atlases or pipelines: {', '.join(kinds[:12])}. "
            f"Choose one with --pick, or name those of one with a pattern that matches files like {examples[kinds[0]]}."
        )


def without_concatenations(scans: list[Path], account: Account) -> list[Path]:
    """Return the scans less those that only join runs that are there too, as XCP-D writes."""

    def but(scan: Path, *keys: str) -> tuple[object, ...]:
        return scan.parent, *((key, value) for key, value in entities(scan).items() if key not in keys)

    parts = {but(scan, "run", "dir") for scan in scans if {"run", "dir"} & set(entities(scan))}
    return account.keep(
        scans, lambda scan: "a join of runs that are there too" * (but(scan) in parts and "sub" in entities(scan))
    )


def find_tables(folder: Path, tables: list[Path], account: Account) -> list[Path]:
    """Return the scans among a folder's own `tables`, or if there are none, among those below it."""

    def series(some: list[Path]) -> list[Path]:
        names = [str(path.relative_to(folder)) for path in some]
        neighbours = " ".join(names + [path.name for path in folder.iterdir() if path.is_dir()])
        some = account.keep(some, lambda path: (word := side_file(path)) and f"named as {word}")
        return account.keep(some, lambda path: None if _is_series(path, neighbours) else "not time courses")

    scans = series([path for path in tables if path.parent == folder])
    scans = scans or series([path for path in tables if path.parent != folder])
    _require_one_atlas(folder, scans)
    return without_concatenations(scans, account) if any("seg" in entities(scan) for scan in scans) else scans
