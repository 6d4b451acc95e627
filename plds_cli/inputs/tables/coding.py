"""A column of a design as numbers or as levels. Where it could mean two things, the user is told."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.tables.values import IS_NUMBER
from plds_cli.model.core.records import Array

_STATA_MISSING = re.compile(r"\.[a-z]?").fullmatch
_NINES = re.compile(r"-?9{3,}").fullmatch
# Thousands are set off by a comma, a point, a space or an apostrophe, and then the decimal mark is another.
_GROUPED = re.compile(r"([-+−]?[1-9]\d{0,2}([,. '\u2019])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d+)?").fullmatch
# A few values are far outside their column when they are this many times the range of the rest away from it.
FAR, MOST_FAR = 2, 3
# So few whole numbers, each of them repeated, are more often codes than measurements.
FEW_CODES = 6
_CODE_HEADING = re.compile(r"site|scanner|cent(er|re)|group|batch|cohort|diagnos", re.IGNORECASE).search


@dataclass(frozen=True)
class Coded:
    columns: Array  # (n, k) the numbers, or 0 and 1 for each level but the first
    levels: list[str]  # the reference first; none for a number
    values: list[str]  # each row's level, or its number

    @property
    def description(self) -> str:
        if not self.levels:
            return f"a number, from {self.columns.min():g} to {self.columns.max():g}"
        return f"{len(self.levels)} levels ({', '.join(self.levels[:6])}{', ...' * (len(self.levels) > 6)})"


def _plain(text: str) -> float | None:
    return float(text.lower().translate(str.maketrans(",−d", ".-e"))) if IS_NUMBER(text) else None


def _numbers(what: str, cells: set[str], delimiter: str) -> dict[str, float | None]:
    """Return each cell's number. 1,400 is read as the column's other cells show, and is an error if they do not."""
    grouped = {cell: match for cell in cells if (match := _GROUPED(cell))}
    unclear = {cell: match[2] for cell, match in grouped.items() if IS_NUMBER(cell)}
    numbers = {cell: _plain(cell) for cell in cells}
    clear = [cell for cell in cells if cell not in unclear and (cell in grouped or numbers[cell] is not None)]
    for cell, match in sorted(grouped.items()):
        mark = match[2]
        if cell in unclear:
            if any(mark in other and other not in grouped for other in clear):
                continue  # it is the decimal mark
            if not any(re.search("[.,]", other) for other in clear):
                hundreds = any(100 <= abs(numbers[other] or 0) < 1000 for other in clear)
                if not hundreds and mark == ("," if delimiter == ";" else "."):
                    continue
                raise PldsError(
                    f"{what} has {cell!r}, in which {mark!r} may mark thousands or decimals. "
                    "Save the column without thousands separators, and with decimal points."
                )
        numbers[cell] = _plain(match[1].replace(mark, "") + (match[3] or ""))
    return numbers


def _level_key(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(". ").split())


def _same(first: str, second: str) -> bool:
    return _level_key(first) == _level_key(second) or (_plain(first) is not None and _plain(first) == _plain(second))


def _far_values(values: Array) -> list[float]:
    """Return the few distinct values at either end that stand far from all the others."""
    unique, far = np.unique(values), set[float]()
    for low in range(MOST_FAR + 1):
        for high in range(MOST_FAR + 1 - low):
            rest = unique[low : len(unique) - high]
            outside = np.r_[unique[:low], unique[len(unique) - high :]]
            if len(rest) > max(len(outside), 1) and len(outside):
                gaps = np.maximum(rest[0] - outside, outside - rest[-1])
                # The range of a few values says little, so they must be left further behind.
                far |= set(outside.tolist()) if gaps.min() > FAR * np.ptp(rest) * max(1, 10 / len(rest)) else set()
    return sorted(far)


def without_missing(what: str, cells: Sequence[str | None], codes: Sequence[str]) -> list[str | None]:
    """Return the cells with None for the user's `codes`, Stata's, and 999 or the like far from the other values."""
    present = {cell for cell in filter(None, cells) if not _STATA_MISSING(cell)}
    present = {cell for cell in present if not any(_same(cell, code) for code in codes)}
    numbers = {cell: number for cell in present if (number := _plain(cell)) is not None}
    if any("," in cell and _GROUPED(cell) for cell in numbers):
        numbers = {cell: number for cell, number in numbers.items() if _NINES(f"{number:g}") or "," not in cell}
    for value in _far_values(np.array(list(numbers.values()))):
        if _NINES(f"{value:.10g}"):
            log.warn(
                f"{what} has {value:.10g}, which was taken to mean missing. Confirm it with --missing {value:.10g}."
            )
            present -= {cell for cell, number in numbers.items() if number == value}
    return [cell if cell in present else None for cell in cells]


def _levels(what: str, cells: Sequence[str]) -> list[str]:
    """Return each cell's level, under its commonest spelling."""
    spelling: dict[str, str] = {}
    for cell, _ in Counter(cells).most_common():
        if (usual := spelling.setdefault(_level_key(cell), cell)) != cell:
            log.warn(f"{what} has both {usual!r} and {cell!r}, which were taken for one level. Spell it one way.")
    return [spelling[_level_key(cell)] for cell in cells]


def _warn_of_codes(what: str, name: str, values: Array) -> None:
    if far := _far_values(values):
        shown = ",".join(f"{value:.10g}" for value in far)
        log.warn(f"{what} has {shown}, far from its other values. If that means missing, add --missing {shown}.")
    unique = np.unique(values)
    counted = unique[0] in (0, 1) and unique[-1] <= len(unique) <= len(values) / 4
    few = len(unique) <= min(FEW_CODES, len(values) / 2)
    if (unique == np.rint(unique)).all() and (few or counted or _CODE_HEADING(name)):
        log.warn(
            f"{what} holds only {len(unique)} whole numbers, and was read as a slope. "
            f"If they are codes, as of sites, add --categorical {name}."
        )


def coded(
    source: object,
    name: str,
    cells: Sequence[str],
    *,
    categorical: bool | None = None,
    reference: str | None = None,
    delimiter: str = "\t",
) -> Coded:
    """Return a column without gaps as regressors. `categorical` is None where nobody has said what it is."""
    what = f"{source}: the column {name}"
    numbers = _numbers(what, set(cells), delimiter)
    words = sorted(cell for cell, number in numbers.items() if number is None)
    if words and len(numbers) - len(words) > max(len(words), 2) and not categorical:
        raise PldsError(
            f"{what} holds numbers, and also {words[0]!r}. If that means missing, name it in --missing; "
            "if these are all levels, add --categorical."
        )
    values = _levels(what, cells) if words else [f"{numbers[cell]:.10g}" for cell in cells]
    levels = sorted(set(values), key=None if words else float)
    if len(levels) < 2:
        raise PldsError(f"{what} is constant ({values[0]}) among these subjects. Leave it out.")
    if not words and len(levels) > 2 and not categorical:
        if reference is not None:
            raise UsageError(
                f"--reference names a level, and {name} is a number. Add --categorical {name}, or drop it."
            )
        if categorical is None:
            _warn_of_codes(what, name, np.array(values, float))
        return Coded(np.array(values, float)[:, None], [], values)
    if reference is not None:
        if not (named := [level for level in levels if _same(level, reference)]):
            raise PldsError(f"{what} has no level {reference} for --reference. It has {', '.join(levels[:12])}.")
        levels.sort(key=lambda level: level != named[0])
    return Coded((np.array(values)[:, None] == levels[1:]).astype(float), levels, values)
