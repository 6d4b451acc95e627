"""Known inputs u_t: a table with a row per volume, or events convolved with a haemodynamic response."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from unicodedata import normalize

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.regressors.confounds import rows_to_skip, without_numbered_header
from plds_cli.inputs.regressors.conventions import Clock, Reading, own_row, question_timing
from plds_cli.inputs.regressors.pairing import condition_names
from plds_cli.inputs.regressors.timing_files import afni_runs, fsl_trials, spm_conditions, words_of
from plds_cli.inputs.regressors.trials import UNNAMED, Conditions, bids_conditions
from plds_cli.inputs.tables.arrays import is_matlab
from plds_cli.inputs.tables.table import read_table
from plds_cli.model.core.records import Array

Columns = dict[str, Array]
FINE_SECONDS = 0.1  # the step at which a response is made for volumes that are unevenly spaced
# Trials that last this many seconds, and this many times as long as the gaps between them, are in milliseconds.
LONG_SECONDS, LONG_GAPS = 50, 3


class Convolved(Columns):
    """Regressors that were made from events. A condition that is absent had no trials."""

    def __init__(self, columns: Columns, length: int) -> None:
        super().__init__(columns)
        self.length = length


def _conditions(path: Path, name: str, alone: bool, lengths: Sequence[int], clock: Clock) -> Conditions | None:
    """Return the trials in one file, or None for a table. A file of one condition calls it `name`."""
    if is_matlab(path):
        return spm_conditions(path)
    if path.suffix.lower() != ".npy":
        if not words_of(path):
            return {}
        if (conditions := bids_conditions(path, clock.reading.column)) is not None:
            return conditions if alone else {name if key == UNNAMED else key: each for key, each in conditions.items()}
        if (runs := afni_runs(path, lengths)) is not None:
            return {name: own_row(path, runs, clock)}
    return None if (trials := fsl_trials(path, lengths)) is None else {UNNAMED if alone else name: trials}


def _checked(path: Path, conditions: Conditions, end: float) -> Conditions:
    """Return the conditions that have trials, each trial once. Times that cannot be seconds are refused."""
    if repeats := sum(len(trials) - len(set(trials)) for trials in conditions.values()):
        log.warn(f"{path}: {repeats} event(s) repeat an earlier row, and were counted once.")
    conditions = {name: list(dict.fromkeys(trials)) for name, trials in conditions.items() if trials}
    onsets = np.array([trial.onset for trials in conditions.values() for trial in trials])
    if not len(onsets):
        log.warn(f"{path} has no events, so none of its conditions occur in this run.")
    if 2 * (late := int((onsets >= end).sum())) > len(onsets):
        raise PldsError(
            f"{path} has {len(onsets)} events with an onset, and {late} start after the scan ends at {end:g} s. "
            "Give onsets in seconds, or add --onset-units volumes, and check the TR."
        )
    if late:
        log.warn(
            f"{path}: {late} of {len(onsets)} events start after the scan ends at {end:g} s, and have no effect. "
            "If they count volumes, add --onset-units volumes."
        )
    for name, trials in conditions.items():
        gaps, duration = np.diff(np.unique([t.onset for t in trials])), np.median([t.duration for t in trials])
        if len(gaps) and duration >= max(LONG_SECONDS, LONG_GAPS * np.median(gaps)):
            raise PldsError(
                f"{path}: the durations of {name} are about {duration:g}, but its trials are {np.median(gaps):.3g} s "
                "apart. If they are milliseconds, give the durations in seconds."
            )
    if len({"".join(filter(str.isalnum, normalize("NFKC", name).casefold())) for name in conditions}) < len(conditions):
        log.warn(f"{path} has trial types that differ only in case or punctuation: {', '.join(sorted(conditions))}.")
    return conditions


def _convolved(path: Path, conditions: Conditions, times: Array, clock: Clock, end: float = np.inf) -> Columns:
    """Return a regressor at `times` for each condition, with SPM's response. An impulse has SPM's area, that of 1 s."""
    from nilearn.glm.first_level import compute_regressor

    even = np.ptp(np.diff(times)) < 1e-6
    grid, steps = (times, 50) if even else (np.arange(times[0], times[-1] + FINE_SECONDS, FINE_SECONDS), 5)
    columns = {}
    for name, trials in sorted(_checked(path, clock.in_seconds(conditions), end).items()):
        events = np.array(trials, float).T
        if clock.reading.unit_impulses:  # nilearn gives one the area of a step of its own fine grid
            events[2, events[1] == 0] *= steps / (grid[1] - grid[0])
        columns[name] = np.interp(times, grid, compute_regressor(events, "spm", grid, oversampling=steps)[0][:, 0])
    return columns


def _all_conditions(paths: Sequence[Path], lengths: Sequence[int], clock: Clock) -> list[Conditions | None]:
    names = condition_names(paths)
    return [_conditions(path, name, len(paths) == 1, lengths, clock) for path, name in zip(paths, names, strict=True)]


def rows_of(columns: Columns, start: int, length: int) -> Columns:
    part = {name: values[start : start + length] for name, values in columns.items()}
    return Convolved(part, length) if isinstance(columns, Convolved) else part


def _joined(paths: Sequence[Path], parts: Sequence[Columns]) -> Columns:
    columns = {name: values for part in parts for name, values in part.items()}
    if len(columns) < sum(map(len, parts)):
        raise PldsError(f"{', '.join(map(str, paths))} give one run the same input twice. Give each condition once.")
    return dict(sorted(columns.items())) if len(parts) > 1 else columns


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


def read_inputs(
    files: Path | Sequence[Path],
    volumes: int,
    drop_first: int,
    tr: float | None,
    start: float = 0.0,
    reading: Reading | None = None,
) -> Columns:
    """Return one run's inputs at the volumes from `drop_first` on. The first stored volume is at `start` seconds."""
    paths, reading, parts = [files] if isinstance(files, Path) else files, reading or Reading(), list[Columns]()
    clock = Clock(tr or 1.0, drop_first, reading)  # events without a TR are refused below
    trials = _all_conditions(paths, (volumes, volumes - drop_first, volumes + 1), clock)
    for path, conditions in zip(paths, trials, strict=True):
        if conditions is None:
            columns = read_columns(path, "input" if len(paths) == 1 else path.stem)
            values = without_numbered_header(np.column_stack(list(columns.values())), volumes, drop_first)
            parts.append(
                dict(zip(columns, values[rows_to_skip(path, len(values), volumes, drop_first) :].T, strict=True))
            )
        else:
            times = _times(path, volumes, tr, start) if reading.times is None else start + reading.times
            columns = _convolved(path, conditions, times, clock, 2 * times[-1] - times[-2])
            parts.append({name: column[drop_first:] for name, column in columns.items()})
    columns = _joined(paths, parts)
    question_timing({path: each for path, each in zip(paths, trials, strict=True) if each}, volumes, clock)
    return columns if None in trials else Convolved(columns, volumes - drop_first)


def _length_as_table(path: Path, width: int) -> list[int]:
    """Return the file's number of rows in a list, if it is a table of so many inputs."""
    with suppress(PldsError), log.muted():
        if width > 1 and (shape := read_table(path).values.shape)[1] == width:
            return [shape[0]]
    return []


def read_future_inputs(
    paths: Sequence[Path],
    names: list[str],
    past: Array,
    dropped: int,
    steps: int,
    timing: tuple[float | None, float],
    reading: Reading,
) -> Array:
    """Return the inputs of the `steps` volumes after `past`.

    A table may begin with the past, or hold the future alone.
    """
    path, clock = paths[-1], Clock(timing[0] or 1.0, dropped, reading)
    lengths = _length_as_table(path, len(names)) if len(paths) == 1 else []
    if None not in (trials := _all_conditions(paths, lengths, clock)):
        times = _times(path, dropped + len(past) + steps, *timing)
        parts = [
            _convolved(file, conditions or {}, times, clock) for file, conditions in zip(paths, trials, strict=True)
        ]
        return in_order(path, Convolved(_joined(paths, parts), len(times)), names)[-steps:]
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
    if not set(columns) <= set(names) or (len(columns) < len(names) and not isinstance(columns, Convolved)):
        raise PldsError(f"{path} has the inputs {', '.join(columns)}, not {', '.join(names)}. Give the same ones.")
    absent = np.zeros(columns.length if isinstance(columns, Convolved) else 0)
    return np.column_stack([columns.get(name, absent) for name in names])
