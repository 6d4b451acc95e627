"""The one reader for text tables, however a person, a spreadsheet or a program saved them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES, check_memory
from plds_cli.model.core.records import Array
from plds_cli.text_files import check_file, read_text

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"})
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf} | dict.fromkeys(MISSING, np.nan)
_NUMBER = r"[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
_IS_NUMBER = re.compile(_NUMBER).fullmatch
_IS_SEVERAL_NUMBERS = re.compile(rf"{_NUMBER}(?: +{_NUMBER})+").fullmatch
_IS_GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}").fullmatch
_STARTS_LIKE_NUMBER = re.compile(r"[-+−(]?[0-9]+[.,][0-9]").match
_IS_WHOLE = re.compile(r"[0-9]{1,9}").fullmatch
# A row that starts with a spreadsheet's error, such as #DIV/0! or ####, is data gone wrong and not a comment.
_IS_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?]|#{2,}"?[,;\t]\s*"?[-+.0-9])|"?sep=.\W*$').match
_INDEX_NAMES = frozenset({"", "unnamed: 0", "index", "#"})
TIME_NAMES = frozenset({"t", "tr", "time", "timepoint", "tp", "vol", "volume", "frame", "scan", "bin", "sample"})


@dataclass(frozen=True)
class Cells:
    """The rows of a file as text, with the line that each came from."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    comment: list[str]  # the fields of the last comment above the rows


@dataclass(frozen=True)
class Table:
    values: Array  # NaN where a cell is empty or says n/a
    columns: list[str] | None
    row_names: list[str] | None
    had_times: bool = False  # a first column of times or volume numbers was dropped


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _filled(row: list[str]) -> int:
    """The width of a row, less its empty tail."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def _delimiter(lines: list[str]) -> str:
    sample = lines[:: max(1, len(lines) // 20)] + lines[-1:]
    for delimiter in "\t;|,":
        rows = [_split(line, delimiter) for line in sample]
        if 2 * sum(_filled(row) > 1 for row in rows) <= len(rows):
            continue
        if delimiter == ";" or not any(_IS_SEVERAL_NUMBERS(cell) for row in rows for cell in row[:50]):
            return delimiter
    for delimiter in ";,":  # one column, or columns of spaces, with a separator at each line's end
        if all(line.rstrip().endswith(delimiter) for line in sample):
            return delimiter
    return " "


def read_cells(path: Path, allow_empty: bool = False) -> Cells:
    text = read_text(path, MAX_TABLE_BYTES, allow_empty).replace("\xa0", " ").replace("\u200b", "")
    check_memory(path, 12 * len(text), "Save it as .npy")
    numbered: list[tuple[int, str]] = []
    comment = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if _IS_COMMENT(line):
            comment = comment if numbered else line
        elif line.strip():
            numbered.append((number, re.sub(r"^([-+.,;0-9eE\s]+)\s#\s.*", r"\1", line) if "#" in line else line))
    try:
        delimiter = _delimiter([line for _, line in numbered]) if numbered else " "
        rows = [(number, _split(line, delimiter)) for number, line in numbered]
        comment_cells = [cell.lstrip("# ") for cell in _split(comment.lstrip("# "), delimiter)]
    except csv.Error as error:
        raise PldsError(f"{path} is not a readable table ({error}). Check its quotes.") from error
    kept = [(number, row) for number, row in rows if any(row)]
    if not kept and not allow_empty:
        raise PldsError(f"{path} has no rows. Check that it was saved whole.")
    if hollow := [number for number, row in rows if kept and not any(row) and kept[0][0] < number < kept[-1][0]]:
        log.warn(
            f"{path}: skipped {len(hollow)} line(s) with only separators, from line {hollow[0]}. Write n/a for a gap."
        )
    return Cells(path, [row for _, row in kept], [number for number, _ in kept], delimiter, comment_cells)


def _is_value(cell: str) -> bool:
    return bool(_IS_NUMBER(cell)) or cell.lower() in _WORDS


def _is_data(row: list[str]) -> bool:
    """Whether a row holds values, perhaps after a name. One damaged cell does not make it a header."""
    cells = [cell for cell in row[1:200] if cell] or [cell for cell in row if cell]
    return 2 * sum(_is_value(cell) or bool(_STARTS_LIKE_NUMBER(cell)) for cell in cells) > len(cells)


def counts_up(cells: list[str]) -> bool:
    return all(map(_IS_WHOLE, cells)) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _is_numbered_header(rows: list[list[str]]) -> bool:
    """pandas writes 0, 1, 2, ... above unnamed columns, and atlas tools write label numbers."""
    first = rows[0][: _filled(rows[0])]
    labels = _whole_numbers(first if _IS_NUMBER(first[0]) else first[1:])
    if not first[0] and labels == [0]:
        return len(rows) > 1
    if len(rows) < 3 or len(labels) < 2:
        return False
    below = [_whole_numbers(row[1 : _filled(row)]) for row in rows[1:4]]
    if not any(own or re.fullmatch(r"[-0-9]*", "".join(row[1:])) for own, row in zip(below, rows[1:4], strict=True)):
        return _increase(labels) or (len(labels) > 3 and len(set(labels)) == len(labels))
    if len(labels) > 7 and not any(map(_increase, below)):
        return _increase(labels)
    return (
        labels == list(range(labels[0], labels[-1] + 1)[: len(labels) + 1])
        and labels[0] <= 1
        and (len(labels) > 3 or not first[0])
    )


def _whole_numbers(cells: list[str]) -> list[int]:
    """Empty unless every cell is one."""
    found = [re.fullmatch(r"([0-9]{1,9})(\.0)?", cell) for cell in cells]
    return [int(match[1]) for match in found if match] if all(found) else []


def _increase(numbers: list[int]) -> bool:
    return bool(numbers) and all(a < b for a, b in pairwise(numbers))


def _header_and_body(cells: Cells) -> tuple[list[str] | None, list[list[str]], list[int]]:
    rows, lines = cells.rows, cells.lines
    usual = Counter(map(_filled, rows[-50:])).most_common(1)[0][0]
    first = next(
        (i for i, row in enumerate(rows) if _is_data(row) and (_filled(row) >= usual or _is_value(row[0]))), None
    )
    if first is None:
        raise PldsError(f"{cells.path} has no rows of numbers. Check that it is the right file.")
    above = rows[:first]
    if _is_numbered_header(rows[first:]):
        above, first = [rows[first]], first + 1
    body, lines = rows[first:], lines[first:]
    width = max(map(_filled, body))
    fitting = [row for row in above if _filled(row) >= width and sum(map(bool, row)) >= width - 1]
    header = fitting[-1 if cells.delimiter == " " else 0] if fitting else None
    if header is None and above and _filled(above[-1]) == width - 1 and _has_labels([row[0] for row in body]):
        header = ["", *above[-1]]  # R leaves the row names without a heading
    if header is None and _filled(cells.comment) == width > 1:
        header = cells.comment
    if header and _filled(header) > width:
        fits = _filled(header) <= min(map(len, body))
        header, width = (header, _filled(header)) if fits else (None, width)
        if not fits and cells.delimiter != " ":
            raise PldsError(f"{cells.path} has more column names than the {width} values in a row. Check the header.")
    for row, line in zip(body, lines, strict=True):
        if len(row) < width:
            common = Counter(map(len, body)).most_common(1)[0][0]
            if common < width:
                row, line = next((row, line) for row, line in zip(body, lines, strict=True) if len(row) >= width)
            raise PldsError(
                f"{cells.path}, line {line}, has {len(row)} values where other lines have {min(common, width)}. "
                "Fix that line."
            )
    return header and header[:width], [row[:width] for row in body], lines


def _has_labels(column: list[str]) -> bool:
    return _is_text(column) or counts_up(column)


def _is_text(column: list[str]) -> bool:
    return 2 * sum(not _is_value(cell) and not _STARTS_LIKE_NUMBER(cell) for cell in column) > len(column)


def _numbers(cells: Cells, body: list[list[str]], lines: list[int], columns: list[str] | None) -> Array:
    def refuse(row: int, column: int, trouble: str) -> PldsError:
        name = columns[column] if columns else column + 1
        return PldsError(f"{cells.path}, line {lines[row]}, column {name}: {body[row][column][:40]!r} {trouble}.")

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
            if _IS_NUMBER(cell):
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


def _name(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^'(?=[=+@-])", "", cell)


def read_npy(path: Path) -> Array:
    check_file(path)
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header raises anything from SyntaxError to OverflowError
        raise PldsError(f"{path} is not a whole .npy array of numbers ({error}). Save it again.") from error


def read_table(path: Path, allow_empty: bool = False) -> Table:
    """Numbers, with the header and a first column of names taken off, and an index column dropped."""
    if path.suffix.lower() == ".npy":
        array = read_npy(path)
        if array.dtype.kind not in "iufb" or not array.ndim:
            raise PldsError(
                f"{path} holds {array.dtype} of shape {array.shape}, not a table of numbers. Save it again."
            )
        rows = int(np.prod(array.shape[: max(1, array.ndim - 1)]))  # trials follow one another
        return Table(np.array(array, float).reshape(rows, array.size // max(rows, 1)), None, None)
    cells = read_cells(path, allow_empty)
    if not cells.rows:
        return Table(np.empty((0, 0)), None, None)
    header, body, lines = _header_and_body(cells)
    while len(body[0]) > 1 and not any(row[0] for row in body) and not (header and header[0]):
        header, body = header and header[1:], [row[1:] for row in body]
    row_names, is_time = None, False
    if len(body[0]) > 1:
        first, heading = [row[0] for row in body], header[0].lower() if header else None
        is_text = _is_text(first)
        is_time = heading is not None and re.split(r"[ _(\[]", heading)[0] in TIME_NAMES and _rises(first)
        is_index = counts_up(first) and (heading in _INDEX_NAMES or (len(first) > 5 and int(first[0]) <= 1))
        if is_text or is_time or is_index or (heading == "" and _rises(first)):
            row_names = [_name(cell) for cell in first] if is_text else None
            header, body = header and header[1:], [row[1:] for row in body]
    columns = [_name(cell) for cell in header] if header else None
    return Table(_numbers(cells, body, lines, columns), columns, row_names, is_time)


def _rises(column: list[str]) -> bool:
    try:
        return bool((np.diff([float(cell.replace(",", ".")) for cell in column]) > 0).all())
    except ValueError:
        return False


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
        if _filled(row) > len(header):
            raise PldsError(f"{path}, line {line}, has more values than the header has names. Fix or quote that line.")
        record = {name: _name(cell) for name, cell in zip(header, row, strict=False) if cell.lower() not in missing}
        if absent := [name for name in required if name not in record]:
            if skip_incomplete:
                continue
            raise PldsError(f"{path}, line {line}, has no {absent[0]}. Fill it in, or remove the line.")
        records.append(record)
    if not records:
        raise PldsError(f"{path} has a header but no rows. Add some.")
    return records
