"""Open a scan of any kind, and read the chosen voxels of it."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.inputs.bids import sidecars
from plds_cli.inputs.files import is_table
from plds_cli.inputs.scans.images import Source, in_seconds, open_image
from plds_cli.inputs.spaces import Grid, Regions
from plds_cli.inputs.tables import TIME_NAMES, Table, counts_up, read_npy, read_table
from plds_cli.model.core.records import Array
from plds_cli.text_files import read_text

Scan = str | Path | Array


def open_scan(scan: Scan) -> Source:
    if isinstance(scan, np.ndarray):
        return _from_array(Path("array"), scan, None)
    path = Path(scan)
    if path.suffix.lower() == ".npy":
        return replace(_from_array(path, read_npy(path), None), volumes=partial(_npy_rows, path))
    if is_table(path):
        table = read_table(path)
        if _regions_are_rows(path, table):
            return _from_array(path, table.values.T, table.row_names)
        _refuse_labels_as_data(path, table.values)
        return _from_array(path, table.values, table.columns)
    source = open_image(path)
    if source.length == 1:
        raise PldsError(
            f"{path} is a single 3-D volume, not a time series. "
            "If it is the mask, the scan and mask are swapped: give the 4-D scan first and this after --mask."
        )
    return source


def _npy_rows(path: Path) -> Iterator[Array]:
    """The file is mapped afresh for each slab of rows, so that the pages already read do not count as memory."""
    length, width = read_npy(path).shape
    for start in range(0, length, slab := max(1, 2**23 // width)):
        yield from read_npy(path)[start : start + slab]


def _from_array(path: Path, values: Array, names: list[str] | None) -> Source:
    if values.ndim != 2 or values.dtype.kind not in "iufb" or not values.size:
        trials = " For trials of spike counts, add --observations poisson." * (values.ndim == 3)
        raise PldsError(
            f"{path} holds {values.dtype} of shape {values.shape}. It must be numbers, time × regions.{trials}"
        )
    limits.check_limit(path, len(values), limits.MAX_VOLUMES, "volumes")
    if names is None and _looks_transposed(values):
        log.warn(f"{path} was read as time × regions, but each row has its own level, as regions do. Transposed?")
    named = names is not None and not counts_up(names)
    space = Regions(tuple(names)) if names and named else Regions.numbered(values.shape[1])
    return Source(path, space, len(values), None, lambda: iter(values))


def _looks_transposed(values: Array) -> bool:
    corner = np.asarray(values[:200, :200], np.float64)
    corner = corner[np.isfinite(corner).all(axis=1) & (np.abs(corner) < 1e100).all(axis=1)]
    return min(corner.shape) >= 10 and bool(np.median(corner.std(axis=0)) > 5 * np.median(corner.std(axis=1)))


def _refuse_labels_as_data(path: Path, values: Array) -> None:
    first, rest = values[:, 0], values[:, 1:]
    if len(first) > 7 and (first[1:] > first[:-1]).all() and (first == np.rint(first)).all() and rest.size:
        raise PldsError(
            f"{path} starts with a column of rising whole numbers, like times or region IDs. "
            "Head it 'time', or remove it; a table with a region in each row needs names in text."
        )


def _counted_prefix(labels: list[str]) -> str | None:
    """'vol' for vol1, vol2, ...; 't' for numbers and clock times; None for real names."""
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
    names_repeat = 2 * len(set(table.row_names)) <= len(table.row_names)
    if not names_repeat and (columns in TIME_NAMES or (columns in ("v", "x") and rows is None)):  # R's V1 and X1
        return True
    raise PldsError(
        f"{path} has text in its first column, and it is unclear whether rows are regions or volumes. "
        "For volumes, remove that column; for regions, give each its own name and remove the header."
    )


def _sidecar_tr(sidecar: Path) -> float | None:
    try:
        return in_seconds(float(json.loads(read_text(sidecar, 2**26)).get("RepetitionTime", 0)))
    except (PldsError, ValueError, TypeError, AttributeError):
        log.warn(f"{sidecar} is not readable JSON, so its RepetitionTime was not used.")
        return None


def repetition_time(source: Source, given: float | None) -> float | None:
    """--tr, then the JSON sidecar, then the header."""
    if given:
        return given
    tr = next(filter(None, map(_sidecar_tr, sidecars(source.path))), None)
    if tr is None:
        return source.header_tr
    if source.header_tr and abs(tr - source.header_tr) > 1e-3:
        log.warn(f"{source.path}: the header says TR {source.header_tr:g} s and the sidecar {tr:g} s. Using {tr:g} s.")
    return tr


def _smoother(grid: Grid, voxels: Array, fwhm: float) -> Callable[[Array], Array]:
    """Smooth only the box that the voxels can feel. Gaps stay gaps, and do not pull their neighbours towards zero."""
    from scipy.ndimage import gaussian_filter

    sigma = fwhm / np.sqrt(8 * np.log(2)) / grid.zooms
    reach = (4 * sigma + 1).astype(int)
    low = np.maximum(voxels.min(axis=0) - reach, 0)
    box = tuple(map(slice, low, voxels.max(axis=0) + reach + 1))
    inside = tuple((voxels - low).T)

    def smooth(volume: Array) -> Array:
        part = volume[box].astype(np.float64)
        finite = np.isfinite(part)
        if finite.all():
            return gaussian_filter(part, sigma)[inside]
        total, weight = (gaussian_filter(image, sigma)[inside] for image in (np.where(finite, part, 0), finite * 1.0))
        return np.divide(total, weight, out=np.full(len(total), np.nan), where=finite[inside])

    return smooth


def read_into(
    out: Array, source: Source, index: Array, first: int = 0, fwhm: float | None = None, mean: Array | None = None
) -> None:
    """Fill `out` with the elements `index` of the volumes from `first` on, and add their whole mean to `mean`."""
    space = source.space
    if fwhm and not isinstance(space, Grid):
        raise PldsError(f"--fwhm needs a volume image, and {source.path} is {space}. Smooth it beforehand.")
    smooth = _smoother(space, space.voxels(index), fwhm) if fwhm and isinstance(space, Grid) else None
    if isinstance(space, Grid):
        index = np.ravel_multi_index(tuple(space.voxels(index).T), space.shape, order="F")
    for t, volume in enumerate(source.volumes()):
        if first <= t < first + len(out):
            with np.errstate(over="ignore", invalid="ignore"):
                out[t - first] = smooth(volume) if smooth else volume.reshape(-1, order="F").take(index)
                if mean is not None:
                    mean += volume / len(out)
        log.progress("Reading", t + 1, source.length)
