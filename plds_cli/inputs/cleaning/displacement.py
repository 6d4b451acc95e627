"""Head motion, measured from the images themselves. plds uses it to warn and to label, and does not realign.

A small rigid movement changes each voxel by the image's gradient along it (Friston et al. 1995). So regressing a volume
on six such images gives its position. That is exact to about half a voxel, and falls short beyond.
"""

import numpy as np

from plds_cli.inputs.masks.anatomy import is_whole_brain
from plds_cli.inputs.masks.selection import BRAIN_INTENSITY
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

    `index` is a whole brain. It is None where the voxels cannot show it, as their mean has been removed.
    """
    seen = np.flatnonzero(observed)
    with np.errstate(invalid="ignore", over="ignore"):
        image = Y[seen[:: 1 + len(seen) // REFERENCE_VOLUMES]].mean(axis=0)
    rows, gradients = _gradients(grid, index, np.where(np.isfinite(image) & (image != 0), image, np.nan))
    return _regressed(Y[:, rows], seen, image[rows], gradients, grid.positions(index[rows]))


def _regressed(values: Array, seen: Array, image: Array, gradients: Array, places: Array) -> Array | None:
    """Return the motion that the (T, n) `values` show, given their mean `image`, and its `gradients` at `places`."""
    usable = np.isfinite(values[seen]).all(axis=0) & np.isfinite(gradients).all(axis=1)
    if usable.sum() < SAMPLE / 10:
        return None
    image, gradients, places, changes = image[usable], gradients[usable], places[usable], values[np.ix_(seen, usable)]
    changes -= changes.mean(axis=0, dtype=float).astype(changes.dtype)
    spread = np.sqrt(np.einsum("tn,tn->n", changes, changes, dtype=float) / len(seen))
    if not image.std() > LEAST_CONTRAST * np.median(spread) > 0:
        return None
    places = (places - places.mean(axis=0)) / HEAD_RADIUS_MM
    # The other five take up changes in overall brightness, and in its slope across the head.
    brightness = image[:, None] * np.column_stack([np.ones(len(image)), places])
    design = np.column_stack([-gradients, -np.cross(places, gradients), brightness, np.ones(len(image))])
    weights = 1 / np.maximum(spread, np.median(spread))  # or vessels and the ventricles would decide
    motion = changes @ (np.linalg.pinv(design * weights[:, None])[:6] * weights).T
    return np.column_stack([np.interp(np.arange(len(values)), seen, parameter) for parameter in motion.T])


class HeadSample:
    """Voxels from all over the head, noted as a run is read, for a mask that is too small to show its motion."""

    def __init__(self, grid: Grid, length: int) -> None:
        self.grid, self.length = grid, length
        self._places: Array | None = None  # (7, n) in a flat volume: the voxels, then their neighbours on either side
        self._values, self._around = np.zeros((length, 0), np.float32), dict[int, Array]()

    def _choose(self, volume: Array) -> Array:
        """Return the places of bright voxels that were measured all around, or none if they are less than a brain."""
        some = volume[:: 1 + volume.size // SAMPLE]
        level = np.quantile(some[np.isfinite(some) & (some != 0)], 0.98) if np.nan_to_num(some).any() else np.inf
        head, shape = np.flatnonzero(volume > BRAIN_INTENSITY * level), self.grid.shape
        head = head[:: 1 + len(head) // SAMPLE] if is_whole_brain(self.grid, len(head)) else head[:0]
        voxels = np.array(np.unravel_index(head, shape, order="F")).T
        strides = np.cumprod([1, *shape[:2]])
        places = head[((voxels > 0) & (voxels + 1 < shape)).all(axis=1)] + np.r_[0, strides, -strides][:, None]
        return np.asarray(places[:, volume[places].all(axis=0)])

    def note(self, t: int, volume: Array) -> None:
        flat = volume.reshape(-1, order="F")
        if self._places is None:
            if not np.any(flat, where=np.isfinite(flat)):
                return
            self._places = self._choose(flat)
            self._values = np.full((self.length, self._places.shape[1]), np.nan, np.float32)
        self._values[t] = flat.take(self._places[0])
        if t % (1 + self.length // REFERENCE_VOLUMES) == 0:
            self._around[t] = flat.take(self._places).astype(np.float32)

    def motion(self, observed: Array) -> Array | None:
        """Return what `measured_motion` would of the whole head."""
        if self._places is None or not (kept := [each for t, each in self._around.items() if observed[t]]):
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            image = sum(kept, np.zeros(self._places.shape)) / len(kept)
            gradients = (image[1:4] - image[4:]).T / 2 @ np.linalg.inv(self.grid.affine[:3, :3])
        index = np.ravel_multi_index(np.unravel_index(self._places[0], self.grid.shape, order="F"), self.grid.shape)
        return _regressed(
            self._values, np.flatnonzero(observed), image[0], gradients, self.grid.positions(np.asarray(index))
        )


def largest_excursion(motion: Array) -> float:
    """Return how far the head gets from its usual position, in mm. One spoiled volume alone does not count."""
    steady = np.median([motion[:-2], motion[1:-1], motion[2:]], axis=0)
    return float(np.linalg.norm(steady - np.median(motion, axis=0), axis=1).max())
