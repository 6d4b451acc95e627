"""Where artefacts live in a brain: its rim, and its ventricles."""

import numpy as np

from plds_cli.inputs.masks.bundled import TEMPLATE, bundled
from plds_cli.inputs.masks.grids import nearest_voxels
from plds_cli.inputs.scans.images import open_image
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array

# A mask of this many cubic millimetres, and this deep, is a whole brain. The edge of a smaller one is not a rim.
WHOLE_BRAIN, RIM_MM, LEAST_CORE = 6e5, 8.0, 0.3
# The lateral ventricles are what is dark in the MNI template inside this box, in mm.
BOX, DARK = np.array([[-32, -52, 0], [32, 32, 32]]), 110


def is_whole_brain(grid: Grid, count: int) -> bool:
    return bool(count * np.prod(grid.zooms) >= WHOLE_BRAIN)


def rim(grid: Grid, index: Array) -> Array | None:
    """Return True for each voxel near the mask's outer edge, or None unless the mask is a whole brain."""
    if not is_whole_brain(grid, len(index)):
        return None
    from scipy import ndimage

    voxels = grid.voxels(index)
    voxels -= voxels.min(axis=0) - 1
    empty, places = np.ones(voxels.max(axis=0) + 2, bool), tuple(voxels.T)
    empty[places] = False
    pieces = ndimage.label(empty)[0]
    layers = max(1, round(RIM_MM / float(np.prod(grid.zooms) ** (1 / 3))))
    core = ndimage.binary_erosion(pieces != pieces[0, 0, 0], iterations=layers)[places]  # holes count as inside
    return ~core if core.mean() > LEAST_CORE else None


def ventricles(grid: Grid, index: Array) -> Array | None:
    """Return True for each voxel in the lateral ventricles of nilearn's copy of the MNI template.

    It is None outside MNI space, or where no voxel is in them.
    """
    if not grid.in_mni:
        return None
    template, positions = open_image(bundled(*TEMPLATE)), grid.positions(index)
    boxed = np.flatnonzero(((positions >= BOX[0]) & (positions <= BOX[1])).all(axis=1))
    assert isinstance(template.space, Grid)
    (volume,) = (
        each[tuple(template.space.voxels(nearest_voxels(template.space, grid, index[boxed])).T)]
        for each in template.volumes()
    )
    inside = np.zeros(len(index), bool)
    inside[boxed] = volume < DARK
    return inside if inside.any() else None
