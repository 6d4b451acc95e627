"""Which rows are titles, which is the header, and where the values begin."""

import re
from collections import Counter
from itertools import pairwise

from plds_cli.errors import PldsError
from plds_cli.inputs.tables.cells import Cells, filled
from plds_cli.inputs.tables.values import IS_NUMBER, STARTS_LIKE_NUMBER, counts_up, is_text_column, is_value


def _is_data(row: list[str]) -> bool:
    """Whether a row holds values, perhaps after a name. One damaged cell does not make it a header."""
    cells = [cell for cell in row[1:200] if cell] or [cell for cell in row if cell]
    return 2 * sum(is_value(cell) or bool(STARTS_LIKE_NUMBER(cell)) for cell in cells) > len(cells)


def _is_numbered_header(rows: list[list[str]]) -> bool:
    """Whether the first row is a header of numbers.

    pandas writes 0, 1, 2, ... above unnamed columns, and atlas tools write label numbers.
    """
    first = rows[0][: filled(rows[0])]
    labels = _whole_numbers(first if IS_NUMBER(first[0]) else first[1:])
    if not first[0] and labels == [0]:
        return len(rows) > 1
    if len(rows) < 3 or len(labels) < 2:
        return False
    below = [_whole_numbers(row[1 : filled(row)]) for row in rows[1:4]]
    if not any(
        numbers or re.fullmatch(r"[-0-9]*", "".join(row[1:])) for numbers, row in zip(below, rows[1:4], strict=True)
    ):
        return _increase(labels) or (len(labels) > 2 and len(set(labels)) == len(labels))
    if len(labels) > 7 and not any(map(_increase, below)):
        return _increase(labels)
    return (
        labels == list(range(labels[0], labels[-1] + 1)[: len(labels) + 1])
        and labels[0] <= 1
        and (len(labels) > 3 or not first[0])
    )


def _whole_numbers(cells: list[str]) -> list[int]:
    """Return the cells as whole numbers, or an empty list unless every cell is one."""
    matches = [re.fullmatch(r"([0-9]{1,9})(\.0)?", cell) for cell in cells]
    return [int(match[1]) for match in matches if match] if all(matches) else []


def _increase(numbers: list[int]) -> bool:
    return bool(numbers) and all(a < b for a, b in pairwise(numbers))


def header_and_body(cells: Cells) -> tuple[list[str] | None, list[list[str]], list[int]]:
    rows, lines = cells.rows, cells.lines
    usual = Counter(map(filled, rows[-50:])).most_common(1)[0][0]
    first = next(
        (i for i, row in enumerate(rows) if _is_data(row) and (filled(row) >= usual or is_value(row[0]))), None
    )
    if first is None:
        raise PldsError(f"{cells.path} has no rows of numbers. Check that it is the right file.")
    above = rows[:first]
    if _is_numbered_header(rows[first:]):
        above, first = [rows[first]], first + 1
    body, lines = rows[first:], lines[first:]
    width = max(map(filled, body))
    fitting = [row for row in above if filled(row) >= width and sum(map(bool, row)) >= width - 1]
    header = fitting[-1 if cells.delimiter == " " else 0] if fitting else None
    if header is None and above and filled(above[-1]) == width - 1 and _has_labels([row[0] for row in body]):
        header = ["", *above[-1]]  # R leaves the row names without a heading
    if header is None and filled(cells.comment) == width > 1:
        header = cells.comment
    if header and filled(header) > width:
        fits = filled(header) <= min(map(len, body))
        header, width = (header, filled(header)) if fits else (None, width)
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
    return is_text_column(column) or counts_up(column)
