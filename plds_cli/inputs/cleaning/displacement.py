"""Head motion, measured from the images themselves. plds uses it to warn and to label, and does not realign.

A small rigid movement changes each voxel by the image's gradient along it (Friston et al. 1995). So regressing a volume
on six such images gives its position. That is exact to about half a voxel, and falls short beyond.
"""

import numpy as np

from plds_cli.inputs.masks.anatomy import WHOLE_BRAIN
from plds_cli.inputs.regressors.motion import HEAD_RADIUS_MM
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array

# The position of the head is well measured by this many voxels, and its image by this many volumes.
SAMPLE, REFERENCE_VOLUMES = 6000, 16
# The image has anatomy to follow when it varies from voxel to voxel this many times as much as over time.
LEAST_CONTRAST = 2
# A head that gets further than this was not realigned. Five realigned runs stay under 0.3 mm, and a raw one has 1.3.
UNALIGNED_MM = 0.5


def _gradients(grid: Grid, index: Array, image: Array) -> tuple[Array, Array]:
    """Return a sample of the voxels whose six neighbours are all in `index`, and the gradient there, per mm."""
    voxels = grid.voxels(index)
    voxels -= voxels.min(axis=0) - 1
    volume = np.full(voxels.max(axis=0) + 2, np.nan, np.float32)
    volume[tuple(voxels.T)] = image
    rows = np.arange(0, len(index), 1 + len(index) // SAMPLE)
    steps = [
        volume[tuple((voxels[rows] + axis).T)] - volume[tuple((voxels[rows] - axis).T)] for axis in np.eye(3, dtype=int)
    ]
    gradients = np.column_stack(steps) / 2 @ np.linalg.inv(grid.affine[:3, :3])
    inner = np.isfinite(gradients).all(axis=1)
    return rows[inner], gradients[inner]


def measured_motion(Y: Array, observed: Array, grid: Grid, index: Array) -> Array | None:
    """Return (T, 6), the shifts and the rotations of one raw run, all in mm. Rotations are taken on a 50 mm sphere.

    It is None where the voxels cannot show it: they are less than a brain, or their mean has been removed.
    """
    if len(index) * np.prod(grid.zooms) < WHOLE_BRAIN:
        return None
    seen = np.flatnonzero(observed)
    with np.errstate(invalid="ignore", over="ignore"):
        image = Y[seen[:: 1 + len(seen) // REFERENCE_VOLUMES]].mean(axis=0)
    rows, gradients = _gradients(grid, index, np.where(np.isfinite(image) & (image != 0), image, np.nan))
    values = Y[:, rows].astype(np.float64)
    usable = np.isfinite(values[seen]).all(axis=0)
    rows, gradients, values = rows[usable], gradients[usable], values[:, usable]
    spread = values[seen].std(axis=0)
    if len(rows) < SAMPLE / 10 or not image[rows].std() > LEAST_CONTRAST * np.median(spread) > 0:
        return None
    places = grid.positions(index[rows])
    places = (places - places.mean(axis=0)) / HEAD_RADIUS_MM
    # The other five take up changes in overall brightness, and in its slope across the head.
    brightness = image[rows, None] * np.column_stack([np.ones(len(rows)), places])
    design = np.column_stack([-gradients, -np.cross(places, gradients), brightness, np.ones(len(rows))])
    weights = 1 / np.maximum(spread, np.median(spread))  # or vessels and the ventricles would decide
    motion = (values[seen] - values[seen].mean(axis=0)) @ (np.linalg.pinv(design * weights[:, None])[:6] * weights).T
    return np.column_stack([np.interp(np.arange(len(Y)), seen, parameter) for parameter in motion.T])


def largest_excursion(motion: Array) -> float:
    """Return how far the head gets from its usual position, in mm. One spoiled volume alone does not count."""
    steady = np.median([motion[:-2], motion[1:-1], motion[2:]], axis=0)
    return float(np.linalg.norm(steady - np.median(motion, axis=0), axis=1).max())
