"""Spike counts: tables of bins × neurons, or arrays of trials × bins × neurons. Each trial is a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.cleaning.runs import per_run
from plds_cli.inputs.files import is_table
from plds_cli.inputs.masks.grids import require_same
from plds_cli.inputs.regressors.censoring import read_censored
from plds_cli.inputs.regressors.events import in_order, read_columns, read_inputs
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.scans.series import Scan, open_scan
from plds_cli.inputs.spaces import Space
from plds_cli.inputs.tables.arrays import read_npy
from plds_cli.model.core.records import Array, Timeline
from plds_cli.options.commands import FitOptions


@dataclass(frozen=True)
class CountData:
    counts: Array  # (T, n), zero where censored
    covariates: Array
    timeline: Timeline
    space: Space
    index: Array
    scans: list[Path]
    files: list[Path]
    input_mean: dict[str, float]


def _open(scan: Scan) -> tuple[Source, int]:
    """Return the counts with their trials end to end, and the number of trials."""
    if hasattr(scan, "select_dtypes"):
        return open_scan(scan), 1
    if not isinstance(scan, np.ndarray) and not is_table(scan):
        raise PldsError(f"{scan} is an image, and counts come as a table or a .npy file. Leave out --observations.")
    path = Path("array") if isinstance(scan, np.ndarray) else Path(scan)
    array = scan if isinstance(scan, np.ndarray) else read_npy(path) if path.suffix.lower() == ".npy" else None
    if array is None or array.ndim != 3 or not array.size:
        return open_scan(scan), 1
    flat = open_scan(np.asarray(array).reshape(-1, array.shape[2]))
    return Source(path, flat.space, flat.length, None, flat.volumes), len(array)


def _whole_counts(source: Source, observed: Array) -> Array:
    values = np.array(list(source.volumes()), float)
    values[~observed] = 0
    wrong = ~np.isfinite(values) | (values < 0) | (values != np.rint(values))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        kind = (
            "negative" if values[row, column] < 0 else "fractional" if np.isfinite(values[row, column]) else "missing"
        )
        raise PldsError(
            f"{source.path} has a {kind} count: {values[row, column]:g} in bin {row}, neuron {column}. "
            "Poisson observations are whole numbers of 0 or more; fit rates without --observations."
        )
    return values


def _beside(files: Sequence[str], name: str, bins: list[tuple[int, int]], tr: float | None) -> tuple[list[str], Array]:
    """Return the column names and the stacked rows of the tables of inputs or covariates.

    Each file of counts has one table, with a row for each of its bins, or for each bin of one trial.
    """
    if not files:
        return [], np.zeros((sum(trials * length for trials, length in bins), 0))
    names: list[str] = []
    parts = []
    for file, (trials, length) in zip(per_run(name, files, len(bins)), bins, strict=True):
        path = Path(file or "")
        columns = (
            read_inputs(path, length, 0, tr) if name == "inputs" and trials == 1 else read_columns(path, name[:-1])
        )
        names = names or list(columns)
        table = in_order(path, columns, names)
        if len(table) not in (length, trials * length):
            raise PldsError(
                f"{path} has {len(table)} rows, for {trials} trial(s) of {length} bins. Give a row for each bin."
            )
        parts.append(np.tile(table, (trials * length // len(table), 1)))
    return names, np.concatenate(parts)


def load_counts(scans: Sequence[Scan], options: FitOptions) -> CountData:
    if not len(scans):
        raise UsageError("No counts were given. Name at least one file.")
    opened, parts, observed = [_open(scan) for scan in scans], [], []
    first, bins = opened[0][0], [(trials, source.length // trials) for source, trials in opened]
    for (source, _), censor in zip(opened, per_run("censor", options.censor, len(scans)), strict=True):
        seen = (
            ~read_censored(Path(censor), source.length, 0, options.censor_marks)
            if censor
            else np.ones(source.length, bool)
        )
        columns = require_same(source.path, source.space, first.path, first.space, np.arange(first.space.size))
        parts.append(_whole_counts(source, seen)[:, columns])
        observed.append(seen)
    lengths = np.array([length for trials, length in bins for _ in range(trials)])
    if lengths.min() - options.drop_first < 2:
        raise PldsError(
            f"{first.path} has trials of {lengths.min() - options.drop_first} bins, and dynamics need at least 2."
        )
    kept = np.concatenate([np.arange(length) >= options.drop_first for length in lengths])
    counts, (names, inputs) = np.concatenate(parts)[kept], _beside(options.inputs, "inputs", bins, options.tr)
    index, inputs = np.flatnonzero(counts.any(axis=0)), inputs[kept]
    if len(index) < 2:
        raise PldsError(
            f"{first.path} has {len(index)} neurons that fire in an uncensored bin, and a fit needs at least 2."
        )
    if len(index) < counts.shape[1]:
        log.warn(f"{first.path}: dropped {counts.shape[1] - len(index)} of {counts.shape[1]} neurons that never fire.")
    timeline = Timeline.of(lengths - options.drop_first, np.concatenate(observed)[kept], inputs - inputs.mean(axis=0))
    paths = [source.path for source, _ in opened]
    files = [
        path for path in (*paths, *map(Path, options.censor + options.inputs + options.covariates)) if path.is_file()
    ]
    covariates, means = _beside(options.covariates, "covariates", bins, None)[1][kept], inputs.mean(axis=0).tolist()
    return CountData(
        counts[:, index], covariates, timeline, first.space, index, paths, files, dict(zip(names, means, strict=True))
    )
