"""From text to rows of cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_COLUMNS, MAX_TABLE_BYTES, check_memory
from plds_cli.inputs.tables.values import IS_SEVERAL_NUMBERS
from plds_cli.text_files import read_text

# A row that starts with a spreadsheet's error, such as #DIV/0! or ####, is data gone wrong and not a comment.
_IS_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?]|#{2,}"?[,;\t]\s*"?[-+.0-9])|"?sep=.\W*$').match
_OPENS_QUOTE, _CLOSES_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$').search, re.compile(r'[^"]*"([,;\t]|$)').match
_SPACES = [character for character in map(chr, range(128)) if character.isspace()]
SMALL_TEXT = 2**19  # characters, which take less time to read than the free memory does to find
MOST_BROKEN = 6  # lines in one cell
# 1 234,5 with a no-break or a thin space between the thousands.
_GROUPED_BY_SPACES = re.compile(r"(?<![0-9.])[0-9]{1,3}(?:[\xa0\u202f\u2009][0-9]{3})+(?![0-9])")


@dataclass(frozen=True)
class Cells:
    """The rows of a file as text, with the line that each came from."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    comment: list[str]  # the fields of the last comment above the rows
    hollow: list[int]  # the lines that hold separators alone


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        if delimiter == " ":
            return line.split()
        is_bare = line.isascii() and not any(space in line for space in _SPACES if space != delimiter)
        return line.split(delimiter) if is_bare else list(map(str.strip, line.split(delimiter)))
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def filled(row: list[str]) -> int:
    """Return the width of a row, less its empty tail."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def _delimiter(lines: list[str], words: bool) -> str:
    sample = lines[:: max(1, len(lines) // 20)] + lines[-1:]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in sample) <= len(sample):
            continue
        rows = [_split(line, delimiter) for line in sample]
        if 2 * sum(filled(row) > 1 for row in rows) <= len(rows):
            continue
        if (
            delimiter == ";"
            or words
            or not any(" " in cell and IS_SEVERAL_NUMBERS(cell) for row in rows for cell in row[:50])
        ):
            return delimiter
    for delimiter in ";,":  # one column, or columns of spaces, with a separator at each line's end
        if all(line.rstrip().endswith(delimiter) for line in sample):
            return delimiter
    return " "


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, joining those that a quoted cell runs over.

    A spreadsheet writes a heading with a line break that way.
    """
    lines, k = text.split("\n"), 0
    while k < len(lines):
        line, length = lines[k], 1
        if '"' in line and line.count('"') % 2 and _OPENS_QUOTE(line):
            closing = next((n for n in range(1, MOST_BROKEN) if "".join(lines[k + n : k + n + 1]).count('"') % 2), 0)
            length += closing if closing and _CLOSES_QUOTE(lines[k + closing]) else 0
        yield k + 1, " ".join(lines[k : k + length])
        k += length


def _check_width(path: Path, line: str) -> None:
    if len(line) > 2 * MAX_COLUMNS:
        start = line[: 64 * MAX_COLUMNS]
        count = max(*map(start.count, ",;\t|"), len(start.split(maxsplit=MAX_COLUMNS + 1)) - 1) + 1
        if count > MAX_COLUMNS or len(start) < len(line):
            raise PldsError(
                f"{path} has a line past the limit of {MAX_COLUMNS:,} columns. Check it, or save it as .npy."
            )


def read_cells(path: Path, allow_empty: bool = False, words: bool = False) -> Cells:
    """Return the rows of a text file, split into cells.

    With `words`, the table is of text, so a cell such as 1 400 is no sign that spaces separate its columns.
    """
    return cells_of(path, read_text(path, MAX_TABLE_BYTES, allow_empty), allow_empty, words)


def cells_of(path: Path, text: str, allow_empty: bool = False, words: bool = False) -> Cells:
    _check_width(path, text[: min(text.find("\n") % (len(text) + 1), 64 * MAX_COLUMNS + 1)])
    if len(text) > SMALL_TEXT:
        check_memory(path, 12 * len(text), "Save it as .npy")
    if not text.isascii():
        if any(separator in text for separator in "\t;,"):
            text = _GROUPED_BY_SPACES.sub(lambda number: "".join(number[0].split()), text)
        text = text.replace("\xa0", " ").replace("\u200b", "")
    numbered: list[tuple[int, str]] = []
    comment, tabs = "", []
    for number, line in _numbered_lines(text):
        _check_width(path, line)
        if _IS_COMMENT(line):
            comment = comment if numbered else line
        elif line.strip():
            numbered.append((number, re.sub(r"^([-+.,;0-9eE\s]+)\s#\s.*", r"\1", line) if "#" in line else line))
        elif "\t" in line:
            tabs.append((number, line.split("\t")))
    try:
        delimiter = _delimiter([line for _, line in numbered if line.strip(',;|" ')] or [""], words)
        rows = [(number, _split(line, delimiter)) for number, line in numbered]
        comment_cells = [cell.lstrip("# ") for cell in _split(comment.lstrip("# "), delimiter)]
    except csv.Error as error:
        raise PldsError(f"{path} is not a readable table ({error}). Check its quotes.") from error
    kept = [(number, row) for number, row in rows if any(row)]
    if not kept and not allow_empty:
        raise PldsError(f"{path} has no rows. Check that it was saved whole.")
    empty = [(number, row) for number, row in rows if not any(row)] + tabs * (delimiter == "\t")
    hollow = sorted(number for number, row in empty if kept and len(row) >= filled(kept[-1][1]) - 1)
    return Cells(path, [row for _, row in kept], [number for number, _ in kept], delimiter, comment_cells, hollow)
