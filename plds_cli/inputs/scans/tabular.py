"""A table as a scan: which way it lies, and whether it is a time series at all."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.spaces import Regions
from plds_cli.inputs.tables.arrays import is_matlab, read_npy
from plds_cli.inputs.tables.matlab_series import matlab_series
from plds_cli.inputs.tables.table import TIME_NAMES, Table, read_table
from plds_cli.inputs.tables.values import counts_up
from plds_cli.model.core.records import Array
from plds_cli.options.declare import AUTO
from plds_cli.options.groups import REGION_ROWS

# One axis of a table counts as the smoother when its neighbours correlate this much more.
SMOOTHER = 0.1
# A table wider than any run is one of voxels, which are smooth in space.
MOST_VOLUMES = 2000


def _npy_rows(path: Path) -> Iterator[Array]:
    """Yield the rows of a .npy file.

    The file is mapped afresh for each slab of rows, so that the pages already read do not count as memory.
    """
    length, width = read_npy(path).shape
    for start in range(0, length, slab := max(1, 2**23 // width)):
        yield from np.asarray(read_npy(path)[start : start + slab])


def from_array(path: Path, values: Array, names: list[str] | None, stated: bool = False) -> Source:
    if values.ndim != 2 or values.dtype.kind not in "iufb" or not values.size:
        trials = " For trials of spike counts, add --observations poisson." * (values.ndim == 3)
        raise PldsError(
            f"{path} holds {values.dtype} of shape {values.shape}. It must be numbers, time × regions.{trials}"
        )
    limits.check_limit(path, len(values), limits.MAX_VOLUMES, "volumes")
    if is_symmetric(values):
        raise PldsError(
            f"{path} is square and symmetric: a correlation matrix, not time series. Give the series behind it."
        )
    sign = _sign_of_region_rows(values) if names is None and not stated else ""
    if sign:
        log.warn(f"{path} was read as time × regions, but {sign}. Transposed? Say which with --orientation.")
    is_pandas = names is not None and counts_up(names) and int(names[0]) == 0
    space = Regions(tuple(names)) if names and not is_pandas else Regions.numbered(values.shape[1])
    return Source(path, space, len(values), None, lambda: iter(values), sideways=bool(sign))


def _smoothness(values: Array) -> Array:
    """Return how alike neighbouring rows are: the median correlation over columns, and a low one over rows."""

    def products(axis: int) -> Array:
        centred = values - values.mean(axis=0)
        centred -= centred.mean(axis=1, keepdims=True) * axis
        scores = centred / np.maximum(centred.std(axis=axis, keepdims=True), 1e-300)
        return (scores[1:] * scores[:-1]).mean(axis=axis)

    return np.array([np.median(products(0)), np.quantile(products(1), 0.1)])


def _sign_of_region_rows(values: Array) -> str:
    """Return what suggests that the rows are regions, or nothing. BOLD is smooth along time, and evenly so."""
    corner = np.asarray(values[:200, :200], np.float64)
    corner = corner[np.isfinite(corner).all(axis=1) & (np.abs(corner) < 1e100).all(axis=1)]
    if min(corner.shape) < 10:
        return ""
    if np.median(corner.std(axis=0)) > 5 * np.median(corner.std(axis=1)):
        return "each row has its own level, as regions do"
    across, down = _smoothness(corner.T), _smoothness(corner)
    if (
        corner.shape[1] >= 50
        and values.shape[1] <= MOST_VOLUMES
        and (across > down + SMOOTHER).all()
        and across[0] > 0.3
    ):
        return "it is smoother along its rows than down its columns"
    return ""


def _starts_with_labels(values: Array, fewest: int) -> bool:
    first = values[:, 0]
    return bool(
        values.shape[1] > 1 and len(first) >= fewest and (np.diff(first) > 0).all() and (first == np.rint(first)).all()
    )


def is_symmetric(values: Array) -> bool:
    if len(values) != values.shape[1] or len(values) < 3:
        return False
    corner = np.asarray(values[:200, :200], np.float64)
    return np.allclose(corner, corner.T, 1e-4, 0, equal_nan=True) and len(np.unique(corner)) > 2


def _counted_prefix(labels: list[str]) -> str | None:
    """Return the prefix of labels that count up: 'vol' for vol1, vol2, ...; 't' for numbers and clock times.

    Real names give None.
    """
    if all(re.fullmatch(r"[-0-9:./ T]+", label) for label in labels):
        return "t"
    parts = [re.fullmatch(r"(\D*?)[ _.-]*(\d+)", label) for label in labels]
    matches = [part for part in parts if part]
    if len(matches) == len(labels) and len({m[1] for m in matches}) == 1 and counts_up([m[2] for m in matches]):
        return matches[0][1].lower()
    return None


def _regions_are_rows(path: Path, table: Table) -> bool:
    if table.row_names is None:
        return False
    rows, columns = _counted_prefix(table.row_names), _counted_prefix(table.columns) if table.columns else "t"
    if rows in TIME_NAMES:
        return False
    if table.row_heading == "name" and "Mean_" in (table.columns or [""])[0]:  # 3dROIstats -1DRformat
        return False
    if columns in TIME_NAMES or (columns in ("v", "x") and rows is None):  # R's V1 and X1
        return True
    raise PldsError(
        f"{path} has text in its first column, and it is unclear whether rows are regions or volumes. "
        "Say which with --orientation time-rows or region-rows."
    )


def open_table(path: Path, orientation: str) -> Source:
    by_region = orientation == REGION_ROWS or (
        orientation == AUTO and path.name.lower().removesuffix(".gz").endswith(".netts")
    )
    if path.suffix.lower() == ".npy":
        source = from_array(path, read_npy(path).T if by_region else read_npy(path), None, orientation != AUTO)
        return source if by_region else replace(source, volumes=partial(_npy_rows, path))
    if is_matlab(path) and (series := matlab_series(path)) and (series.names or series.run_lengths):
        if by_region:
            raise PldsError(
                f"{path} is laid out as CONN or HMM-MAR save it, with time in rows. Leave out --orientation."
            )
        return replace(from_array(path, series.values, series.names, True), run_lengths=series.run_lengths)
    table = read_table(path, skip_text=True)
    values, names = table.values, table.row_names
    if table.text_columns:
        log.warn(
            f"{path}: passed over {len(table.text_columns)} column(s) of text: {', '.join(table.text_columns[:8])}."
        )
    if is_symmetric(values):
        return from_array(path, values, None)
    if by_region or (orientation == AUTO and _regions_are_rows(path, table)):
        if names is None and _starts_with_labels(values, 2) and (values[:, 1:] != np.rint(values[:, 1:])).any():
            values, names = values[:, 1:], [f"{label:.0f}" for label in values[:, 0]]
        return from_array(path, values.T, names, True)
    if orientation == AUTO and _starts_with_labels(values, 8):
        raise PldsError(
            f"{path} starts with a column of rising whole numbers, like times or region IDs. "
            "Head it 'time', or remove it; if each row is a region, add --orientation region-rows."
        )
    if table.gaps:
        values = np.insert(values, list(table.gaps.values()), np.nan, axis=0)
        lines = ", ".join(map(str, list(table.gaps)[:12])) + ", ..." * (len(table.gaps) > 12)
        log.warn(
            f"{path}: {len(table.gaps)} row(s) hold only separators (lines {lines}), and count as missing volumes."
        )
    return from_array(path, values, table.columns, orientation != AUTO)


def from_frame(frame: Any, orientation: str) -> Source:
    """Open a pandas DataFrame as a scan."""
    frame = frame.T.infer_objects() if orientation == REGION_ROWS else frame
    numeric = frame.select_dtypes(["number", "bool"])
    if text := [str(name) for name in frame.columns if name not in numeric.columns]:
        log.warn(f"The DataFrame: passed over {len(text)} column(s) of text: {', '.join(text[:8])}.")
    return from_array(Path("table"), numeric.to_numpy(float, na_value=np.nan), list(map(str, numeric.columns)))
