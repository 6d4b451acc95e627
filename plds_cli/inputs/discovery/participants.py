"""A table of subjects, as people really save a BIDS participants.tsv."""

import difflib
import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.inputs.discovery.subjects import ALIASES
from plds_cli.inputs.tables.cells import read_cells
from plds_cli.inputs.tables.records import read_records
from plds_cli.model.core.records import Array

SESSION = "session"
_ALIASES = ALIASES | dict.fromkeys(("id", "subj", "subjectid", "participantid"), "subject")


def column_key(name: str) -> str:
    """As the table reader spells a heading."""
    key = re.sub(r"\s+", "_", name.strip().lower())
    return _ALIASES.get(key, key)


def label(text: str) -> str:
    return re.sub(r"^(sub|ses)-", "", text.strip(), flags=re.IGNORECASE)


def _loosely(text: str) -> str:
    """A spreadsheet drops the zeros before a number, and may put .0 after it."""
    return re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", label(text).lower())


@dataclass(frozen=True)
class Participants:
    path: Path
    rows: list[dict[str, str]]
    columns: list[str]

    @classmethod
    def read(cls, path: Path) -> "Participants":
        rows = read_records(path, ("subject",), _ALIASES, skip_incomplete=True)
        header = next(row for row in read_cells(path).rows if "subject" in map(column_key, row))
        return cls(path, rows, [key for key in map(column_key, header) if key])

    def require(self, name: str) -> None:
        if column_key(name) not in self.columns:
            near = difflib.get_close_matches(column_key(name), self.columns, 1)
            advice = f"Did you mean {near[0]}?" if near else f"It has {', '.join(self.columns[:12])}."
            raise PldsError(f"{self.path} has no column {name}. {advice}")

    @cached_property
    def _by_subject(self) -> dict[str, list[dict[str, str]]]:
        found: dict[str, list[dict[str, str]]] = {}
        for row in self.rows:
            found.setdefault(_loosely(row["subject"]), []).append(row)
        return found

    def value(self, subject: str, session: str | None, name: str) -> str | None:
        """Where the table has a row for each session, a scan takes its own."""
        rows = self._by_subject.get(_loosely(subject), [])
        rows = [row for row in rows if label(row["subject"]) == label(subject)] or rows
        if session and len(rows) > 1:
            rows = [row for row in rows if _loosely(row.get(SESSION, session)) == _loosely(session)]
        values = {row[column_key(name)] for row in rows if column_key(name) in row}
        if len(values) > 1:
            raise PldsError(f"{self.path} has rows for subject {subject} that disagree about {name}. Keep one.")
        return values.pop() if values else None


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def coded(source: object, name: str, values: list[str]) -> tuple[Array, list[str]]:
    """A column of numbers, or one of 0 and 1 for each level but the first. Also returns the levels, in order."""
    numbers = {text: _number(text) for text in values}
    words = sorted(text for text, number in numbers.items() if number is None)
    if len(numbers) - len(words) > max(len(words), 2) and words:
        raise PldsError(f"{source}: the column {name} holds numbers, and also {words[0]!r}. Make it a number, or n/a.")
    if len(twins := [word for word in words if sum(word.lower() == other.lower() for other in words) > 1]) > 1:
        raise PldsError(
            f"{source}: the column {name} has both {twins[0]!r} and {twins[-1]!r}. Spell each level one way."
        )
    keys: list[Any] = values if words else [numbers[text] for text in values]
    levels = sorted(set(keys))
    if len(levels) < 2:
        raise PldsError(f"{source}: the column {name} is constant ({values[0]}) among these subjects. Leave it out.")
    if not words and len(levels) > 2 and name != SESSION:
        return np.array(keys)[:, None], []
    return (np.array(keys)[:, None] == levels[1:]).astype(float), [level if words else f"{level:g}" for level in levels]
