"""A table of names. Its column of labels is the one that matches the atlas, and another holds the names."""

import re
from collections.abc import Collection
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.tables.cells import filled, read_cells
from plds_cli.inputs.tables.values import IS_NUMBER, counts_up, plain_name
from plds_cli.text_files import read_text

Names = list[str] | dict[int, str]  # in order, or by label
HEADER_WITHIN = 4  # lines, as titles may stand above it

_IS_LABEL = re.compile(r"\d{1,9}([.,]0*)?").fullmatch
_IS_COLOUR = re.compile(r"#[0-9a-f]{3,8}|[\d\s.,()\[\]]+", re.IGNORECASE).fullmatch
_NAME_HEADING = re.compile(
    r"(.*[\W_])?(name|label|region|roi|node|parcel|area|structure)s?|network", re.IGNORECASE
).fullmatch
_GROUPING_HEADING = re.compile(r"atlas|network|hemi|lobe|colou?r|side|system", re.IGNORECASE).search
_LABEL_HEADING = re.compile(r"(.*[\W_])?(index|id|label|value|key|code|intensity)", re.IGNORECASE).fullmatch
_IS_BACKGROUND = re.compile(
    r"\?*|unknown|none|unlabell?ed|unassigned|clear label|label.?0|background.*|.*medial.?wall.*", re.IGNORECASE
).fullmatch


def is_background(name: str) -> bool:
    """Whether a name, such as Workbench's ???, stands for no region at all."""
    return bool(_IS_BACKGROUND(name.strip()))


def _label(cell: str) -> int:
    return int(re.split("[.,]", cell)[0])


def _from_xml(path: Path, text: str) -> dict[int, str]:
    """Return the name of each label in an atlas file of FSL's or AAL's.

    A probabilistic or statistic atlas counts its volumes from 0, and so its labels from 1.
    """
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        first = int(root.findtext("header/type", "").strip().lower() in ("probabilistic", "probabalistic", "statistic"))
        return {
            int(item.get("index") or item.findtext("index", "")) + first: (
                item.findtext("name") or item.text or ""
            ).strip()
            for item in root.iter("label")
        }
    except (ElementTree.ParseError, ValueError) as error:
        raise PldsError(f"{path} is not an atlas's XML file as FSL writes one ({error}). Give a table.") from error


def _rejoined(rows: list[list[str]]) -> list[list[str]]:
    """Return rows that were split at every space, with the words of each name put together again.

    A number is a column of its own where every row has one: before the name, or after it as a colour or a code.
    """
    before = min(len(list(takewhile(IS_NUMBER, row[:-1]))) for row in rows)
    after = min(len(list(takewhile(IS_NUMBER, row[:before:-1]))) for row in rows)
    if after < 3 and before and not all(row[-1].isdecimal() and len(row[-1]) > 2 for row in rows):
        after = 0  # as in Vermis 3
    return [[*row[:before], " ".join(row[before : len(row) - after]), *row[len(row) - after :]] for row in rows]


def _header_and_body(rows: list[list[str]], spaced: bool) -> tuple[list[str], list[list[str]]]:
    numbered = [len(row) > 1 and any(map(_IS_LABEL, row)) for row in rows]
    headed = [all(map(_NAME_HEADING, row)) if spaced else any(map(_NAME_HEADING, row)) for row in rows[:HEADER_WITHIN]]
    start = max((k + 1 for k, has_label in enumerate(numbered) if not has_label), default=0)
    if start > HEADER_WITHIN or start == len(rows) or (spaced and not all(_IS_LABEL(row[0]) for row in rows[start:])):
        start = headed.index(True) + 1 if any(headed) else 0
        return rows[start - 1] if start else [], [[" ".join(row)] if spaced else row for row in rows[start:]]
    header, body = rows[start - 1] if start else [], rows[start:]
    if spaced and not all(len(row) == len(header) for row in body):
        return [], _rejoined(body)
    return [""] * (len(header) == len(body[0]) - 1 > 0) + header, body  # R leaves its row numbers without a heading


def _label_column(
    path: Path, columns: dict[int, list[str]], headings: list[str], labels: Collection[int]
) -> int | None:
    whole = {k: list(map(_label, cells)) for k, cells in columns.items() if all(map(_IS_LABEL, cells))}
    distinct = [k for k, numbers in whole.items() if len(set(numbers)) == len(numbers)]
    if whole and not distinct:
        raise PldsError(f"{path} names a label twice. Keep one name for each.")
    candidates = [k for k in distinct if set(labels) <= set(whole[k])] or distinct
    # Of two that match, one that only counts the rows gives way to one that is headed as labels.
    for rule in (lambda k: headings[k], lambda k: _LABEL_HEADING(headings[k])):
        candidates = list(filter(rule, candidates)) or candidates
    others = [k for k in candidates if not counts_up(columns[k])]
    candidates = others if labels and others and _LABEL_HEADING(headings[others[0]]) else candidates
    rivals = [k for k in candidates[1:] if whole[k] != whole[candidates[0]] and labels and set(labels) <= set(whole[k])]
    if rivals:
        raise PldsError(
            f"{path}: columns {candidates[0] + 1} and {rivals[0] + 1} both hold the atlas's labels, in different rows. "
            "Remove the one that is not the label."
        )
    return candidates[0] if candidates else None


def _name_column(columns: dict[int, list[str]], headings: list[str]) -> int:
    def likeness(k: int) -> tuple[bool, bool, bool, bool, int]:
        words = not all(IS_NUMBER(cell) or _IS_COLOUR(cell) for cell in columns[k])
        named = bool(_NAME_HEADING(headings[k])) and not _GROUPING_HEADING(headings[k])
        return words, len(set(columns[k])) > 1, named, named and "name" in headings[k].lower(), len(set(columns[k]))

    return max(columns, key=likeness)


def read_node_names(path: Path, labels: Collection[int] = ()) -> Names:
    """Return the names in a list, or in a table of labels and names. `labels` are those that the atlas has."""
    if (text := read_text(path, MAX_TABLE_BYTES)).lstrip().startswith("<") and "</label>" in text:
        return _from_xml(path, text)
    cells = read_cells(path, words=True)
    header, body = _header_and_body([row[: filled(row)] for row in cells.rows], cells.delimiter == " ")
    body = [row for row in body if row != header]
    width = max(map(len, body), default=1)
    columns = {k: [row[k] if k < len(row) else "" for row in body] for k in range(width)}
    headings = header + [""] * width
    label = _label_column(path, columns, headings, labels) if width > 1 else None
    if label is None and not header:  # a list, whose names may hold commas
        return [plain_name(f"{cells.delimiter} ".join(row)) for row in body]
    names = columns[_name_column({k: column for k, column in columns.items() if k != label}, headings)]
    names = list(map(plain_name, names))
    if unnamed := [
        k for k, name in enumerate(names) if not name and (label is None or _label(columns[label][k]) in labels)
    ]:
        raise PldsError(f"{path} has no name in its row {', '.join(body[unnamed[0]])}. Fill it in.")
    return names if label is None else dict(zip(map(_label, columns[label]), names, strict=True))
