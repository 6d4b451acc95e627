"""The table of `--node-names`."""

import re
from itertools import takewhile
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.tables.cells import read_cells

NAME_HEADINGS = ("name", "names", "label", "labels", "region", "roi", "node", "network")
HEADER_WITHIN = 3  # lines, as a title may stand above it
NUMBER_HEADINGS = ("index", "id", "label", "value", "number")


def read_node_names(path: Path) -> list[str] | dict[int, str]:
    """A name on each line, or rows of a label and its name, as in a BIDS dseg.tsv or FreeSurfer's colour table."""
    cells = read_cells(path)
    rows = [row[: max(i for i, cell in enumerate(row) if cell) + 1] for row in cells.rows]
    for start, row in enumerate(rows[:HEADER_WITHIN]):
        header = [cell.lower() for cell in row]
        number = next((header.index(word) for word in NUMBER_HEADINGS if word in header), None)
        name = next((header.index(word) for word in NAME_HEADINGS if word in header), None)
        if name is not None and len(header) == 1:
            rows = rows[start + 1 :]
            break
        if name is not None and (cells.delimiter != " " or set(header) <= {*NAME_HEADINGS, *NUMBER_HEADINGS}):
            rows = [[own[i] for i in (number, name) if i is not None and i < len(own)] for own in rows[start + 1 :]]
            rows = [own[-1:] for own in rows] if number == name else rows
            break
    numbered = [len(row) > 1 and re.fullmatch(r"\d+(\.0*)?", row[0]) for row in rows]
    if not all(numbered):
        return [(" " if cells.delimiter == " " else cells.delimiter + " ").join(row) for row in rows]
    table = {
        int(float(row[0])): " ".join([row[1], *takewhile(_is_word, row[2:] * (cells.delimiter == " "))]) for row in rows
    }
    if len(table) < len(rows):
        raise PldsError(f"{path} names a label twice. Keep one name for each.")
    return table


def _is_word(cell: str) -> bool:
    return not cell.isdecimal()
