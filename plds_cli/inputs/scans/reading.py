"""Read the chosen voxels of a scan, smoothed if asked."""

from collections.abc import Callable

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array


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
