"""The trials of a task, from a BIDS events file."""

import re
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.tables.cells import filled, read_cells
from plds_cli.inputs.tables.records import has_columns
from plds_cli.inputs.tables.values import MISSING
from plds_cli.text_files import read_text

UNNAMED = "events"  # the condition of a file that names none
TIMING = ("onset", "duration", "modulation")


class Trial(NamedTuple):
    onset: float  # in seconds from the first stored volume
    duration: float
    height: float = 1.0


Conditions = dict[str, list[Trial]]


def _records(path: Path) -> list[dict[str, str]] | None:
    """Return the rows of a BIDS events file, or None if it has no onset and duration columns.

    Under a header with tabs only a tab separates, as in BIDS, and a quote that is not closed is a character.
    """
    if not has_columns(path, "onset", "duration"):
        return None
    lines = [line for line in read_text(path, MAX_TABLE_BYTES).split("\n") if line.strip() and not line.startswith("#")]
    rows = [[re.sub(r'^"(.*)"$', r"\1", cell.strip()) for cell in line.split("\t")] for line in lines]
    if not any({"onset", "duration"} <= {cell.lower() for cell in row} for row in rows[:10]):
        rows = read_cells(path).rows
    start = next(k for k, row in enumerate(rows) if {"onset", "duration"} <= {cell.lower() for cell in row})
    header, body = (
        [cell.lower().replace(" ", "_") for cell in rows[start]],
        [row for row in rows[start + 1 :] if row != rows[start]],
    )
    if repeated := [name for name in ("onset", "duration", "trial_type") if header.count(name) > 1]:
        raise PldsError(f"{path} has two columns that mean {repeated[0]!r}. Keep one.")
    if any(filled(row) > len(header) for row in body):
        raise PldsError(f"{path} has a row with more values than the header has names. Fix that line.")
    return [
        {key: cell for key, cell in zip(header, row, strict=False) if cell.lower() not in ("", "n/a")} for row in body
    ]


def _condition_column(path: Path, records: list[dict[str, str]], wanted: str | None) -> str | None:
    columns = list(dict.fromkeys(key for record in records for key in record if key not in TIMING))
    if (key := (wanted or "trial_type").lower().replace(" ", "_")) in columns:
        return key
    if wanted:
        raise PldsError(f"{path} has no values under {wanted}. Give --condition-column one of: {', '.join(columns)}.")
    if likely := [key for key in columns if 1 < len({r[key] for r in records if key in r}) <= len(records) / 2]:
        log.warn(
            f"{path} has no trial_type, so all its events are one input. "
            f"If {' or '.join(likely[:4])} holds the condition, add --condition-column {likely[0]}."
        )
    return None


def _timing(path: Path, record: dict[str, str]) -> list[float]:
    """Return the onset, duration and height, with NaN for a missing one."""
    cells = [record.get(key, "") for key in TIMING]
    try:
        values = [np.nan if cell.lower() in MISSING else float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        values = [np.inf] * 3
    if np.isinf(values).any() or values[1] < 0:
        raise PldsError(
            f"{path} has an event with onset {cells[0]} and duration {cells[1]}"
            f"{f' and modulation {cells[2]}' * bool(cells[2])}. Give numbers, with times in seconds."
        )
    return values


def _completed(path: Path, name: str, rows: np.ndarray, durations: np.ndarray) -> list[Trial]:
    """Return one condition's trials. `durations` are those of the whole file."""
    if (unknown := np.isnan(rows[:, 2])).any() and not unknown.all():
        log.warn(f"{path}: left out {unknown.sum()} trial(s) of {name} that have no modulation.")
        rows = rows[~unknown]
    if (unknown := np.isnan(rows[:, 1])).any():
        known = rows[~unknown, 1] if not unknown.all() else durations[np.isfinite(durations)]
        rows[unknown, 1] = usual = float(np.median(known)) if len(known) else 0.0
        how = f"{usual:g} s, the median of the others" if len(known) else "impulses"
        log.warn(f"{path}: {unknown.sum()} trial(s) of {name} have no duration, and were read as {how}.")
    return [Trial(*row) for row in np.nan_to_num(rows, nan=1.0).tolist()]


def bids_conditions(path: Path, column: str | None = None) -> Conditions | None:
    """Return the trials of each value of `column`, or of trial_type. It is None for a file of another kind."""
    if (records := _records(path)) is None:
        return None
    timed = [record for record in records if record.get("onset", "").lower() not in MISSING]
    if records and not timed:
        raise PldsError(f"{path} has 0 events with an onset. Give onsets in seconds.")
    if len(timed) < len(records):
        log.warn(f"{path}: passed over {len(records) - len(timed)} event(s) that have no onset.")
    key, rows = _condition_column(path, timed, column) if timed else None, np.array([_timing(path, r) for r in timed])
    # A table with a gap among its codes is saved with 1.0 for 1.
    names = [re.sub(r"^(-?\d+)\.0*$", r"\1", normalize("NFC", r.get(key, ""))) if key else UNNAMED for r in timed]
    if untyped := names.count(""):
        log.warn(f"{path}: passed over {untyped} event(s) that have no {key}.")
    return {
        name: _completed(path, name, rows[np.array(names) == name], rows[:, 1]) for name in sorted(set(names) - {""})
    }
