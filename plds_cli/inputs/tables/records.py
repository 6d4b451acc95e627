"""Tables of text under named columns: subjects, manifests and designs."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.tables.cells import Cells, filled, read_cells
from plds_cli.inputs.tables.values import MISSING, plain_name
from plds_cli.text_files import read_text


def has_columns(path: Path, *names: str) -> bool:
    """Whether the header, which may sit under a title, has all these names."""
    if path.suffix.lower() == ".npy" or names[0] not in read_text(path, MAX_TABLE_BYTES)[: 2**20].lower():
        return False
    return any(set(names) <= {cell.lower() for cell in row} for row in read_cells(path).rows[:10])


def heading_key(heading: str) -> str:
    """Return a column's heading in lower case, with _ for spaces."""
    return re.sub(r"\s+", "_", unicodedata.normalize("NFC", heading).strip().lower())


def records_under(cells: Cells, start: int, header: list[str], required: tuple[str, ...] = ()) -> list[dict[str, str]]:
    """Return the rows below row `start`, by the keys of `header`, without their missing values."""
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise PldsError(f"{cells.path} has two columns that mean {repeated[0]!r}. Keep one.")
    records, missing = [], MISSING - {"none", "null"}  # those two can be the name of a condition
    for row, line in zip(cells.rows[start + 1 :], cells.lines[start + 1 :], strict=True):
        where = f"{cells.path}, line {line},"
        if row == cells.rows[start]:
            continue
        if filled(row) > len(header):
            raise PldsError(f"{where} has more values than the header has names. Fix or quote that line.")
        record = {
            name: plain_name(cell) for name, cell in zip(header, row, strict=False) if cell.lower() not in missing
        }
        if absent := [name for name in required if name not in record]:
            raise PldsError(f"{where} has no {absent[0]}. Fill it in, or remove the line.")
        records.append(record)
    if not records:
        raise PldsError(f"{cells.path} has a header but no rows. Add some.")
    return records


def read_records(path: Path, required: tuple[str, ...], aliases: dict[str, str] | None = None) -> list[dict[str, str]]:
    """Return the rows of text under a header that has the `required` columns. Nothing is converted: 007 stays 007."""
    cells = read_cells(path)
    for start, row in enumerate(cells.rows):
        header = [(aliases or {}).get(key, key) for key in map(heading_key, row)]
        if set(required) <= set(header):
            return records_under(cells, start, header, required)
    raise PldsError(f"{path} needs a header row with the column(s) {' and '.join(required)}. Add one.")
