"""Files that say which volumes to leave out."""

import re
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.regressors.confounds import rows_to_skip, without_numbered_header
from plds_cli.inputs.tables.table import Table, read_table
from plds_cli.model.core.records import Array


def censoring_columns(table: Table) -> Array:
    """Return the values, less XCP-D's columns exact_N, which flag good volumes at random to leave exactly N."""
    if not table.columns:
        return table.values
    return table.values[:, [not re.fullmatch(r"exact_\d+", name) for name in table.columns]]


def read_censored(path: Path, volumes: int, drop_first: int, marks: str | None) -> Array:
    """Return True for each censored volume, among those from `drop_first` on.

    More than two values, all 0 or 1, are a flag per volume (several columns of them are merged). Anything else is a
    list of indices into the scan as stored, counted from 0.
    """
    table = read_table(path, allow_empty=True)
    values = table.values.T if len(table.values) == 1 and not table.columns else censoring_columns(table)
    if len(values) > 3 and np.isin(values[1:], (0, 1)).all():
        values = without_numbered_header(values, volumes, drop_first)
    if values.size > 2 and np.isin(values, (0, 1)).all():
        flags = values[rows_to_skip(path, len(values), volumes, drop_first) :] == 1
        if marks is None and 0.5 < flags.any(axis=1).mean() < 1:
            raise PldsError(
                f"{path} has 1 for most volumes, as AFNI writes for those to keep. "
                "Say which you mean with --censor-marks keep or --censor-marks censor."
            )
        return ~flags.all(axis=1) if marks == "keep" else flags.any(axis=1)
    if values.shape[1] > 1 or table.had_times:
        raise PldsError(
            f"{path} has several columns that are not flags. Give one column of indices, or 0/1 per volume."
        )
    indices = values.ravel()
    if len(wrong := indices[~np.isin(indices, np.arange(volumes))]):
        raise PldsError(
            f"{path} lists {wrong[0]:g}, which is not a volume of this scan. "
            f"Give indices from 0 to {volumes - 1}, or a 0 or 1 for each volume."
        )
    if len(indices) > 1 and indices[0] == 0 and path.suffix.lower() == ".csv" and not table.columns:
        log.warn(f"{path} starts with 0, which was taken as a volume. If it is pandas' header, save with header=False.")
    listed = np.isin(np.arange(drop_first, volumes), indices)
    return ~listed if marks == "keep" else listed
