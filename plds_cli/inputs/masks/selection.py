"""Which voxels to use: from a mask image, or by finding the brain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.files import is_table
from plds_cli.inputs.masks.grids import misplaced, nearest_voxels, onto_space
from plds_cli.inputs.masks.meaning import voxels_inside
from plds_cli.inputs.scans.images import Source, open_image
from plds_cli.inputs.spaces import Grid, Regions
from plds_cli.model.core.records import Array
from plds_cli.options.declare import each_of

LABEL_ROUNDING = 1e-3
# Of the scan's bright (98th percentile) mean intensity. Air and skull lie below it.
BRAIN_INTENSITY = 0.2


@dataclass(frozen=True)
class Selection:
    index: Array  # elements of the scan's space
    image: Source | None = None  # the mask, if most of it must land on live voxels
    outside: float = 0.0  # the share of the mask beyond the scan's field of view

    def check_overlap(self, scan: Source, live: int) -> None:
        share = (1 - self.outside) * live / max(len(self.index), 1)
        if self.image and share < 0.5:
            trouble = f"has only {share:.0%} of its voxels on live (finite, varying) voxels of"
            raise misplaced(self.image, scan.path, scan.space, trouble)


def read_map(path: Path) -> tuple[Source, Array]:
    """Return a single image and its flat values."""
    if is_table(path):
        raise PldsError(f"{path} is a table, not an image. Make a mask with 'plds mask'.")
    image = open_image(path)
    if image.length > 1:
        raise PldsError(
            f"{path} has {image.length} volumes, and a mask has one. If it is the scan, the scan and mask are swapped; "
            "to take one of its volumes, use 'plds mask --atlas FILE --label N'."
        )
    return image, whole_labels(image.single())


def whole_labels(values: Array) -> Array:
    """Return flat `values`, changed in place: gaps become 0, and labels stored as 2.9999999 become 3."""
    used = np.flatnonzero(values != 0)
    given = np.nan_to_num(values[used], nan=0, posinf=0, neginf=0)
    whole = np.rint(given)
    values[used] = whole if whole.any() and np.abs(given - whole).max() < LABEL_ROUNDING else given
    return values


def place_mask(inside: Array, image: Source, scan: Source, resample: bool, one_of_several: bool = False) -> Selection:
    index = np.flatnonzero(onto_space(inside, image, scan.path, scan.space, resample, one_of_several))
    outside = 0.0
    if isinstance(scan.space, Grid) and isinstance(image.space, Grid):
        outside = float((nearest_voxels(scan.space, image.space, np.flatnonzero(inside)) < 0).mean())
    if not len(index):
        raise misplaced(image, scan.path, scan.space, "covers no voxel of")
    selection = Selection(index, None if resample else image, outside)
    selection.check_overlap(scan, len(index))
    return selection


def select_voxels(scan: Source, mask: str | Sequence[str] | None, resample: bool, volumes: range) -> Selection:
    """Return the elements of the scan that are inside `mask`, or any of several.

    Without a mask, a grid gets a brain mask computed from `volumes`, and any other space is used whole.
    """
    if mask is None:
        if not isinstance(scan.space, Grid):
            return Selection(np.arange(scan.space.size))
        index = np.flatnonzero(brain_mask(scan, volumes))
        log.info(f"With no mask given, a brain mask was computed from {scan.path}: {len(index)} voxels.")
        return Selection(index)
    if isinstance(scan.space, Regions):
        raise PldsError(f"{scan.path} is a table of regions, which takes no mask. Leave out --mask.")
    maps = (read_map(Path(name)) for name in each_of(mask))
    return united([(image, voxels_inside(values, image, as_mask=True)) for image, values in maps], scan, resample)


def united(regions: list[tuple[Source, Array]], scan: Source, resample: bool) -> Selection:
    """Return the elements of the scan that are inside any of the regions, each an image and its inside."""
    selections = [place_mask(inside, image, scan, resample, len(regions) > 1) for image, inside in regions]
    return replace(selections[0], index=reduce(np.union1d, (each.index for each in selections)))


def _mean_and_range(scan: Source, volumes: range) -> tuple[Array, Array]:
    total = count = low = high = None
    for t, volume in enumerate(scan.volumes()):
        log.progress("Finding the brain", t + 1, scan.length)
        if total is None or count is None or low is None or high is None:
            total, count, low, high = (np.full_like(volume, fill, np.float64) for fill in (0, 0, np.inf, -np.inf))
        finite = np.isfinite(volume)
        if t in volumes and np.any(volume, where=finite):
            np.add(total, volume, out=total, where=finite)
            np.minimum(low, volume, out=low, where=finite)
            np.maximum(high, volume, out=high, where=finite)
            count += finite
    assert total is not None and count is not None and low is not None and high is not None
    return total / np.maximum(count, 1), high - low


def brain_mask(scan: Source, volumes: range) -> Array:
    """Return True for the voxels that vary and, unless the scan's mean was removed, belong to a large bright body."""
    from scipy import ndimage

    mean, spread = _mean_and_range(scan, volumes)
    live = spread > 0
    if not live.any():
        raise PldsError(f"{scan.path} has no voxel that changes over time. Check that it is the right file.")
    bright = np.percentile(mean[live], 98)
    if bright < np.median(spread[live]) / 2 or np.percentile(mean[live], 10) < -BRAIN_INTENSITY * bright:
        return live.ravel()
    labels = ndimage.label(live & (mean > BRAIN_INTENSITY * bright))[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (ndimage.binary_fill_holes((sizes >= 0.02 * sizes.max())[labels]) & live).ravel()
