"""Tables of text under named columns: subjects, manifests and designs."""

import re
from collections import Counter
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.tables.cells import filled, read_cells
from plds_cli.inputs.tables.values import MISSING, plain_name
from plds_cli.text_files import read_text


def has_columns(path: Path, *names: str) -> bool:
    """Whether the header, which may sit under a title, has all these names."""
    if path.suffix.lower() == ".npy" or names[0] not in read_text(path, MAX_TABLE_BYTES)[: 2**20].lower():
        return False
    return any(set(names) <= {cell.lower() for cell in row} for row in read_cells(path).rows[:10])


def read_records(
    path: Path, required: tuple[str, ...], aliases: dict[str, str] | None = None, skip_incomplete: bool = False
) -> list[dict[str, str]]:
    """Rows of text under a header that has the `required` columns. Nothing is converted, so 007 stays 007."""
    cells = read_cells(path)
    for start, row in enumerate(cells.rows):  # noqa: B007
        header = [(aliases or {}).get(name, name) for name in (re.sub(r"\s+", "_", cell.lower()) for cell in row)]
        if set(required) <= set(header):
            break
    else:
        raise PldsError(f"{path} needs a header row with the column(s) {' and '.join(required)}. Add one.")
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise PldsError(f"{path} has two columns that mean {repeated[0]!r}. Keep one.")
    records, missing = [], MISSING - {"none", "null"}  # those two can be the name of a condition
    for row, line in zip(cells.rows[start + 1 :], cells.lines[start + 1 :], strict=True):
        if row == cells.rows[start]:
            continue
        if filled(row) > len(header):
            raise PldsError(f"{path}, line {line}, has more values than the header has names. Fix or quote that line.")
        record = {
            name: plain_name(cell) for name, cell in zip(header, row, strict=False) if cell.lower() not in missing
        }
        if absent := [name for name in required if name not in record]:
            if skip_incomplete:
                continue
            raise PldsError(f"{path}, line {line}, has no {absent[0]}. Fill it in, or remove the line.")
        records.append(record)
    if not records:
        raise PldsError(f"{path} has a header but no rows. Add some.")
    return records
