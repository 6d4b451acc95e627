"""A design: a table of subjects, as people really save one, and which of its rows belongs to which scan."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from plds_cli.errors import PldsError
from plds_cli.inputs.files import has_scan_suffix
from plds_cli.inputs.tables.cells import read_cells
from plds_cli.inputs.tables.records import heading_key, records_under
from plds_cli.text_files import read_json

CACHED = 2**16  # every column is matched against the same names
SESSION = "session"
_SESSION_HEADINGS = (SESSION, "session_id", "ses", "visit")
_ID_HEADING = re.compile(r"(^|[\W_])id|id$|sub|partic|patient|person|case|name|file|scan(_|$)(?!age|time|date)|code")
_ROW_NUMBER_HEADING = re.compile(r"|unnamed:_\d+(\.\d+)?|x(\.\d+)?|index|row|#|\.\.\.1")


class Scan(NamedTuple):
    name: str
    subject: str | None
    session: str | None
    path: str = ""


@lru_cache(CACHED)
def label(text: str) -> str:
    """Return a subject's or a session's label, without BIDS's prefix."""
    return re.sub(r"^(sub|ses)-", "", text.strip(), flags=re.IGNORECASE)


@lru_cache(CACHED)
def _loosely(text: str) -> str:
    """A spreadsheet drops the zeros before a number, and may put .0 after it."""
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", label(text).lower())


@lru_cache(CACHED)
def _words(text: str) -> tuple[str, ...]:
    return tuple(map(_loosely, re.findall(r"[^\W_]+", _loosely(text))))


@lru_cache(CACHED)
def _stretches(words: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [words[start:stop] for start in range(len(words)) for stop in range(start + 1, len(words) + 1)]


def _listed_files(cells: Sequence[str | None], scans: Sequence[Scan]) -> list[str | None] | None:
    """Return the cell that ends each scan's path, if the column lists their files, as a manifest does."""
    files = {
        tuple(part for part in Path(cell.replace("\\", "/")).parts if part != ".."): cell
        for cell in cells
        if cell and has_scan_suffix(Path(cell))
    }
    ends = ([parts[k:] for k in range(len(parts))] for parts in (Path(scan.path).parts for scan in scans))
    listed = [next((files[end] for end in suffixes if end in files), None) for suffixes in ends] if files else []
    return listed if any(listed) else None


def _matches(cells: Sequence[str | None], scans: Sequence[Scan]) -> list[str | None]:
    """Return each scan's ID among the `cells`. A scan that names no subject has the one ID that is part of its name."""
    if files := _listed_files(cells, scans):
        return files
    by_label: dict[str, set[str]] = {}
    by_words: dict[tuple[str, ...], set[str]] = {}
    for cell in filter(None, cells):
        by_label.setdefault(_loosely(cell), set()).add(label(cell))
        by_words.setdefault(_words(cell), set()).add(label(cell))
    # What every scan's name has, such as run_1, names nobody.
    parts = [set(_stretches(_words(scan.name))) for scan in scans]
    counts, matched = Counter(part for name_parts in parts for part in name_parts), []
    for scan, name_parts in zip(scans, parts, strict=True):
        ids = by_label.get(_loosely(scan.subject or scan.name), set())
        if not ids and not scan.subject:
            inside = [part for part in name_parts if part in by_words and 2 * counts[part] <= max(len(scans), 2)]
            longest = max(inside, key=len, default=())
            ids = by_words[longest] if inside and set(inside) <= set(_stretches(longest)) else set()
        ids = ids & {label(scan.subject or scan.name)} or ids
        matched.append(min(ids) if len({_words(each) for each in ids}) == 1 else None)
    return matched


@dataclass(frozen=True)
class Participants:
    path: Path
    rows: list[dict[str, str]]  # by `heading_key`; a missing value is absent
    headings: dict[str, str]  # each key, as the file spells it
    delimiter: str

    @classmethod
    def read(cls, path: Path, wanted: Sequence[str]) -> "Participants":
        """The header is the first row that names the most of the `wanted` columns and of IDs, as titles may precede."""
        cells, keys = read_cells(path, words=True), set(map(heading_key, wanted))

        def likeness(row: list[str]) -> tuple[int, bool, bool]:
            row_keys = [heading_key(cell) for cell in row if cell]
            return (
                len(keys & set(row_keys)),
                len(row_keys) >= len(cells.rows[-1]) - 1,
                any(map(_ID_HEADING.search, row_keys)),
            )

        start = max(range(min(len(cells.rows), 12)), key=lambda k: likeness(cells.rows[k]))
        header = list(map(heading_key, cells.rows[start]))
        headings = dict(zip(header, cells.rows[start], strict=True))
        return cls(path, records_under(cells, start, header), headings, cells.delimiter)

    def key(self, name: str) -> str:
        """Return the key of the column that an option names."""
        sessions = [key for key in _SESSION_HEADINGS if key in self.headings and is_session(name)]
        if matching := [key for key in (heading_key(name), *sessions) if key in self.headings]:
            return matching[0]
        near = difflib.get_close_matches(heading_key(name), self.headings, 1)
        advice = f"Did you mean {near[0]}?" if near else f"It has {', '.join(list(filter(None, self.headings))[:12])}."
        raise PldsError(f"{self.path} has no column {name}. {advice}")

    def described(self) -> dict[str, Any]:
        """Return what a BIDS sidecar says of each column, by its key."""
        sidecar = self.path.with_name(self.path.name.removesuffix(".gz")).with_suffix(".json")
        sidecar_entries = (read_json(sidecar) or {}) if sidecar.is_file() else {}
        return {heading_key(name): about for name, about in sidecar_entries.items() if isinstance(about, dict)}

    def join(self, scans: Sequence[Scan], not_ids: Sequence[str]) -> tuple[str, list[str | None]]:
        """Return the column of IDs, which is the one that matches the most people, and each scan's ID in it."""
        people, by_column = len({scan.subject or scan.name for scan in scans}), {}
        for key in self.headings:
            cells = [row.get(key) for row in self.rows]
            could_be = _ID_HEADING.search(key) or len(set(cells)) >= people
            if could_be and key not in _SESSION_HEADINGS and not _ROW_NUMBER_HEADING.fullmatch(key):
                ids = _matches(cells, scans)
                count = len(set(ids) - {None})
                # Ages or scores can match some numbered subjects by chance, so such a column must match them all.
                if count and (_ID_HEADING.search(key) or (count == people and key not in not_ids)):
                    exact = sum(f"sub-{scan.subject}" in {row.get(key) for row in self.rows} for scan in scans[:20])
                    by_column[key] = (count, bool(_ID_HEADING.search(key)), exact), ids
        if not by_column:
            raise self._unmatched(scans)
        best = max(rank for rank, _ in by_column.values())
        first, *rivals = (key for key, (rank, _) in by_column.items() if rank == best)
        for rival in rivals:
            if self.rows_of(first, by_column[first][1], scans) != self.rows_of(rival, by_column[rival][1], scans):
                raise PldsError(
                    f"{self.path}: the columns {self.headings[first]} and {self.headings[rival]} both match the scans, "
                    "but in different rows. Remove the one that is not their ID."
                )
        return first, by_column[first][1]

    def _unmatched(self, scans: Sequence[Scan]) -> PldsError:
        likely = [key for key in self.headings if _ID_HEADING.search(key)] or list(self.headings)
        example = next((row[key] for key in likely for row in self.rows if key in row), "")
        return PldsError(
            f"No column of {self.path} matches the scans: it has IDs such as {example}, and they are called "
            f"{scans[0].subject or scans[0].name}. Use the same IDs, or give 'plds group' a table of --subjects."
        )

    def rows_of(self, key: str, ids: Sequence[str | None], scans: Sequence[Scan]) -> list[list[int]]:
        """Return each scan's rows. A row that names a session is for that session alone."""
        session = next((name for name in _SESSION_HEADINGS if name in self.headings), SESSION)
        by_id: dict[tuple[str, ...], list[int]] = {}
        for k, row in enumerate(self.rows):
            by_id.setdefault(_words(row.get(key, "")), []).append(k)
        rows_of_scans = []
        for own_id, scan in zip(ids, scans, strict=True):
            rows = by_id[_words(own_id)] if own_id else []
            rows = [k for k in rows if label(self.rows[k][key]) == label(scan.subject or "")] or rows
            visit = scan.session
            rows_of_scans.append(
                [k for k in rows if not visit or _loosely(self.rows[k].get(session, visit)) == _loosely(visit)]
            )
        return rows_of_scans

    def value(self, rows: list[int], key: str, subject: str) -> str | None:
        values = {self.rows[k][key] for k in rows if key in self.rows[k]}
        if len(values) > 1:
            raise PldsError(f"{self.path} has rows for subject {subject} that disagree about {key}. Keep one.")
        return values.pop() if values else None


def is_session(name: str) -> bool:
    return heading_key(name) in _SESSION_HEADINGS
