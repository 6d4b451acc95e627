"""Known inputs u_t: a table with a row per volume, or BIDS events convolved with a haemodynamic response."""

from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.regressors.confounds import rows_to_skip
from plds_cli.inputs.tables import has_columns, read_records, read_table
from plds_cli.model.core.records import Array

Columns = dict[str, Array]


def _is_events(path: Path) -> bool:
    return has_columns(path, "onset", "duration")


def _convolved_events(path: Path, times: Array) -> Columns:
    """A column for each trial_type. Onsets count from the first stored volume, as in BIDS."""
    from nilearn.glm.first_level import compute_regressor

    events: dict[str, list[list[float]]] = {}
    for record in read_records(path, ("onset",)):
        cells = record["onset"], record.get("duration", "0"), record.get("modulation", "1")
        try:
            event = [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            event = [np.nan] * 3
        if not np.isfinite(event).all() or event[1] < 0:
            raise PldsError(f"{path} has an event with onset {cells[0]} and duration {cells[1]}. Give both in seconds.")
        events.setdefault(record.get("trial_type", "events"), []).append(event)
    if len({"".join(filter(str.isalnum, name.casefold())) for name in events}) < len(events):
        log.warn(f"{path} has trial types that differ only in case or punctuation: {', '.join(sorted(events))}.")
    return {name: compute_regressor(np.array(events[name]).T, "spm", times)[0][:, 0] for name in sorted(events)}


def read_columns(path: Path, prefix: str) -> Columns:
    """A table without gaps, by column. The trials of a 3-D array follow one another."""
    table = read_table(path)
    values, names = table.values, table.columns
    if len(gaps := np.argwhere(~np.isfinite(values))):
        raise PldsError(f"{path} has no value in row {gaps[0, 0] + 1}, column {gaps[0, 1] + 1}. Fill it in.")
    if not names or len(set(names)) < len(names):
        names = [f"{prefix}_{i + 1}" for i in range(values.shape[1])]
    return dict(zip(names, values.T, strict=True))


def read_inputs(path: Path, volumes: int, drop_first: int, tr: float | None) -> Columns:
    """The inputs of the volumes from `drop_first` on."""
    if _is_events(path):
        if tr is None:
            raise PldsError(f"{path} holds events in seconds, which needs the repetition time. Add --tr SECONDS.")
        columns, skipped = _convolved_events(path, tr * np.arange(volumes)), drop_first
    else:
        columns = read_columns(path, "input")
        skipped = rows_to_skip(path, len(next(iter(columns.values()))), volumes, drop_first)
    return {name: column[skipped:] for name, column in columns.items()}


def read_future_inputs(path: Path, names: list[str], past: Array, dropped: int, steps: int, tr: float | None) -> Array:
    """The inputs of the `steps` volumes after `past`. A table may begin with the past, or hold the future alone."""
    if _is_events(path):
        return in_order(path, read_inputs(path, dropped + len(past) + steps, dropped + len(past), tr), names)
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
    """(T, m) in the order of `names`. A kind of event may be absent from a run; a table's column may not."""
    if not set(columns) <= set(names) or (len(columns) < len(names) and not _is_events(path)):
        raise PldsError(f"{path} has the inputs {', '.join(columns)}, not {', '.join(names)}. Give the same ones.")
    absent = np.zeros_like(next(iter(columns.values())))
    return np.column_stack([columns.get(name, absent) for name in names])
