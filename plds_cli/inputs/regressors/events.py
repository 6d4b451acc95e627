"""Known inputs u_t: a table with a row per volume, or BIDS or FSL events convolved with a haemodynamic response."""

import re
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.limits import MAX_TABLE_BYTES
from plds_cli.inputs.regressors.confounds import rows_to_skip, without_numbered_header
from plds_cli.inputs.tables.cells import filled, read_cells
from plds_cli.inputs.tables.records import has_columns
from plds_cli.inputs.tables.table import read_table
from plds_cli.inputs.tables.values import MISSING
from plds_cli.model.core.records import Array
from plds_cli.text_files import read_text

Columns = dict[str, Array]


def _bids_events(path: Path) -> list[dict[str, str]] | None:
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


def _events(path: Path, lengths: Sequence[int]) -> list[dict[str, str]] | None:
    """Return BIDS events, or FSL's onset, duration and height, or None if the file holds neither.

    Three columns with one of these `lengths` are a table with a row per volume.
    """
    if (events := _bids_events(path)) is not None:
        return events
    table = read_table(path)
    values = table.values
    if table.columns or values.shape[1] != 3 or len(values) in lengths or len(values) > max(lengths, default=np.inf):
        return None
    if not (values[:, 1] >= 0).all() or (len(values) > 1 and len(np.unique(values[:, 0])) < len(values) / 2):
        return None
    return [dict(zip(("onset", "duration", "modulation"), map(str, row), strict=True)) for row in values.tolist()]


def _convolved(path: Path, records: list[dict[str, str]], times: Array, end: float = np.inf) -> Columns:
    """Return a regressor at `times` for each trial_type. Onsets count from the first stored volume, as in BIDS."""
    from nilearn.glm.first_level import compute_regressor

    events: dict[str, list[list[float]]] = {}
    timed = [record for record in records if record.get("onset", "").lower() not in MISSING]
    for record in timed:
        given = (record.get(key, "") for key in ("onset", "duration", "modulation"))
        cells = [default if cell.lower() in MISSING else cell for cell, default in zip(given, "001", strict=True)]
        try:
            event = [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            event = [np.nan] * 3
        if not np.isfinite(event).all() or event[1] < 0:
            raise PldsError(f"{path} has an event with onset {cells[0]} and duration {cells[1]}. Give both in seconds.")
        events.setdefault(normalize("NFC", record.get("trial_type", "events")), []).append(event)
    late = sum(event[0] >= end for trials in events.values() for event in trials)
    if not timed or 2 * late > len(timed):
        raise PldsError(
            f"{path} has {len(timed)} events with an onset, and {late} start after the scan ends at {end:g} s. "
            "Give onsets in seconds, and check the TR."
        )
    if late:
        log.warn(f"{path}: {late} of {len(timed)} events start after the scan ends at {end:g} s, and have no effect.")
    if repeats := sum(len(trials) - len(set(map(tuple, trials))) for trials in events.values()):
        log.warn(f"{path}: {repeats} event(s) repeat an earlier row, and were counted once.")
        events = {name: list(map(list, dict.fromkeys(map(tuple, trials)))) for name, trials in events.items()}
    if len(timed) < len(records):
        log.warn(f"{path}: passed over {len(records) - len(timed)} event(s) that have no onset.")
    if len({"".join(filter(str.isalnum, normalize("NFKC", name).casefold())) for name in events}) < len(events):
        log.warn(f"{path} has trial types that differ only in case or punctuation: {', '.join(sorted(events))}.")
    return {name: compute_regressor(np.array(events[name]).T, "spm", times)[0][:, 0] for name in sorted(events)}


def read_columns(path: Path, prefix: str) -> Columns:
    """Return the columns of a table, which must have no gaps. The trials of a 3-D array follow one another."""
    table = read_table(path)
    values, names = table.values, table.columns
    if len(gaps := np.argwhere(~np.isfinite(values))):
        raise PldsError(f"{path} has no value in row {gaps[0, 0] + 1}, column {gaps[0, 1] + 1}. Fill it in.")
    if not names or len(set(names)) < len(names):
        names = [f"{prefix}_{i + 1}" for i in range(values.shape[1])]
    return dict(zip(names, values.T, strict=True))


def _times(path: Path, volumes: int, tr: float | None, start: float) -> Array:
    if tr is None:
        raise PldsError(f"{path} holds events in seconds, which needs the repetition time. Add --tr SECONDS.")
    return start + tr * np.arange(volumes)


def read_inputs(path: Path, volumes: int, drop_first: int, tr: float | None, start: float = 0.0) -> Columns:
    """Return the inputs of the volumes from `drop_first` on. The first stored volume is at `start` seconds."""
    if (events := _events(path, (volumes, volumes - drop_first, volumes + 1))) is not None:
        times = _times(path, volumes + 1, tr, start)
        return {name: column[drop_first:] for name, column in _convolved(path, events, times[:-1], times[-1]).items()}
    columns = read_columns(path, "input")
    values = without_numbered_header(np.column_stack(list(columns.values())), volumes, drop_first)
    return dict(zip(columns, values[rows_to_skip(path, len(values), volumes, drop_first) :].T, strict=True))


def read_future_inputs(
    path: Path, names: list[str], past: Array, dropped: int, steps: int, timing: tuple[float | None, float]
) -> Array:
    """Return the inputs of the `steps` volumes after `past`.

    A table may begin with the past, or hold the future alone.
    """
    if (events := _events(path, ()) if len(names) != 3 else _bids_events(path)) is not None:
        columns = _convolved(path, events, _times(path, dropped + len(past) + steps, *timing))
        return in_order(path, columns, names)[-steps:]
    table, which = in_order(path, read_columns(path, "input"), names), ""
    for end in (dropped + len(past), len(past)):
        if (
            not which
            and len(table) >= end
            and np.allclose(table[end - len(past) : end], past, 0, 1e-6 * np.abs(past).max())
        ):
            table, which = table[end:], " after those of the training volumes"
    if len(table) < steps:
        raise PldsError(
            f"{path} has {len(table)} rows{which}, and the forecast needs {steps}. Add rows, or lower --steps."
        )
    log.info(f"The future inputs are the first {steps} rows of {path}{which}.")
    return table[:steps]


def in_order(path: Path, columns: Columns, names: list[str]) -> Array:
    """Return (T, m), the columns in the order of `names`.

    A kind of event may be absent from a run; a table's column may not.
    """
    if not set(columns) <= set(names) or (len(columns) < len(names) and _bids_events(path) is None):
        raise PldsError(f"{path} has the inputs {', '.join(columns)}, not {', '.join(names)}. Give the same ones.")
    absent = np.zeros_like(next(iter(columns.values())))
    return np.column_stack([columns.get(name, absent) for name in names])
