"""One file of spike counts, as labs save it, read as trials of bins × neurons."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.files import has_scan_suffix, is_table
from plds_cli.inputs.scans.series import Scan, open_scan
from plds_cli.inputs.scans.tabular import from_array
from plds_cli.inputs.spaces import Regions
from plds_cli.inputs.tables.arrays import is_matlab, matlab_variables, read_npy
from plds_cli.inputs.tables.table import read_table
from plds_cli.model.core.records import Array
from plds_cli.options.groups import AUTO, REGION_ROWS
from plds_cli.text_files import check_file

_IS_TRIAL = re.compile(r"trials?[ _.]?(id|ids|no|nr|num|number|idx|index)?", re.IGNORECASE).fullmatch
_IS_BIN = re.compile(r"(time[ _.]?)?bins?[ _.]?(id|no|num|number|idx|index|start)?|t|time([ _.]?m?s)?", re.I).fullmatch
FAR_LARGER = 4  # the counts have this many times the values of any table about their trials
BINNING = "Bin them into counts, and save those as a table of bins × neurons or a .npy of trials × bins × neurons."


@dataclass(frozen=True)
class CountFile:
    path: Path
    space: Regions
    values: Array  # (stored bins, n), with NaN where a trial is padded
    lengths: list[int]  # the stored bins of each trial
    is_stacked: bool  # whether the trials are an axis of the file

    @property
    def bins(self) -> Array:
        """The place of each stored bin in its trial."""
        return np.concatenate([np.arange(n) for n in self.lengths])

    @property
    def blank(self) -> Array:
        return np.asarray(np.isnan(self.values).all(axis=1))

    @property
    def padding(self) -> Array:
        """True for the blank bins at the end of a trial."""
        trials = np.split(self.blank, np.cumsum(self.lengths)[:-1])
        return np.concatenate([np.logical_and.accumulate(trial[::-1])[::-1] for trial in trials])


def _among(path: Path, variables: dict[str, Any]) -> Array:
    """Return the counts among a file's variables: its one array, or one that is far larger than the others."""
    arrays = {
        name: value
        for name, value in variables.items()
        if getattr(value, "ndim", 0) and value.dtype.kind in "iufb" and np.prod(value.shape) > 1
    }
    ranked = sorted(arrays, key=lambda name: -np.prod(arrays[name].shape))
    sizes = [np.prod(arrays[name].shape) * (np.sum(np.array(arrays[name].shape) > 1) > 1) for name in ranked]
    listed = ", ".join(f"{name} ({' × '.join(map(str, arrays[name].shape))})" for name in ranked[:12])
    if not ranked or sizes[0] < FAR_LARGER * max(sizes[1:], default=0):
        raise PldsError(f"{path} holds {listed or 'no array of numbers'}, and plds needs the counts. Save those alone.")
    if len(ranked) > 1:
        log.info(f"{path} holds {listed}. The counts are taken to be {ranked[0]}.")
    limits.check_memory(path, 16 * int(sizes[0]))
    chosen = arrays[ranked[0]]
    return np.asarray(chosen.toarray() if hasattr(chosen, "toarray") else chosen)


def _npz(path: Path) -> dict[str, Any]:
    from scipy.sparse import load_npz

    check_file(path)
    try:
        with np.load(path) as file:
            if {"format", "data", "shape"} <= set(file):
                return {"a sparse matrix": load_npz(path)}
            limits.check_memory(path, 2 * sum(member.file_size for member in file.zip.infolist()))
            return dict(file)
    except (PldsError, MemoryError):
        raise
    except Exception as error:  # a damaged archive raises anything from BadZipFile to zlib.error
        raise PldsError(f"{path} is not a whole .npz of numbers ({error}). Save it again.") from error


def _as_array(scan: Scan) -> Array | None:
    """Return the counts, unless they are a table of text or a DataFrame."""
    if isinstance(scan, np.ndarray) or hasattr(scan, "select_dtypes"):
        return scan if isinstance(scan, np.ndarray) else None
    path = Path(scan) if isinstance(scan, str | Path) else Path("image.nii")
    ending = path.suffix.lower()
    if ending in (".nwb", ".h5", ".hdf5", ".nev", ".plx", ".nex"):
        raise PldsError(f"{path} is a recording, whose spike times plds does not read. {BINNING}")
    if ending == ".npz" or is_matlab(path):
        return _among(path, _npz(path) if ending == ".npz" else matlab_variables(path))
    if not is_table(path):
        kind = "an image" if has_scan_suffix(path) else "of a kind that plds does not know"
        raise PldsError(f"{scan} is {kind}, and counts come as a table or a .npy file. Leave out --observations.")
    return read_npy(path) if ending == ".npy" else None


def _refuse_spike_times(path: Path, values: Array) -> None:
    """A row for each spike has few columns, and in one of them time goes on, if only within each neuron."""
    columns = values.reshape(len(values), -1).T if values.size else ()
    for column in columns if len(values) >= 20 and len(columns) <= 4 else ():
        rises = (np.diff(column.astype(float)) >= 0).mean() > 0.8 and len(np.unique(column)) > len(column) / 4
        if rises or len(columns) == 1:
            raise PldsError(f"{path} has a row for each spike: these are spike times, and must be binned. {BINNING}")


def _has_header_of_numbers(values: Array) -> bool:
    """Return whether the first row is of distinct numbers, that rise or are far above any later row."""
    first = values[0]
    if len(values) < 3 or len(first) < 3 or len(np.unique(first)) < len(first):
        return False
    rises = len(first) >= 8 and bool((np.diff(first) > 0).all()) and not (np.diff(values[1]) > 0).all()
    return rises or bool(first.sum() > 2 * np.nansum(values[1:], axis=1).max())


def _of_table(path: Path, space: Regions, values: Array) -> CountFile:
    """Return a table's counts, with a trial for each value of its column of trials, if it has one."""
    if not space.named and _has_header_of_numbers(values):
        space, values = Regions(tuple(f"{number:.0f}" for number in values[0])), values[1:]
        log.warn(f"{path}: its first row was read as a header of neurons' numbers ({', '.join(space.names[:3])}, ...).")
    trials = [k for k, name in enumerate(space.names) if _IS_TRIAL(name)]
    neurons = [k for k, name in enumerate(space.names) if k not in trials and not _IS_BIN(name)]
    labels = values[:, trials[0]] if trials else np.zeros(len(values))
    if np.isnan(labels).any():
        raise PldsError(f"{path} has no trial in row {np.isnan(labels).argmax() + 1} of its counts. Fill it in.")
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    if len(starts) > len(values) / 2 > 1:
        raise PldsError(f"{path} changes its trial from row to row. Sort it by trial and then by bin.")
    _refuse_spike_times(path, values[:, neurons])
    space = Regions(tuple(space.names[k] for k in neurons), space.named)
    return CountFile(path, space, values[:, neurons], np.diff([*starts, len(values)]).tolist(), False)


def open_counts(scan: Scan, orientation: str) -> CountFile:
    """Return one file's counts. With rows of regions, an array is neurons × bins or trials × neurons × bins."""
    array, path = _as_array(scan), Path(scan) if isinstance(scan, str | Path) else Path("array")
    if array is not None and array.ndim == 3 and array.size and array.dtype.kind in "iufb":
        array = array.swapaxes(1, 2) if orientation == REGION_ROWS else array
        values = np.array(array, float).reshape(-1, array.shape[2])
        return CountFile(path, Regions.numbered(array.shape[2]), values, [array.shape[1]] * len(array), True)
    if array is not None and array.ndim in (1, 2) and array.dtype.kind in "iuf":
        _refuse_spike_times(path, array.T if len(array) < array.shape[-1] else array)
    elif array is None and isinstance(scan, str | Path):
        with log.muted():  # before its column of times is taken for a fault of a table
            table = read_table(path, skip_text=True)
        if not any(map(_IS_TRIAL, table.columns or ())) and not any(map(_IS_BIN, table.columns or ())):
            _refuse_spike_times(path, table.values)
    source = (
        open_scan(scan, orientation)
        if array is None
        else from_array(path, array.T if orientation == REGION_ROWS else array, None, True)
    )
    assert isinstance(source.space, Regions)
    file = _of_table(source.path, source.space, np.array(list(source.volumes()), float))
    if orientation == AUTO and len(file.values) < file.values.shape[1] / 2:
        log.warn(f"{path} has far more neurons than bins. If each row is a neuron, add --orientation region-rows.")
    return file
