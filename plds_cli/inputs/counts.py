"""Spike counts with their censoring, inputs and covariates. Each trial is a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.cleaning.runs import per_run
from plds_cli.inputs.masks.grids import require_same
from plds_cli.inputs.regressors.censoring import read_censored
from plds_cli.inputs.regressors.events import in_order, read_columns, read_inputs
from plds_cli.inputs.scans.count_files import CountFile, open_counts
from plds_cli.inputs.scans.series import Scan
from plds_cli.inputs.spaces import Space
from plds_cli.model.core.records import Array, Timeline
from plds_cli.options.commands import FitOptions
from plds_cli.options.groups import REGION_ROWS


@dataclass(frozen=True)
class Layout:
    """Where the fitted bins are among the stored ones."""

    kept: Array  # (stored bins,) False for padding, and for what --drop-first takes
    lengths: list[int]  # the stored bins of each trial
    is_stacked: bool
    by_neuron: bool

    def restored(self, values: Array) -> Array:
        """Return (fitted bins, n) in the shape of the counts, with NaN in the other bins."""
        whole: Array = np.full((len(self.kept), values.shape[1]), np.nan, np.float32)
        whole[self.kept] = values
        if self.is_stacked:
            trials = np.full((len(self.lengths), max(self.lengths), values.shape[1]), np.nan, np.float32)
            trials[np.arange(max(self.lengths)) < np.array(self.lengths)[:, None]] = whole
            whole = trials
        return whole.swapaxes(-1, -2) if self.by_neuron else whole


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
    layout: Layout


def trial_cosines(bins: Array, count: int, span: int) -> dict[str, Array]:
    """Return the time in the trial as the slowest cosines over `span` bins. A later bin has the last one's values."""
    phase = np.pi * (np.minimum(bins, span - 1) + 0.5) / span
    return {f"trial_cosine_{k}": np.cos(k * phase) for k in range(1, count + 1)}


def _whole_counts(file: CountFile, observed: Array) -> Array:
    values = np.where(observed[:, None], file.values, 0)
    wrong = ~np.isfinite(values) | (values < 0) | (values != np.rint(values))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        kind = (
            "negative" if values[row, column] < 0 else "fractional" if np.isfinite(values[row, column]) else "missing"
        )
        raise PldsError(
            f"{file.path} has a {kind} count: {values[row, column]:g} in bin {row}, neuron {column}. "
            "Poisson observations are whole numbers of 0 or more; fit rates without --observations."
        )
    return values


def _beside(paths: Sequence[str], name: str, files: list[CountFile], tr: float | None) -> dict[str, Array]:
    """Return the columns of the tables of inputs or covariates, with a row for each stored bin.

    A table has a row for each bin of its file of counts, or for each bin of one trial. One may serve all the files.
    """
    names, parts = list[str](), []
    for given, file in zip(
        per_run(name, list(paths) * len(files) if len(paths) == 1 else paths, len(files)), files, strict=True
    ):
        if given is None:
            return {}
        path, stored, longest = Path(given), len(file.values), max(file.lengths)
        is_timed = name == "inputs" and len(files) in (1, len(paths)) and len(file.lengths) == 1
        columns = read_inputs(path, stored, 0, tr) if is_timed else read_columns(path, name[:-1])
        table = in_order(path, columns, names := names or list(columns))
        of_one_trial = longest if len(paths) > 1 else max(max(each.lengths) for each in files)
        places = {
            of_one_trial: file.bins,
            (~file.padding).sum(): np.cumsum(~file.padding) - 1,
            stored: np.arange(stored),
        }
        if len(table) not in places:
            raise PldsError(
                f"{path} has {len(table)} rows, for {len(file.lengths)} trial(s) of {longest} bins. "
                "Give a row for each bin."
            )
        parts.append(table[places[len(table)]])
    return dict(zip(names, np.concatenate(parts).T, strict=True))


def load_counts(scans: Sequence[Scan], options: FitOptions, span: int | None = None) -> CountData:
    """Read the counts. `span` is that of the trials' cosines, where an earlier fit has set it."""
    if not len(scans):
        raise UsageError("No counts were given. Name at least one file.")
    files, parts, observed = [open_counts(scan, options.orientation) for scan in scans], [], []
    first = files[0]
    for file, censor in zip(files, per_run("censor", options.censor, len(scans)), strict=True):
        seen = ~file.padding
        if censor:
            seen &= ~read_censored(Path(censor), len(seen), 0, options.censor_marks)
        columns = require_same(file.path, file.space, first.path, first.space, np.arange(first.space.size))
        parts.append(_whole_counts(file, seen)[:, columns])
        observed.append(seen)
    stored, bins = [n for file in files for n in file.lengths], np.concatenate([file.bins for file in files])
    real = ~np.concatenate([file.padding for file in files])
    lengths = np.add.reduceat(real.astype(int), np.cumsum([0, *stored[:-1]]))
    lengths, kept = lengths[lengths > 0] - options.drop_first, real & (bins >= options.drop_first)
    if (shortest := min(lengths, default=0)) < 2:
        raise PldsError(f"{first.path} has trials of {shortest} bins, and dynamics need at least 2.")
    if options.trial_cosines and not span and (len(lengths) < 2 or options.trial_cosines >= lengths.max()):
        raise PldsError(
            f"--trial-cosines {options.trial_cosines} needs several trials of more bins than that, and {first.path} "
            f"has {len(lengths)} of {lengths.max()}. Give trials × bins × neurons, or fewer cosines."
        )
    counts = np.concatenate(parts)[kept]
    index = np.flatnonzero(counts.any(axis=0))
    if len(index) < 2:
        raise PldsError(
            f"{first.path} has {len(index)} neurons that fire in an uncensored bin, and a fit needs at least 2."
        )
    if len(index) < counts.shape[1] and not span:
        log.warn(f"{first.path}: dropped {counts.shape[1] - len(index)} of {counts.shape[1]} neurons that never fire.")
    named = _beside(options.inputs, "inputs", files, options.tr)
    named |= trial_cosines(bins - options.drop_first, options.trial_cosines, span or lengths.max())
    inputs, covariates = (
        np.column_stack([np.zeros((len(kept), 0)), *columns.values()])[kept]
        for columns in (named, _beside(options.covariates, "covariates", files, None))
    )
    timeline = Timeline.of(lengths, np.concatenate(observed)[kept], inputs - inputs.mean(axis=0))
    paths = [file.path for file in files]
    used = [
        path for path in (*paths, *map(Path, options.censor + options.inputs + options.covariates)) if path.is_file()
    ]
    layout = Layout(kept, stored, first.is_stacked or len(files) > 1, options.orientation == REGION_ROWS)
    means = dict(zip(named, inputs.mean(axis=0).tolist(), strict=True))
    return CountData(counts[:, index], covariates, timeline, first.space, index, paths, used, means, layout)
